# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Fitting flux and position to each stamp, by Gauss-Newton steps (the paper's section 4.3)."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, sqrt

from epsfastrom._kernels.spline cimport Axis, Blend, Grid, floor_int, locate, place, unpack

COLUMNS = (
    "x", "y", "flux", "x_err", "y_err", "flux_err", "qfit", "reduced_chi2", "misfit", "sharpness",
    "lost",
)

cpdef enum Outcome:
    FITTED, TOO_FEW_PIXELS, NO_SOURCE, NOT_CONVERGED, LEFT_STAMP

cdef enum:
    MAX_STEPS = 60
    N_COLUMNS = 11
    LEAST_AREA = 4
    LANES = 4


cdef struct Setup:
    double inner, outer, pedestal, poisson, model_variance, tolerance
    Py_ssize_t size


cdef struct Star:
    const double* data
    const double* base_variance
    double x_corner, y_corner, sky, sky_variance
    double x, y, flux


cdef struct Block:
    # A few pixels side by side, so that the compiler can treat them as one vector.
    double coefficients[16][LANES]
    double x[LANES]
    double y[LANES]
    double value[LANES]
    double base_variance[LANES]
    double shape[3][LANES]  # the ePSF, and its derivatives with respect to x and y
    double taper[LANES]


cdef struct Aperture:
    # The blocks serve while the star stays between the same table points and near (x, y).
    Block* blocks
    Py_ssize_t n_pixels
    Axis x_axis, y_axis
    double x, y, slack, lost


cdef void collect(
    const Grid* grid, const Setup* setup, const Star* star, Aperture* aperture
) noexcept nogil:
    """List the good pixels around the star, each with its 16 blended spline coefficients."""
    cdef Blend blend
    locate(grid, star.x, star.y, &blend)
    cdef double rate = max(blend.x_rate, blend.y_rate, 1e-4)
    aperture.x, aperture.y = star.x, star.y
    # Within the slack, the blend changes the fit by a small part of the tolerance.
    aperture.slack = min(2.5 * setup.tolerance / rate, 0.1)
    aperture.lost = 0

    cdef double x = star.x - star.x_corner, y = star.y - star.y_corner, r2
    cdef double reach = setup.outer + 1.5 * aperture.slack
    cdef double w0 = blend.weight[0], w1 = blend.weight[1], w2 = blend.weight[2], w3 = blend.weight[3]
    cdef double patch[16]
    cdef const Axis* across = &aperture.x_axis
    cdef const Axis* down = &aperture.y_axis
    cdef Block* block
    cdef Py_ssize_t i, j, a, b, at, lane, n = 0
    for j in range(max(floor_int(y - reach) + 1, 0), min(floor_int(y + reach) + 1, setup.size)):
        for i in range(max(floor_int(x - reach) + 1, 0), min(floor_int(x + reach) + 1, setup.size)):
            r2 = (i - x) * (i - x) + (j - y) * (j - y)
            if r2 >= reach * reach:
                continue
            at = j * setup.size + i
            if star.base_variance[at] == INFINITY:
                aperture.lost += min(max(setup.outer - sqrt(r2), 0.0) / (setup.outer - setup.inner), 1.0)
                continue
            block, lane = &aperture.blocks[n >> 2], n & 3
            n += 1
            block.x[lane], block.y[lane] = i, j
            block.value[lane] = star.data[at] - star.sky
            block.base_variance[lane] = star.base_variance[at]
            if i < across.first or i > across.last or j < down.first or j > down.last:
                for a in range(16):
                    block.coefficients[a][lane] = 0
                continue
            at = (down.node + j * grid.oversampling) * (grid.nx + 3) + across.node + i * grid.oversampling
            for b in range(4):
                for a in range(4):
                    patch[4 * b + a] = (
                        (w0 * blend.table[0][at + a] + w1 * blend.table[1][at + a])
                        + (w2 * blend.table[2][at + a] + w3 * blend.table[3][at + a])
                    )
                at += grid.nx + 3
            for a in range(16):
                block.coefficients[a][lane] = patch[a]
    aperture.n_pixels = n


