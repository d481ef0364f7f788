# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Symmetric matrices of 3 x 3 blocks, in which block row k ends before column end[k], which never falls.

Only the upper triangle is used. A row is followed by LANES zeros, which a vector may overhang.
"""

from epsfastrom._kernels.lanes cimport LANES, Doubles


cdef struct Banded:
    double* values
    Py_ssize_t n_blocks, stride
    Py_ssize_t* end


cdef inline double* row_of(const Banded* a, Py_ssize_t j) noexcept nogil:
    return &a.values[j * a.stride]


cdef inline bint factor_block(double* r0, double* r1, double* r2, const double* scale) noexcept nogil:
    """`factor` for the one block that starts these rows. `scale` is its diagonal in the whole matrix."""
    cdef double u01 = r0[1] / r0[0], u02 = r0[2] / r0[0]
    cdef double d1 = r1[1] - u01 * r0[1], t12 = r1[2] - u01 * r0[2], u12 = t12 / d1
    cdef double d2 = r2[2] - u02 * r0[2] - u12 * t12
    # The sums behind the matrix are in single precision.
    if not (r0[0] > 2e-6 * scale[0] and d1 > 2e-6 * scale[1] and d2 > 2e-6 * scale[2]):
        return False
    r0[0], r0[1], r0[2], r1[1], r1[2], r2[2] = 1 / r0[0], u01, u02, 1 / d1, u12, 1 / d2
    return True


cdef inline void eliminate(
    double* target, Py_ssize_t stride, double* r0, double* r1, double* r2, const double* inverse, Py_ssize_t n
) noexcept nogil:
    """Take three rows of length n out of three later ones, and leave the ratios in their first block."""
    cdef double ratio[9]
    cdef Doubles v0, v1, v2
    cdef Doubles* out
    cdef Py_ssize_t b, k = 0
    for b in range(3):
        ratio[b], ratio[3 + b], ratio[6 + b] = r0[b] * inverse[0], r1[b] * inverse[1], r2[b] * inverse[2]
    while k < n:
        v0, v1, v2 = (<Doubles*>&r0[k])[0], (<Doubles*>&r1[k])[0], (<Doubles*>&r2[k])[0]
        for b in range(3):
            out = <Doubles*>&target[b * stride + k]
            out[0] = out[0] - v0 * ratio[b] - v1 * ratio[3 + b] - v2 * ratio[6 + b]
        k += LANES
    for b in range(3):
        r0[b], r1[b], r2[b] = ratio[b], ratio[3 + b], ratio[6 + b]


cdef inline Py_ssize_t factor(Banded* a, double* work) noexcept nogil:
    """Replace A by U and the diagonal by 1 / D, where A = U'DU. Give a singular block, or -1."""
    cdef Py_ssize_t block, i, j, end
    cdef double inverse[3]
    cdef double u01, u02, u12
    cdef double* r0
    cdef double* r1
    cdef double* r2
    for j in range(3 * a.n_blocks):
        work[j] = row_of(a, j)[j]
    for block in range(a.n_blocks):
        j, end = 3 * block, a.end[block]
        r0, r1, r2 = row_of(a, j), row_of(a, j + 1), row_of(a, j + 2)
        if not factor_block(&r0[j], &r1[j], &r2[j], &work[j]):
            return block
        u01, u02, u12 = r0[j + 1], r0[j + 2], r1[j + 2]
        inverse[0], inverse[1], inverse[2] = r0[j], r1[j + 1], r2[j + 2]
        i = j + 3
        while i < end:
            (<Doubles*>&r1[i])[0] -= (<Doubles*>&r0[i])[0] * u01
            (<Doubles*>&r2[i])[0] -= (<Doubles*>&r0[i])[0] * u02 + (<Doubles*>&r1[i])[0] * u12
            i += LANES
        for i in range(j + 3, end, 3):
            if r0[i] != 0 or r1[i + 1] != 0 or r2[i + 2] != 0 or r0[i + 1] != 0 or r1[i] != 0 or (
                r0[i + 2] != 0 or r2[i] != 0 or r1[i + 2] != 0 or r2[i + 1] != 0
            ):
                eliminate(&row_of(a, i)[i], a.stride, &r0[i], &r1[i], &r2[i], inverse, end - i)
    return -1


cdef inline void solve(const Banded* a, double* b) noexcept nogil:
    """Solve in place, with the factors."""
    cdef Py_ssize_t block, i, j
    cdef double x0, x1, x2
    cdef const double* r0
    cdef const double* r1
    cdef const double* r2
    for block in range(a.n_blocks):
        j = 3 * block
        r0, r1, r2 = row_of(a, j), row_of(a, j + 1), row_of(a, j + 2)
        x0 = b[j]
        x1 = b[j + 1] - r0[j + 1] * x0
        x2 = b[j + 2] - r0[j + 2] * x0 - r1[j + 2] * x1
        b[j], b[j + 1], b[j + 2] = x0 * r0[j], x1 * r1[j + 1], x2 * r2[j + 2]
        for i in range(j + 3, a.end[block]):
            b[i] -= r0[i] * x0 + r1[i] * x1 + r2[i] * x2
    for block in range(a.n_blocks - 1, -1, -1):
        j = 3 * block
        r0, r1, r2 = row_of(a, j), row_of(a, j + 1), row_of(a, j + 2)
        x0, x1, x2 = b[j], b[j + 1], b[j + 2]
        for i in range(a.end[block] - 1, j + 2, -1):
            x0, x1, x2 = x0 - r0[i] * b[i], x1 - r1[i] * b[i], x2 - r2[i] * b[i]
        x1 -= r1[j + 2] * x2
        b[j], b[j + 1], b[j + 2] = x0 - r0[j + 1] * x1 - r0[j + 2] * x2, x1, x2


cdef inline void invert(Banded* a, double* work) noexcept nogil:
    """Replace the factors by the inverse, within the band (Takahashi's equations)."""
    cdef Py_ssize_t i, j, k, end
    cdef double* row
    cdef const double* later
    cdef double ratio
    for j in range(3 * a.n_blocks - 1, -1, -1):
        row, end = row_of(a, j), a.end[j // 3]
        for i in range(j + 1, end):
            work[i] = 0
        for k in range(j + 1, end):
            ratio, later = row[k], row_of(a, k)
            if ratio != 0:
                for i in range(j + 1, end):
                    work[i] -= ratio * later[i]
        for i in range(j + 1, end):
            row[j] -= row[i] * work[i]
            row[i] = row_of(a, i)[j] = work[i]


cdef inline bint invert_block(double* a) noexcept nogil:
    """Invert a lone 3 x 3 block in place, unless it is singular."""
    cdef double scale[3]
    scale[0], scale[1], scale[2] = a[0], a[4], a[8]
    if not factor_block(a, a + 3, a + 6, scale):
        return False
    cdef double u01 = a[1], u02 = a[2], u12 = a[5]
    a[5] = a[7] = -u12 * a[8]
    a[4] -= u12 * a[5]
    a[2] = a[6] = -u01 * a[5] - u02 * a[8]
    a[1] = a[3] = -u01 * a[4] - u02 * a[5]
    a[0] -= u01 * a[1] + u02 * a[2]
    return True
