# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Which stars lie near each other."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, fabs, sqrt

from epsfastrom._kernels.lanes cimport cloned
from epsfastrom._kernels.spline cimport floor_int

cdef enum:
    RUN = 256  # Stars whose distances are found in one go.


cdef struct Span:
    Py_ssize_t first, last


cdef inline Span span(double offset, double reach, double scale, Py_ssize_t n) noexcept nogil:
    """The cells along one axis that may hold stars within reach."""
    return Span(
        <Py_ssize_t>min(max((offset - reach) * scale, 0.0), n - 1.0),
        <Py_ssize_t>max(min((offset + reach) * scale, n - 1.0), 0.0),
    )


@cython.final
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

    cdef Py_ssize_t around(self, double x, double y, double reach, Py_ssize_t* out) noexcept nogil:
        """List the stars within reach along both axes, and count them. `out` needs room for all, and one."""
        cdef Span columns = span(x - self.left, reach, self.scale, self.nx)
        cdef Span rows = span(y - self.low, reach, self.scale, self.ny)
        cdef const double* xs = &self.x[0]
        cdef const double* ys = &self.y[0]
        cdef const Py_ssize_t* star = &self.star[0]
        cdef Py_ssize_t j, p, found = 0
        for j in range(rows.first, rows.last + 1):
            for p in range(self.start[j * self.nx + columns.first], self.start[j * self.nx + columns.last + 1]):
                out[found] = star[p]
                found += max(fabs(xs[p] - x), fabs(ys[p] - y)) <= reach
        return found

    cdef pairs(self, const double[:] x, const double[:] y, const double[:] reach, bint rising):
        """See `pairs_within`. If `rising`, only those whose target comes after their source."""
        cdef Py_ssize_t k = 0, p, count, found = 0, n = x.shape[0]
        cdef Py_ssize_t[::1] near = np.empty(n + 1, np.intp)
        cdef Py_ssize_t[:, ::1] pairs = np.empty((2, 0), np.intp)
        while k < n:
            # Room for twice as many, and for all of one more source.
            larger = np.empty((2, 2 * found + 2 * n + 1), np.intp)
            larger[:, :found] = pairs[:, :found]
            pairs = larger
            with nogil:
                while k < n and found + n < pairs.shape[1]:
                    if reach[k] >= 0 and fabs(x[k]) + fabs(y[k]) < INFINITY:
                        count = self.around(x[k], y[k], reach[k], &near[0])
                        for p in range(count):
                            pairs[0, found], pairs[1, found] = k, near[p]
                            found += near[p] > k if rising else near[p] != k
                    k += 1
        return np.asarray(pairs)[:, :found]


def pairs_within(const double[:] x, const double[:] y, const double[:] reach):
    """The pairs (source, target), shape (2, n), that lie within the source's reach along both axes.

    A star with a negative reach is no source, and one without a finite position is in no pair.
    """
    return Cells(x, y).pairs(x, y, reach, False)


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
    const double[:, ::1] profiles, double step, wanted=None,
):
    """At each star, the sums of height * profile over the sources that `pairs_within` gives it.

    Each row of `heights` has a profile, tabulated at multiples of `step` in radius and constant beyond.
    Stars that are not `wanted` are sources only, and get 0.
    """
    cdef Cells cells = Cells(x if wanted is None else np.where(wanted, x, NAN), y)
    places = np.full(x.shape[0], -1, np.intp)
    places[np.asarray(cells.star)[:cells.count]] = np.arange(cells.count)
    cdef Py_ssize_t[::1] place = places
    cdef Py_ssize_t n_terms = heights.shape[0], k, j, p, n, term, end
    cdef double[:, ::1] sums = np.zeros((n_terms, cells.count))
    cdef int last = profiles.shape[1] - 1
    cdef int ring[RUN]
    cdef Py_ssize_t source, first
    cdef Span columns, rows
    cdef double height
    with nogil:
        for k in range(x.shape[0] if cells.count else 0):
            source = place[k]
            if not (reach[k] >= 0 and fabs(x[k]) + fabs(y[k]) < 1e15):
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


