# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Inline pieces of the bicubic B-spline that every kernel shares."""

from libc.math cimport fabs

from epsfastrom._kernels.lanes cimport LANES, Doubles, every


cdef struct Grid:
    const double* coefficients  # (n_y_fiducials, n_x_fiducials, ny + 3, nx + 3)
    const double* x_fiducials
    const double* y_fiducials
    Py_ssize_t n_x_fiducials, n_y_fiducials, nx, ny, oversampling


cdef struct Blend:
    # The four tables around a star, and their bilinear weights.
    const double* table[4]
    double weight[4]
    double x_fraction, y_fraction, x_rate, y_rate


cdef struct Axis:
    # With whole oversampling, all pixels of a star share one set of spline weights. Pixel p
    # starts at coefficient node + p * oversampling, and lies in the table if first <= p <= last.
    double weight[4]
    double slope[4]  # per pixel of the star's motion
    Py_ssize_t node, first, last


cdef inline Grid unpack(spline) except *:
    """Pointers into a Spline, which the caller keeps alive."""
    cdef const double[:, :, :, ::1] coefficients = spline.coefficients
    cdef const double[::1] x = spline.x_fiducials
    cdef const double[::1] y = spline.y_fiducials
    return Grid(
        &coefficients[0, 0, 0, 0], &x[0], &y[0], coefficients.shape[1], coefficients.shape[0],
        coefficients.shape[3] - 3, coefficients.shape[2] - 3, spline.oversampling,
    )


cdef inline Py_ssize_t bracket(
    const double* nodes, Py_ssize_t n, double position, double* fraction, double* rate
) noexcept nogil:
    """The fiducial at or below a position. Beyond the outermost ones the ePSF is constant."""
    cdef Py_ssize_t i = 0
    fraction[0] = rate[0] = 0
    if n == 1 or not position >= nodes[0]:
        return 0
    if position > nodes[n - 1]:
        fraction[0] = 1
        return n - 2
    while i < n - 2 and position >= nodes[i + 1]:
        i += 1
    rate[0] = 1 / (nodes[i + 1] - nodes[i])
    fraction[0] = (position - nodes[i]) * rate[0]
    return i


cdef inline void locate(const Grid* grid, double x, double y, Blend* blend) noexcept nogil:
    cdef Py_ssize_t size = (grid.nx + 3) * (grid.ny + 3)
    cdef Py_ssize_t i = bracket(
        grid.x_fiducials, grid.n_x_fiducials, x, &blend.x_fraction, &blend.x_rate)
    cdef Py_ssize_t j = bracket(
        grid.y_fiducials, grid.n_y_fiducials, y, &blend.y_fraction, &blend.y_rate)
    cdef Py_ssize_t right = size if grid.n_x_fiducials > 1 else 0
    cdef Py_ssize_t up = size * grid.n_x_fiducials if grid.n_y_fiducials > 1 else 0
    blend.table[0] = grid.coefficients + (j * grid.n_x_fiducials + i) * size
    blend.table[1] = blend.table[0] + right
    blend.table[2] = blend.table[0] + up
    blend.table[3] = blend.table[0] + up + right
    blend.weight[0] = (1 - blend.x_fraction) * (1 - blend.y_fraction)
    blend.weight[1] = blend.x_fraction * (1 - blend.y_fraction)
    blend.weight[2] = (1 - blend.x_fraction) * blend.y_fraction
    blend.weight[3] = blend.x_fraction * blend.y_fraction


cdef inline Py_ssize_t floor_int(double value) noexcept nogil:
    cdef Py_ssize_t whole = <Py_ssize_t>value
    return whole - (value < whole)


cdef inline void place(
    double offset, Py_ssize_t n, Py_ssize_t oversampling, Axis* axis
) noexcept nogil:
    """Weights along an axis of n points, for a star whose pixel 0 lies `offset` from it."""
    if not fabs(offset) < 1e9:
        offset = 1e9  # NaN too: no pixel of any image lies in the table then
    cdef double position = offset * oversampling + 0.5 * (n - 1)
    axis.node = floor_int(position)
    cdef double t = position - axis.node
    cdef double s = 1 - t
    cdef double step = 1.0 / oversampling
    axis.first = -floor_int(position * step + 1e-9)
    axis.last = floor_int((n - 1 - position) * step + 1e-9)
    # Rounding in the divisions must never lead outside the coefficients.
    axis.first += axis.node + axis.first * oversampling < 0
    axis.last -= axis.node + axis.last * oversampling > n - 1
    axis.weight[0] = s * s * s * (1.0 / 6)
    axis.weight[1] = 2.0 / 3 - t * t * (1 - 0.5 * t)
    axis.weight[2] = 2.0 / 3 - s * s * (1 - 0.5 * s)
    axis.weight[3] = t * t * t * (1.0 / 6)
    axis.slope[0] = oversampling * 0.5 * s * s
    axis.slope[1] = oversampling * t * (2 - 1.5 * t)
    axis.slope[2] = -oversampling * s * (2 - 1.5 * s)
    axis.slope[3] = -oversampling * 0.5 * t * t


cdef inline double dot(const double* a, const double* b) noexcept nogil:
    return (a[0] * b[0] + a[2] * b[2]) + (a[1] * b[1] + a[3] * b[3])


cdef inline void blend_four(const Blend* blend, Py_ssize_t at, Doubles* out) noexcept nogil:
    """Four consecutive coefficients of the blended table."""
    cdef Py_ssize_t a
    for a in range(4 // LANES):
        out[a] = (
            blend.weight[0] * (<Doubles*>&blend.table[0][at])[a]
            + blend.weight[1] * (<Doubles*>&blend.table[1][at])[a]
        ) + (
            blend.weight[2] * (<Doubles*>&blend.table[2][at])[a]
            + blend.weight[3] * (<Doubles*>&blend.table[3][at])[a]
        )


cdef inline void sample(
    const Grid* grid, const Blend* blend, const Axis* x, const Axis* y,
    Py_ssize_t i, Py_ssize_t j, double* out,
) noexcept nogil:
    """The ePSF in pixel (i, j), and its derivatives with respect to the star's x and y."""
    cdef Doubles row[4]
    cdef Doubles column[4]
    cdef Doubles column_slope[4]
    cdef Py_ssize_t a, b, at
    cdef Py_ssize_t stride = grid.nx + 3
    if i < x.first or i > x.last or j < y.first or j > y.last:
        out[0] = out[1] = out[2] = 0
        return
    at = (y.node + j * grid.oversampling) * stride + x.node + i * grid.oversampling
    for a in range(4 // LANES):
        column[a], column_slope[a] = every(0), every(0)
    for b in range(4):
        blend_four(blend, at + b * stride, row)
        for a in range(4 // LANES):
            column[a] += y.weight[b] * row[a]
            column_slope[a] += y.slope[b] * row[a]
    out[0] = dot(<double*>column, x.weight)
    out[1] = dot(<double*>column, x.slope)
    out[2] = dot(<double*>column_slope, x.weight)
