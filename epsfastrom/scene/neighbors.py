"""Pairs of nearby stars, and sums over a star's neighbours."""

from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.scene.psf import PROFILE_STEP


def close_pairs(x: Floats, y: Floats, reach: Any) -> tuple[Ints, Ints]:
    """Find the pairs (source, target) within the source's ``reach`` along both axes.

    With one reach for all, each pair comes in both orders. A negative reach has no targets.
    """
    source, target = _kernels.pairs_within(x, y, np.full(len(x), reach, float))
    return source, target


def separations(x: Floats, y: Floats, first: Ints, second: Ints) -> Floats:
    """Return the distance within each pair."""
    dx, dy = x[first] - x[second], y[first] - y[second]
    return np.sqrt(dx * dx + dy * dy)


def sum_neighbors(
    x: Floats, y: Floats, reach: Any, *terms: tuple[Floats, Floats], wanted: Bools | None = None
) -> list[Floats]:
    """Sum each term (heights, radial profile) at each star that is wanted, over all the others."""
    heights, profiles = (np.array(part, float) for part in zip(*terms, strict=True))
    reach = np.full(len(x), reach, float)
    return list(_kernels.sum_profiles(x, y, reach, heights, profiles, PROFILE_STEP, wanted))


def nearest_neighbor(x: Floats, y: Floats, reach: float) -> tuple[Ints, Floats]:
    """Return each star's nearest neighbour and its distance; -1 and inf if none is in reach."""
    other, this = close_pairs(x, y, reach)
    distance = separations(x, y, this, other)
    order = np.argsort(-distance, kind="stable")
    order = order[distance[order] <= reach]
    nearest = np.full(len(x), -1)
    least = np.full(len(x), np.inf)
    nearest[this[order]] = other[order]
    least[this[order]] = distance[order]
    return nearest, least
