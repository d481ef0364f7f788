# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Summing pixels into the cells of maps, and filtering and searching those, in single precision."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabsf, sqrtf

from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, at, cloned, every_float, float_sum, larger, smaller, where_less,
)


def add_to_cells(
    float[:, ::1] weights, float[:, ::1] sums, const float[:, ::1] y, const float[:, ::1] x,
    const float[:, :] weight, const float[:, ::1] values, float response,
):
    """Add weight * response and weight * value to the cells (int(y), int(x)) that exist. Skip NaN."""
    cdef Py_ssize_t i, j, cell, nx = sums.shape[1]
    cdef float height = sums.shape[0], width = nx
    with nogil:
        for j in range(values.shape[0]):
            for i in range(values.shape[1]):
                if 0 <= y[j, i] < height and 0 <= x[j, i] < width and values[j, i] == values[j, i]:
                    cell = <int>y[j, i] * nx + <int>x[j, i]
                    (&weights[0, 0])[cell] += weight[j, i] * response
                    (&sums[0, 0])[cell] += weight[j, i] * values[j, i]


cdef inline void add_runs(const float* line, Py_ssize_t side, float* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef float total
    for i in range(n):
        total = 0
        for k in range(side):
            total += line[i * side + k]
        out[i] = total


cdef cloned sum_row_of_cells(
    const float* image, const float* weight, Py_ssize_t n_rows, Py_ssize_t nx, Py_ssize_t side, float* line, float* out
) noexcept nogil:
    cdef Py_ssize_t i, j, n = (nx + side - 1) // side
    for i in range(n * side):
        line[i] = 0
    for j in range(n_rows):
        if weight == NULL:
            for i in range(nx):
                line[i] += image[j * nx + i]
        else:
            for i in range(nx):
                line[i] += image[j * nx + i] * weight[j * nx + i]
    # A constant side gives the commonest case a loop of its own.
    if side == 2:
        add_runs(line, 2, out, n)
    else:
        add_runs(line, side, out, n)


def sum_cells(const float[:, ::1] image, Py_ssize_t side, const float[:, ::1] weight=None):
    """Sum an image, times any weight, in square cells. Those of the last row and column may be incomplete."""
    cdef Py_ssize_t j, ny = image.shape[0], nx = image.shape[1]
    result = np.empty(((ny + side - 1) // side, (nx + side - 1) // side), np.float32)
    cdef float[:, ::1] out = result
    cdef float[::1] line = np.empty(nx + side, np.float32)
    cdef bint weighted = weight is not None
    with nogil:
        for j in range(out.shape[0]):
            sum_row_of_cells(
                &image[j * side, 0], &weight[j * side, 0] if weighted else NULL, min(side, ny - j * side), nx, side,
                &line[0], &out[j, 0],
            )
    return result


def between_rows(const float[:, ::1] values, const double[::1] places):
    """A row for each place from 0 to the last row's index, interpolated linearly."""
    result = np.empty((places.shape[0], values.shape[1]), np.float32)
    cdef float[:, ::1] out = result
    cdef Py_ssize_t i, j, below, above
    cdef float share
    with nogil:
        for j in range(out.shape[0]):
            below = <Py_ssize_t>places[j]
            above, share = min(below + 1, values.shape[0] - 1), places[j] - below
            for i in range(out.shape[1]):
                out[j, i] = values[below, i] + share * (values[above, i] - values[below, i])
    return result


cdef enum:
    STRIP = 8  # Vectors that are summed side by side, so that no sum waits for itself.


cdef cloned sum_rows(
    const float* first, Py_ssize_t stride, const float* weights, Py_ssize_t count, float* out, Py_ssize_t n
) noexcept nogil:
    """The weighted sum of `count` rows of length n, which start `stride` apart."""
    cdef Floats total
    cdef Floats totals[STRIP]
    cdef Py_ssize_t a, k, i = 0
    while i + STRIP * FLOAT_LANES <= n:
        for a in range(STRIP):
            totals[a] = at(first, i + a * FLOAT_LANES)[0] * weights[0]
        for k in range(1, count):
            for a in range(STRIP):
                totals[a] += at(first, i + a * FLOAT_LANES + k * stride)[0] * weights[k]
        for a in range(STRIP):
            at(out, i + a * FLOAT_LANES)[0] = totals[a]
        i += STRIP * FLOAT_LANES
    while i + FLOAT_LANES <= n:
        total = at(first, i)[0] * weights[0]
        for k in range(1, count):
            total += at(first, i + k * stride)[0] * weights[k]
        at(out, i)[0] = total
        i += FLOAT_LANES
    while i < n:
        out[i] = 0
        for k in range(count):
            out[i] += first[i + k * stride] * weights[k]
        i += 1


cdef void correlate_row(
    const float[:, ::1] image, Py_ssize_t j, const float[::1] weights, float* line, float* out
) noexcept nogil:
    """`line` has room for a row, and as many zeros as there are weights to either side of that."""
    cdef Py_ssize_t nx = image.shape[1], half = weights.shape[0] // 2
    cdef Py_ssize_t low = max(j - half, 0), high = min(j + half + 1, image.shape[0])
    sum_rows(&image[low, 0], nx, &weights[low - j + half], high - low, line, nx)
    sum_rows(line - half, 1, &weights[0], 2 * half + 1, out, nx)


def correlate(const float[:, ::1] image, const float[::1] weights):
    """By an odd number of weights along each axis in turn, with zeros beyond the edges."""
    result = np.empty((image.shape[0], image.shape[1]), np.float32)
    cdef float[:, ::1] out = result
    cdef float[::1] line = np.zeros(image.shape[1] + 2 * weights.shape[0], np.float32)
    cdef Py_ssize_t j
    with nogil:
        for j in range(image.shape[0]):
            correlate_row(image, j, weights, &line[weights.shape[0]], &out[j, 0])
    return result


def filtered_mean(
    const float[:, ::1] sums, const float[:, ::1] weights, const float[::1] wide, const float[::1] narrow,
    float area, float least, float least_share,
):
    """With W = max(`correlate`(weights, wide), least) and N = `correlate`(weights, narrow):

    the mean `correlate`(sums, wide) / W, and its error sqrt(N / area) / W. The error is infinite
    where N is at most `least_share` of W.
    """
    cdef Py_ssize_t i, j, nx = sums.shape[1], margin = max(wide.shape[0], narrow.shape[0])
    results = np.empty((sums.shape[0], nx), np.float32), np.empty((sums.shape[0], nx), np.float32)
    cdef float[:, ::1] means = results[0], errors = results[1], work = np.zeros((2, nx + 2 * margin), np.float32)
    cdef float* line = &work[0, margin]
    cdef float* totals = &work[1, 0]
    cdef float* mean
    cdef float* error
    cdef float total, spread, infinity = INFINITY
    with nogil:
        for j in range(sums.shape[0]):
            mean, error = &means[j, 0], &errors[j, 0]
            correlate_row(weights, j, wide, line, totals)
            correlate_row(weights, j, narrow, line, error)
            correlate_row(sums, j, wide, line, mean)
            for i in range(nx):
                total = max(totals[i], least)
                spread = sqrtf(error[i] / area) / total
                mean[i] /= total
                error[i] = infinity if error[i] <= least_share * total else spread
    return results


def laplacian(const float[:, ::1] image, Py_ssize_t d):
    """Each pixel less the mean of the four that lie `d` away; beyond the image, of those at its edge."""
    cdef Py_ssize_t i, j, ny = image.shape[0], nx = image.shape[1]
    result = np.empty((ny, nx), np.float32)
    cdef float[:, ::1] out = result
    cdef float[::1] line = np.empty(nx + 2 * d, np.float32)
    cdef const float* below
    cdef const float* above
    cdef float quarter = 0.25
    with nogil:
        for j in range(ny):
            below, above = &image[max(j - d, 0), 0], &image[min(j + d, ny - 1), 0]
            for i in range(d):
                line[i], line[nx + d + i] = image[j, 0], image[j, nx - 1]
            for i in range(nx):
                line[d + i] = image[j, i]
            for i in range(nx):
                out[j, i] = line[d + i] - (line[i] + line[i + 2 * d] + below[i] + above[i]) * quarter
    return result


def local_peaks(const float[:, ::1] image, double level, float sign):
    """The flat indices of the inner pixels where `sign` times the image tops a level and its eight neighbours.

    Of equal neighbours, the first counts.
    """
    cdef Py_ssize_t i, j, n = 0, nx = image.shape[1]
    # No two of them touch.
    result = np.empty((image.shape[0] // 2) * (nx // 2), np.intp)
    cdef Py_ssize_t[::1] out = result
    cdef const float* p
    cdef float top
    with nogil:
        for j in range(1, image.shape[0] - 1):
            for i in range(1, nx - 1):
                p = &image[j, i]
                top = sign * p[0]
                if top > level:
                    if (
                        (top > sign * p[-nx - 1]) & (top > sign * p[-nx]) & (top > sign * p[1 - nx])
                        & (top > sign * (p - 1)[0]) & (top >= sign * p[1])
                        & (top >= sign * p[nx - 1]) & (top >= sign * p[nx]) & (top >= sign * p[nx + 1])
                    ):
                        out[n] = j * nx + i
                        n += 1
    return result[:n].copy()


cdef enum:
    SUMS = 4  # Counts that are kept side by side, so that none waits for itself.
    INFINITE_BITS = 0x7F800000
    NEAR_BITS = 1 << 21  # An eighth to a quarter of a number.


cdef union Number:
    # Positive numbers are in the order of their bits.
    float value
    int bits


cdef inline Py_ssize_t count_below(const float* values, Py_ssize_t n, int bits) noexcept nogil:
    cdef Floats counts[SUMS]
    cdef Number limit
    cdef Py_ssize_t a, i = 0
    limit.bits = bits
    for a in range(SUMS):
        counts[a] = every_float(0)
    while i < n:
        for a in range(SUMS):
            counts[a] += where_less(at(values, i + a * FLOAT_LANES)[0], every_float(limit.value), every_float(1))
        i += SUMS * FLOAT_LANES
    return <Py_ssize_t>float_sum((counts[0] + counts[1]) + (counts[2] + counts[3]))


cdef cloned select(const float* values, Py_ssize_t n, Py_ssize_t fewest, Number* median) noexcept nogil:
    """The upper median of the finite values, by bisection from near the last; NaN if they are few.

    Counting needs no branches, and so is several times as fast as a partition.
    """
    cdef Py_ssize_t below = 0, step = 0, i, count = count_below(values, n, INFINITE_BITS)
    cdef Py_ssize_t rank = count // 2
    cdef Number low
    cdef int middle, high = INFINITE_BITS
    cdef Floats some, least = every_float(INFINITY)
    if count < fewest:
        median.value = NAN
        return
    low.bits = 0
    while below < rank and high - low.bits > 1:
        middle = median.bits + (2 * step - 1) * NEAR_BITS if step < 2 and median.value < INFINITY else 0
        if not low.bits < middle < high:
            middle = low.bits + (high - low.bits) // 2
        count, step = count_below(values, n, middle), step + 1
        low.bits, high, below = (middle, high, count) if count <= rank else (low.bits, middle, below)
    for i in range((n + FLOAT_LANES - 1) // FLOAT_LANES):
        some = at(values, i * FLOAT_LANES)[0]
        least = smaller(least, larger(some, where_less(some, every_float(low.value), every_float(INFINITY))))
    median.value = INFINITY
    for i in range(FLOAT_LANES):
        median.value = min(median.value, (<float*>&least)[i])


def box_medians(const float[:, :] values, const float[:, :] scales, Py_ssize_t half, Py_ssize_t fewest):
    """For squares that reach `half` to each side of every half-th point, the median size of values / scales.

    Sizes that are 0 or not finite do not count. With under `fewest` others, the median is NaN.
    """
    cdef Py_ssize_t i, j, row, k, ny = values.shape[0], nx = values.shape[1], side = 2 * half + 1
    result = np.empty(((ny - 1) // half + 1, (nx - 1) // half + 1), np.float32)
    cdef float[:, ::1] out = result
    cdef float[:, ::1] sizes = np.full((ny + 2 * half, nx + 2 * half + FLOAT_LANES), np.inf, np.float32)
    cdef float[::1] box = np.full(side * side + (SUMS + 1) * FLOAT_LANES, np.inf, np.float32)
    cdef bint scaled = scales is not None
    cdef Number median
    cdef float size, infinity = INFINITY
    median.value = NAN
    with nogil:
        for j in range(ny):
            for i in range(nx):
                size = fabsf(values[j, i] / scales[j, i] if scaled else values[j, i])
                sizes[j + half, i + half] = size if size > 0 else infinity
        for j in range(out.shape[0]):
            for i in range(out.shape[1]):
                # Whole vectors, each of which overhangs into the next row until that is written.
                for row in range(side):
                    for k in range((side + FLOAT_LANES - 1) // FLOAT_LANES):
                        at(&box[row * side], k * FLOAT_LANES)[0] = at(
                            &sizes[j * half + row, i * half], k * FLOAT_LANES)[0]
                at(&box[0], side * side)[0] = every_float(infinity)
                select(&box[0], side * side, fewest, &median)
                out[j, i] = median.value
    return result
