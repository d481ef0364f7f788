# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Carrying pixels back onto the ePSF's grid, for both ways of solving for it."""

import numpy as np

from libc.math cimport fabs, sqrt

from epsfastrom._kernels.lanes cimport LANES, Doubles, cloned, every
from epsfastrom._kernels.spline cimport Axis, floor_int, place


def spread(
    const double[:, :, :, ::1] values, const double[:] dx, const double[:] dy,
    const Py_ssize_t[:] target, Py_ssize_t n_targets, Py_ssize_t width, Py_ssize_t oversampling,
):
    """The transpose of evaluation: add stamps to coefficients, by their spline weights.

    values has shape (n, layers, size, size), and pixel (0, 0) of stamp k lies (dx[k], dy[k]) from
    its star. The result has shape (n_targets, layers, width + 3, width + 3).
    """
    result = np.zeros((n_targets, values.shape[1], width + 3, width + 3))
    cdef double[:, :, :, ::1] out = result
    cdef double[::1] row = np.empty(width + 3)
    cdef double* line
    cdef Axis x, y
    cdef Py_ssize_t k, layer, i, j, a, b, size = values.shape[2]
    with nogil:
        for k in range(values.shape[0]):
            place(dx[k], width, oversampling, &x)
            place(dy[k], width, oversampling, &y)
            for layer in range(values.shape[1]):
                for j in range(max(y.first, 0), min(y.last + 1, size)):
                    for a in range(width + 3):
                        row[a] = 0
                    for i in range(max(x.first, 0), min(x.last + 1, size)):
                        for a in range(4):
                            row[x.node + i * oversampling + a] += x.weight[a] * values[k, layer, j, i]
                    for b in range(4):
                        line = &out[target[k], layer, y.node + j * oversampling + b, 0]
                        for a in range(width + 3):
                            line[a] += y.weight[b] * row[a]
    return result


def add_products(
    const double[:, :, :, :, ::1] products, Py_ssize_t x_node, Py_ssize_t y_node,
    Py_ssize_t oversampling, double[:, :, :, :, ::1] bands,
):
    """Add summed products of spline weights to the bands of a normal matrix.

    products[layer, j, i, p, q] belongs to pixel (i, j), whose coefficients start at
    (x_node, y_node) + (i, j) * oversampling; p and q number the pairs of y and of x weights as
    numpy.triu_indices(4) does. bands[layer, y, x, 3 + v, 3 + u] couples (x, y) with (x + u, y + v).
    """
    cdef Py_ssize_t[:, ::1] pair = np.array(
        [[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]], np.intp)
    cdef Py_ssize_t layer, i, j, x, y, a, b, c, d, last = bands.shape[1] - 4
    with nogil:
        for layer in range(products.shape[0]):
            for j in range(products.shape[1]):
                y = y_node + j * oversampling
                for i in range(products.shape[2]):
                    x = x_node + i * oversampling
                    if not (0 <= x <= last and 0 <= y <= last):
                        continue
                    for b in range(4):
                        for a in range(4):
                            for d in range(4):
                                for c in range(4):
                                    bands[layer, y + b, x + a, 3 + d - b, 3 + c - a] += products[
                                        layer, j, i, pair[b, d], pair[a, c]]


cdef enum:
    STRIP = 4  # Vectors of columns that are summed side by side, so that no sum waits for itself.


cdef cloned apply_to_strip(
    const double* bands, Py_ssize_t side, const double* strip, double* out
) noexcept nogil:
    cdef Doubles totals[STRIP]
    cdef Py_ssize_t x, y, u, v, a
    cdef double weight
    for y in range(side):
        for x in range(side):
            for a in range(STRIP):
                totals[a] = every(0)
            for v in range(max(y - 3, 0), min(y + 4, side)):
                for u in range(max(x - 3, 0), min(x + 4, side)):
                    weight = bands[((y * side + x) * 7 + 3 + v - y) * 7 + 3 + u - x]
                    for a in range(STRIP):
                        totals[a] += (<Doubles*>strip)[(v * side + u) * STRIP + a] * weight
            for a in range(STRIP):
                (<Doubles*>out)[(y * side + x) * STRIP + a] = totals[a]


def apply_bands(const double[:, :, :, ::1] bands, const double[:, :] columns):
    """The product of the matrix that has these bands, as in `add_products`, with some columns."""
    cdef Py_ssize_t first = 0, n = columns.shape[1], width, row, k
    result = np.empty((columns.shape[0], n))
    cdef double[:, ::1] out = result
    cdef double[:, :, ::1] strips = np.zeros((2, columns.shape[0], STRIP * LANES))
    with nogil:
        while first < n:
            width = min(STRIP * LANES, n - first)
            for row in range(columns.shape[0]):
                for k in range(width):
                    strips[0, row, k] = columns[row, first + k]
            apply_to_strip(&bands[0, 0, 0, 0], bands.shape[0], &strips[0, 0, 0], &strips[1, 0, 0])
            for row in range(columns.shape[0]):
                for k in range(width):
                    out[row, first + k] = strips[1, row, k]
            first += width
    return result


def clipped_means(
    const double[:] dx, const double[:] dy, const double[:] residual, Py_ssize_t width,
    Py_ssize_t oversampling, double reach, double n_sigma, Py_ssize_t rounds,
):
    """The clipped mean of the residuals within `reach` <= 1 steps of each point, and their number."""
    cdef Py_ssize_t k, i, j, a, b, _round
    # A border of one point spares the inner loop its range checks.
    means = np.zeros((width + 2, width + 2))
    limits = np.full((width + 2, width + 2), np.inf)
    totals = np.zeros((width + 2, width + 2, 3))
    cdef double[:, ::1] mean = means, limit = limits
    cdef double[:, :, ::1] sums = totals
    cdef double center = 0.5 * (width + 1), offset, kept, x, y
    with nogil:
        for _round in range(rounds):
            sums[:, :, :] = 0
            for k in range(residual.shape[0]):
                if not max(fabs(dx[k]), fabs(dy[k])) * oversampling < center - 1e-9:
                    continue
                x, y = dx[k] * oversampling + center, dy[k] * oversampling + center
                i, j = floor_int(x), floor_int(y)
                for b in range(j, j + 2):
                    for a in range(i, i + 2):
                        offset = residual[k] - mean[b, a]
                        kept = (fabs(offset) <= limit[b, a]) & (max(fabs(x - a), fabs(y - b)) <= reach)
                        sums[b, a, 0] += kept
                        sums[b, a, 1] += kept * offset
                        sums[b, a, 2] += kept * offset * offset
            for b in range(width + 2):
                for a in range(width + 2):
                    if sums[b, a, 0] > 0:
                        offset = sums[b, a, 1] / sums[b, a, 0]
                        mean[b, a] += offset
                        limit[b, a] = n_sigma * sqrt(
                            max(sums[b, a, 2] / sums[b, a, 0] - offset * offset, 0.0)) + 1e-15
    return means[1:width + 1, 1:width + 1], totals[1:width + 1, 1:width + 1, 0]
