# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Fitting flux and position to each stamp, by Gauss-Newton steps (the paper's section 4.3)."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, sqrt

from epsfastrom._kernels.spline cimport Axis, Blend, Grid, floor_int, locate, place, sample, unpack

COLUMNS = (
    "x", "y", "flux", "x_err", "y_err", "flux_err", "qfit", "reduced_chi2", "misfit", "sharpness",
    "lost",
)

cpdef enum Outcome:
    FITTED, TOO_FEW_PIXELS, NO_SOURCE, NOT_CONVERGED, LEFT_STAMP

cdef enum:
    MAX_STEPS = 60
    N_COLUMNS = 11


cdef struct Setup:
    double inner, outer, pedestal, poisson, model_variance, tolerance
    Py_ssize_t size


cdef struct Star:
    const double* data
    const double* base_variance
    double x_corner, y_corner, sky, sky_variance
    double x, y, flux


cdef struct Pixel:
    double shape[3]  # the ePSF, and its derivatives with respect to x and y
    double value, base_variance, taper, weight


cdef Py_ssize_t collect(
    const Grid* grid, const Setup* setup, const Star* star, Pixel* pixels, double* lost
) noexcept nogil:
    """List the good pixels of the aperture; `lost` sums the taper of the others."""
    cdef Blend blend
    cdef Axis x_axis, y_axis
    cdef double x = star.x - star.x_corner, y = star.y - star.y_corner, r2, taper
    cdef double per_pixel = 1 / (setup.outer - setup.inner)
    cdef Py_ssize_t i, j, at, n = 0
    cdef Py_ssize_t i_low = floor_int(x - setup.outer) + 1, i_high = floor_int(x + setup.outer) + 1
    locate(grid, star.x, star.y, &blend)
    place(-x, grid.nx, grid.oversampling, &x_axis)
    place(-y, grid.ny, grid.oversampling, &y_axis)
    lost[0] = 0
    for j in range(floor_int(y - setup.outer) + 1, floor_int(y + setup.outer) + 1):
        for i in range(i_low, i_high):
            r2 = (i - x) * (i - x) + (j - y) * (j - y)
            taper = min((setup.outer - sqrt(r2)) * per_pixel, 1.0)
            if taper <= 0 or not (0 <= i < setup.size and 0 <= j < setup.size):
                continue
            at = j * setup.size + i
            if star.base_variance[at] == INFINITY:
                lost[0] += taper
                continue
            sample(grid, &blend, &x_axis, &y_axis, i, j, pixels[n].shape)
            pixels[n].shape[0] -= setup.pedestal
            pixels[n].value = star.data[at] - star.sky
            pixels[n].base_variance = star.base_variance[at]
            pixels[n].taper = taper
            n += 1
    return n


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
    const Setup* setup, const Star* star, const Pixel* pixels, Py_ssize_t n, const double* inverse,
    double* out,
) noexcept nogil:
    """Errors and the quality of the fit.

    The taper is no inverse variance, so the errors come from each pixel's influence on the
    parameters, and the degrees of freedom from its leverage.
    """
    cdef double influence[3]
    cdef double variance[3]
    cdef double by_sky[3]
    cdef double residual, model, noise, chi2 = 0, misfit = 0, absolute = 0, freedom = 0
    cdef double core, excess = 0, contrast = 0
    cdef const Pixel* pixel
    cdef Py_ssize_t p, term
    for term in range(3):
        variance[term] = by_sky[term] = 0
    for p in range(n):
        pixel = &pixels[p]
        model = star.flux * pixel.shape[0]
        residual = pixel.value - model
        noise = pixel.taper / pixel.weight
        multiply(inverse, pixel.shape, influence)
        freedom += pixel.taper
        for term in range(3):
            influence[term] *= pixel.weight
            variance[term] += influence[term] * influence[term] * noise
            by_sky[term] += influence[term]
            freedom -= pixel.taper * influence[term] * pixel.shape[term]
        chi2 += pixel.weight * residual * residual
        misfit += pixel.taper * residual * residual / (
            noise + setup.model_variance * star.flux * fabs(model))
        absolute += pixel.taper * fabs(residual)
        core = pixel.shape[0] * pixel.shape[0]
        excess += core * residual
        contrast += core * model
    for term in range(3):
        variance[term] = sqrt(variance[term] + by_sky[term] * by_sky[term] * star.sky_variance)
    out[0], out[1], out[2] = star.x, star.y, star.flux
    out[3], out[4], out[5] = variance[1] / star.flux, variance[2] / star.flux, variance[0]
    out[6] = absolute / star.flux
    out[7], out[8] = chi2 / freedom, misfit / freedom
    out[9] = excess / contrast


cdef Outcome fit_star(
    const Grid* grid, const Setup* setup, Star* star, Pixel* pixels, double* out
) noexcept nogil:
    cdef double normal[6]
    cdef double inverse[6]
    cdef double gradient[3]
    cdef double step[3]
    cdef double total, power, residual, dx, dy, length, last_dx = 0, last_dy = 0, gain = 1
    cdef double longest = setup.inner / 3, middle = 0.5 * (setup.size - 1)
    cdef double room = middle + 1 - setup.outer
    cdef Pixel* pixel
    cdef Py_ssize_t n, p, term, iteration
    for iteration in range(MAX_STEPS):
        n = collect(grid, setup, star, pixels, &out[10])
        total = 0
        for p in range(n):
            total += pixels[p].taper
        if total < 4:
            return TOO_FEW_PIXELS
        if iteration == 0 or not star.flux > 0:
            total = power = 0
            for p in range(n):
                total += pixels[p].taper * pixels[p].shape[0] * pixels[p].value
                power += pixels[p].taper * pixels[p].shape[0] * pixels[p].shape[0]
            star.flux = total / power
            if not star.flux > 0:
                return NO_SOURCE

        for term in range(3):
            normal[term] = normal[term + 3] = gradient[term] = 0
        for p in range(n):
            pixel = &pixels[p]
            residual = pixel.value - star.flux * pixel.shape[0]
            # Weights from the model: those from the data would favour pixels that fell low.
            pixel.weight = pixel.taper / (
                pixel.base_variance + setup.poisson * max(star.flux * pixel.shape[0], 0.0))
            add_outer(normal, pixel.shape, pixel.weight)
            for term in range(3):
                gradient[term] += pixel.weight * pixel.shape[term] * residual
        if not invert(normal, inverse):
            return TOO_FEW_PIXELS
        multiply(inverse, gradient, step)

        dx, dy = step[1] / star.flux, step[2] / star.flux
        length = sqrt(dx * dx + dy * dy)
        if length < setup.tolerance and fabs(step[0]) < 10 * setup.tolerance * star.flux:
            star.flux += step[0]
            star.x += dx
            star.y += dy
            summarize(setup, star, pixels, n, inverse, out)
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
    cdef double[::1] work = np.empty(setup.size * setup.size * (sizeof(Pixel) // sizeof(double)))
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
            outcome[k] = fit_star(&grid, &setup, &star, <Pixel*>&work[0], &out[k, 0])
    return results
