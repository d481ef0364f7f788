"""From tabulated values to the B-spline coefficients that the kernels read."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epsfastrom._utils.arrays import Floats


class Spline(NamedTuple):
    """An ePSF grid as uniform bicubic B-splines."""

    coefficients: Floats
    x_fiducials: Floats
    y_fiducials: Floats
    oversampling: int


@lru_cache(maxsize=16)
def interpolation_matrix(n: int) -> Floats:
    """The (n + 3, n) matrix from n values to the coefficients of their not-a-knot spline.

    The last row is zero. It lets a kernel read four coefficients at the very end of a table.
    """
    system = sum(weight / 6 * np.eye(n + 2, k=k) for k, weight in enumerate((1, 4, 1)))
    system = np.asarray(system)
    system[n:] = 0
    # Not-a-knot: the third derivative is continuous at the second and the last but one point.
    system[n, :5] = system[n + 1, -5:] = (1, -4, 6, -4, 1)
    matrix = np.vstack([np.linalg.solve(system, np.eye(n + 2, n)), np.zeros(n)])
    matrix.flags.writeable = False
    return matrix


def to_coefficients(tables: Floats) -> Floats:
    """The B-spline coefficients of tables that fill the last two axes."""
    ny, nx = tables.shape[-2:]
    return np.ascontiguousarray(interpolation_matrix(ny) @ tables @ interpolation_matrix(nx).T)


def make_spline(
    tables: ArrayLike, x_fiducials: ArrayLike, y_fiducials: ArrayLike, oversampling: int
) -> Spline:
    """The spline through tables of shape (y fiducials, x fiducials, ny, nx)."""
    values = np.asarray(tables, dtype=float)
    x, y = (np.array(nodes, dtype=float, ndmin=1) for nodes in (x_fiducials, y_fiducials))
    if values.ndim != 4 or values.shape[:2] != (y.size, x.size):
        raise ValueError(f"tables of shape {values.shape} do not suit {y.size}x{x.size} fiducials")
    return Spline(to_coefficients(values), x, y, int(oversampling))


class PackedSpline(NamedTuple):
    """A `Spline` in single precision, ordered so that a row of pixels reads a row of memory.

    Coefficient n of a table's row stands at ``[n % oversampling, n // oversampling]``.
    """

    coefficients: NDArray[np.float32]
    """Flattened from (2, y fiducials, x fiducials, ny + 3, oversampling, columns), between margins.
    The second half has the spline's values, each in the place of the coefficient centred on it."""
    x_fiducials: Floats
    y_fiducials: Floats
    nx: int
    ny: int
    oversampling: int
    columns: int

    @property
    def first_point(self) -> int:
        """How far the second half lies beyond the first."""
        return len(self.coefficients) // 2 - MARGIN


MARGIN = 8
"""Zeros at both ends, which a vector of pixels may overhang."""


def pack(spline: Spline) -> PackedSpline:
    """The form that the fit and the rendering of whole images read."""
    coefficients, x, y, oversampling = spline
    values = np.array([coefficients, coefficients], np.float32)
    points = values[1]
    for along in (points, points.swapaxes(-1, -2)):
        along[..., 1:-1] = (along[..., :-2] + 4 * along[..., 1:-1] + along[..., 2:]) / 6
    *leading, count = values.shape
    columns = -(-count // oversampling)
    packed = np.zeros((*leading, oversampling, columns), np.float32)
    for phase in range(oversampling):
        part = values[..., phase::oversampling]
        packed[..., phase, : part.shape[-1]] = part
    flat = np.pad(packed.ravel(), MARGIN)
    return PackedSpline(flat, x, y, count - 3, leading[-1] - 3, oversampling, columns)
