"""Measuring, during a build, the gain where it is unknown and the ePSF's own error."""

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.building.field import Field, Setups, State
from epsfastrom.measuring.noise import Trial, estimate_model_error, estimate_poisson

# The flag for a poor fit allows for twice the typical error of the model, and at least this.
_LEAST_ALLOWANCE = 0.01
_MOST_EXPOSURES = 8


def _trials(
    field: Field, setups: Setups, state: State, stars: Bools, fraction: float
) -> list[Trial]:
    """The brightest ``fraction`` of the stars, up to a few hundred, in a few exposures."""
    trials = []
    for view in field.views[:: len(field.views) // (_MOST_EXPOSURES + 1) + 1]:
        x, y, flux = state.expected(view)
        rows = np.flatnonzero(stars[view.star] & state.means.used[view.rows])
        rows = rows[np.argsort(-flux[rows], kind="stable")[: max(8, int(fraction * len(rows)))]]
        chosen = np.zeros(len(x), bool)
        chosen[rows[:: len(rows) // 200 + 1]] = True
        setup = setups[view.exposure]
        trials.append(
            (setup, field.isolated_stamps(view, setup, state, chosen)[0], x[chosen], y[chosen])
        )
    return trials


def calibrate(field: Field, setups: Setups, state: State, stars: Bools) -> tuple[Field, float]:
    """The field with any missing gain filled in, and the error to allow the ePSF in a fit."""
    lacking = [view.exposure for view in field.views if field.surveys[view.exposure].lacks_gain]
    if lacking:
        poisson = estimate_poisson(_trials(field, setups, state, stars, 1.0))
        field = field.with_poisson(dict.fromkeys(lacking, poisson))
    error = estimate_model_error(_trials(field, setups, state, stars, 0.15))
    return field, max(2 * error, _LEAST_ALLOWANCE)
