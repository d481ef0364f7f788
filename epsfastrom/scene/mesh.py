"""Smooth maps, given by their values on a coarse mesh."""

import numpy as np
import scipy

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints


def mesh_nodes(length: int, spacing: float) -> Ints:
    """Choose pixels about ``spacing`` apart, from the first to the last."""
    return np.unique(np.linspace(0, length - 1, int(length / spacing) + 2).round().astype(np.intp))


def expand(
    values: Floats, rows: Floats | Ints, columns: Floats | Ints, shape: tuple[int, ...]
) -> Floats:
    """Interpolate a mesh (rows, columns) bilinearly onto an image. It is constant beyond them."""
    for nodes, length in ((columns, shape[1]), (rows, shape[0])):
        place = np.interp(np.arange(length), nodes, np.arange(len(nodes)))
        values = _kernels.between_rows(np.ascontiguousarray(values.T, np.float32), place)
    return values


def sample(
    values: Floats, rows: Floats | Ints, columns: Floats | Ints, y: Floats | Ints, x: Floats | Ints
) -> Floats:
    """Interpolate the same mesh at some points only."""
    down = np.interp(y, rows, np.arange(len(rows)))
    across = np.interp(x, columns, np.arange(len(columns)))
    return scipy.ndimage.map_coordinates(values, [down, across], order=1, mode="nearest")


def filled(values: Floats) -> Floats:
    """Replace each NaN of a mesh by the nearest number, or by 0 if there is none."""
    missing = np.isnan(values)
    if missing.all() or not missing.any():
        return np.nan_to_num(values)
    nearest = scipy.ndimage.distance_transform_edt(
        missing, return_distances=False, return_indices=True
    )
    return values[tuple(nearest)]


def smooth(image: Floats | Bools, sigma: float) -> Floats:
    """Convolve with a Gaussian in single precision, with zeros beyond the edges."""
    return _kernels.correlate(np.ascontiguousarray(image, np.float32), gaussian_weights(sigma))


def gaussian_weights(sigma: float) -> Floats:
    """Tabulate a Gaussian of unit sum out to 3 sigma."""
    half = int(3 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return (weights / weights.sum()).astype(np.float32)


def binned(image: Floats, side: int, weight: Floats | None = None) -> Floats:
    """Sum an image, times any weight, in square cells. The last ones may be incomplete."""
    weight = None if weight is None else np.ascontiguousarray(weight, np.float32)
    return _kernels.sum_cells(np.ascontiguousarray(image, np.float32), side, weight)
