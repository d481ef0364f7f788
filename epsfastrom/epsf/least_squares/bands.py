"""The normal matrix of the spline coefficients, which is banded, and its form in a basis."""

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.threads import chunks


def _weight_pairs(fraction: Floats) -> Floats:
    """Return the ten distinct products of the four B-spline weights: shape (n, 10)."""
    t, s = fraction, 1 - fraction
    weights = np.stack([s**3, 4 - 3 * t * t * (2 - t), 4 - 3 * s * s * (2 - s), t**3], -1) / 6
    first, second = np.triu_indices(4)
    return weights[:, first] * weights[:, second]


def gather_bands(
    weight: Floats, dx: Floats, dy: Floats, layers: Floats, width: int, oversampling: int
) -> Floats:
    """Sum weight * layer * b * b' over all pixels, for each pair of B-splines b, b' that overlap.

    Stars whose first pixel lies between the same table points touch the same coefficients, so
    their sum is one matrix product. The result has shape (layers, width + 3, width + 3, 7, 7).
    """
    position = np.stack([dx, dy]) * oversampling + (width - 1) / 2
    node = np.floor(position).astype(int)
    key = (node[0] - node[0].min(initial=0)) * (np.ptp(np.append(node[1], 0)) + 1) + node[1]
    order = np.argsort(key, kind="stable")
    size = weight.shape[1]
    n_layers = layers.shape[1]
    bands = np.zeros((n_layers, width + 3, width + 3, 7, 7))
    x, y = (_weight_pairs(fraction) for fraction in position - node)
    for group in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        for part in chunks(len(group), 2**20 // (n_layers * size * size) + 1):
            rows = group[part]
            pairs = (y[rows, :, None] * x[rows, None, :]).reshape(len(rows), -1)
            pixels = (layers[rows, :, None, None] * weight[rows, None]).reshape(len(rows), -1)
            products = (pixels.T @ pairs).reshape(n_layers, size, size, 10, 10)
            _kernels.add_products(products, node[0, rows[0]], node[1, rows[0]], oversampling, bands)
    return bands


def in_basis(bands: Floats, left: Floats, right: Floats) -> Floats:
    """Return ``left.T @ matrix @ right`` for the matrix that has these bands."""
    return left.T @ _kernels.apply_bands(bands, right)
