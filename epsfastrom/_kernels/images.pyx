# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Drawing stars on whole images, in single precision."""

import numpy as np

from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, at, between, cloned, counting, every_float, look_up, root, smaller, whole,
)
from epsfastrom._kernels.packed cimport (
    Packed, Placed, coefficients, first_coefficient, load_taps, place_star, unpack_packed, weighted,
)
from epsfastrom._kernels.spline cimport floor_int

cdef enum:
    BAND = 16  # Rows drawn in one go, whose pixels and coefficients stay in the first cache.
    NEAR = 16  # Pixels beyond which a profile that falls as r**-6 is bilinear to 2 %.


cdef struct Box:
    Py_ssize_t left, right, low, high


cdef inline Floats along_row(const Placed* star, Py_ssize_t k, bint blended) noexcept nogil:
    cdef Floats taps[4]
    load_taps(star, k, blended, taps)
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
            if star.blended and star.oversampling == 2:
                draw_column(star, share, i, low, high, image, nx, 2, True)
            elif star.blended:
                draw_column(star, share, i, low, high, image, nx, 4, True)
            elif star.oversampling == 1:
                draw_column(star, share, i, low, high, image, nx, 1, False)
            elif star.oversampling == 2:
                draw_column(star, share, i, low, high, image, nx, 2, False)
            else:
                draw_column(star, share, i, low, high, image, nx, 4, False)
            first += FLOAT_LANES
        low = high + 1


cdef inline void add_points(
    const Placed* placed, float flux, Box box, float* image, Py_ssize_t nx, bint blended
) noexcept nogil:
    cdef Placed star = placed[0]
    cdef Py_ssize_t k = first_coefficient(&star, 0, box.low)
    k += star.tap[1 if star.x_weight[1] > star.x_weight[2] else 2]
    k += star.row_stride * (1 if star.y_weight[1] > star.y_weight[2] else 2)
    cdef Py_ssize_t i, j, rest = box.right + 1 - (box.right + 1 - box.left) % FLOAT_LANES
    cdef Py_ssize_t last = min(rest, nx - FLOAT_LANES)
    cdef Floats share = between(last, rest, box.right) * flux
    for j in range(box.low, box.high + 1):
        i = box.left
        while i < rest:
            at(image, j * nx + i)[0] += coefficients(&star, k + i, blended) * flux
            i += FLOAT_LANES
        if rest <= box.right:
            at(image, j * nx + last)[0] += coefficients(&star, k + last, blended) * share
        k += star.oversampling * star.row_stride


cdef cloned draw_nearest(const Placed* star, float flux, Box box, float* image, Py_ssize_t nx) noexcept nogil:
    """`draw_box` without interpolation, from values that stand in the place of the coefficients."""
    if star.blended:
        add_points(star, flux, box, image, nx, True)
    else:
        add_points(star, flux, box, image, nx, False)


cdef inline Box square(double x, double y, Py_ssize_t reach) noexcept nogil:
    """The pixels within `reach` of that which holds a position."""
    if not abs(x) + abs(y) < 1e9:
        return Box(0, -1, 0, -1)
    cdef Py_ssize_t i = floor_int(x + 0.5), j = floor_int(y + 0.5)
    return Box(i - reach, i + reach, j - reach, j + reach)


cdef inline Box around(double x, double y, Py_ssize_t reach, Py_ssize_t nx, Py_ssize_t ny) noexcept nogil:
    """Those that are on an image."""
    return overlap(square(x, y, reach), Box(0, nx - 1, 0, ny - 1))


cdef inline bint is_empty(const Box* box) noexcept nogil:
    return box.left > box.right or box.low > box.high


cdef inline Box overlap(Box a, Box b) noexcept nogil:
    return Box(max(a.left, b.left), min(a.right, b.right), max(a.low, b.low), min(a.high, b.high))


cdef inline Box hull(Box a, Box b) noexcept nogil:
    return Box(min(a.left, b.left), max(a.right, b.right), min(a.low, b.low), max(a.high, b.high))


cdef inline Py_ssize_t frame(Box box, Box hole, Box* sides) noexcept nogil:
    """Cut what lies in a box but not in a hole into at most four, and count them."""
    cdef Py_ssize_t k, n = 0
    hole = overlap(box, hole)
    if is_empty(&hole):
        sides[0] = box
        return not is_empty(&box)
    sides[0], sides[1] = Box(box.left, box.right, box.low, hole.low - 1), Box(box.left, box.right, hole.high + 1, box.high)
    sides[2], sides[3] = Box(box.left, hole.left - 1, hole.low, hole.high), Box(hole.right + 1, box.right, hole.low, hole.high)
    for k in range(4):
        sides[n] = sides[k]
        n += not is_empty(&sides[n])
    return n


cdef inline Box lit(const Placed* star) noexcept nogil:
    return Box(star.x_first, star.x_last, star.y_first, star.y_last)


def _widened(image):
    """The image itself or, if a vector would not fit into its rows, a wider copy."""
    lack = FLOAT_LANES - image.shape[1]
    return np.pad(image, [(0, 0), (0, lack)]) if lack > 0 else image


