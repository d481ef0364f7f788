"""Affine maps of the plane, as 3 x 3 matrices. Points have shape (2, n)."""

import numpy as np

from epsfastrom._utils.arrays import Floats


def affine_matrix(matrix: Floats, offset: Floats) -> Floats:
    """The map ``matrix @ points + offset``, for an offset of shape (2, 1)."""
    return np.block([[matrix, offset], [np.array([0, 0, 1])]])


def apply_affine(matrix: Floats, points: Floats) -> Floats:
    """The images of points under one matrix or a stack."""
    return matrix[..., :2, :2] @ points + matrix[..., :2, 2:]


def fit_affine(source: Floats, target: Floats) -> Floats:
    """The least-squares map."""
    origin, image = (points.mean(axis=1, keepdims=True) for points in (source, target))
    matrix = np.linalg.lstsq((source - origin).T, (target - image).T, rcond=None)[0].T
    return affine_matrix(matrix, image - matrix @ origin)


def without_skew(matrix: Floats) -> Floats:
    """The turn and scale, mirrored if need be, that is nearest to a 2 x 2 matrix."""
    (a, b), (c, d) = matrix
    sign = np.sign(a * d - b * c)
    cos, sin = (a + sign * d) / 2, (c - sign * b) / 2
    return np.array([[cos, -sign * sin], [sin, sign * cos]])


def nearest_similarity(source: Floats, target: Floats) -> Floats:
    """`fit_affine` without its skew, about the middle of the points."""
    origin, image = (points.mean(axis=1, keepdims=True) for points in (source, target))
    matrix = without_skew(fit_affine(source, target)[:2, :2])
    return affine_matrix(matrix, image - matrix @ origin)
