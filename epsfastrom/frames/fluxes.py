"""Refit each exposure's flux scale against the stars' mean fluxes."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.frames.adjustment import Adjustment
from epsfastrom.frames.groups import Groups
from epsfastrom.frames.noise import Noise, fit_noise
from epsfastrom.frames.rejection import judge

_MAX_PASSES = 12
_SAMPLE = 200
_SETTLED = 0.03
"""The change of a scale, in typical errors, up to which the weights remain good."""


class FluxFit(NamedTuple):
    """New scales, and the variance (1, rows) and weight of each row on the catalogue's scale."""

    scales: Floats
    noise: Noise
    variance: Floats
    keep: Floats
    excess: Floats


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
    scales = scales * _gross_errors(groups, flux / scales[groups.exposure], flux > 5 * errors)
    scales /= scales[anchors][band]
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
    variance *= verdict.excess * (scale / scales[groups.exposure]) ** 2
    return FluxFit(scales, noise, variance, verdict.keep, verdict.excess)


def _gross_errors(groups: Groups, values: Floats, bright: Bools) -> Floats:
    """The factor by which each scale is off, where that is too much for least squares."""
    factors = np.ones(len(groups.slices))
    medians = groups.median(values)
    telling = bright & groups.spread((groups.count > 1) & (medians > 0))
    for k, rows in enumerate(groups.slices):
        sample = rows.start + np.flatnonzero(telling[rows])[:_SAMPLE]
        if sample.size >= 5:
            factors[k] = np.median(values[sample] / medians[groups.star[sample]])
    return np.where(np.abs(np.log(factors)) > 0.4, factors, 1)
