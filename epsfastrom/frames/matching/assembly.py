"""Gather the detections of linked exposures into one list of stars."""

from collections.abc import Iterator

import numpy as np

from epsfastrom._kernels import pairs_within
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.frames.matching.growth import Seed, Similarity, grow
from epsfastrom.frames.matching.network import Network
from epsfastrom.frames.matching.patterns import Cloud, Points, StarPattern

_TIE_STARS = 300
"""How many of an exposure's brightest detections place it among the known stars: ten
for each term of its map."""


class MatchedStars:
    """Stars with running means of their positions and log fluxes.

    ``star[k]`` numbers the detections of field ``k``, and ``log_scale[k]`` is its flux scale.
    """

    def __init__(self, radius: float) -> None:
        self.radius = radius
        self.points: Points = np.empty(0, dtype=complex)
        self.log_flux: Floats = np.empty(0)
        self.count: Ints = np.empty(0, dtype=int)
        self.star: dict[int, Ints] = {}
        self.log_scale: dict[int, float] = {}

    def add(
        self, k: int, pattern: StarPattern, points: Points, scale: float, log_scale: float
    ) -> None:
        """Identify a field's detections, at ``points`` and with pixels of size ``scale``."""
        log_flux = pattern.log_flux - log_scale
        radius = self.radius * max(scale, 1)
        star = np.full(len(pattern), -1)
        near = np.flatnonzero(_within_box(self.points, points, radius))
        if near.size:
            seen, known = _closest_pairs(points, self.points[near], radius)
            known = near[known]
            star[seen] = known
            self.count[known] += 1
            self.points[known] += (points[seen] - self.points[known]) / self.count[known]
            self.log_flux[known] += (log_flux[seen] - self.log_flux[known]) / self.count[known]

        new = np.flatnonzero(star < 0)
        star[new] = self.points.size + np.arange(new.size)
        self.points = np.append(self.points, points[new])
        self.log_flux = np.append(self.log_flux, log_flux[new])
        self.count = np.append(self.count, np.ones(new.size, dtype=int))
        self.star[k], self.log_scale[k] = star, log_scale


def assemble(patterns: list[StarPattern], network: Network, radius: float) -> MatchedStars:
    """Identify detections within ``radius`` pixels, working outward from the first exposure."""
    first = min(network.members)
    catalog = MatchedStars(radius)
    catalog.add(first, patterns[first], patterns[first].points, 1, 0)
    flipped = {first: False}
    for k, parent, link in _walk(network, first):
        flipped[k] = link.flip ^ flipped[parent]
        seed = Seed(link.source, catalog.star[parent][link.target], flipped[k])
        ratios = patterns[k].log_flux[seed.source] - catalog.log_flux[seed.target]
        log_scale = float(np.median(ratios))
        if parent == first and k not in network.anchors:
            # The usual small dither: its link already covers the whole field.
            warp = network.links[k, first].match.warp
            points, scale = warp(patterns[k].points), abs(warp.similarity.factor)
        else:
            points, scale = _place(catalog, patterns[k], network.hot_pixels(k), seed, log_scale)
        catalog.add(k, patterns[k], points, scale, log_scale)
    catalog.points = patterns[first].unsquare(catalog.points)
    return catalog


def _place(
    catalog: MatchedStars, pattern: StarPattern, hot: Ints, seed: Seed, log_scale: float
) -> tuple[Points, float]:
    """A field's detections in the catalogue's frame, and the size of its pixels there.

    The link covers the overlap with one exposure; regrowing it takes in all the others.
    """
    known = catalog.points
    rough = Similarity.fit(
        pattern.points[seed.source], known[seed.target], seed.flip, pattern.sigma
    )
    scale = abs(rough.factor)
    ours = np.union1d(np.setdiff1d(pattern.brightest(_TIE_STARS), hot), seed.source)
    faintest = np.quantile(pattern.log_flux[ours], 0.05) - log_scale - 0.5
    around = _within_box(known, rough(pattern.points), 0.05 * scale * pattern.radius)
    theirs = np.union1d(np.flatnonzero(around & (catalog.log_flux > faintest)), seed.target)
    local = Seed(
        np.searchsorted(ours, seed.source), np.searchsorted(theirs, seed.target), seed.flip
    )
    sigma = pattern.sigma * max(scale, 1)
    match = grow(
        pattern.points[ours], Cloud(known[theirs]), local, pattern.center, pattern.radius, sigma
    )
    return (rough if match is None else match.warp)(pattern.points), scale


def _closest_pairs(ours: Points, theirs: Points, radius: float) -> Ints:
    """Indices (2, n): each of ours chooses the nearest of theirs, which accepts the nearest."""
    both = np.concatenate([ours, theirs])
    pairs = pairs_within(both.real, both.imag, np.repeat([radius, -1.0], [ours.size, theirs.size]))
    pairs = pairs.compress(pairs[1] >= ours.size, axis=1)
    distance = np.abs(both[pairs[0]] - both[pairs[1]])
    pairs = pairs.take(np.argsort(distance)[: np.count_nonzero(distance < radius)], axis=1)
    for side in (0, 1):
        first, rank = np.full(both.size, distance.size), np.arange(pairs.shape[1])
        np.minimum.at(first, pairs[side], rank)
        pairs = pairs.compress(first[pairs[side]] == rank, axis=1)
    pairs[1] -= ours.size
    return pairs


def _within_box(points: Points, others: Points, margin: float) -> Bools:
    inside = np.ones(points.size, dtype=bool)
    for ours, theirs in ((points.real, others.real), (points.imag, others.imag)):
        inside &= (ours >= theirs.min() - margin) & (ours <= theirs.max() + margin)
    return inside


def _walk(network: Network, first: int) -> Iterator[tuple[int, int, Seed]]:
    """Each exposure after the one that it is linked to, with their common stars."""
    neighbors: dict[int, list[tuple[int, Seed]]] = {k: [] for k in network.members}
    for (source, target), link in network.links.items():
        ours, theirs, warp, _ = link.match
        neighbors[target].append((source, Seed(ours, theirs, warp.similarity.flip)))
        neighbors[source].append((target, Seed(theirs, ours, warp.similarity.flip)))
    queue, seen = [first], {first}
    for parent in queue:
        for k, seed in neighbors[parent]:
            if k not in seen:
                seen.add(k)
                queue.append(k)
                yield k, parent, seed
