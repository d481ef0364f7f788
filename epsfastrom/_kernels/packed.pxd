# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Evaluating a PackedSpline on a vector of pixels at once."""

from epsfastrom._kernels.lanes cimport FLOAT_LANES, Floats, at, counting, every_float, where_less
from epsfastrom._kernels.spline cimport Axis, bracket, floor_int, place

cdef enum:
    MARGIN = 8  # as in coefficients.py


cdef struct Packed:
    const float* coefficients
    const double* x_fiducials
    const double* y_fiducials
    Py_ssize_t n_x_fiducials, n_y_fiducials, nx, ny, oversampling, columns


cdef struct Placed:
    # A star on a grid of pixels. It lights the columns and rows from first to last.
    const float* table[4]
    float blend[4]
    float x_weight[4]
    float x_slope[4]
    float y_weight[4]
    float y_slope[4]
    Py_ssize_t tap[4]
    Py_ssize_t row_stride, y_node, oversampling, x_first, x_last, y_first, y_last
    bint blended


cdef inline Packed unpack_packed(spline) except *:
    """Pointers into a PackedSpline, which the caller keeps alive."""
    cdef const float[:, :, :, :, ::1] c = spline.coefficients
    cdef const double[::1] x = spline.x_fiducials
    cdef const double[::1] y = spline.y_fiducials
    return Packed(
        &c[0, 0, 0, 0, 0], &x[0], &y[0], c.shape[1], c.shape[0], spline.nx, c.shape[2] - 3,
        c.shape[3], c.shape[4],
    )


cdef inline void place_star(
    const Packed* psf, double x, double y, double x_corner, double y_corner, Placed* star
) noexcept nogil:
    """For a star at (x, y) on the chip, and pixels whose first lies at the corner."""
    cdef double fx, fy, rate
    cdef Py_ssize_t i = bracket(psf.x_fiducials, psf.n_x_fiducials, x, &fx, &rate)
    cdef Py_ssize_t j = bracket(psf.y_fiducials, psf.n_y_fiducials, y, &fy, &rate)
    star.row_stride, star.oversampling = psf.oversampling * psf.columns, psf.oversampling
    cdef Py_ssize_t a, size = (psf.ny + 3) * star.row_stride
    cdef Py_ssize_t right = size if psf.n_x_fiducials > 1 else 0
    cdef Py_ssize_t up = size * psf.n_x_fiducials if psf.n_y_fiducials > 1 else 0
    star.blended = right + up > 0
    star.table[0] = psf.coefficients + (j * psf.n_x_fiducials + i) * size
    star.table[1], star.table[2] = star.table[0] + right, star.table[0] + up
    star.table[3] = star.table[2] + right
    star.blend[0], star.blend[1] = (1 - fx) * (1 - fy), fx * (1 - fy)
    star.blend[2], star.blend[3] = (1 - fx) * fy, fx * fy

    cdef Axis across, down
    place(x_corner - x, psf.nx, psf.oversampling, &across)
    place(y_corner - y, psf.ny, psf.oversampling, &down)
    star.x_first, star.x_last, star.y_first, star.y_last = across.first, across.last, down.first, down.last
    star.y_node = down.node
    # The first pixel in the table starts within its first `oversampling` coefficients.
    cdef Py_ssize_t column = MARGIN - across.first, phase = across.node + across.first * psf.oversampling
    for a in range(4):
        star.x_weight[a], star.x_slope[a] = across.weight[a], across.slope[a]
        star.y_weight[a], star.y_slope[a] = down.weight[a], down.slope[a]
        while phase >= psf.oversampling:
            phase, column = phase - psf.oversampling, column + 1
        star.tap[a] = phase * psf.columns + column
        phase += 1


cdef inline Floats coefficients(const Placed* star, Py_ssize_t k, bint blended) noexcept nogil:
    """A vector from the star's own table, which is a blend of four if the ePSF varies."""
    if not blended:
        return at(star.table[0], k)[0]
    return (at(star.table[0], k)[0] * star.blend[0] + at(star.table[1], k)[0] * star.blend[1]) + (
        at(star.table[2], k)[0] * star.blend[2] + at(star.table[3], k)[0] * star.blend[3])


cdef inline void sample_row(
    const Placed* star, Py_ssize_t i, Py_ssize_t j, bint slopes, Floats* out
) noexcept nogil:
    """The ePSF in the pixels from (i, j) onward and, if wanted, its derivatives by x and y.

    At least one of the pixels must be lit.
    """
    cdef Floats c, row, row_slope, zero = every_float(0)
    cdef Floats value = zero, by_x = zero, by_y = zero
    cdef Py_ssize_t a, b, k, start = (star.y_node + j * star.oversampling) * star.row_stride + i
    for b in range(4):
        row, row_slope = zero, zero
        for a in range(4):
            k = start + b * star.row_stride + star.tap[a]
            c = coefficients(star, k, star.blended)
            row += c * star.x_weight[a]
            row_slope += c * star.x_slope[a]
        value += row * star.y_weight[b]
        by_x += row_slope * star.y_weight[b]
        by_y += row * star.y_slope[b]
    cdef Floats index = counting(i)
    cdef Floats low = every_float(star.x_first - 1), high = every_float(star.x_last + 1)
    row = where_less(low, index, every_float(1))
    row = where_less(index, high, row)
    out[0] = value * row
    if slopes:
        out[1], out[2] = by_x * row, by_y * row
