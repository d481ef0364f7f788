# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Symmetric matrices whose row j ends at column last[j], which never falls.

Only the upper triangle of an n x n array is used.
"""


cdef inline Py_ssize_t factor(double* a, Py_ssize_t n, const Py_ssize_t* last, double* work) noexcept nogil:
    """Replace A by U and the diagonal by 1 / D, where A = U'DU. Give a singular row, or -1."""
    cdef Py_ssize_t i, j, k
    cdef double ratio
    for j in range(n):
        work[j] = a[j * n + j]
    for j in range(n):
        # The sums behind the matrix are in single precision.
        if not a[j * n + j] > 2e-6 * work[j]:
            return j
        a[j * n + j] = 1 / a[j * n + j]
        for i in range(j + 1, last[j] + 1):
            ratio = a[j * n + i] * a[j * n + j]
            if ratio != 0:
                for k in range(i, last[j] + 1):
                    a[i * n + k] -= ratio * a[j * n + k]
                a[j * n + i] = ratio
    return -1


cdef inline void solve(const double* a, Py_ssize_t n, const Py_ssize_t* last, double* b) noexcept nogil:
    """Solve in place, with the factors."""
    cdef Py_ssize_t i, j
    cdef double total
    for j in range(n):
        for i in range(j + 1, last[j] + 1):
            b[i] -= a[j * n + i] * b[j]
    for j in range(n - 1, -1, -1):
        total = b[j] * a[j * n + j]
        for i in range(j + 1, last[j] + 1):
            total -= a[j * n + i] * b[i]
        b[j] = total


cdef inline void invert(double* a, Py_ssize_t n, const Py_ssize_t* last, double* work) noexcept nogil:
    """Replace the factors by the inverse, within the band (Takahashi's equations)."""
    cdef Py_ssize_t i, j, k
    for j in range(n - 1, -1, -1):
        for i in range(j + 1, last[j] + 1):
            work[i] = 0
        for k in range(j + 1, last[j] + 1):
            if a[j * n + k] != 0:
                for i in range(j + 1, last[j] + 1):
                    work[i] -= a[j * n + k] * a[k * n + i]
        for i in range(j + 1, last[j] + 1):
            a[j * n + j] -= a[j * n + i] * work[i]
            a[j * n + i] = a[i * n + j] = work[i]
