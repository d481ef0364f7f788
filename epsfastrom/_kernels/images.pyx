# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Drawing stars on whole images, in single precision."""

import numpy as np

from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, at, between, cloned, counting, every_float, look_up, root, smaller, whole,
)
from epsfastrom._kernels.packed cimport (
    Packed, Placed, coefficients, first_coefficient, place_star, unpack_packed, weighted,
)
from epsfastrom._kernels.spline cimport floor_int

cdef enum:
    BAND = 16  # Rows drawn in one go, whose pixels and coefficients stay in the first cache.


cdef struct Box:
    Py_ssize_t left, right, low, high


cdef inline Box lit(const Placed* star, const Box* window) noexcept nogil:
    return Box(
        max(star.x_first, window.left), min(star.x_last, window.right),
        max(star.y_first, window.low), min(star.y_last, window.high),
    )


cdef inline Floats along_row(const Placed* star, Py_ssize_t k, bint blended) noexcept nogil:
    cdef Floats taps[4]
    cdef Py_ssize_t a
    for a in range(4):
        taps[a] = coefficients(star, k + star.tap[a], blended)
    return weighted(taps, star.x_weight)


cdef inline void draw_column(
    const Placed* placed, Floats flux, Py_ssize_t i, Py_ssize_t low, Py_ssize_t high, float* image,
    Py_ssize_t nx, Py_ssize_t fresh, bint blended,
) noexcept nogil:
    """A vector of pixels in each row from low to high.

    A pixel needs four rows of coefficients, of which the pixel below has used all but `fresh`.
    """
    cdef Placed star = placed[0]  # A copy, which the compiler knows that no pixel overwrites.
    cdef Floats rows[4]
    cdef Floats weight[4]
    cdef Py_ssize_t b, j, k = first_coefficient(&star, i, low)
    for b in range(4):
        weight[b] = flux * star.y_weight[b]
    for b in range(fresh, 4):
        rows[b] = along_row(&star, k + (b - fresh) * star.row_stride, blended)
    for j in range(low, high + 1):
        for b in range(4):
            rows[b] = rows[b + fresh] if b + fresh < 4 else along_row(&star, k + b * star.row_stride, blended)
        at(image, j * nx + i)[0] = (
            at(image, j * nx + i)[0] + rows[0] * weight[0] + rows[1] * weight[1] + rows[2] * weight[2]
            + rows[3] * weight[3])
        k += star.oversampling * star.row_stride


cdef cloned draw_box(const Placed* star, float flux, Box box, float* image, Py_ssize_t nx) noexcept nogil:
    cdef Py_ssize_t first, i, high, low = box.low
    cdef Floats share
    while low <= box.high:
        high, first = low + BAND - 1 if box.high - low > 1.5 * BAND else box.high, box.left
        while first <= box.right:
            i = min(first, nx - FLOAT_LANES)
            share = between(i, first, box.right) * flux
            # Constant arguments give each common case a loop of its own.
            if star.blended:
                draw_column(star, share, i, low, high, image, nx, 4, True)
            elif star.oversampling == 1:
                draw_column(star, share, i, low, high, image, nx, 1, False)
            elif star.oversampling == 2:
                draw_column(star, share, i, low, high, image, nx, 2, False)
            else:
                draw_column(star, share, i, low, high, image, nx, 4, False)
            first += FLOAT_LANES
        low = high + 1


cdef inline Box around(double x, double y, Py_ssize_t reach, Py_ssize_t nx, Py_ssize_t ny) noexcept nogil:
    """The pixels of an image within `reach` of that which holds a position."""
    if not abs(x) + abs(y) < 1e9:
        return Box(0, -1, 0, -1)
    cdef Py_ssize_t i = floor_int(x + 0.5), j = floor_int(y + 0.5)
    return Box(max(i - reach, 0), min(i + reach, nx - 1), max(j - reach, 0), min(j + reach, ny - 1))


cdef inline bint is_empty(const Box* box) noexcept nogil:
    return box.left > box.right or box.low > box.high


