"""Choose among the many matches of stars that lie on a regular lattice, as test images do."""

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.frames.matching.growth import Match, Seed, Similarity, grow
from epsfastrom.frames.matching.patterns import Cloud, Points, StarPattern

_DEPTH = 20_000
"""The most stars that are compared, which bounds the time."""

_PROBES = 48
"""How many stars test a trial: they measure its scatter to 10 %."""

_ANCHORS = 150
"""How many places are tried for the first probe: six steps of the lattice each way."""

_SLACK = 0.18
"""How far a star may lie from its lattice point, as a fraction of the spacing. A random
field has a tenth of its neighbours that near to any step, and a lattice nearly all."""


def resolve_lattice(
    source: StarPattern, target: StarPattern, match: Match, guess: Similarity
) -> tuple[Match, bool]:
    """The best of the matches that the target's symmetries allow, and whether others tie.

    Fluxes and small departures from the lattice decide. Among equals the one nearest to
    ``guess`` wins. A field that does not repeat keeps its match.
    """
    if "lattice" not in target.cache:
        target.cache["lattice"] = _find_lattice(target)
    if target.cache["lattice"] is None:
        return match, False
    cloud, step, symmetries = target.cache["lattice"]

    ours = source.points[: _n_stellar(source)]
    matched = source.points[match.source]
    anchor = match.source[np.argmin(np.abs(matched - matched.mean()))]
    probes = np.argsort(np.abs(ours - source.points[anchor]))[:_PROBES]
    arms = match.warp(ours[probes]) - match.warp(ours[probes[:1]])
    expected = guess(ours[probes])

    # The first probe may be any star near its expected place, or any of a like flux.
    n = cloud.points.size
    level = np.median(target.log_flux[:n]) - np.median(source.log_flux[: ours.size])
    by_flux = np.argsort(np.abs(target.log_flux[:n] - source.log_flux[probes[0]] - level))
    by_place = np.argsort(np.abs(cloud.points - expected[0]))
    found = cloud.nearest(match.warp(ours[probes[:1]]))[1]
    starts = cloud.points[np.unique(np.r_[by_flux[:_ANCHORS], by_place[:_ANCHORS], found])]
    trials = np.vstack([starts[:, None] + symmetry(arms) for symmetry in symmetries])
    distance, nearest = cloud.nearest(trials, within=2 * _SLACK * abs(step))
    hit = np.isfinite(distance)
    enough = np.flatnonzero(hit.sum(axis=1) >= max(0.7 * hit.sum(axis=1).max(), 3))
    if enough.size == 0:
        return match, False
    trials, nearest, hit = trials[enough], nearest[enough], hit[enough]

    offsets = cloud.points[nearest] - trials
    ratios = target.log_flux[nearest] - source.log_flux[probes]
    misfit = np.log(_scatter(ratios, hit) + 0.01)
    for offset in (offsets.real, offsets.imag):
        misfit += np.log(_scatter(offset, hit) + 0.2 * target.sigma)
    tied = np.flatnonzero(misfit < misfit.min() + 9 / np.sqrt(probes.size))
    best = tied[np.argmin(np.mean(np.abs(trials[tied] - expected), axis=1))]

    flip = match.warp.similarity.flip ^ symmetries[enough[best] // starts.size].flip
    seed = Seed(probes[hit[best]], nearest[best, hit[best]], flip)
    sigma = max(target.sigma, source.sigma * abs(match.warp.similarity.factor))
    regrown = grow(ours, cloud, seed, source.center, source.radius, sigma)
    return (match, True) if regrown is None else (regrown, tied.size > 1)


def _n_stellar(pattern: StarPattern) -> int:
    return min(int(pattern.reliable.sum()) or len(pattern), _DEPTH)


def _scatter(values: Floats, valid: np.ndarray) -> Floats:
    """The mean absolute deviation of each row's valid values, with outliers capped."""
    masked = np.where(valid, values, np.nan)
    deviation = np.abs(masked - np.nanmedian(masked, axis=1, keepdims=True))
    return np.nanmean(np.minimum(deviation, 3 * np.nanmedian(deviation, axis=1)[:, None]), axis=1)


def _find_lattice(pattern: StarPattern) -> tuple[Cloud, complex, list[Similarity]] | None:
    """The stars, a shortest lattice vector and the turns and mirrors that keep the lattice."""
    cloud = Cloud(pattern.points[: _n_stellar(pattern)])
    if cloud.points.size < 6:
        return None
    sample: Points = cloud.points[:: max(cloud.points.size // 100, 1)]
    vectors = cloud.points[cloud.nearest(sample, [2, 3, 4, 5])[1]] - sample[:, None]
    steps = vectors[:: max(sample.size // 12, 1)].ravel()
    apart = np.abs(vectors - steps[:, None, None]) < _SLACK * np.abs(steps)[:, None, None]
    repeats = apart.any(axis=2).mean(axis=1)
    if repeats.max() < 0.4 or repeats.max() * sample.size < 4:
        return None
    common = np.flatnonzero(repeats >= 0.8 * repeats.max())
    step = complex(vectors[apart[common[np.argmin(np.abs(steps[common]))]]].mean())

    middle = cloud.points[np.argmin(np.abs(cloud.points - cloud.points.mean()))]
    ring = cloud.points[cloud.nearest(np.array([middle]), min(9, cloud.points.size))[1][0]] - middle
    symmetries = [Similarity()]
    for flip in (False, True):
        for turn in np.exp(1j * np.radians(np.arange(0 if flip else 30, 360, 30))):
            symmetry = Similarity(turn * (step / np.conj(step) if flip else 1), 0, flip)
            if np.mean(cloud.nearest(middle + symmetry(ring))[0] < 1.3 * _SLACK * abs(step)) > 0.6:
                symmetries.append(symmetry)
    return cloud, step, symmetries