cdef void update(
    const Grid* grid, const Setup* setup, const Star* star, Aperture* aperture
) noexcept nogil:
    """Evaluate the ePSF and the taper in every pixel, for the star's present position."""
    cdef double x = star.x - star.x_corner, y = star.y - star.y_corner
    cdef Axis across, down
    place(-x, grid.nx, grid.oversampling, &across)
    place(-y, grid.ny, grid.oversampling, &down)
    if not (
        max(fabs(star.x - aperture.x), fabs(star.y - aperture.y)) < aperture.slack
        and across.node == aperture.x_axis.node and down.node == aperture.y_axis.node
    ):
        aperture.x_axis, aperture.y_axis = across, down
        collect(grid, setup, star, aperture)

    cdef double outer = setup.outer, steepness = 1 / (setup.outer - setup.inner)
    cdef double pedestal = setup.pedestal, dx, dy, ramp
    cdef double row[4][LANES]
    cdef double row_slope[4][LANES]
    cdef Block* block
    cdef Py_ssize_t k, b, lane
    for k in range((aperture.n_pixels + 3) >> 2):
        block = &aperture.blocks[k]
        for b in range(4):
            for lane in range(LANES):
                row[b][lane] = strided_dot(&block.coefficients[4 * b][lane], across.weight)
                row_slope[b][lane] = strided_dot(&block.coefficients[4 * b][lane], across.slope)
        for lane in range(LANES):
            block.shape[0][lane] = strided_dot(&row[0][lane], down.weight) - pedestal
            block.shape[1][lane] = strided_dot(&row_slope[0][lane], down.weight)
            block.shape[2][lane] = strided_dot(&row[0][lane], down.slope)
            dx, dy = block.x[lane] - x, block.y[lane] - y
            ramp = (outer - sqrt(dx * dx + dy * dy)) * steepness
            block.taper[lane] = 0.5 * (1 + (fabs(ramp) - fabs(ramp - 1)))  # clipped to [0, 1]


cdef inline double strided_dot(const double* lanes, const double* w) noexcept nogil:
    return (lanes[0] * w[0] + lanes[LANES] * w[1]) + (lanes[2 * LANES] * w[2] + lanes[3 * LANES] * w[3])


cdef struct Pixel:
    double shape[3]
    double value, taper, variance


cdef inline Pixel get_pixel(
    const Setup* setup, const Star* star, const Aperture* aperture, Py_ssize_t p
) noexcept nogil:
    cdef const Block* block = &aperture.blocks[p >> 2]
    cdef Py_ssize_t lane = p & 3
    cdef Pixel pixel
    pixel.shape[0], pixel.shape[1] = block.shape[0][lane], block.shape[1][lane]
    pixel.shape[2], pixel.value, pixel.taper = block.shape[2][lane], block.value[lane], block.taper[lane]
    # From the model: a variance from the data would favour the pixels that fell low.
    pixel.variance = block.base_variance[lane] + setup.poisson * star.flux * 0.5 * (
        pixel.shape[0] + fabs(pixel.shape[0]))
    return pixel


cdef inline void add_outer(double* matrix, const double* v, double weight) noexcept nogil:
    """Add to a symmetric 3x3 matrix, held as (00, 01, 02, 11, 12, 22)."""
    matrix[0] += weight * v[0] * v[0]
    matrix[1] += weight * v[0] * v[1]
    matrix[2] += weight * v[0] * v[2]
    matrix[3] += weight * v[1] * v[1]
    matrix[4] += weight * v[1] * v[2]
    matrix[5] += weight * v[2] * v[2]


