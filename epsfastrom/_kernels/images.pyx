# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Drawing stars on whole images, in single precision."""

from libc.math cimport sqrt

from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, at, cloned, counting, every_float, where_less,
)
from epsfastrom._kernels.packed cimport Packed, Placed, place_star, sample_row, unpack_packed
from epsfastrom._kernels.spline cimport floor_int


cdef struct Box:
    Py_ssize_t left, right, low, high


cdef inline Box lit(const Placed* star, const Box* window) noexcept nogil:
    return Box(
        max(star.x_first, window.left), min(star.x_last, window.right),
        max(star.y_first, window.low), min(star.y_last, window.high),
    )


cdef inline void draw(
    const Placed* star, float flux, const Box* box, const Box* hole, float* image, Py_ssize_t nx
) noexcept nogil:
    cdef Py_ssize_t i, j, lane
    cdef Floats value[3]
    cdef Floats index, inside, end = every_float(box.right + 1)
    cdef Floats before = every_float(hole.left - 1), after = every_float(hole.right + 1)
    for j in range(box.low, box.high + 1):
        i = box.left
        while i <= box.right:
            sample_row(star, i, j, False, value)
            index = counting(i)
            value[0] = where_less(index, end, value[0] * flux)
            if hole.low <= j <= hole.high:
                inside = where_less(before, index, value[0])
                value[0] -= where_less(index, after, inside)
            if i + FLOAT_LANES <= nx:
                at(image, j * nx + i)[0] += value[0]
            else:
                for lane in range(nx - i):
                    image[j * nx + i + lane] += (<float*>value)[lane]
            i += FLOAT_LANES


cdef cloned draw_star(
    const Packed* core, const Packed* wings, double x, double y, float flux, double x_corner,
    double y_corner, const Box* window, float* image, Py_ssize_t nx,
) noexcept nogil:
    cdef Placed star
    cdef Box hole = Box(0, -1, 0, -1)
    place_star(core, x, y, x_corner, y_corner, &star)
    cdef Box box = lit(&star, window)
    draw(&star, flux, &box, &hole, image, nx)
    if wings != NULL:
        hole = box
        place_star(wings, x, y, x_corner, y_corner, &star)
        box = lit(&star, window)
        if box.left < hole.left or box.right > hole.right or box.low < hole.low or box.high > hole.high:
            draw(&star, flux, &box, &hole, image, nx)


def draw_stars(
    core, wings, const double[:] x, const double[:] y, const double[:] flux,
    const Py_ssize_t[:] reach, corner, float[:, ::1] image,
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
    cdef Py_ssize_t k, i, j, nx = image.shape[1], ny = image.shape[0]
    cdef Box window
    with nogil:
        for k in range(x.shape[0]):
            if flux[k] == 0 or not abs(x[k]) + abs(y[k]) < 1e9:
                continue
            i, j = floor_int(x[k] - x_corner + 0.5), floor_int(y[k] - y_corner + 0.5)
            window = Box(
                max(i - reach[k], 0), min(i + reach[k], nx - 1),
                max(j - reach[k], 0), min(j + reach[k], ny - 1),
            )
            if window.left <= window.right and window.low <= window.high:
                draw_star(
                    &inner, beyond, x[k], y[k], flux[k], x_corner, y_corner, &window,
                    &image[0, 0], nx,
                )


def draw_profiles(
    const double[::1] profile, double step, const double[:] x, const double[:] y,
    const double[:] height, const Py_ssize_t[:] reach, float[:, ::1] image,
):
    """Add round profiles, tabulated at multiples of `step` in radius and zero beyond."""
    cdef Py_ssize_t k, i, j, node, column, row
    cdef double radius, inverse = 1 / step
    with nogil:
        for k in range(x.shape[0]):
            if not abs(x[k]) + abs(y[k]) < 1e9:
                continue
            column, row = floor_int(x[k] + 0.5), floor_int(y[k] + 0.5)
            for j in range(max(row - reach[k], 0), min(row + reach[k] + 1, image.shape[0])):
                for i in range(max(column - reach[k], 0), min(column + reach[k] + 1, image.shape[1])):
                    radius = sqrt((i - x[k]) * (i - x[k]) + (j - y[k]) * (j - y[k])) * inverse
                    node = <Py_ssize_t>radius
                    if node < profile.shape[0] - 1:
                        image[j, i] += height[k] * (
                            profile[node] + (radius - node) * (profile[node + 1] - profile[node]))
