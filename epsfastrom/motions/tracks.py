"""Follow each star through the epochs, and fit a straight line to its positions."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.polynomial import PolynomialMap, apply_2x2
from epsfastrom.motions.catalogs import EpochStars, identify, match_fields, mutual_neighbors
from epsfastrom.motions.surface import fit_surface

MIN_COMMON = 6
_SCATTERS = (0.2, 1.0)
"""Pixels of scatter between the epochs at which a match is sought, in turn."""


class Lines(NamedTuple):
    """Per star: position at time 0, motion and its variance, all (2, n); and the chi-square."""

    position: Floats
    motion: Floats
    variance: Floats
    chi2: Floats


def fit_lines(times: Floats, points: Floats, variance: Floats) -> Lines:
    """Weighted fits to ``points`` (epochs, 2, n), NaN where unseen; NaN without two times."""
    seen = np.isfinite(points)
    weight, points = np.where(seen, 1 / variance, 0), np.where(seen, points, 0)
    t = times[:, None, None]
    total = weight.sum(axis=0)
    mean_time, mean = (weight * t).sum(axis=0) / total, (weight * points).sum(axis=0) / total
    span = np.where(seen, t, -np.inf).max(axis=0) - np.where(seen, t, np.inf).min(axis=0)
    lever = np.where(span > 0, np.sum(weight * (t - mean_time) ** 2, axis=0), np.nan)
    motion = np.sum(weight * (t - mean_time) * (points - mean), axis=0) / lever
    chi2 = np.sum(weight * (points - mean - motion * (t - mean_time)) ** 2, axis=(0, 1))
    return Lines(mean - motion * mean_time, motion, 1 / lever, chi2)


def carried_variance(polynomial: PolynomialMap, stars: EpochStars) -> Floats:
    """The variance (2, n) of the stars' positions after a transformation."""
    return apply_2x2(polynomial.jacobian(stars.points) ** 2, stars.variance)


def follow_stars(
    epochs: list[EpochStars], times: Floats, far: float
) -> tuple[Ints, Floats, Floats]:
    """Each star's index in every epoch, (epochs, n), with -1 where it is missing.

    The positions and variances (epochs, 2, n) in the first epoch's frame follow. Epochs join in
    order of their distance in time, so a star's motion so far tells where to look for it next.
    """
    first = epochs[0]
    index = np.full((len(epochs), sum(stars.rows.size for stars in epochs)), -1)
    points = np.full((len(epochs), 2, index.shape[1]), np.nan)
    variance, flux = points.copy(), np.full(index.shape[1], np.nan)
    n = first.rows.size
    index[0, :n], points[0, :, :n], variance[0, :, :n] = np.arange(n), first.points, first.variance
    flux[:n] = first.flux

    for k in 1 + np.argsort(np.abs(times[1:]), kind="stable"):
        stars = epochs[k]
        polynomial, near, flux_ratio = _align(stars, first, k)
        placed = polynomial(stars.points)
        expected = _predict(times - times[k], points[..., :n], variance[..., :n], near)
        ours, known = identify(
            placed, stars.flux / flux_ratio, expected, flux[:n], min(near, far), far
        )
        new = np.setdiff1d(np.arange(stars.rows.size), ours)
        added = n + np.arange(new.size)
        flux[added] = stars.flux[new] / flux_ratio
        ours, known, n = np.append(ours, new), np.append(known, added), n + new.size
        index[k, known] = ours
        points[k][:, known] = placed[:, ours]
        variance[k][:, known] = carried_variance(polynomial, stars)[:, ours]

    moved = np.isfinite(fit_lines(times, points[..., :n], variance[..., :n]).motion[0])
    keep = np.flatnonzero(moved)
    return index[:, keep], points[..., keep], variance[..., keep]


def _predict(times: Floats, points: Floats, variance: Floats, near: float) -> Floats:
    """Positions at time 0: extrapolated where that is safe, and else the closest in time."""
    closest = np.where(np.isfinite(points[:, 0]), np.abs(times)[:, None], np.inf).argmin(axis=0)
    latest = points[closest, :, np.arange(closest.size)].T
    lines = fit_lines(times, points, variance)
    safe = lines.variance.max(axis=0) * times[closest] ** 2 < (near / 3) ** 2
    return np.where(safe, lines.position, latest)


def _align(stars: EpochStars, first: EpochStars, k: int) -> tuple[PolynomialMap, float, float]:
    """The map onto the first epoch, the radius that holds most stars, and the flux ratio."""
    for sigma in _SCATTERS:
        pairs = match_fields(stars.field(sigma), first.field(sigma))
        if pairs is not None:
            break
    if pairs is None or pairs.shape[1] < MIN_COMMON:
        found = "no pattern of stars" if pairs is None else f"only {pairs.shape[1]} stars"
        raise InputError(
            f"too few common stars: result {k} ({stars.rows.size} stars) shares {found} with "
            f"result 0 ({first.rows.size} stars), and at least {MIN_COMMON} are needed. "
            "Every result must overlap the first"
        )
    # The match holds only the brightest and slowest stars; twice take in all that lie near.
    for _ in range(3):
        ours, theirs = pairs
        source, target = stars.points[:, ours], first.points[:, theirs]
        variance = np.mean(first.variance[:, theirs] + stars.variance[:, ours], axis=0)
        polynomial = fit_surface(source, target, variance, stars.shape).polynomial
        scale = np.sqrt(abs(np.linalg.det(polynomial.matrix)))
        near = max(1.0, scale, 4 * float(np.median(np.hypot(*(polynomial(source) - target)))))
        wider = mutual_neighbors(polynomial(stars.points), first.points, near)
        pairs = wider if wider.shape[1] >= MIN_COMMON else pairs
    positive = (stars.flux[ours] > 0) & (first.flux[theirs] > 0)
    ratios = stars.flux[ours[positive]] / first.flux[theirs[positive]]
    return polynomial, near, float(np.median(ratios)) if ratios.size else 1.0
