"""Removing the light of neighbouring stars from stamps."""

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
) -> Floats:
    """Take source k out of stamp ``target[k]``, in place; give the light each aperture lost."""
    return _kernels.remove_stars(
        setup.epsf._spline,
        x + stamps.offset[0],
        y + stamps.offset[1],
        flux,
        target,
        *stamps.chip_corner(),
        stamps.data,
        stamps.base_variance,
        poisson=stamps.poisson,
        model_error=_MODEL_ERROR,
        aperture=setup.aperture,
    )
