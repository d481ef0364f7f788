# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Evaluating a PackedSpline on a vector of pixels at once."""

from epsfastrom._kernels.lanes cimport Floats, at
from epsfastrom._kernels.spline cimport Axis, bracket, place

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
    cdef const float[::1] c = spline.coefficients
    cdef const double[::1] x = spline.x_fiducials
    cdef const double[::1] y = spline.y_fiducials
    return Packed(
        &c[MARGIN], &x[0], &y[0], x.shape[0], y.shape[0], spline.nx, spline.ny, spline.oversampling,
        spline.columns,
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
    cdef Py_ssize_t column = -across.first, phase = across.node + across.first * psf.oversampling
    for a in range(4):
        star.x_weight[a], star.x_slope[a] = across.weight[a], across.slope[a]
        star.y_weight[a], star.y_slope[a] = down.weight[a], down.slope[a]
        while phase >= psf.oversampling:
            phase, column = phase - psf.oversampling, column + 1
        star.tap[a] = phase * psf.columns + column
        phase += 1


cdef inline Floats coefficients(const Placed* star, Py_ssize_t k, bint blended) noexcept nogil:
    """A vector from the star's own table, which is a blend of four if the ePSF varies.

    At least one of its pixels must be lit. The others get numbers from the rows around.
    """
    if not blended:
        return at(star.table[0], k)[0]
    return (
        at(star.table[0], k)[0] * star.blend[0] + at(star.table[1], k)[0] * star.blend[1]
        + at(star.table[2], k)[0] * star.blend[2] + at(star.table[3], k)[0] * star.blend[3]
    )


cdef inline Py_ssize_t first_coefficient(const Placed* star, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """For the pixels from (i, j) onward. Add a `tap` for each column, and `row_stride` for each row."""
    return (star.y_node + j * star.oversampling) * star.row_stride + i


cdef inline Floats weighted(const Floats* values, const float* weight) noexcept nogil:
    return values[0] * weight[0] + values[1] * weight[1] + values[2] * weight[2] + values[3] * weight[3]


cdef inline void load_taps(const Placed* star, Py_ssize_t k, bint blended, Floats* taps) noexcept nogil:
    """The four coefficients along a row that a vector of pixels needs."""
    cdef Py_ssize_t a
    for a in range(4):
        taps[a] = coefficients(star, k + star.tap[a], blended)
