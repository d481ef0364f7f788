# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Which stars lie near each other."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt


def pairs_within(const double[:] x, const double[:] y, const double[:] reach):
    """The pairs (source, target), shape (2, n), that lie within the source's reach along both axes.

    A star with a negative reach is no source, and one without a finite position is in no pair.
    """
    cdef Py_ssize_t n = x.shape[0], k, i, j, p, cell, other, found, room = 4 * n + 16
    cdef double left = INFINITY, right = -INFINITY, low = INFINITY, high = -INFINITY
    for k in range(n):
        if fabs(x[k]) + fabs(y[k]) < INFINITY:
            left, right, low, high = min(left, x[k]), max(right, x[k]), min(low, y[k]), max(high, y[k])
    if not left <= right:
        return np.empty((2, 0), np.intp)
    # Cells that hold about one star each, filled by a counting sort.
    cdef double width = right - left + 1, height = high - low + 1
    cdef double scale = min(sqrt(n / width / height), n / max(width, height))
    cdef Py_ssize_t nx = <Py_ssize_t>(width * scale) + 1, ny = <Py_ssize_t>(height * scale) + 1
    cdef Py_ssize_t[::1] start = np.zeros(nx * ny + 2, np.intp), home = np.full(n, -1, np.intp)
    cdef Py_ssize_t[::1] star = np.empty(n, np.intp)
    cdef double[:, ::1] place = np.empty((n, 2))
    cdef Py_ssize_t[:, ::1] pairs
    cdef Py_ssize_t first, last
    with nogil:
        for k in range(n):
            if fabs(x[k]) + fabs(y[k]) < INFINITY:
                home[k] = <Py_ssize_t>((y[k] - low) * scale) * nx + <Py_ssize_t>((x[k] - left) * scale)
                start[home[k] + 2] += 1
        for cell in range(nx * ny):
            start[cell + 2] += start[cell + 1]
        for k in range(n):
            if home[k] >= 0:
                p = start[home[k] + 1]
                star[p], place[p, 0], place[p, 1] = k, x[k], y[k]
                start[home[k] + 1] += 1
    while True:
        pairs = np.empty((2, room + 1), np.intp)
        found = 0
        with nogil:
            for k in range(n):
                if home[k] < 0 or not reach[k] >= 0:
                    continue
                first = <Py_ssize_t>max((x[k] - reach[k] - left) * scale, 0.0)
                last = <Py_ssize_t>min((x[k] + reach[k] - left) * scale, nx - 1.0)
                for j in range(
                    <Py_ssize_t>max((y[k] - reach[k] - low) * scale, 0.0),
                    <Py_ssize_t>min((y[k] + reach[k] - low) * scale, ny - 1.0) + 1,
                ):
                    for p in range(start[j * nx + first], start[j * nx + last + 1]):
                        i = min(found, room)
                        pairs[0, i], pairs[1, i] = k, star[p]
                        found += (star[p] != k) & (
                            max(fabs(place[p, 0] - x[k]), fabs(place[p, 1] - y[k])) <= reach[k])
        if found <= room:
            return np.asarray(pairs)[:, :found]
        room = found


cdef inline Py_ssize_t leader(Py_ssize_t* parent, Py_ssize_t k) noexcept nogil:
    while parent[k] != k:
        parent[k] = parent[parent[k]]
        k = parent[k]
    return k


def join_groups(const Py_ssize_t[:] first, const Py_ssize_t[:] second, Py_ssize_t n, Py_ssize_t most):
    """Join pairs in turn, unless a group would exceed `most`; give each star's lowest companion."""
    result = np.arange(n, dtype=np.intp)
    cdef Py_ssize_t[::1] parent = result, size = np.ones(n, np.intp)
    cdef Py_ssize_t k, a, b
    with nogil:
        for k in range(first.shape[0]):
            a, b = leader(&parent[0], first[k]), leader(&parent[0], second[k])
            if a != b and size[a] + size[b] <= most:
                parent[max(a, b)] = min(a, b)
                size[min(a, b)] += size[max(a, b)]
        for k in range(n):
            parent[k] = parent[parent[k]]
    return result
