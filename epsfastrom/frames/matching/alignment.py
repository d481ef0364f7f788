"""The first transformations, from centroids; and the closing of loops in a mosaic."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom.exposure.polynomial import PolynomialMap
from epsfastrom.frames.matching.assembly import MatchedStars
from epsfastrom.frames.matching.network import Network
from epsfastrom.frames.matching.pairing import link_patterns
from epsfastrom.frames.matching.patterns import StarPattern, to_complex, to_real
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.layout import FocalPlanes
from epsfastrom.frames.solving.positions import PositionFit, PositionRows, fit_positions
from epsfastrom.frames.transform import FrameTransform

_TIE_STARS = 400
"""How many of each exposure's brightest shared stars fix the transformations: to a small
fraction of a centroid's error."""

_SEAM_STARS = 8
"""The fewest bright stars in an overlap for a failure to share them to mean something."""

Transforms = dict[int, FrameTransform]


def align(
    patterns: list[StarPattern],
    network: Network,
    catalog: MatchedStars,
    chips: ArrayLike | None,
) -> tuple[Transforms, dict[int, Ints]]:
    """Fit all exposures together, and give the star of each of their detections.

    Errors add up along a chain of distorted exposures, so where two chains meet the same stars
    may have been listed twice. Such seams are matched and drawn together, and the catalogue is
    then made anew.
    """
    transforms = {k: _linear_fit(patterns[k], catalog, k) for k in sorted(network.members)}
    first = min(transforms)
    transforms[first] = FrameTransform.linear(patterns[first].geometry)
    ties = _choose_ties(patterns, network, catalog)

    def refit(stars: dict[int, Ints], error: float) -> Transforms:
        rows = _tie_rows(patterns, {k: stars[k] for k in transforms}, ties, error)
        if not np.any(rows.groups.count > 1):
            return transforms
        planes = FocalPlanes([transforms.get(k) for k in range(len(patterns))], chips)
        fitted = fit_positions(PositionFit.start(planes, rows, None), rows).model.transforms
        pairs = zip(transforms.items(), fitted, strict=True)
        return {k: replace(new, flux_scale=old.flux_scale) for (k, old), new in pairs}

    transforms = refit(catalog.star, patterns[first].sigma / 2)

    seams = _match_seams(patterns, network, catalog, transforms)
    if seams.size == 0:
        return transforms, catalog.star
    label = _join_labels(seams, ties.size)
    stars = {k: label[star] for k, star in catalog.star.items()}
    ties[seams] = True
    ties = np.bincount(label, ties) > 0
    # Errors as wide as the gap keep the seam's stars from being rejected as outliers.
    error = float(np.abs(np.diff(catalog.points[seams], axis=0)).max()) + patterns[first].sigma
    while error > patterns[first].sigma / 4:
        transforms = refit(stars, error)
        error /= 3

    closed = MatchedStars(catalog.radius)
    for k, t in transforms.items():
        points = to_complex(t.polynomial(patterns[k].undistorted))
        closed.add(k, patterns[k], points, t.scale, catalog.log_scale[k])
    return transforms, closed.star


def _join_labels(pairs: Ints, n: int) -> Ints:
    """New numbers for ``n`` stars, under which the two of each pair are one."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(n, n))
    return csgraph.connected_components(graph, directed=False)[1]


def _linear_fit(pattern: StarPattern, catalog: MatchedStars, k: int) -> FrameTransform:
    places = to_real(catalog.points[catalog.star[k][:_TIE_STARS]])
    polynomial = PolynomialMap.fit(
        pattern.undistorted[:, :_TIE_STARS], places, pattern.geometry.shape, 1
    )
    return FrameTransform(pattern.geometry, polynomial, float(np.exp(catalog.log_scale[k])))


def _choose_ties(patterns: list[StarPattern], network: Network, catalog: MatchedStars) -> Bools:
    """The stars that are among the brightest shared ones of some exposure."""
    shared = catalog.count > 1
    stellar = np.zeros(shared.size)
    for k, star in catalog.star.items():
        stellar[star] += patterns[k].reliable
        # Hot pixels pass for shared stars when the dithers are below a pixel.
        shared[star[network.hot_pixels(k)]] = False
    ties = np.zeros(shared.size, dtype=bool)
    for star in catalog.star.values():
        stars = star[shared[star]]
        likely = stars[2 * stellar[stars] > catalog.count[stars]]
        stars = likely if likely.size >= min(20, stars.size / 2 + 2) else stars
        ties[stars[np.argsort(-catalog.log_flux[stars])[:_TIE_STARS]]] = True
    return ties


def _tie_rows(
    patterns: list[StarPattern], stars: dict[int, Ints], ties: Bools, error: float
) -> PositionRows:
    rows = {k: np.flatnonzero(ties[star]) for k, star in stars.items()}
    edges = np.cumsum([0, *(own.size for own in rows.values())])
    star = (np.cumsum(ties) - 1)[np.concatenate([stars[k][own] for k, own in rows.items()])]
    raw = np.hstack([to_real(patterns[k].raw[own]) for k, own in rows.items()])
    groups = StarGroups(edges, star, int(ties.sum()))
    return PositionRows(groups, raw, np.full(raw.shape, error), np.ones(star.size))


def _match_seams(
    patterns: list[StarPattern], network: Network, catalog: MatchedStars, transforms: Transforms
) -> Ints:
    """Pairs (2, n) of catalogue stars that are one, in overlaps that share too few."""
    seams = [np.empty((2, 0), dtype=int)]
    centers = {k: complex(*t.polynomial.coefficients[:, 0]) for k, t in transforms.items()}
    reach = {k: 1.5 * t.scale * patterns[k].radius for k, t in transforms.items()}
    for one, other in combinations(network.anchors, 2):
        linked = (one, other) in network.links or (other, one) in network.links
        if linked or abs(centers[one] - centers[other]) > reach[one] + reach[other]:
            continue
        stars = catalog.star[one][patterns[one].brightest(_TIE_STARS)]
        polynomial = transforms[other].polynomial
        inside = np.abs(polynomial.to_unit(polynomial.inverse(to_real(catalog.points[stars])))) < 1
        stars = stars[inside.all(axis=0)]
        # Blends and faint stars keep about a tenth from matching in any overlap.
        if stars.size < _SEAM_STARS or np.isin(stars, catalog.star[other]).mean() > 0.85:
            continue
        link = link_patterns(patterns[one], patterns[other], 0) or link_patterns(
            patterns[one], patterns[other], 1
        )
        if link and not link.ambiguous:
            ours, theirs = link.match[:2]
            pairs = np.array([catalog.star[one][ours], catalog.star[other][theirs]])
            split = pairs[0] != pairs[1]
            if split.mean() > 0.1:
                seams.append(pairs[:, split])
    return np.hstack(seams)
