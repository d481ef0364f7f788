# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Sums of products of orthogonal polynomials in two variables."""

import numpy as np

from epsfastrom._kernels.lanes cimport LANES, Doubles, cloned, every

cdef enum:
    STRIP = 4  # Vectors of points that are summed side by side, so that no sum waits for itself.


cdef inline void fill_basis(const double* points, const double* recurrence, Py_ssize_t n, Doubles* basis) noexcept nogil:
    cdef Py_ssize_t a, k
    for a in range(STRIP):
        basis[a] = every(1)
    for k in range(1, n):
        for a in range(STRIP):
            basis[k * STRIP + a] = (
                (<Doubles*>points)[a] * basis[(k - 1) * STRIP + a] * recurrence[2 * k]
                - basis[max(k - 2, 0) * STRIP + a] * recurrence[2 * k + 1])


cdef cloned sum_strip(
    const double* coefficients, Py_ssize_t n_series, Py_ssize_t n, const Py_ssize_t* lengths,
    const double* recurrence, const double* u, const double* v, double* work, double* out, Py_ssize_t stride,
) noexcept nogil:
    cdef Doubles* across = <Doubles*>work
    cdef Doubles* down = across + n * STRIP
    cdef Doubles row[STRIP]
    cdef Doubles total[STRIP]
    cdef Py_ssize_t a, i, j, series
    fill_basis(u, recurrence, n, across)
    fill_basis(v, recurrence, n, down)
    for series in range(n_series):
        for a in range(STRIP):
            total[a] = every(0)
        for j in range(n):
            for a in range(STRIP):
                row[a] = every(0)
            for i in range(lengths[j]):
                for a in range(STRIP):
                    row[a] += across[i * STRIP + a] * coefficients[(series * n + j) * n + i]
            for a in range(STRIP):
                total[a] += row[a] * down[j * STRIP + a]
        for a in range(STRIP):
            (<Doubles*>&out[series * stride])[a] = total[a]


def sum_series(const double[:, :, ::1] coefficients, const double[:, ::1] recurrence, points):
    """The sums of coefficients[series, j, i] * P_j(v) * P_i(u) at points (u, v), with shape (series, points).

    P_0 is 1, and P_k is recurrence[k, 0] * u * P_(k - 1) - recurrence[k, 1] * P_(k - 2).
    """
    cdef Py_ssize_t first = 0, n = coefficients.shape[1], count = points.shape[1]
    cdef double[:, ::1] padded = np.zeros((2, count + STRIP * LANES))
    np.asarray(padded)[:, :count] = points
    result = np.empty((coefficients.shape[0], padded.shape[1]))
    cdef double[:, ::1] out = result
    cdef double[::1] work = np.empty(2 * n * STRIP * LANES + 8)
    cdef double* aligned = <double*>((<size_t>&work[0] + 63) & ~<size_t>63)
    cdef Py_ssize_t[::1] lengths = (np.any(coefficients, axis=0) * np.arange(1, n + 1, dtype=np.intp)).max(axis=1)
    with nogil:
        while first < count:
            sum_strip(
                &coefficients[0, 0, 0], coefficients.shape[0], n, &lengths[0], &recurrence[0, 0],
                &padded[0, first], &padded[1, first], aligned, &out[0, first], out.shape[1],
            )
            first += STRIP * LANES
    return result[:, :count]