cdef inline bint invert(const double* matrix, double* out) noexcept nogil:
    if not matrix[0] > 0:
        return False
    # Scaled, so that no choice of data units overflows the determinant.
    cdef double scale = 1 / matrix[0]
    cdef double m[6]
    cdef Py_ssize_t i
    for i in range(6):
        m[i] = matrix[i] * scale
    out[0] = m[3] * m[5] - m[4] * m[4]
    out[1] = m[2] * m[4] - m[1] * m[5]
    out[2] = m[1] * m[4] - m[2] * m[3]
    out[3] = m[5] - m[2] * m[2]
    out[4] = m[1] * m[2] - m[4]
    out[5] = m[3] - m[1] * m[1]
    cdef double determinant = out[0] + m[1] * out[1] + m[2] * out[2]
    if not determinant > 1e-9 * m[3] * m[5]:
        return False
    scale /= determinant
    for i in range(6):
        out[i] *= scale
    return True


cdef inline void multiply(const double* m, const double* v, double* out) noexcept nogil:
    out[0] = m[0] * v[0] + m[1] * v[1] + m[2] * v[2]
    out[1] = m[1] * v[0] + m[3] * v[1] + m[4] * v[2]
    out[2] = m[2] * v[0] + m[4] * v[1] + m[5] * v[2]


cdef void summarize(
    const Setup* setup, const Star* star, const Aperture* aperture, const double* inverse, double* out
) noexcept nogil:
    """Errors and the quality of the fit.

    The taper is no inverse variance, so the errors come from each pixel's influence on the
    parameters, and the degrees of freedom from its leverage.
    """
    cdef double influence[3]
    cdef double variance[3]
    cdef double by_sky[3]
    cdef double residual, model, noise, chi2 = 0, misfit = 0, absolute = 0, freedom = 0
    cdef double weight, core, excess = 0, contrast = 0
    cdef Pixel pixel
    cdef Py_ssize_t p, term
    for term in range(3):
        variance[term] = by_sky[term] = 0
    for p in range(aperture.n_pixels):
        pixel = get_pixel(setup, star, aperture, p)
        model = star.flux * pixel.shape[0]
        residual = pixel.value - model
        noise = pixel.variance
        weight = pixel.taper / noise
        multiply(inverse, pixel.shape, influence)
        freedom += pixel.taper
        for term in range(3):
            influence[term] *= weight
            variance[term] += influence[term] * influence[term] * noise
            by_sky[term] += influence[term]
            freedom -= pixel.taper * influence[term] * pixel.shape[term]
        chi2 += weight * residual * residual
        misfit += pixel.taper * residual * residual / (
            noise + setup.model_variance * star.flux * fabs(model))
        absolute += pixel.taper * fabs(residual)
        core = pixel.taper * pixel.shape[0] * pixel.shape[0]
        excess += core * residual
        contrast += core * model
    for term in range(3):
        variance[term] = sqrt(variance[term] + by_sky[term] * by_sky[term] * star.sky_variance)
    out[0], out[1], out[2] = star.x, star.y, star.flux
    out[3], out[4], out[5] = variance[1] / star.flux, variance[2] / star.flux, variance[0]
    out[6] = absolute / star.flux
    out[7], out[8] = chi2 / freedom, misfit / freedom
    out[9], out[10] = excess / contrast, aperture.lost


