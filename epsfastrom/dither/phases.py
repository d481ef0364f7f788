"""How evenly offsets cover pixel phase, a square whose opposite edges are joined."""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats

_NEIGHBORING_PIXELS = np.mgrid[-1:2, -1:2].reshape(2, -1).T


def largest_gap(offsets: Floats) -> float:
    """The greatest distance from any phase to the nearest of the offsets (n, 2), in pixels."""
    # Rounding merges repeats; the second modulo takes 1.0, which it can produce, to 0.
    phases = np.unique(np.round(offsets % 1, 9) % 1, axis=0)
    tiled = (phases + _NEIGHBORING_PIXELS[:, None]).reshape(-1, 2)
    # The farthest phase is equally far from three pointings: a vertex of the Voronoi diagram.
    return float(
        scipy.spatial.KDTree(tiled).query(scipy.spatial.Voronoi(tiled).vertices % 1)[0].max()
    )


def harmonic_coverage(offsets: Floats, harmonic: int) -> Floats:
    """The fraction of a periodic bias's power, in x and y, that is left in a star's residuals.

    The rest goes into the star's mean position, where no comparison of exposures can find it.
    """
    absorbed = np.abs(np.exp(2j * np.pi * harmonic * offsets).mean(axis=0)) ** 2
    return np.maximum(1 - absorbed, 0)


def crowding(separation: Floats, n: int) -> Floats:
    """A periodic, nearly Gaussian penalty on the separation along one axis of two of n pointings.

    The product over both axes, summed over pairs, is least for an even pattern. Unlike the
    largest gap it separates by axis, so whole grids of trials take one matrix product.
    """
    sigma = 0.45 / np.sqrt(n)
    return np.exp((np.cos(2 * np.pi * separation) - 1) / (2 * np.pi * sigma) ** 2)
