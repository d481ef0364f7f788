# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Comparing the repeated measurements of each star.

The rows of star s are ``order[first[s]:first[s + 1]]``.
"""

import numpy as np

from libc.math cimport NAN


def order_rows(const Py_ssize_t[::1] star, const Py_ssize_t[::1] first):
    """The order that sorts the rows by star, and otherwise leaves them as they are."""
    result = np.empty(star.shape[0], np.intc)
    cdef int[::1] order = result
    cdef Py_ssize_t[::1] free = np.array(first)
    cdef Py_ssize_t row
    with nogil:
        for row in range(star.shape[0]):
            order[free[star[row]]] = <int>row
            free[star[row]] += 1
    return result


cdef double median(double* values, double* spare, Py_ssize_t n) noexcept nogil:
    """By selection, with no branch in the inner loop. It spoils both arrays."""
    cdef Py_ssize_t i, low, high, rank = (n - 1) // 2
    cdef bint odd = n % 2
    cdef double x, pivot, above = NAN
    while n:
        x, pivot = values[n // 4], values[3 * n // 4]
        pivot = max(min(x, pivot), min(max(x, pivot), values[n // 2]))
        low = high = 0
        for i in range(n):
            x = values[i]
            values[low] = spare[high] = x
            low += x < pivot
            high += x > pivot
        if rank < low:
            n, above = low, pivot
        elif rank >= n - high:
            rank, n = rank - (n - high), high
            values, spare = spare, values
        elif odd or rank + 1 < n - high:
            return pivot
        else:
            above = spare[0] if high else above
            for i in range(1, high):
                above = min(above, spare[i])
            return (pivot + above) / 2
    return NAN


cdef double[:, ::1] workspace(first, Py_ssize_t count):
    """Some arrays that hold the rows of any one star."""
    return np.empty((count, np.diff(first).max(initial=1)))


def medians(const double[::1] values, const int[::1] order, const Py_ssize_t[::1] first):
    """Of each star's values that are not NaN. Without an order, the rows are sorted already."""
    result = np.empty(first.shape[0] - 1)
    cdef double[::1] out = result
    cdef double[:, ::1] work = workspace(first, 2)
    cdef Py_ssize_t s, i, n
    cdef bint ordered = order is None
    with nogil:
        for s in range(out.shape[0]):
            n = 0
            for i in range(first[s], first[s + 1]):
                work[0, n] = values[i if ordered else order[i]]
                n += work[0, n] == work[0, n]
            out[s] = median(&work[0, 0], &work[1, 0], n)
    return result


def chi2_from_medians(
    const double[:, ::1] values, const double[:, ::1] variance, const int[::1] order, const Py_ssize_t[::1] first
):
    """The chi-square of each row of values (axes, rows) about its star's median; NaN if alone."""
    result = np.zeros(order.shape[0])
    cdef double[::1] chi2 = result
    cdef double[:, ::1] work = workspace(first, 2)
    cdef Py_ssize_t s, axis, i, n
    cdef const int* rows
    cdef double middle, own
    with nogil:
        for s in range(first.shape[0] - 1):
            rows, n = &order[0] + first[s], first[s + 1] - first[s]
            for axis in range(values.shape[0]):
                own = 0
                for i in range(n):
                    work[0, i] = values[axis, rows[i]]
                    own += variance[axis, rows[i]]
                middle = median(&work[0, 0], &work[1, 0], n) if n > 1 else NAN
                # The median's own variance matters to a deep exposure among shallow ones. For two
                # rows this understates their distance, which `weigh_repeats` then finds.
                own /= n * n
                for i in range(n):
                    chi2[rows[i]] += (values[axis, rows[i]] - middle) ** 2 / (variance[axis, rows[i]] + own)
    return result


cdef inline double weight_of(double chi2, double least) noexcept nogil:
    """`robust_weight`, but no less than ``least``."""
    if chi2 <= 9:
        return 1
    cdef double fall = min((chi2 - 9) / 16, 1)
    return max(1 - fall * fall * (3 - 2 * fall), least)


cdef inline double weigh(
    const double* chi2, double* keep, double* spare, Py_ssize_t n, double usual, double least
) noexcept nogil:
    """Weigh one star's rows against their median chi-square, or the usual if that is more."""
    cdef Py_ssize_t i, high = 0
    cdef double typical = usual
    for i in range(n):
        keep[i] = chi2[i]
        high += chi2[i] > usual
    if 2 * high >= n:
        typical = max(median(keep, spare, n), usual)
    cdef double factor = usual / typical
    for i in range(n):
        keep[i] = weight_of(chi2[i] * factor, least)
    return typical


def weigh_repeats(
    const double[:, ::1] values,
    const double[:, ::1] variance,
    const int[::1] order,
    const Py_ssize_t[::1] first,
    const double[::1] start,
    const double[::1] shrink,
    double usual,
    double least,
):
    """Weights for each row, by its distance from the mean of its star's others, and for each star.

    That mean is weighted by the chi-squares at the ``start``. All are multiplied by ``shrink``.
    """
    results = np.empty(order.shape[0]), np.zeros(first.shape[0] - 1)
    cdef double[::1] keep = results[0], agree = results[1]
    cdef double[:, ::1] work = workspace(first, 6)
    cdef double* chi2 = &work[0, 0]
    cdef double* kept = &work[1, 0]
    cdef double* weight = &work[2, 0]
    cdef double* offset = &work[3, 0]
    cdef double* own = &work[4, 0]
    cdef double* scale = &work[5, 0]
    cdef Py_ssize_t s, axis, i, n
    cdef const int* rows
    cdef double total, moment, others, miss
    with nogil:
        for s in range(agree.shape[0]):
            rows, n = &order[0] + first[s], first[s + 1] - first[s]
            if n == 0:
                continue
            for i in range(n):
                scale[i] = shrink[rows[i]]
                chi2[i] = start[rows[i]] * scale[i] if n > 1 else 0
            weigh(chi2, kept, weight, n, usual, least)
            for i in range(n):
                chi2[i] = 0
            for axis in range(values.shape[0]):
                total = moment = 0
                for i in range(n):
                    own[i] = variance[axis, rows[i]]
                    weight[i] = kept[i] / own[i]
                    offset[i] = values[axis, rows[i]] - values[axis, rows[0]]
                    total += weight[i]
                    moment += weight[i] * offset[i]
                for i in range(n):
                    others = max(total - weight[i], 1e-12 * weight[i])
                    miss = total * offset[i] - moment
                    chi2[i] += scale[i] * miss * miss / (others * (others * own[i] + 1))
            agree[s] = weight_of(weigh(chi2, kept, weight, n, usual, least), least)
            for i in range(n):
                keep[rows[i]] = kept[i]
    return results
