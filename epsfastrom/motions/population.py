"""Find the stars that share one motion, such as a cluster's members among field stars."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.frames.matching.patterns import Cloud, to_complex

_FIELD_WIDTH = 3.0
"""The least width of the field over that of the clump, so that it cannot take over its half."""

_REACH = 4.0**2
_GIVEN_REACH = 5.0**2
_ROUNDS = 40


class Population(NamedTuple):
    """Which stars belong, and their intrinsic dispersion per axis with its error."""

    members: Bools
    dispersion: float
    dispersion_err: float


def find_population(motion: Floats, variance: Floats) -> Population:
    """The densest clump of ``motion`` (2, n), whose errors have ``variance`` per axis.

    The model is a round Gaussian, widened by each star's error, on a broad Gaussian field.
    Expectation-maximisation starts from the mode, so the clump need not be the majority.
    """
    z = to_complex(motion)
    sample = z[:: z.size // 2000 + 1]
    radii, near = Cloud(sample).nearest(sample, min(max(sample.size // 5, 5), sample.size))
    core = sample[near[np.argmin(radii[:, -1])]]
    center, spread = core.mean(), 2 * np.mean(np.abs(core - core.mean()) ** 2)
    typical = np.median(variance)
    if z.size < 30:  # Too few for the width of a fifth of them to mean much.
        spread = np.median(np.abs(z - center) ** 2) / 1.386
    field_center, field_spread, fraction = z.mean(), np.var(z) / 2, 0.7
    for _ in range(_ROUNDS):
        field_spread = max(field_spread, _FIELD_WIDTH**2 * (spread + typical))
        odds = np.log(fraction / (1 - fraction)) + _log_gaussian(z - center, variance + spread)
        odds -= _log_gaussian(z - field_center, variance + field_spread)
        belongs = 1 / (1 + np.exp(np.clip(-odds, -30, 30)))
        center = np.average(z, weights=belongs / (variance + spread))
        spread, information = _update_spread(z - center, variance, spread, belongs)
        fraction = (belongs.sum() + 1) / (z.size + 2)
        field_center = np.average(z, weights=1 - belongs)
        field_spread = np.average(np.abs(z - field_center) ** 2 / 2, weights=1 - belongs)
    members = (belongs > 0.5) & (np.abs(z - center) ** 2 < _REACH * (variance + spread))
    return Population(members, *_with_error(spread, information))


def describe_population(motion: Floats, variance: Floats) -> Population:
    """A population that the user chose, less its gross outliers."""
    z = to_complex(motion - np.median(motion, axis=1, keepdims=True))
    spread = np.median(np.abs(z) ** 2) / 1.386
    for _ in range(10):
        members = np.abs(z) ** 2 < _GIVEN_REACH * (variance + spread)
        spread, information = _update_spread(z, variance, spread, members.astype(float))
    return Population(members, *_with_error(spread, information))


def _log_gaussian(offsets: np.ndarray, variance: Floats) -> Floats:
    return -(np.abs(offsets) ** 2) / (2 * variance) - np.log(variance)


def _update_spread(
    offsets: np.ndarray, variance: Floats, spread: float, belongs: Floats
) -> tuple[float, float]:
    """A Fisher-scoring step for the intrinsic variance, and the information about it."""
    weight = belongs / (variance + spread) ** 2
    excess = np.abs(offsets) ** 2 / 2 - variance
    return max(float(weight @ excess / weight.sum()), 0.0), float(weight.sum())


def _with_error(spread: float, information: float) -> tuple[float, float]:
    return float(np.sqrt(spread)), float(np.sqrt(spread + information**-0.5) - np.sqrt(spread))