cdef Outcome fit_star(
    const Grid* grid, const Setup* setup, Star* star, Aperture* aperture, double* out
) noexcept nogil:
    cdef double normal[6]
    cdef double inverse[6]
    cdef double gradient[3]
    cdef double step[3]
    cdef double total, power, residual, dx, dy, length, last_dx = 0, last_dy = 0, gain = 1
    cdef double longest = setup.inner / 3, middle = 0.5 * (setup.size - 1)
    cdef double room = middle + 1 - setup.outer
    cdef double weight, area
    cdef Pixel pixel
    cdef Py_ssize_t p, term, iteration
    aperture.x = aperture.y = aperture.slack = 0
    for iteration in range(MAX_STEPS):
        update(grid, setup, star, aperture)
        if not star.flux > 0:
            total = power = area = 0
            for p in range(aperture.n_pixels):
                pixel = get_pixel(setup, star, aperture, p)
                total += pixel.taper * pixel.shape[0] * pixel.value
                power += pixel.taper * pixel.shape[0] * pixel.shape[0]
                area += pixel.taper
            star.flux = total / power
            if not star.flux > 0:
                return NO_SOURCE if area >= LEAST_AREA else TOO_FEW_PIXELS

        area = 0
        for term in range(3):
            normal[term] = normal[term + 3] = gradient[term] = 0
        for p in range(aperture.n_pixels):
            pixel = get_pixel(setup, star, aperture, p)
            weight = pixel.taper / pixel.variance
            residual = pixel.value - star.flux * pixel.shape[0]
            area += pixel.taper
            add_outer(normal, pixel.shape, weight)
            for term in range(3):
                gradient[term] += weight * pixel.shape[term] * residual
        if area < LEAST_AREA or not invert(normal, inverse):
            return TOO_FEW_PIXELS
        multiply(inverse, gradient, step)

        dx, dy = step[1] / star.flux, step[2] / star.flux
        length = sqrt(dx * dx + dy * dy)
        if length < setup.tolerance and fabs(step[0]) < 10 * setup.tolerance * star.flux:
            star.flux += step[0]
            star.x += dx
            star.y += dy
            summarize(setup, star, aperture, inverse, out)
            return FITTED
        # A poor match to the ePSF makes steps overshoot or creep. The ratio of two successive
        # steps measures that, and the secant rule corrects it.
        power = last_dx * last_dx + last_dy * last_dy
        if iteration > 1 and power > 0:
            gain = min(max(gain / max(1 - (dx * last_dx + dy * last_dy) / power, 0.5), 0.1), 2.0)
        last_dx, last_dy = dx, dy
        total = min(gain, longest / length) if length > 0 else 1
        star.flux += min(total, 1.0) * step[0]
        star.x += total * dx
        star.y += total * dy
        if not max(fabs(star.x - star.x_corner - middle), fabs(star.y - star.y_corner - middle)) <= room:
            out[0], out[1] = star.x, star.y
            return LEFT_STAMP
    return NOT_CONVERGED


def fit(
    spline, const double[:, :, ::1] data, const double[:, :, ::1] base_variance,
    const double[:] x_corner, const double[:] y_corner, const double[:] sky,
    const double[:] sky_variance, const double[:] x, const double[:] y, *, double inner,
    double outer, double pedestal, double poisson, double model_variance, double tolerance,
):
    """Fit sky + flux * (ePSF - pedestal) from the start (x, y): the COLUMNS and each Outcome."""
    cdef Grid grid = unpack(spline)
    cdef Py_ssize_t n = data.shape[0], k
    cdef Setup setup = Setup(inner, outer, pedestal, poisson, model_variance, tolerance, data.shape[1])
    results = np.full((n, N_COLUMNS), NAN), np.empty(n, np.uint8)
    cdef double[:, ::1] out = results[0]
    cdef unsigned char[::1] outcome = results[1]
    cdef double[::1] work = np.zeros((setup.size * setup.size // LANES + 1) * (sizeof(Block) // sizeof(double)))
    cdef Aperture aperture
    aperture.blocks = <Block*>&work[0]
    cdef Star star
    with nogil:
        for k in range(n):
            if not (fabs(sky[k]) < INFINITY and fabs(x[k] - x_corner[k]) + fabs(y[k] - y_corner[k]) < 1e6):
                outcome[k] = TOO_FEW_PIXELS
                continue
            star.data, star.base_variance = &data[k, 0, 0], &base_variance[k, 0, 0]
            star.x_corner, star.y_corner = x_corner[k], y_corner[k]
            star.sky, star.sky_variance = sky[k], sky_variance[k]
            star.x, star.y, star.flux = x[k], y[k], 0
            outcome[k] = fit_star(&grid, &setup, &star, &aperture, &out[k, 0])
    return results
