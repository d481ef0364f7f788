"""Refit each exposure's flux scale against the stars' mean fluxes."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.frames.adjustment import Adjustment
from epsfastrom.frames.groups import Groups
from epsfastrom.frames.noise import Noise, fit_noise
from epsfastrom.frames.rejection import judge

_MAX_PASSES = 12
_SETTLED = 0.3
"""The change of a scale, in typical errors, up to which the weights remain good."""


class FluxFit(NamedTuple):
    """New scales, and the variance (1, rows) and weight of each row on the catalogue's scale."""

    scales: Floats
    noise: Noise
    variance: Floats
    keep: Floats


def fit_fluxes(
    groups: Groups,
    scales: Floats,
    bands: Ints,
    flux: Floats,
    errors: Floats,
    pairs: tuple[Ints, Ints],
) -> FluxFit:
    """Adjust the scales, with that of each band's first exposure held at 1.

    ``groups`` has a separate star for each band.
    """
    _, anchors, band = np.unique(bands, return_index=True, return_inverse=True)
    scales = scales / scales[anchors][band]
    free = np.ones((len(scales), 1))
    free[anchors] = 0
    first, second = pairs

    for _ in range(_MAX_PASSES):
        scale = scales[groups.exposure]
        values, formal = (flux / scale)[None], ((errors / scale) ** 2)[None]
        lever = groups.spread(groups.median(values)) ** 2 + formal
        squares = (values[0, first] - values[0, second]) ** 2
        noise = fit_noise(squares, formal[0, first] + formal[0, second], 2 * lever[0, first], 1)
        variance = noise.variance(formal, lever)
        verdict = judge(groups, values, variance)

        weight = verdict.steady / variance[0]
        mean = groups.spread(groups.mean(values, weight))
        adjustment = Adjustment(groups, mean, weight)
        change = adjustment.solve(values - mean, free, np.ones_like(free), np.zeros(1))
        scales = scales * np.clip(1 - change[:, 0, 0], 0.2, 5)
        counts = np.bincount(groups.exposure, minlength=len(scales))
        if np.all((change**2 * adjustment.blocks)[:, 0, 0] <= _SETTLED**2 * counts):
            break
    variance *= (scale / scales[groups.exposure]) ** 2
    return FluxFit(scales, noise, variance, verdict.keep)
