# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""What lies around each star: its stamp, its sky and its neighbours."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs

from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, cloned, every_float, float_magnitude, float_sum,
)

ctypedef fused pixel:
    float
    double

cdef enum:
    MODE_STEPS = 4

# The biweight ends at WINDOW sigma. Under it, a Gaussian keeps KEPT_VARIANCE of its variance, and
# the mode of n pixels has an error of MODE_ERROR sigma / sqrt(n).
cdef double WINDOW = 3.5, KEPT_VARIANCE = 0.7118, MODE_ERROR = 1.09


cdef inline double middle(double a, double b, double c) noexcept nogil:
    return max(min(a, b), min(max(a, b), c))


cdef double rough_median(const double* values, Py_ssize_t n, double* work) noexcept nogil:
    """Medians of three, repeated: robust, and free of the branches that slow a selection."""
    cdef Py_ssize_t i
    while n >= 3:
        n //= 3
        for i in range(n):
            work[i] = middle(values[i], values[i + n], values[i + 2 * n])
        values = work
    return 0.5 * (values[0] + values[n - 1])


cdef cloned find_mode(
    const double* values, Py_ssize_t n, double* work, float* scaled, double* out
) noexcept nogil:
    """Climb to the peak of the smoothed histogram; give it and its variance."""
    cdef double start = rough_median(values, n, work)
    cdef Py_ssize_t i, _step
    for i in range(n):
        work[i] = abs(values[i] - start)
    cdef double unit = 1.4826 * rough_median(work, n, work)
    out[0], out[1] = start, 0
    if not unit > 1e-300:
        return
    cdef double inverse = 1 / unit
    for i in range(n):
        scaled[i] = <float>min(max((values[i] - start) * inverse, -1e6), 1e6)
    for i in range(n, n + FLOAT_LANES):
        scaled[i] = 1e6

    cdef Floats s0, s1, s2, offset, weight
    cdef float mode = 0, reach, one = 1
    cdef double variance = 1, total, first, second
    for _step in range(MODE_STEPS):
        reach = <float>(1 / (WINDOW * WINDOW * variance))
        s0, s1, s2 = every_float(0), every_float(0), every_float(0)
        for i in range((n + FLOAT_LANES - 1) // FLOAT_LANES):
            offset = (<Floats*>scaled)[i] - mode
            weight = one - offset * offset * reach
            weight = weight + float_magnitude(weight)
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
    out[0] = start + unit * mode
    out[1] = (MODE_ERROR * unit) ** 2 * variance / n


def annulus_mode(
    const pixel[:, ::1] data, const unsigned char[:, ::1] mask, const Py_ssize_t[:] x,
    const Py_ssize_t[:] y, const Py_ssize_t[::1] dx, const Py_ssize_t[::1] dy, Py_ssize_t fewest,
):
    """The mode of the good pixels at offsets (dx, dy) from each (x, y), and its variance."""
    cdef Py_ssize_t size = dx.shape[0], ny = data.shape[0], nx = data.shape[1]
    cdef Py_ssize_t reach = max(np.abs(dx).max(), np.abs(dy).max())
    cdef Py_ssize_t[::1] steps = np.asarray(dy) * nx + np.asarray(dx)
    result = np.empty((x.shape[0], 2))
    cdef double[:, ::1] out = result
    cdef double[::1] values = np.empty(size + 1), work = np.empty(size)
    cdef float[::1] scaled = np.empty(size + FLOAT_LANES, np.float32)
    cdef const pixel* pixels
    cdef const unsigned char* bad
    cdef Py_ssize_t k, p, n, i, j
    with nogil:
        for k in range(x.shape[0]):
            n = 0
            if reach <= x[k] < nx - reach and reach <= y[k] < ny - reach:
                pixels, bad = &data[y[k], x[k]], &mask[y[k], x[k]]
                for p in range(size):
                    values[n] = pixels[steps[p]]
                    n += bad[steps[p]] == 0
            else:
                for p in range(size):
                    i, j = x[k] + dx[p], y[k] + dy[p]
                    if 0 <= i < nx and 0 <= j < ny and not mask[j, i]:
                        values[n] = data[j, i]
                        n += 1
            if n < max(fewest, 1):
                out[k, 0] = out[k, 1] = NAN
            else:
                find_mode(&values[0], n, &work[0], &scaled[0], &out[k, 0])
    return result[:, 0], result[:, 1]


def cut(
    const pixel[:, ::1] data, const unsigned char[:, ::1] mask, const double[:, ::1] variance,
    double base_variance, double poisson, const Py_ssize_t[:] x, const Py_ssize_t[:] y,
    const double[:] sky, Py_ssize_t half, double core,
):
    """Stamps, their variance if they held only sky, and the mask bits within `core` of the centre.

    A pixel that is masked or off the image has the value 0 and an infinite variance.
    """
    cdef Py_ssize_t n = x.shape[0], size = 2 * half + 1, k, a, b, i, j
    results = np.empty((n, size, size)), np.empty((n, size, size)), np.zeros(n, np.uint8)
    cdef double[:, :, ::1] values = results[0], base = results[1]
    cdef unsigned char[::1] bits = results[2]
    cdef bint mapped = variance is not None
    cdef double level, plain, value
    cdef double* out
    cdef double* out_variance
    cdef const pixel* line
    cdef const unsigned char* bad
    cdef Py_ssize_t nx = data.shape[1], ny = data.shape[0], left
    with nogil:
        for k in range(n):
            level = sky[k] if sky[k] > 0 else 0
            plain, left = base_variance + poisson * level, x[k] - half
            for b in range(size):
                j = y[k] + b - half
                out, out_variance = &values[k, b, 0], &base[k, b, 0]
                for a in range(size):
                    out[a], out_variance[a] = 0, INFINITY
                if not 0 <= j < ny:
                    continue
                line, bad = &data[j, 0], &mask[j, 0]
                for i in range(max(left, 0), min(left + size, nx)):
                    a = i - left
                    if bad[i]:
                        if (a - half) * (a - half) + (b - half) * (b - half) <= core * core:
                            bits[k] |= bad[i]
                        continue
                    out[a] = value = line[i]
                    out_variance[a] = plain
                    if mapped:
                        out_variance[a] = max(
                            variance[j, i] - poisson * (max(value, 0.0) - level),
                            0.01 * variance[j, i],
                        )
    return results


def sweep_pairs(const double[::1] x, const double[::1] y, double reach):
    """The pairs i < j within `reach` along both axes, with shape (2, n); y must be sorted."""
    cdef Py_ssize_t i, j, found, room = 2 * x.shape[0] + 16
    cdef Py_ssize_t[:, ::1] pairs
    while True:
        pairs = np.empty((2, room), np.intp)
        found = 0
        with nogil:
            for i in range(x.shape[0]):
                for j in range(i + 1, x.shape[0]):
                    if y[j] - y[i] > reach:
                        break
                    if fabs(x[j] - x[i]) <= reach:
                        if found < room:
                            pairs[0, found], pairs[1, found] = i, j
                        found += 1
        if found <= room:
            return np.asarray(pairs)[:, :found]
        room = found
