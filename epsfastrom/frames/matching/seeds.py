"""First guesses at which stars are the same: by voting for a shift, or by similar triangles."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.frames.matching.growth import Seed, Similarity
from epsfastrom.frames.matching.patterns import Cloud, Points, to_real

_NEIGHBORS = 7
"""They give a star 21 triangles, of which some survive if half of the stars are missing."""

_SHAPE_TOLERANCE = 0.012
"""In longest sides: the skew of a distorted camera, or a centroid's error in a small triangle."""

_SHAPE_MATCHES = 4
"""How many like triangles are tried; more would only add chance votes."""

_MAP_TOLERANCE = 0.03
"""The relative difference within which two triangles vote for the same map: a few times
the tolerance of a shape."""


def vote_for_shifts(
    source: Points, target: Points, guess: Similarity, cell: float, n_seeds: int = 2
) -> Iterator[Seed]:
    """The pairs behind the commonest offsets from ``guess``, best first."""
    offsets = (target[None, :] - guess(source)[:, None]).ravel()
    keys = _cell_keys(to_real(offsets) / cell)
    cells, counts = _count(keys)
    # A peak may straddle cells, so recount around the fullest ones.
    best = np.argsort(-counts, kind="stable")[:64] if counts.size < 64 else _top(counts, 64)
    around = cells[best, None] + _ADJACENT
    index = np.minimum(np.searchsorted(cells, around), cells.size - 1)
    totals = np.sum(counts[index] * (cells[index] == around), axis=1)
    tried = np.empty(0, dtype=np.int64)
    for peak in np.argsort(-(totals + 2 * counts[best]), kind="stable"):
        if n_seeds == 0 or totals[peak] < 3:
            return
        if cells[best[peak]] in tried:
            continue
        tried = np.append(tried, around[peak])
        voters = np.flatnonzero(np.abs(keys - cells[best[peak]]) <= _ADJACENT.max())
        voters = voters[np.isin(keys[voters], around[peak])]
        n_seeds -= 1
        yield _one_to_one(*np.divmod(voters, target.size), guess.flip)


_ROW = 2**24
_ADJACENT = (np.arange(-1, 2)[:, None] * _ROW + np.arange(-1, 2)).ravel()


def _cell_keys(coordinates: Floats) -> Ints:
    column, row = np.floor(coordinates - coordinates[:, :1]).astype(np.int64)
    return row * _ROW + column


def _count(keys: Ints) -> tuple[Ints, Ints]:
    ordered = np.sort(keys)
    starts = np.flatnonzero(np.diff(ordered, prepend=ordered[0] - 1))
    return ordered[starts], np.diff(starts, append=ordered.size)


def _top(counts: Ints, n: int) -> Ints:
    """The indices of the ``n`` highest counts, most of which are 1."""
    several = np.flatnonzero(counts > 1)
    pool = several if several.size >= n else np.arange(counts.size)
    return pool[np.argsort(-counts[pool], kind="stable")[:n]]


def _one_to_one(source: Ints, target: Ints, flip: bool) -> Seed:
    """Keep each star's most often proposed counterpart."""
    keys, votes = np.unique(source * _ROW + target, return_counts=True)
    pairs = np.array(np.divmod(keys[np.argsort(-votes, kind="stable")], _ROW))
    for side in (0, 1):
        pairs = pairs[:, np.sort(np.unique(pairs[side], return_index=True)[1])]
    return Seed(pairs[0], pairs[1], flip)


class Triangles(NamedTuple):
    """Corners (3, n) with the longest side first, and the third's place if that side is 0 .. 1."""

    corners: Ints
    shape: Points
    shapes: Cloud
    """The shapes with mirror images made alike."""


def make_triangles(points: Points) -> Triangles:
    """Triangles of each star with its nearest brighter neighbours; brightest stars come first.

    Which triangles a star forms then depends neither on the field's size nor on its depth,
    so lists of different scale and exposure time have many in common.
    """
    found = []
    start, stop = 0, min(2 * _NEIGHBORS, points.size)
    while start < points.size:
        stars = np.arange(start, stop)
        near = Cloud(points[:stop]).nearest(points[stars], min(3 * _NEIGHBORS, stop))[1]
        brighter_first = np.argsort(near >= stars[:, None], axis=1, kind="stable")
        near = np.take_along_axis(near, brighter_first[:, :_NEIGHBORS], axis=1)
        one, other = np.triu_indices(near.shape[1], 1)
        trios = np.array(np.broadcast_arrays(stars[:, None], near[:, one], near[:, other]))
        found.append(trios[:, (trios[1] < trios[0]) & (trios[2] < trios[0])])
        start, stop = stop, min(2 * stop, points.size)
    corners = np.hstack(found)
    opposite = np.abs(points[np.roll(corners, 1, axis=0)] - points[np.roll(corners, 2, axis=0)])
    corners = np.take_along_axis(corners, np.argsort(opposite, axis=0)[[1, 0, 2]], axis=0)
    a, b, c = points[corners]
    shape = (c - a) / (b - a)
    return Triangles(corners, shape, Cloud(shape.real + 1j * np.abs(shape.imag)))


def match_triangles(
    source: Points, ours: Triangles, target: Points, theirs: Triangles, n_seeds: int = 4
) -> Iterator[Seed]:
    """The corners of similar triangles that agree on one map, best first."""
    distance, index = theirs.shapes.nearest(ours.shapes.points, _SHAPE_MATCHES, _SHAPE_TOLERANCE)
    one, rank = np.nonzero(np.isfinite(distance))
    if one.size == 0:
        return
    other = index[one, rank]
    flip = ours.shape.imag[one] * theirs.shape.imag[other] < 0
    corners, images = ours.corners[:, one], theirs.corners[:, other]
    arms = source[corners[:2]] - source.mean()
    arms = np.where(flip, np.conj(arms), arms)
    factor = (target[images[1]] - target[images[0]]) / (arms[1] - arms[0])
    middle = (target[images[0]] - target.mean()) / np.abs(factor) - arms[0] * factor / np.abs(
        factor
    )

    # A map is a point in a space where a relative error moves it equally along every axis.
    turn, place = factor / np.abs(factor), middle / (1.5 * np.std(source))
    maps = np.array([*to_real(turn), np.log(np.abs(factor)) + 100 * flip, *to_real(place)]).T
    likely = _in_crowded_cells(maps / (2 * _MAP_TOLERANCE))
    tree = scipy.spatial.KDTree(maps, balanced_tree=False, compact_nodes=False)
    clusters = [np.array(c) for c in tree.query_ball_point(maps[likely], _MAP_TOLERANCE)]
    # Triangles that share their stars are no independent votes, so count the stars.
    support = np.array([np.unique(corners[:, c]).size for c in clusters])
    tried = np.zeros(one.size, dtype=bool)
    for best in np.argsort(-support, kind="stable"):
        if n_seeds == 0:
            return
        if not tried[likely[best]]:
            members = clusters[best]
            tried[members] = True
            n_seeds -= 1
            mirrored = bool(flip[likely[best]])
            yield _one_to_one(corners[:, members].ravel(), images[:, members].ravel(), mirrored)


def _in_crowded_cells(coordinates: Floats, n_cells: int = 60) -> Ints:
    """A row from each of the fullest unit cells, on two staggered grids."""
    chosen = []
    mixing = np.array([1, 101, 10_007, 1_000_000_007, 10_000_000_000_037])
    for stagger in (0.25, 0.75):
        keys = np.floor(coordinates + stagger).astype(np.int64) @ mixing
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        chosen.append(first[_top(counts, n_cells)])
    return np.unique(np.concatenate(chosen))
