# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Which stars lie near each other."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from epsfastrom._kernels.lanes cimport cloned

cdef enum:
    RUN = 256  # Stars whose distances are found in one go.


cdef struct Span:
    Py_ssize_t first, last


cdef class Cells:
    """Stars sorted into rows of cells that hold about one each. Those without a position are left out."""

    cdef Py_ssize_t[::1] start, star
    cdef double[::1] x, y
    cdef double left, low, scale
    cdef Py_ssize_t nx, ny, count

    def __init__(self, const double[:] x, const double[:] y):
        cdef Py_ssize_t n = x.shape[0], k, p
        cdef double left = INFINITY, right = -INFINITY, low = INFINITY, high = -INFINITY
        with nogil:
            for k in range(n):
                if fabs(x[k]) + fabs(y[k]) < INFINITY:
                    left, right, low, high = min(left, x[k]), max(right, x[k]), min(low, y[k]), max(high, y[k])
        cdef double width = max(right - left, 0.0) + 1, height = max(high - low, 0.0) + 1
        cdef double scale = min(sqrt(n / width / height), n / max(width, height))
        cdef Py_ssize_t nx = <Py_ssize_t>(width * scale) + 1, ny = <Py_ssize_t>(height * scale) + 1
        cdef Py_ssize_t[::1] start = np.zeros(nx * ny + 2, np.intp), home = np.empty(n, np.intp)
        self.star, self.x, self.y = np.empty(n, np.intp), np.empty(n), np.empty(n)
        with nogil:
            for k in range(n):
                home[k] = -1
                if fabs(x[k]) + fabs(y[k]) < INFINITY:
                    home[k] = <Py_ssize_t>((y[k] - low) * scale) * nx + <Py_ssize_t>((x[k] - left) * scale)
                    start[home[k] + 2] += 1
            for k in range(nx * ny):
                start[k + 2] += start[k + 1]
            for k in range(n):
                if home[k] >= 0:
                    p = start[home[k] + 1]
                    self.star[p], self.x[p], self.y[p] = k, x[k], y[k]
                    start[home[k] + 1] += 1
        self.start, self.count = start, start[nx * ny]
        self.left, self.low, self.scale, self.nx, self.ny = left, low, scale, nx, ny


cdef inline Span span(double offset, double reach, double scale, Py_ssize_t n) noexcept nogil:
    """The cells along one axis that may hold stars within reach."""
    return Span(
        <Py_ssize_t>max((offset - reach) * scale, 0.0), <Py_ssize_t>min((offset + reach) * scale, n - 1.0))


def pairs_within(const double[:] x, const double[:] y, const double[:] reach):
    """The pairs (source, target), shape (2, n), that lie within the source's reach along both axes.

    A star with a negative reach is no source, and one without a finite position is in no pair.
    """
    cdef Cells cells = Cells(x, y)
    cdef Py_ssize_t k, i, j, p, found, room = 4 * x.shape[0] + 16
    cdef Py_ssize_t[::1] start = cells.start, star = cells.star
    cdef double[::1] xs = cells.x, ys = cells.y
    cdef Py_ssize_t[:, ::1] pairs
    cdef Span columns, rows
    while True:
        pairs = np.empty((2, room + 1), np.intp)
        found = 0
        with nogil:
            for k in range(x.shape[0]):
                if not (reach[k] >= 0 and fabs(x[k]) + fabs(y[k]) < INFINITY):
                    continue
                columns = span(x[k] - cells.left, reach[k], cells.scale, cells.nx)
                rows = span(y[k] - cells.low, reach[k], cells.scale, cells.ny)
                for j in range(rows.first, rows.last + 1):
                    for p in range(start[j * cells.nx + columns.first], start[j * cells.nx + columns.last + 1]):
                        i = min(found, room)
                        pairs[0, i], pairs[1, i] = k, star[p]
                        found += (star[p] != k) & (max(fabs(xs[p] - x[k]), fabs(ys[p] - y[k])) <= reach[k])
        if found <= room:
            return np.asarray(pairs)[:, :found]
        room = found


cdef cloned find_rings(
    const double* xs, const double* ys, Py_ssize_t n, double x, double y, double reach, double per_pixel,
    int last, int* ring,
) noexcept nogil:
    """The nearest point of a profile for each star, or last + 1 for one that is out of reach."""
    cdef Py_ssize_t p
    cdef double dx, dy, radius
    for p in range(n):
        dx, dy = xs[p] - x, ys[p] - y
        radius = min(sqrt(dx * dx + dy * dy) * per_pixel + 0.5, <double>last) if max(
            fabs(dx), fabs(dy)) <= reach else last + 1.0
        ring[p] = <int>radius


def sum_profiles(
    const double[:] x, const double[:] y, const double[:] reach, const double[:, :] heights,
    const double[:, ::1] profiles, double step,
):
    """At each star, the sums of height * profile over the sources that `pairs_within` gives it.

    Each row of `heights` has a profile, tabulated at multiples of `step` in radius and constant beyond.
    """
    cdef Cells cells = Cells(x, y)
    cdef Py_ssize_t n_terms = heights.shape[0], k, j, p, n, term, end
    cdef double[:, ::1] sums = np.zeros((n_terms, cells.count))
    cdef int last = profiles.shape[1] - 1
    cdef int ring[RUN]
    cdef Py_ssize_t source, first
    cdef Span columns, rows
    cdef double height
    with nogil:
        for source in range(cells.count):
            k = cells.star[source]
            if not reach[k] >= 0:
                continue
            columns = span(x[k] - cells.left, reach[k], cells.scale, cells.nx)
            rows = span(y[k] - cells.low, reach[k], cells.scale, cells.ny)
            for j in range(rows.first, rows.last + 1):
                first, end = cells.start[j * cells.nx + columns.first], cells.start[j * cells.nx + columns.last + 1]
                while first < end:
                    n = min(end - first, RUN)
                    find_rings(&cells.x[first], &cells.y[first], n, x[k], y[k], reach[k], 1 / step, last, ring)
                    if first <= source < first + n:
                        ring[source - first] = last + 1
                    for term in range(n_terms):
                        height = heights[term, k]
                        for p in range(n):
                            if ring[p] <= last:
                                sums[term, first + p] += height * profiles[term, ring[p]]
                    first += n
    result = np.zeros((n_terms, x.shape[0]))
    result[:, np.asarray(cells.star)[:cells.count]] = sums
    return result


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
