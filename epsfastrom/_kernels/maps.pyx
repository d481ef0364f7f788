# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Summing pixels into the cells of maps, and enlarging and smoothing those, in single precision."""

import numpy as np

from epsfastrom._kernels.lanes cimport FLOAT_LANES, Floats, at, cloned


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


def correlate(const float[:, ::1] image, const float[::1] weights):
    """By an odd number of weights along each axis in turn, with zeros beyond the edges."""
    cdef Py_ssize_t j, low, high, ny = image.shape[0], nx = image.shape[1], half = weights.shape[0] // 2
    result = np.empty((ny, nx), np.float32)
    cdef float[:, ::1] out = result
    cdef float[::1] line = np.zeros(nx + 2 * half, np.float32)
    with nogil:
        for j in range(ny):
            low, high = max(j - half, 0), min(j + half + 1, ny)
            sum_rows(&image[low, 0], nx, &weights[low - j + half], high - low, &line[half], nx)
            sum_rows(&line[0], 1, &weights[0], 2 * half + 1, &out[j, 0], nx)
    return result
