# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Fitting flux and position to each stamp, by Gauss-Newton steps (the paper's section 4.3)."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, sqrt

from epsfastrom._kernels.lanes cimport (
    LANES, Doubles, cloned, every, lane_sum, magnitude, root, set_lane,
)
from epsfastrom._kernels.spline cimport (
    Axis, Blend, Grid, blend_four, floor_int, locate, place, unpack,
)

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


cdef struct Setup:
    double inner, outer, pedestal, poisson, model_variance, tolerance
    Py_ssize_t size


cdef struct Star:
    const double* data
    const double* base_variance
    double x_corner, y_corner, sky, sky_variance
    double x, y, flux


cdef struct Block:
    # A few pixels side by side.
    Doubles coefficients[16]
    Doubles x, y, value, base_variance
    Doubles shape, x_slope, y_slope  # the ePSF, and its derivatives
    Doubles taper, variance, weight


cdef struct Aperture:
    # The blocks serve while the star stays between the same table points and near (x, y).
    Block* blocks
    Py_ssize_t n_blocks
    Axis x_axis, y_axis
    double x, y, slack, lost


cdef inline void set_pixel(
    Block* block, Py_ssize_t lane, double x, double y, double value, double base_variance
) noexcept nogil:
    set_lane(&block.x, lane, x)
    set_lane(&block.y, lane, y)
    set_lane(&block.value, lane, value)
    set_lane(&block.base_variance, lane, base_variance)


