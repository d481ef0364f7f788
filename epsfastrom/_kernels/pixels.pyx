# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""What lies around each star: its sky and its stamp."""

import numpy as np

from libc.math cimport INFINITY, NAN

from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, at, cloned, every_float, float_sum, larger, magnitude, where_less,
)

ctypedef fused pixel:
    float
    double

cdef enum:
    MODE_STEPS = 4

# The biweight ends at WINDOW sigma. Under it, a Gaussian keeps KEPT_VARIANCE of its variance, and
# the mode of n pixels has an error of MODE_ERROR sigma / sqrt(n).
cdef double WINDOW = 3.5, KEPT_VARIANCE = 0.7118, MODE_ERROR = 1.09


cdef inline float rough_median(const float* values, Py_ssize_t n, float* work) noexcept nogil:
    """Medians of three, repeated: robust, and free of the branches that slow a selection."""
    cdef Py_ssize_t i
    cdef Floats a, b, c, high
    cdef float* out = work
    while n >= 3:
        n //= 3
        for i in range((n + FLOAT_LANES - 1) // FLOAT_LANES):
            a, b = at(values, FLOAT_LANES * i)[0], at(values, FLOAT_LANES * i + n)[0]
            c, high = at(values, FLOAT_LANES * i + 2 * n)[0], larger(a, b)
            a, b, c, high = -a, -b, -c, -high
            a, b = -larger(a, b), -larger(high, c)
            at(out, FLOAT_LANES * i)[0] = larger(a, b)
        values, out = out, out + n + FLOAT_LANES
    return 0.5 * (values[0] + values[n - 1])


cdef cloned find_mode(float* values, Py_ssize_t n, float* work, double* out) noexcept nogil:
    """Climb to the peak of the smoothed histogram; give it and its variance."""
    cdef Py_ssize_t i, _step, n_vectors = (n + FLOAT_LANES - 1) // FLOAT_LANES
    cdef float start = rough_median(values, n, work)
    for i in range(n_vectors):
        (<Floats*>values)[i] -= start
        (<Floats*>work)[i] = magnitude((<Floats*>values)[i])
    cdef float unit = 1.4826 * rough_median(work, n, work + n + FLOAT_LANES)
    out[0], out[1] = start, 0
    if not unit > 1e-37:
        return
    cdef Floats s0, s1, s2, offset, weight, far = every_float(1e6), zero = every_float(0)
    cdef float mode = 0, reach, one = 1, inverse = 1 / unit
    for i in range(n_vectors):
        offset = (<Floats*>values)[i] * inverse
        weight = magnitude(offset)
        (<Floats*>values)[i] = where_less(weight, far, offset) + where_less(far, weight, far)
    for i in range(n, n_vectors * FLOAT_LANES):
        values[i] = 1e6

    cdef double variance = 1, total, first, second
    for _step in range(MODE_STEPS):
        reach = <float>(1 / (WINDOW * WINDOW * variance))
        s0, s1, s2 = zero, zero, zero
        for i in range(n_vectors):
            offset = (<Floats*>values)[i] - mode
            weight = one - offset * offset * reach
            weight = weight + magnitude(weight)
            weight = weight * weight
            s0 += weight
            s1 += weight * offset
            s2 += weight * offset * offset
        total, first, second = float_sum(s0), float_sum(s1), float_sum(s2)
        if not total > 0:
            break
        first /= total
        mode += <float>first
        variance = max((second / total - first * first) / KEPT_VARIANCE, 1e-4)
    out[0] = start + <double>unit * mode
    out[1] = (MODE_ERROR * unit) ** 2 * variance / n


def annulus_mode(
    const float[:, ::1] image, const Py_ssize_t[:] x, const Py_ssize_t[:] y,
    const Py_ssize_t[::1] dx, const Py_ssize_t[::1] dy, Py_ssize_t fewest,
):
    """The mode of the pixels at offsets (dx, dy) from each (x, y), and its variance. NaN is bad."""
    cdef Py_ssize_t size = dx.shape[0], ny = image.shape[0], nx = image.shape[1]
    cdef Py_ssize_t reach = max(np.abs(dx).max(), np.abs(dy).max())
    cdef Py_ssize_t[::1] steps = np.asarray(dy) * nx + np.asarray(dx)
    result = np.empty((x.shape[0], 2))
    cdef double[:, ::1] out = result
    cdef float[::1] values = np.zeros(size + 2 * FLOAT_LANES, np.float32)
    cdef float[::1] work = np.zeros(2 * size + 16 * FLOAT_LANES, np.float32)
    cdef const float* pixels
    cdef float value
    cdef Py_ssize_t k, p, n, i, j
    with nogil:
        for k in range(x.shape[0]):
            n = 0
            if reach <= x[k] < nx - reach and reach <= y[k] < ny - reach:
                pixels = &image[y[k], x[k]]
                for p in range(size):
                    values[n] = value = pixels[steps[p]]
                    n += value == value
            else:
                for p in range(size):
                    i, j = x[k] + dx[p], y[k] + dy[p]
                    if 0 <= i < nx and 0 <= j < ny:
                        values[n] = value = image[j, i]
                        n += value == value
            if n < max(fewest, 1):
                out[k, 0] = out[k, 1] = NAN
            else:
                find_mode(&values[0], n, &work[0], &out[k, 0])
    return result[:, 0], result[:, 1]


def cut(
    const pixel[:, ::1] data, const float[:, ::1] residual, const unsigned char[:, ::1] mask,
    const double[:, ::1] variance, double base_variance, double poisson, const Py_ssize_t[:] x,
    const Py_ssize_t[:] y, const double[:] sky, const Py_ssize_t[:] half, double core,
):
    """Square stamps of the residual and of its variance, one after another in flat arrays.

    The variance is that expected of the sky plus the model, which is data - residual. A pixel that
    is masked or off the image has the value 0 and an infinite variance. The third result holds the
    mask bits within `core` of each centre.
    """
    cdef Py_ssize_t n = x.shape[0], k, a, b, i, j, size, left, total = 0
    for k in range(n):
        total += (2 * half[k] + 1) ** 2
    results = np.empty(total), np.empty(total), np.zeros(n, np.uint8)
    cdef double[::1] values = results[0], variances = results[1]
    cdef unsigned char[::1] bits = results[2]
    cdef bint mapped = variance is not None
    cdef double level, expected
    cdef Py_ssize_t nx = data.shape[1], ny = data.shape[0], row = 0
    with nogil:
        for k in range(n):
            level = sky[k] if sky[k] > 0 else 0
            size, left = 2 * half[k] + 1, x[k] - half[k]
            for b in range(size):
                j = y[k] + b - half[k]
                for a in range(size):
                    i = left + a
                    if not (0 <= j < ny and 0 <= i < nx):
                        values[row + a], variances[row + a] = 0, INFINITY
                        continue
                    if mask[j, i]:
                        values[row + a], variances[row + a] = 0, INFINITY
                        if (i - x[k]) * (i - x[k]) + (j - y[k]) * (j - y[k]) <= core * core:
                            bits[k] |= mask[j, i]
                        continue
                    values[row + a] = residual[j, i]
                    expected = level + max(<double>(<float>data[j, i] - residual[j, i]), 0.0)
                    if mapped:
                        variances[row + a] = max(
                            variance[j, i] + poisson * (expected - max(<double>data[j, i], 0.0)),
                            0.01 * variance[j, i],
                        )
                    else:
                        variances[row + a] = base_variance + poisson * expected
                row += size
    return results
