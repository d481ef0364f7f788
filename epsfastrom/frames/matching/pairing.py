"""Match two patterns, by ever more laborious means."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom.frames.matching.growth import Match, Seed, Similarity, grow, log_chance
from epsfastrom.frames.matching.lattice import resolve_lattice
from epsfastrom.frames.matching.patterns import Cloud, Points, StarPattern, to_complex, to_real
from epsfastrom.frames.matching.seeds import (
    Triangles,
    make_triangles,
    match_triangles,
    vote_for_shifts,
)

MIN_STARS = 3
"""Two fix a shift, turn and scale, and the third checks them."""

_FALSE_MATCH = np.log(1e-5)
"""A build may try a thousand seeds, and should almost never accept a false one."""

_SAME_PIXEL = 0.35
"""Pixels within which a detection has not moved on the detector: the scatter of a hot pixel's
centroid, and less than the smallest useful dither of half a pixel."""


class Effort(NamedTuple):
    """How many of the brightest detections vote, form triangles and test a seed."""

    votes: int
    triangles: int
    test: int


EFFORTS = (Effort(120, 40, 300), Effort(500, 250, 800), Effort(1200, 1200, 2400))
"""The first suits like exposures; the last finds a few stars among many cosmic rays."""


class Link(NamedTuple):
    """A match, with indices into two patterns."""

    match: Match
    ambiguous: bool
    """Whether a repeating pattern left it in doubt."""

    hot_pixels: Ints
    """The detections (2, n) that stayed put on the detector while the stars moved."""


def expected_map(source: StarPattern, target: StarPattern) -> Similarity:
    """The map that the two WCS predict, or else the identity."""
    ours, theirs = source.geometry.sky, target.geometry.sky
    if ours is None or theirs is None:
        return Similarity()
    points = source.center + source.radius * np.array([0, 1, 1j, -1, -1j]) / 2
    sky = ours.to_sky(to_real(source.unsquare(points)))
    images = to_complex(target.squaring @ theirs.from_sky(sky))
    if not np.isfinite(images).all():
        return Similarity()
    flip = ((images[2] - images[0]) / (images[1] - images[0])).imag < 0
    return Similarity.fit(points, images, bool(flip), target.sigma)


def link_patterns(
    source: StarPattern, target: StarPattern, level: int, *, hot_pixels: bool = True
) -> Link | None:
    """Match two patterns with the effort ``EFFORTS[level]``, or return None.

    Hot pixels match perfectly at zero shift. So whatever stays put on the detector is set
    aside, and is believed only if it looks stellar and nothing else matches. Catalogues need
    no such care, and pass ``hot_pixels=False``.
    """
    effort = EFFORTS[level]
    if min(len(source), len(target)) < MIN_STARS:
        return None
    guess = expected_map(source, target)
    ours, theirs = source.brightest(effort.test), target.brightest(effort.test)
    distance, nearest = Cloud(target.raw[theirs]).nearest(source.raw[ours], within=_SAME_PIXEL)
    fixed = np.isfinite(distance)
    if not hot_pixels or np.count_nonzero(fixed) < MIN_STARS:
        fixed[:] = False

    moved = _Search(source, ours[~fixed], target, np.delete(theirs, nearest[fixed]), guess)
    match = moved.first_match(moved.shifts(effort.votes))
    stellar = fixed & _stellar(source)[ours] & _stellar(target)[theirs[nearest]]
    n_stellar = min(_stellar(source)[ours].sum(), _stellar(target)[theirs].sum())
    undithered = stellar.sum() > 0.8 * n_stellar and level > 0
    if match is None:
        match = moved.first_match(moved.triangles(effort.triangles))
    last_resort = undithered or level == len(EFFORTS) - 1
    if match is None and last_resort and stellar.sum() >= max(MIN_STARS, 0.15 * n_stellar):
        everything = _Search(source, ours, target, theirs, guess)
        seed = Seed(np.flatnonzero(stellar), nearest[stellar], flip=False)
        match = everything.first_match(iter([seed]))
    if match is None:
        return None
    match, ambiguous = resolve_lattice(source, target, match, guess)
    stuck = np.array([ours[fixed], theirs[nearest[fixed]]])
    lag = np.abs(match.warp(source.points[stuck[0]]) - target.points[stuck[1]])
    return Link(match, ambiguous, stuck[:, lag > 2 * _SAME_PIXEL])


def _stellar(pattern: StarPattern) -> Bools:
    return pattern.reliable if pattern.reliable.any() else ~pattern.reliable


class _Search:
    """The search for a match among some detections of two patterns."""

    def __init__(
        self, source: StarPattern, ours: Ints, target: StarPattern, theirs: Ints, guess: Similarity
    ) -> None:
        self.source, self.ours, self.target, self.theirs = source, ours, target, theirs
        self.guess = guess
        self.points, self.cloud = source.points[ours], Cloud(target.points[theirs])

    def shifts(self, depth: int) -> Iterator[Seed]:
        # Cells hold the smear of a slight rotation, or of distortion between dithers.
        cell = max(8 * self.target.sigma, 0.004 * self.target.radius)
        yield from vote_for_shifts(self.points[:depth], self.cloud.points[:depth], self.guess, cell)

    def triangles(self, depth: int) -> Iterator[Seed]:
        ours = _triangles(self.source, self.ours[:depth])
        theirs = _triangles(self.target, self.theirs[:depth])
        yield from match_triangles(self.points[:depth], ours, self.cloud.points[:depth], theirs)

    def first_match(self, seeds: Iterator[Seed]) -> Match | None:
        """Grow each seed until one gives a match that chance cannot explain."""
        if min(self.ours.size, self.theirs.size) < MIN_STARS:
            return None
        for seed in seeds:
            if seed.source.size < MIN_STARS:
                continue
            sigma = self._sigma(self.points[seed.source], self.cloud.points[seed.target])
            match = grow(
                self.points, self.cloud, seed, self.source.center, self.source.radius, sigma
            )
            if (
                match
                and log_chance(self.points, self.cloud, match, self.guess, sigma) < _FALSE_MATCH
            ):
                return match._replace(
                    source=self.ours[match.source], target=self.theirs[match.target]
                )
        return None

    def _sigma(self, ours: Points, theirs: Points) -> float:
        """The position error in target pixels, which the coarser field decides."""
        return max(self.target.sigma, self.source.sigma * float(np.std(theirs) / np.std(ours)))


def _triangles(pattern: StarPattern, stars: Ints) -> Triangles:
    """The triangles of some stars, remembering the last, since one field meets many."""
    known, triangles = pattern.cache.get(("triangles", stars.size), (None, None))
    if known is None or not np.array_equal(known, stars):
        triangles = make_triangles(pattern.points[stars])
        pattern.cache["triangles", stars.size] = stars, triangles
    return triangles
