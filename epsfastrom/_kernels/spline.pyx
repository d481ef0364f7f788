# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Evaluating an ePSF grid at points, on stamps and on images."""

import numpy as np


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
    cdef Py_ssize_t k, i, j, term
    cdef Blend blend
    cdef Axis x_axis, y_axis
    cdef double value[3]
    with nogil:
        for k in range(x.shape[0]):
            locate(&grid, x[k], y[k], &blend)
            place(x_corner[k] - x[k], grid.nx, grid.oversampling, &x_axis)
            place(y_corner[k] - y[k], grid.ny, grid.oversampling, &y_axis)
            for j in range(size):
                for i in range(size):
                    sample(&grid, &blend, &x_axis, &y_axis, i, j, value)
                    for term in range(3):
                        out[k, term, j, i] = value[term]
    return result


def add_stars(
    spline, const double[:] x, const double[:] y, const double[:] flux, const Py_ssize_t[:] target,
    const double[:] x_corner, const double[:] y_corner, double[:, :, ::1] images,
):
    """Add star k to images[target[k]], whose pixel (0, 0) lies at that image's corner."""
    cdef Grid grid = unpack(spline)
    cdef Py_ssize_t k, i, j, image
    cdef Blend blend
    cdef Axis x_axis, y_axis
    cdef double value[3]
    with nogil:
        for k in range(x.shape[0]):
            image = target[k]
            locate(&grid, x[k], y[k], &blend)
            place(x_corner[image] - x[k], grid.nx, grid.oversampling, &x_axis)
            place(y_corner[image] - y[k], grid.ny, grid.oversampling, &y_axis)
            for j in range(max(y_axis.first, 0), min(y_axis.last + 1, images.shape[1])):
                for i in range(max(x_axis.first, 0), min(x_axis.last + 1, images.shape[2])):
                    sample(&grid, &blend, &x_axis, &y_axis, i, j, value)
                    images[image, j, i] += flux[k] * value[0]
