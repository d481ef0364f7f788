"""Removing the light of neighbouring stars from stamps."""

from dataclasses import replace

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.measuring.apertures import FitSetup
from epsfastrom.measuring.stamps import Stamps

# A neighbour's model is trusted to this fraction: its wings and its own fit are uncertain.
_MODEL_ERROR = 0.1


def close_pairs(x: Floats, y: Floats, reach: float) -> tuple[Ints, Ints]:
    """The indices of all pairs within ``reach`` along both axes, in both orders."""
    order = np.argsort(y, kind="stable")[: np.count_nonzero(np.isfinite(y))]
    first, second = order[_kernels.sweep_pairs(x[order], y[order], reach)]
    return np.concatenate([first, second]), np.concatenate([second, first])


def subtract_neighbors(
    setup: FitSetup, stamps: Stamps, target: Ints, x: Floats, y: Floats, flux: Floats
) -> tuple[Stamps, Floats]:
    """Take source k out of stamp ``target[k]``; also give the light taken from each aperture."""
    light = np.zeros(stamps.data.shape)
    x_chip, y_chip = x + stamps.offset[0], y + stamps.offset[1]
    _kernels.add_stars(
        setup.epsf._spline, x_chip, y_chip, flux, target, *stamps.chip_corner(), light
    )
    dy, dx = np.indices(light.shape[1:]) - stamps.size // 2
    removed = np.einsum("nji,ji->n", light, np.hypot(dx, dy) <= setup.aperture)
    data = stamps.data - light
    np.abs(light, out=light)
    noise = light * _MODEL_ERROR**2
    noise += stamps.poisson
    noise *= light
    noise += stamps.base_variance
    return replace(stamps, data=data, base_variance=noise), removed
