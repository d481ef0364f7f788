"""Which stars lie near each other, and what they add up to."""

from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.scene.psf import PROFILE_STEP


def close_pairs(x: Floats, y: Floats, reach: Any) -> tuple[Ints, Ints]:
    """The pairs (source, target) within the source's ``reach`` along both axes.

    With one reach for all, each pair comes in both orders. A negative reach has no targets.
    """
    source, target = _kernels.pairs_within(x, y, np.full(len(x), reach, float))
    return source, target


def separations(x: Floats, y: Floats, first: Ints, second: Ints) -> Floats:
    """The distance within each pair."""
    dx, dy = x[first] - x[second], y[first] - y[second]
    return np.sqrt(dx * dx + dy * dy)


def sum_neighbors(x: Floats, y: Floats, reach: Any, *terms: tuple[Floats, Floats]) -> list[Floats]:
    """For each term (heights, radial profile): the sum at each star over all the others."""
    heights, profiles = (np.array(part, float) for part in zip(*terms, strict=True))
    return list(
        _kernels.sum_profiles(x, y, np.full(len(x), reach, float), heights, profiles, PROFILE_STEP)
    )


def nearest_neighbor(x: Floats, y: Floats, reach: float) -> tuple[Ints, Floats]:
    """Each star's nearest other star and its distance; -1 and infinity if none is within reach."""
    other, this = close_pairs(x, y, reach)
    distance = separations(x, y, this, other)
    order = np.argsort(-distance, kind="stable")
    order = order[distance[order] <= reach]
    nearest, least = np.full(len(x), -1), np.full(len(x), np.inf)
    nearest[this[order]], least[this[order]] = other[order], distance[order]
    return nearest, least