cdef inline void draw_star(
    const Packed* core, const Packed* wings, double x, double y, float flux, double x_corner,
    double y_corner, const Box* window, float* image, Py_ssize_t nx,
) noexcept nogil:
    cdef Placed star
    place_star(core, x, y, x_corner, y_corner, &star)
    cdef Box hole = lit(&star, window)
    draw_box(&star, flux, hole, image, nx)
    if wings == NULL:
        return
    place_star(wings, x, y, x_corner, y_corner, &star)
    cdef Box box = lit(&star, window)
    if is_empty(&hole):
        draw_box(&star, flux, box, image, nx)
        return
    draw_box(&star, flux, Box(box.left, box.right, box.low, hole.low - 1), image, nx)
    draw_box(&star, flux, Box(box.left, box.right, hole.high + 1, box.high), image, nx)
    box.low, box.high = max(box.low, hole.low), min(box.high, hole.high)
    draw_box(&star, flux, Box(box.left, hole.left - 1, box.low, box.high), image, nx)
    draw_box(&star, flux, Box(hole.right + 1, box.right, box.low, box.high), image, nx)


def _widened(image):
    """The image itself or, if a vector would not fit into its rows, a wider copy."""
    lack = FLOAT_LANES - image.shape[1]
    return np.pad(image, [(0, 0), (0, lack)]) if lack > 0 else image


def draw_stars(
    core, wings, const double[:] x, const double[:] y, const double[:] flux,
    const Py_ssize_t[:] reach, corner, image,
):
    """Add stars out to `reach` pixels from their own; `wings`, if any, serve beyond the core.

    The positions are on the chip, where the image's pixel (0, 0) lies at `corner`.
    """
    cdef Packed inner = unpack_packed(core), outer
    cdef Packed* beyond = NULL
    if wings is not None:
        outer = unpack_packed(wings)
        beyond = &outer
    cdef double x_corner = corner[0], y_corner = corner[1]
    cdef Py_ssize_t k, nx = image.shape[1], ny = image.shape[0]
    cdef float[:, ::1] wide = _widened(image)
    cdef Box window
    with nogil:
        for k in range(x.shape[0]):
            window = around(x[k] - x_corner, y[k] - y_corner, reach[k], nx, ny)
            if flux[k] != 0 and not is_empty(&window):
                draw_star(
                    &inner, beyond, x[k], y[k], flux[k], x_corner, y_corner, &window,
                    &wide[0, 0], wide.shape[1],
                )
    if wide.shape[1] > nx:
        image[:] = wide[:, :nx]


cdef cloned draw_profile(
    const float* values, const float* slopes, float last, float per_pixel, double x, double y,
    float height, const Box* box, float* image, Py_ssize_t nx,
) noexcept nogil:
    cdef Floats dx, radius, node, share, end = every_float(last)
    cdef float dy
    cdef Py_ssize_t i, j, first = box.left
    while first <= box.right:
        i = min(first, nx - FLOAT_LANES)
        dx, share = counting(i - x), between(i, first, box.right) * height
        for j in range(box.low, box.high + 1):
            dy = j - y
            radius = dx * dx + dy * dy
            radius = smaller(root(radius) * per_pixel, end)
            node = whole(radius)
            at(image, j * nx + i)[0] += share * (look_up(values, node) + (radius - node) * look_up(slopes, node))
        first += FLOAT_LANES


def draw_profiles(
    profile, double step, const double[:] x, const double[:] y, const double[:] height,
    const Py_ssize_t[:] reach, image,
):
    """Add round profiles, tabulated at multiples of `step` in radius and zero beyond."""
    cdef float[:, ::1] table = np.zeros((2, len(profile)), np.float32)
    np.asarray(table)[:, :len(profile) - 1] = profile[:len(profile) - 1], np.diff(profile)
    cdef Py_ssize_t k, nx = image.shape[1], ny = image.shape[0]
    cdef float[:, ::1] wide = _widened(image)
    cdef Box box
    with nogil:
        for k in range(x.shape[0]):
            box = around(x[k], y[k], reach[k], nx, ny)
            if not is_empty(&box):
                draw_profile(
                    &table[0, 0], &table[1, 0], table.shape[1] - 1, 1 / step, x[k], y[k], height[k], &box,
                    &wide[0, 0], wide.shape[1],
                )
    if wide.shape[1] > nx:
        image[:] = wide[:, :nx]