cdef inline void draw_table(
    Placed* star, Py_ssize_t to_points, float flux, Box window, Box near, Box hole, float* image, Py_ssize_t nx
) noexcept nogil:
    """What a table lights of a window, but for a hole in the box `near`, where it is interpolated."""
    cdef Box sides[4]
    cdef Py_ssize_t k
    window = overlap(window, lit(star))
    for k in range(frame(overlap(window, near), hole, sides)):
        draw_box(star, flux, sides[k], image, nx)
    for k in range(4):
        star.table[k] += to_points
    for k in range(frame(window, near, sides)):
        draw_nearest(star, flux, sides[k], image, nx)


def draw_stars(
    core, wings, const double[:] x, const double[:] y, const double[:] flux,
    const Py_ssize_t[:] reach, corner, image, const Py_ssize_t[:] exact=None,
):
    """Add stars out to `reach` pixels from their own; `wings`, if any, serve beyond the core.

    The positions are on the chip, where the image's pixel (0, 0) lies at `corner`. Beyond `exact`
    pixels, the nearest point of a table serves in place of its spline.
    """
    cdef Packed inner = unpack_packed(core), outer = unpack_packed(wings or core)
    cdef Py_ssize_t inner_points = core.first_point, outer_points = (wings or core).first_point
    cdef bint winged = wings is not None
    exact = reach if exact is None else exact
    cdef double x_corner = corner[0], y_corner = corner[1]
    cdef Py_ssize_t k, nx = image.shape[1], ny = image.shape[0]
    cdef float[:, ::1] wide = _widened(image)
    cdef Box window, hole, near
    cdef Box sides[4]
    cdef Placed star
    with nogil:
        for k in range(x.shape[0]):
            window = around(x[k] - x_corner, y[k] - y_corner, reach[k], nx, ny)
            if flux[k] == 0 or is_empty(&window):
                continue
            near = square(x[k] - x_corner, y[k] - y_corner, exact[k])
            place_star(&inner, x[k], y[k], x_corner, y_corner, &star)
            hole = lit(&star)
            draw_table(&star, inner_points, flux[k], window, near, Box(0, -1, 0, -1), &wide[0, 0], wide.shape[1])
            if winged and frame(window, hole, sides):
                near = hull(near, hole)
                place_star(&outer, x[k], y[k], x_corner, y_corner, &star)
                draw_table(&star, outer_points, flux[k], window, near, hole, &wide[0, 0], wide.shape[1])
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


cdef cloned draw_shifted(
    const float* middle, Py_ssize_t stride, double x, double y, float height, Box box, float* image, Py_ssize_t nx
) noexcept nogil:
    """Interpolate bilinearly in a table with a point for each pixel, whose `middle` is at (x, y)."""
    cdef Py_ssize_t i, j, first = box.left, column = floor_int(x), row = floor_int(y)
    cdef float right = x - column, up = y - row, left = 1 - right, down = 1 - up
    cdef const float* points
    cdef Floats share, below, level
    while first <= box.right:
        i = min(first, nx - FLOAT_LANES)
        share, points = between(i, first, box.right) * height, middle + (box.low - row - 1) * stride + i - column
        below = at(points, 0)[0] * left + at(points, -1)[0] * right
        for j in range(box.low, box.high + 1):
            points += stride
            level = at(points, 0)[0] * left + at(points, -1)[0] * right
            at(image, j * nx + i)[0] += share * (level * down + below * up)
            below = level
        first += FLOAT_LANES


def draw_profiles(
    profile, double step, const double[:] x, const double[:] y, const double[:] height,
    const Py_ssize_t[:] reach, image,
):
    """Add round profiles, tabulated at multiples of `step` in radius and zero beyond.

    Beyond NEAR pixels they are interpolated between whole pixels.
    """
    cdef float[:, ::1] table = np.zeros((2, len(profile)), np.float32)
    np.asarray(table)[:, :len(profile) - 1] = profile[:len(profile) - 1], np.diff(profile)
    cdef Py_ssize_t k, side, nx = image.shape[1], ny = image.shape[0]
    cdef Py_ssize_t farthest = min(np.max(reach, initial=0), int(len(profile) * step) + 2)
    cdef Py_ssize_t half = farthest + FLOAT_LANES + 1 if farthest > NEAR else 0
    squares = np.arange(-half, half + 1.0) ** 2
    radii = np.sqrt(squares + squares[:, None])
    cdef float[:, ::1] whole_pixels = np.interp(
        radii, step * np.arange(len(profile)), profile, right=0).astype(np.float32)
    cdef float[:, ::1] wide = _widened(image)
    cdef Box near
    cdef Box sides[4]
    with nogil:
        for k in range(x.shape[0]):
            near = around(x[k], y[k], min(reach[k], NEAR), nx, ny)
            if not is_empty(&near):
                draw_profile(
                    &table[0, 0], &table[1, 0], table.shape[1] - 1, 1 / step, x[k], y[k], height[k], &near,
                    &wide[0, 0], wide.shape[1],
                )
            for side in range(frame(around(x[k], y[k], min(reach[k], farthest), nx, ny), near, sides)):
                draw_shifted(
                    &whole_pixels[half, half], 2 * half + 1, x[k], y[k], height[k], sides[side], &wide[0, 0],
                    wide.shape[1],
                )
    if wide.shape[1] > nx:
        image[:] = wide[:, :nx]
