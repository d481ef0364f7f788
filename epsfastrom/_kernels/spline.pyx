# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Evaluating an ePSF grid at points, on stamps and on images."""

import numpy as np

from epsfastrom._kernels.lanes cimport cloned


def evaluate(spline, const double[:] x, const double[:] y, const double[:] x_0, const double[:] y_0):
    """The ePSF and its derivatives with respect to x_0 and y_0, with shape (3, n)."""
    cdef Grid grid = unpack(spline)
    cdef Py_ssize_t n = x.shape[0], k, corner
    if not n == y.shape[0] == x_0.shape[0] == y_0.shape[0]:
        raise ValueError("the coordinates differ in length")
    result = np.empty((3, n))
    cdef double[:, ::1] out = result
    cdef Blend blend, along_x, along_y
    cdef Axis x_axis, y_axis
    cdef double value[3]
    cdef double change[3]
    with nogil:
        for k in range(n):
            if k == 0 or x_0[k] != x_0[k - 1] or y_0[k] != y_0[k - 1]:
                # Moving the star also changes the blend: these weights give that derivative.
                locate(&grid, x_0[k], y_0[k], &blend)
                along_x = along_y = blend
                for corner in range(4):
                    along_x.weight[corner] = (1 if corner & 1 else -1) * blend.x_rate * (
                        blend.y_fraction if corner & 2 else 1 - blend.y_fraction)
                    along_y.weight[corner] = (1 if corner & 2 else -1) * blend.y_rate * (
                        blend.x_fraction if corner & 1 else 1 - blend.x_fraction)
            change[0] = (x[k] - x_0[k]) + (y[k] - y_0[k])
            if change[0] != change[0]:
                out[0, k] = out[1, k] = out[2, k] = change[0]
                continue
            place(x[k] - x_0[k], grid.nx, grid.oversampling, &x_axis)
            place(y[k] - y_0[k], grid.ny, grid.oversampling, &y_axis)
            sample(&grid, &blend, &x_axis, &y_axis, 0, 0, value)
            out[0, k] = value[0]
            sample(&grid, &along_x, &x_axis, &y_axis, 0, 0, change)
            out[1, k] = value[1] + change[0]
            sample(&grid, &along_y, &x_axis, &y_axis, 0, 0, change)
            out[2, k] = value[2] + change[0]
    return result


def render(
    spline, const double[:] x, const double[:] y, const double[:] x_corner,
    const double[:] y_corner, Py_ssize_t size,
):
    """Unit stars and their x and y derivatives on stamps, with shape (n, 3, size, size)."""
    cdef Grid grid = unpack(spline)
    result = np.empty((x.shape[0], 3, size, size))
    cdef double[:, :, :, ::1] out = result
    cdef Py_ssize_t k
    with nogil:
        for k in range(x.shape[0]):
            render_star(&grid, x[k], y[k], x_corner[k], y_corner[k], size, &out[k, 0, 0, 0])
    return result


cdef struct Placement:
    Blend blend
    Axis x, y


cdef inline Placement place_star(
    const Grid* grid, double x, double y, double x_corner, double y_corner
) noexcept nogil:
    """The weights of a star at (x, y), for an image whose pixel (0, 0) lies at the corner."""
    cdef Placement star
    locate(grid, x, y, &star.blend)
    place(x_corner - x, grid.nx, grid.oversampling, &star.x)
    place(y_corner - y, grid.ny, grid.oversampling, &star.y)
    return star


cdef cloned render_star(
    const Grid* grid, double x, double y, double x_corner, double y_corner, Py_ssize_t size,
    double* out,
) noexcept nogil:
    cdef Py_ssize_t i, j, term
    cdef double value[3]
    cdef Placement star = place_star(grid, x, y, x_corner, y_corner)
    for j in range(size):
        for i in range(size):
            sample(grid, &star.blend, &star.x, &star.y, i, j, value)
            for term in range(3):
                out[(term * size + j) * size + i] = value[term]


cdef cloned add_star(
    const Grid* grid, double x, double y, double flux, double x_corner, double y_corner,
    Py_ssize_t nx, Py_ssize_t ny, double* image,
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double value[3]
    cdef Placement star = place_star(grid, x, y, x_corner, y_corner)
    for j in range(max(star.y.first, 0), min(star.y.last + 1, ny)):
        for i in range(max(star.x.first, 0), min(star.x.last + 1, nx)):
            sample(grid, &star.blend, &star.x, &star.y, i, j, value)
            image[j * nx + i] += flux * value[0]


def add_stars(
    spline, const double[:] x, const double[:] y, const double[:] flux, corner,
    double[:, ::1] image,
):
    """Add stars to an image whose pixel (0, 0) lies at `corner` on the chip."""
    cdef Grid grid = unpack(spline)
    cdef double x_corner = corner[0], y_corner = corner[1]
    cdef Py_ssize_t k
    with nogil:
        for k in range(x.shape[0]):
            add_star(
                &grid, x[k], y[k], flux[k], x_corner, y_corner, image.shape[1], image.shape[0],
                &image[0, 0],
            )