cdef inline void clear_coefficients(Block* block, Py_ssize_t lane) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(16):
        set_lane(&block.coefficients[a], lane, 0)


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
    cdef double patch[16]
    cdef const Axis* across = &aperture.x_axis
    cdef const Axis* down = &aperture.y_axis
    cdef Block* block
    cdef Py_ssize_t i, j, a, b, at, lane, n = 0, stride = grid.nx + 3
    for j in range(max(floor_int(y - reach) + 1, 0), min(floor_int(y + reach) + 1, setup.size)):
        for i in range(max(floor_int(x - reach) + 1, 0), min(floor_int(x + reach) + 1, setup.size)):
            r2 = (i - x) * (i - x) + (j - y) * (j - y)
            if r2 >= reach * reach:
                continue
            at = j * setup.size + i
            if star.base_variance[at] == INFINITY:
                aperture.lost += min(max(setup.outer - sqrt(r2), 0.0) / (setup.outer - setup.inner), 1.0)
                continue
            block, lane = &aperture.blocks[n // LANES], n % LANES
            n += 1
            set_pixel(block, lane, i, j, star.data[at] - star.sky, star.base_variance[at])
            if i < across.first or i > across.last or j < down.first or j > down.last:
                clear_coefficients(block, lane)
                continue
            at = (down.node + j * grid.oversampling) * stride + across.node + i * grid.oversampling
            for b in range(4):
                blend_four(&blend, at + b * stride, <Doubles*>&patch[4 * b])
            for a in range(16):
                set_lane(&block.coefficients[a], lane, patch[a])
    aperture.n_blocks = (n + LANES - 1) // LANES
    # The spare lanes become pixels that weigh nothing, being far outside the aperture.
    for at in range(n, LANES * aperture.n_blocks):
        block, lane = &aperture.blocks[at // LANES], at % LANES
        set_pixel(block, lane, x + 2 * reach, y, 0, 1)
        clear_coefficients(block, lane)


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
    cdef Doubles row[4]
    cdef Doubles row_slope[4]
    cdef Doubles dx, dy, ramp
    cdef Block* block
    cdef Py_ssize_t k, b
    for k in range(aperture.n_blocks):
        block = &aperture.blocks[k]
        for b in range(4):
            combine(&block.coefficients[4 * b], across.weight, &row[b])
            combine(&block.coefficients[4 * b], across.slope, &row_slope[b])
        combine(row, down.weight, &block.shape)
        combine(row_slope, down.weight, &block.x_slope)
        combine(row, down.slope, &block.y_slope)
        block.shape -= setup.pedestal
        dx, dy = block.x - x, block.y - y
        ramp = (outer - root(dx * dx + dy * dy)) * steepness
        ramp = 0.5 * (ramp + magnitude(ramp))
        block.taper = 0.5 * (ramp + 1 - magnitude(ramp - 1))  # clipped to [0, 1]


cdef inline void combine(const Doubles* v, const double* w, Doubles* out) noexcept nogil:
    out[0] = (v[0] * w[0] + v[1] * w[1]) + (v[2] * w[2] + v[3] * w[3])


cdef double first_flux(const Aperture* aperture, double* area) noexcept nogil:
    """The flux of an unweighted fit, and the area of the aperture."""
    cdef Doubles total = every(0), power = every(0), taper = every(0)
    cdef const Block* block
    cdef Py_ssize_t k
    for k in range(aperture.n_blocks):
        block = &aperture.blocks[k]
        total += block.taper * block.shape * block.value
        power += block.taper * block.shape * block.shape
        taper += block.taper
    area[0] = lane_sum(taper)
    return lane_sum(total) / lane_sum(power)


cdef double gather_normal(
    const Setup* setup, const Star* star, Aperture* aperture, double* normal, double* gradient
) noexcept nogil:
    """Weigh the pixels and sum the normal equations; give the area of the aperture.

    A symmetric 3x3 matrix is held as (00, 01, 02, 11, 12, 22).
    """
    cdef Doubles matrix[6]
    cdef Doubles vector[3]
    cdef Doubles area = every(0), shape, x_slope, y_slope, residual
    cdef double flux = star.flux, poisson = 0.5 * setup.poisson * star.flux
    cdef Block* block
    cdef Py_ssize_t k, term
    for term in range(3):
        matrix[term], matrix[term + 3], vector[term] = every(0), every(0), every(0)
    for k in range(aperture.n_blocks):
        block = &aperture.blocks[k]
        # From the model: a variance from the data would favour the pixels that fell low.
        block.variance = block.base_variance + poisson * (block.shape + magnitude(block.shape))
        block.weight = block.taper / block.variance
        shape = block.weight * block.shape
        x_slope, y_slope = block.weight * block.x_slope, block.weight * block.y_slope
        residual = block.value - flux * block.shape
        matrix[0] += shape * block.shape
        matrix[1] += shape * block.x_slope
        matrix[2] += shape * block.y_slope
        matrix[3] += x_slope * block.x_slope
        matrix[4] += x_slope * block.y_slope
        matrix[5] += y_slope * block.y_slope
        vector[0] += shape * residual
        vector[1] += x_slope * residual
        vector[2] += y_slope * residual
        area += block.taper
    for term in range(6):
        normal[term] = lane_sum(matrix[term])
    for term in range(3):
        gradient[term] = lane_sum(vector[term])
    return lane_sum(area)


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
    cdef Doubles influence[3]
    cdef Doubles variance[3]
    cdef Doubles by_sky[3]
    cdef Doubles chi2 = every(0), misfit = every(0), absolute = every(0), freedom = every(0)
    cdef Doubles excess = every(0), contrast = every(0), model, residual, core
    cdef double error[3]
    cdef double model_variance = setup.model_variance * star.flux
    cdef const double* m = inverse
    cdef const Block* b
    cdef Py_ssize_t k, term
    for term in range(3):
        variance[term], by_sky[term] = every(0), every(0)
    for k in range(aperture.n_blocks):
        b = &aperture.blocks[k]
        model = star.flux * b.shape
        residual = b.value - model
        influence[0] = b.weight * (m[0] * b.shape + m[1] * b.x_slope + m[2] * b.y_slope)
        influence[1] = b.weight * (m[1] * b.shape + m[3] * b.x_slope + m[4] * b.y_slope)
        influence[2] = b.weight * (m[2] * b.shape + m[4] * b.x_slope + m[5] * b.y_slope)
        for term in range(3):
            variance[term] += influence[term] * influence[term] * b.variance
            by_sky[term] += influence[term]
        freedom += b.taper * (
            1 - (influence[0] * b.shape + influence[1] * b.x_slope + influence[2] * b.y_slope))
        chi2 += b.weight * residual * residual
        misfit += b.taper * residual * residual / (b.variance + model_variance * magnitude(model))
        absolute += b.taper * magnitude(residual)
        core = b.taper * b.shape * b.shape
        excess += core * residual
        contrast += core * model
    for term in range(3):
        error[term] = sqrt(lane_sum(variance[term]) + lane_sum(by_sky[term]) ** 2 * star.sky_variance)
    out[0], out[1], out[2] = star.x, star.y, star.flux
    out[3], out[4], out[5] = error[1] / star.flux, error[2] / star.flux, error[0]
    out[6] = lane_sum(absolute) / star.flux
    out[7], out[8] = lane_sum(chi2) / lane_sum(freedom), lane_sum(misfit) / lane_sum(freedom)
    out[9], out[10] = lane_sum(excess) / lane_sum(contrast), aperture.lost


cdef Outcome fit_star(
    const Grid* grid, const Setup* setup, Star* star, Aperture* aperture, double* out
) noexcept nogil:
    cdef double normal[6]
    cdef double inverse[6]
    cdef double gradient[3]
    cdef double step[3]
    cdef double area, total, power, dx, dy, length, last_dx = 0, last_dy = 0, gain = 1
    cdef double longest = setup.inner / 3, middle = 0.5 * (setup.size - 1)
    cdef double room = middle + 1 - setup.outer
    cdef Py_ssize_t iteration
    aperture.x = aperture.y = aperture.slack = 0
    for iteration in range(MAX_STEPS):
        update(grid, setup, star, aperture)
        if not star.flux > 0:
            star.flux = first_flux(aperture, &area)
            if not star.flux > 0:
                return NO_SOURCE if area >= LEAST_AREA else TOO_FEW_PIXELS

        area = gather_normal(setup, star, aperture, normal, gradient)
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


cdef cloned fit_widely(
    const Grid* grid, const Setup* setup, Star* star, Aperture* aperture, double* out,
    unsigned char* outcome,
) noexcept nogil:
    outcome[0] = fit_star(grid, setup, star, aperture, out)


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
            fit_widely(&grid, &setup, &star, &aperture, &out[k, 0], &outcome[k])
    return results
