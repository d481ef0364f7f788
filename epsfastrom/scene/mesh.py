"""Smooth maps, given by their values on a coarse mesh."""

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints


def mesh_nodes(length: int, spacing: float) -> Ints:
    """Pixels about ``spacing`` apart, from the first to the last."""
    return np.unique(np.linspace(0, length - 1, int(length / spacing) + 2).round().astype(np.intp))


def expand(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, ...]) -> Floats:
    """The bilinear map through values at these rows and columns, constant beyond them."""
    for nodes, length in ((columns, shape[1]), (rows, shape[0])):
        place = np.interp(np.arange(length), nodes, np.arange(len(nodes)))
        values = _kernels.between_rows(np.ascontiguousarray(values.T, np.float32), place)
    return values


def sample(values: Floats, rows: Ints, columns: Ints, points: tuple[Ints, Ints]) -> Floats:
    """The same map at some (row, column) only."""
    (j, up), (i, right) = (
        np.divmod(np.interp(point, nodes, np.arange(len(nodes))), 1)
        for point, nodes in zip(points, (rows, columns), strict=True)
    )
    j, i, mesh = j.astype(np.intp), i.astype(np.intp), np.pad(values.astype(np.float32), (0, 1))
    low, high = (
        mesh[row, i] + right.astype(np.float32) * (mesh[row, i + 1] - mesh[row, i])
        for row in (j, j + 1)
    )
    return low + up.astype(np.float32) * (high - low)


def filled(values: Floats) -> Floats:
    """A mesh with each NaN replaced by the nearest number, or by 0 if there is none."""
    from scipy import ndimage

    missing = np.isnan(values)
    if missing.all() or not missing.any():
        return np.nan_to_num(values)
    return values[
        tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))
    ]
