"""The offsets that a set of exposures really has."""

import warnings
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import EPSFWarning

_PLACES_PER_AXIS = 5


def observed_offsets(exposures: Any, chip: int | None) -> Floats:
    """Offsets [place, exposure, axis] from the first exposure, at a grid of places in it."""
    result = exposures if hasattr(exposures, "transforms") else _register(exposures, chip)
    transforms = list(result._images_of(chip).values())
    steps = (np.arange(_PLACES_PER_AXIS) + 0.5) / _PLACES_PER_AXIS
    ny, nx = transforms[0].geometry.shape
    x, y = (grid.ravel() for grid in np.meshgrid(steps * nx - 0.5, steps * ny - 0.5))
    reference = transforms[0](x, y)
    positions = np.array([t.inverse(*reference) for t in transforms])
    return (positions - positions[0]).transpose(2, 0, 1)


def _register(images: Any, chip: int | None) -> Any:
    """Measure the offsets from the stars, since a header's WCS seldom has the phase right.

    A rough ePSF will do: its bias averages out over stars at all phases.
    """
    from epsfastrom.building import IterativeEPSFBuilder

    builder = IterativeEPSFBuilder(grid_shape=(1, 1), maxiters=1, per_exposure=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EPSFWarning)  # They concern the ePSF, which is discarded.
        result = builder(list(images), chip=chip)
    if left_out := [row["name"] for row in result.exposures if not row["used"]]:
        message = f"not scored, for lack of stars in common with the rest: {', '.join(left_out)}"
        warnings.warn(message, EPSFWarning, stacklevel=4)
    return result
