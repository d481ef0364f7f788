"""Measuring, during a build, the gain where it is unknown and the ePSF's own error."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.building.field import Field, Setups, State, View
from epsfastrom.measuring.noise import (
    Trial,
    estimate_model_error,
    estimate_poisson,
    exceeds_allowance,
)

_LEAST_ALLOWANCE = 0.01
_MOST_EXPOSURES = 8


class Allowances(NamedTuple):
    """The fractional error to allow the ePSF before a fit counts as poor."""

    common: float
    own: dict[int, float]
    """Of the exposures whose PSF differs. Under the common one they would lose all bright stars."""


def _trial(
    field: Field, view: View, setups: Setups, state: State, stars: Bools, fraction: float
) -> Trial:
    """The brightest ``fraction`` of the stars, up to a few hundred."""
    x, y, flux = state.expected(view)
    rows = np.flatnonzero(stars[view.star] & (flux > 0) & ~view.stamps.saturated)
    rows = rows[np.argsort(-flux[rows], kind="stable")[: max(8, int(fraction * len(rows)))]]
    chosen = np.zeros(len(x), bool)
    chosen[rows[:: len(rows) // 200 + 1]] = True
    setup = setups[view.exposure]
    return setup, field.isolated_stamps(view, setup, state, chosen)[0], x[chosen], y[chosen]


def _few_views(field: Field) -> list[View]:
    return list(field.views[:: len(field.views) // (_MOST_EXPOSURES + 1) + 1])


def with_gain(field: Field, setups: Setups, state: State, stars: Bools) -> Field:
    """The field with any missing gain filled in."""
    lacking = [view.exposure for view in field.views if field.surveys[view.exposure].lacks_gain]
    if not lacking:
        return field
    trials = [_trial(field, view, setups, state, stars, 1.0) for view in _few_views(field)]
    return field.with_poisson(dict.fromkeys(lacking, estimate_poisson(trials)))


def find_allowances(field: Field, setups: Setups, state: State, stars: Bools) -> Allowances:
    """Twice the error of the model that the bright stars show."""
    trials = {v.exposure: _trial(field, v, setups, state, stars, 0.15) for v in field.views}
    error = estimate_model_error([trials[view.exposure] for view in _few_views(field)])
    common = max(2 * error, _LEAST_ALLOWANCE)
    own = {
        k: 2 * estimate_model_error([trial])
        for k, trial in trials.items()
        if exceeds_allowance(trial, 0.75 * common)
    }
    return Allowances(common, own)