def count_above(const double[::1] falling, const double[:] heights, double level):
    """For each height, how many of the `falling` values times its size exceed a level."""
    result = np.empty(heights.shape[0], np.intp)
    cdef Py_ssize_t[::1] counts = result
    cdef Py_ssize_t k, first, left
    cdef double limit
    with nogil:
        for k in range(heights.shape[0]):
            # A bisection with no branch to mispredict.
            first, left, limit = 0, falling.shape[0], level / fabs(heights[k])
            while left > 1:
                first += (falling[first + left // 2 - 1] > limit) * (left // 2)
                left -= left // 2
            counts[k] = first + (falling[first] > limit)
    return result


cdef inline Py_ssize_t leader(Py_ssize_t* parent, Py_ssize_t k) noexcept nogil:
    while parent[k] != k:
        parent[k] = parent[parent[k]]
        k = parent[k]
    return k


cdef bint join(
    const Py_ssize_t[:, :] pairs, Py_ssize_t most, Py_ssize_t[::1] parent, Py_ssize_t[::1] size
) noexcept nogil:
    """Join pairs in turn, unless a group would exceed `most`; tell whether all were joined.

    A star's `parent` ends as the first of its group.
    """
    cdef Py_ssize_t k, a, b
    cdef bint complete = True
    for k in range(parent.shape[0]):
        parent[k], size[k] = k, 1
    for k in range(pairs.shape[1]):
        a, b = leader(&parent[0], pairs[0, k]), leader(&parent[0], pairs[1, k])
        if a != b and size[a] + size[b] <= most:
            parent[max(a, b)] = min(a, b)
            size[min(a, b)] += size[max(a, b)]
        elif a != b:
            complete = False
    for k in range(parent.shape[0]):
        parent[k] = parent[parent[k]]
    return complete


def regroup(
    const double[:] x, const double[:] y, const unsigned char[::1] absent, const unsigned char[::1] stale,
    double reach, Py_ssize_t most, Py_ssize_t[::1] group,
):
    """Form anew the groups that come within reach of a stale star; `group` is each star's first companion.

    Stars belong together if their pixels are within `reach` along both axes, the closest first, up
    to `most`. The results are the members of the groups that have a stale star, and where each of
    those groups begins and the last ends.
    """
    cdef Py_ssize_t k, p, n = x.shape[0], n_stale = 0, n_groups = 0, total = 0
    cdef double[::1] column = np.empty(n), row = np.empty(n), reaches = np.empty(n)
    cdef Py_ssize_t[::1] parent = np.empty(n, np.intp), size = np.empty(n + 1, np.intp)
    cdef unsigned char[::1] marked = np.zeros(n, np.uint8)
    with nogil:
        for k in range(n):
            column[k], row[k], reaches[k] = NAN, NAN, -1
            if not absent[k] and fabs(x[k]) + fabs(y[k]) < 1e15:
                column[k], row[k] = floor_int(x[k] + 0.5), floor_int(y[k] + 0.5)
    cdef Cells cells = Cells(column, row)
    with nogil:
        for k in range(n):
            marked[group[k]] |= stale[k]
            n_stale += stale[k]
        for k in range(n if n_stale < n else 0):
            if stale[k] and column[k] == column[k]:
                for p in range(cells.around(column[k], row[k], reach, &size[0])):
                    marked[group[size[p]]] = True
        for k in range(n):
            if marked[group[k]] and column[k] == column[k]:
                reaches[k] = reach
    pairs = cells.pairs(column, row, reaches, True)
    if n_stale < n:
        pairs = pairs[:, np.asarray(reaches)[pairs[1]] >= 0]
    if not join(pairs, most, parent, size):
        dx, dy = np.subtract(*np.asarray(x)[pairs]), np.subtract(*np.asarray(y)[pairs])
        join(pairs[:, np.argsort(dx * dx + dy * dy)], most, parent, size)

    results = np.empty(n, np.intp), np.empty(n + 1, np.intp)
    cdef Py_ssize_t[::1] members = results[0], first = results[1]
    with nogil:
        marked[:] = False
        for k in range(n):
            if reaches[k] >= 0:
                group[k] = parent[k]
                marked[parent[k]] |= stale[k]
        # A counting sort, in which `size` becomes the place of a group's next member.
        for k in range(n):
            if marked[k]:
                first[n_groups], size[k], total = total, total, total + size[k]
                n_groups += 1
            if marked[parent[k]]:
                members[size[parent[k]]] = k
                size[parent[k]] += 1
        first[n_groups] = total
    return results[0][:total], results[1][:n_groups + 1]
