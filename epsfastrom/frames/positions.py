"""Refit the geometric transformations against the stars' mean positions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.polynomial import (
    MAX_DEGREE,
    apply_2x2,
    count_terms,
    invert_2x2,
    term_powers,
)
from epsfastrom.frames.adjustment import Adjustment
from epsfastrom.frames.groups import Groups
from epsfastrom.frames.noise import Noise, fit_noise
from epsfastrom.frames.rejection import judge
from epsfastrom.frames.transform import FrameTransform

_STARS_PER_TERM = 2.5
_MAX_PASSES = 12
_SETTLED = 0.01
"""The change of a transformation, in typical errors, up to which the weights remain good."""

_PLAUSIBLE = np.array([1.0, 0.01, 0.01, 0.01, 0.002, 0.002])
"""The size of a term of each degree, as a fraction of the image's half-width.

It bounds the curved terms where there are no stars, and damps the steps of the linear ones.
"""


class PositionFit(NamedTuple):
    """New transformations, and the variance (2, rows) and weight of each row in their frame."""

    transforms: list[FrameTransform]
    noise: Noise
    variance: Floats
    keep: Floats
    excess: Floats


def fit_positions(
    groups: Groups,
    transforms: list[FrameTransform],
    points: Floats,
    flat: Floats,
    errors: Floats,
    pairs: tuple[Ints, Ints],
) -> PositionFit:
    """Adjust all transformations but the first to raw ``points``, undistorted as ``flat``.

    The exposures share one degree, as they share one camera, except that those with few
    stars get less. It rises while the residuals demand, and never falls, so it cannot alternate
    between calls.
    """
    shared = groups.spread(groups.count) > 1
    n_shared = np.array([np.count_nonzero(shared[rows]) for rows in groups.slices])
    affordable = [_affordable_degree(n) for n in n_shared]
    # Only the reference fixes what all share. Where it cannot, the richest exposure does instead.
    affordable[int(np.argmax(n_shared))] = affordable[0]
    degree = max(t.degree for t in transforms)

    def degrees_for(degree: int) -> Ints:
        return np.maximum([t.degree for t in transforms], np.minimum(degree, affordable))

    for _ in range(_MAX_PASSES):
        degrees = degrees_for(degree)
        positions, slopes = to_reference(transforms, groups.slices, points, flat)
        formal, lever = apply_2x2(slopes**2, errors**2), np.sum(slopes**2, axis=1)
        fitted = sum(count_terms(d) for d in degrees[1:])
        noise = _position_noise(positions, formal, lever, pairs, fitted, groups)
        variance = noise.variance(formal, lever)
        verdict = judge(groups, positions, variance)
        weight = verdict.steady / np.mean(variance, axis=0)

        # The terms are taken at the mean positions. At the measured ones they would share the
        # residuals' noise, and the fit would gain by shrinking all that the reference cannot see.
        offsets = positions - groups.spread(groups.mean(positions, weight))
        at_means = flat - apply_2x2(invert_2x2(slopes), offsets)
        # Symmetry can leave one degree with nothing to gain, so look two ahead.
        trials = {d: degrees_for(d) for d in (degree + 1, degree + 2)}
        highest = int(trials[degree + 2].max())
        pieces = zip(transforms, groups.slices, strict=True)
        design = np.hstack([t.polynomial.terms(at_means[:, rows], highest) for t, rows in pieces])
        adjustment = Adjustment(groups, design, weight)
        transforms, change = _step(adjustment, offsets, transforms, degrees)

        shift = adjustment.center(adjustment.predict(change))
        moved = weight * np.sum(shift**2, axis=0)
        settled = all(moved[r].sum() <= _SETTLED**2 * moved[r].size for r in groups.slices)
        needed = adjustment.needed_degree(offsets + shift, degrees, trials)
        if needed:
            degree = needed
        elif settled:
            break
    return PositionFit(transforms, noise, variance * verdict.excess, verdict.keep, verdict.excess)


def to_reference(
    transforms: list[FrameTransform], slices: list[slice], points: Floats, flat: Floats
) -> tuple[Floats, Floats]:
    """Reference positions (2, rows) and d(reference)/d(pixel) (2, 2, rows)."""
    positions, slopes = np.empty_like(flat), np.empty((2, *flat.shape))
    for transform, rows in zip(transforms, slices, strict=True):
        positions[:, rows] = transform.polynomial(flat[:, rows])
        slopes[..., rows] = transform.slopes(points[:, rows], flat[:, rows])
    return positions, slopes


def _affordable_degree(n_stars: int) -> int:
    degrees = range(2, MAX_DEGREE + 1)
    return max((d for d in degrees if n_stars >= _STARS_PER_TERM * count_terms(d)), default=1)


def _position_noise(
    positions: Floats,
    formal: Floats,
    lever: Floats,
    pairs: tuple[Ints, Ints],
    n_fitted: int,
    groups: Groups,
) -> Noise:
    first, second = pairs
    freedom = groups.star.size - np.count_nonzero(groups.count)
    if freedom <= n_fitted:
        return Noise()
    squares = (positions.take(first, axis=1) - positions.take(second, axis=1)) ** 2
    formal, lever = (a.take(first, axis=1) + a.take(second, axis=1) for a in (formal, lever))
    # Each axis counts by its own formal error, which matters for trailed stars.
    mean_formal = np.mean(formal, axis=0)
    balance = mean_formal / formal
    squares = np.mean(squares * balance, axis=0) / (1 - n_fitted / freedom)
    return fit_noise(squares, mean_formal, np.mean(lever * balance, axis=0), n_axes=2)


def _step(
    adjustment: Adjustment, offsets: Floats, transforms: list[FrameTransform], degrees: Ints
) -> tuple[list[FrameTransform], Floats]:
    """Solve once, and return the new transformations and the change of their coefficients."""
    top = int(degrees.max())
    order = term_powers(top).sum(axis=0)
    free = (order <= degrees[:, None]).astype(float)
    free[0] = 0
    size = np.array([t.scale * t.polynomial.half_size.max() for t in transforms])
    stiffness = (size[:, None] * _PLAUSIBLE[order]) ** -2.0
    current = np.array([t.polynomial.raised_to(top).coefficients for t in transforms])
    change = adjustment.solve(offsets, free, stiffness, current * (order > 1))
    updated = [
        replace(t, polynomial=replace(t.polynomial, coefficients=new[:, : count_terms(degree)]))
        for t, new, degree in zip(transforms, current + change, degrees, strict=True)
    ]
    return [transforms[0], *updated[1:]], change
