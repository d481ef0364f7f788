"""Fit the transformations to the stars' positions: weigh the rows, adjust the terms, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure.polynomial import apply_2x2, invert_2x2
from epsfastrom.frames.scatter import Scatter, fit_scatter
from epsfastrom.frames.solving.adjustment import Adjustment, adjust, follow
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.layout import FocalPlanes
from epsfastrom.frames.solving.normal import Offsets
from epsfastrom.frames.solving.outliers import RowWeights, weigh_rows
from epsfastrom.frames.solving.terms import FrameModel, FrameTerms
from epsfastrom.frames.transform import FrameTransform

_MAX_PASSES = 15
"""Each pass gains a factor of several, so this takes errors of pixels to far below the noise."""

_JOINT_EXPOSURES = 20
"""How many exposures are solved together, if they cover the field. The rest follow their means,
so that the cost is linear; the frame's error is by then far below any one exposure's."""

_WIDEST_GAP = 0.25
"""The fraction of its width within which every exposure has one that is solved jointly."""

_STARS = 4000
"""How many stars fix the terms: several for each of the most that one chip can have. Half as
many do for close dithers, which have no waves."""

_ODD = 2.0
"""The factor on its errors above which an exposure may need terms that the others do not."""

_MOVED, _SETTLED = 2.0, 0.1
"""The rms step of the terms, in their errors, above which others may be needed; and the last."""

_STALE = 0.5
"""The change of an image's log weight beyond which more or fewer terms may be needed."""

_BATCH = 16_384
"""Rows that are transformed at once, so that the terms' values stay small."""


@dataclass(frozen=True, eq=False)
class PositionRows:
    """Raw positions and their formal errors (2, rows), and fluxes."""

    groups: StarGroups
    points: Floats
    errors: Floats
    flux: Floats

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The rows whose differences measure the noise."""
        return self.groups.pairs(self.points)

    def to_reference(self, transforms: Sequence[FrameTransform]) -> tuple[Floats, Floats]:
        """Reference positions (2, rows) and d(reference)/d(pixel) (2, 2, rows)."""
        positions, slopes = np.empty(self.points.shape), np.empty((2, *self.points.shape))
        for transform, own in zip(transforms, self.groups.slices, strict=True):
            for start in range(own.start, own.stop, _BATCH):
                rows = slice(start, min(start + _BATCH, own.stop))
                positions[:, rows], slopes[..., rows] = transform.linearize(
                    self.points[:, rows], self.flux[rows]
                )
        return positions, slopes


class FrameError(NamedTuple):
    """Some reference positions (2, n), and the variance that the terms give them."""

    places: Floats
    variance: Floats

    def at(self, means: Floats) -> Floats:
        """Give the variance at the nearest of those places to each of some means (2, n)."""
        variance = np.zeros_like(means)
        known = np.isfinite(means[0])
        nearest = scipy.spatial.KDTree(self.places.T).query(means.T[known])[1]
        variance[:, known] = self.variance[:, nearest]
        return variance


@dataclass(frozen=True, eq=False)
class PositionFit:
    """A model, and what lets the next fit go on from it.

    The ``joint`` exposures are solved together. The ``odd`` ones among them have at some time fit
    far worse than the rest. ``depth`` is each image's weight when the terms were last chosen.
    """

    model: FrameModel
    joint: Bools
    odd: Bools
    adjustment: Adjustment | None = None
    depth: Floats | None = None

    @classmethod
    def start(
        cls, planes: FocalPlanes, rows: PositionRows, faintest: float | None
    ) -> "PositionFit":
        """Exposures that are only shifted, turned and scaled."""
        terms = FrameTerms(planes, faintest)
        weight = rows.groups.sum_by_exposure(1 / np.sum(rows.errors**2, axis=0))
        depth = np.bincount(planes.exposure, weight)
        joint = _spread_out(planes, depth.astype(float))
        return cls(FrameModel(terms, planes.pointings, terms.start), joint, np.zeros_like(joint))

    @property
    def error(self) -> FrameError | None:
        """What the errors of the terms add to those of the stars."""
        if self.adjustment is None:
            return None
        return FrameError(self.adjustment.stars, self.adjustment.variance)


def fit_positions(fit: PositionFit, rows: PositionRows) -> PositionFit:
    """Go on from ``fit`` until the terms change by much less than their errors.

    Choosing the terms costs far more than fitting them. It waits until those in use have settled,
    since their misfit would lower the weights and so hide the finer ones.
    """
    terms, exposure = fit.model.terms, fit.model.terms.planes.exposure
    rows = _best_stars(rows, fit.joint[exposure], _STARS // 2 if terms.close else _STARS)
    has_moved = False
    before, last_change = fit, np.inf
    for _ in range(_MAX_PASSES):
        positions, slopes = rows.to_reference(fit.model.transforms)
        _, weights = weigh_positions(rows, positions, slopes, fit)
        weight = (
            weights.keep * rows.groups.spread(weights.agree) / np.mean(weights.variance, axis=0)
        )
        depth = rows.groups.sum_by_exposure(weight) + 1e-9

        change, odd = 0.0, fit.odd.copy()
        if fit.adjustment is not None and fit.depth is not None:
            # The matrix serves only while each image has the weight that it had there.
            as_before = weight * rows.groups.by_exposure(fit.depth / depth)
            offsets, _ = _offsets(rows, positions, slopes, as_before, fit.joint[exposure])
            model, chi2 = fit.adjustment.step(fit.model, offsets)
            change = np.sqrt(max(chi2, 0) / np.count_nonzero(fit.adjustment.active))
        if change > max(last_change, _MOVED):
            # Steps that grow show that the matrix no longer suits the weights, so one is undone.
            fit, last_change = replace(before, depth=None), np.inf
            continue
        has_moved |= change > _MOVED
        stale = change < _MOVED and (has_moved or _is_stale(fit, depth))
        # Until the shared terms are settled, a bad fit says nothing about an exposure.
        is_odd = change < _MOVED and not stale and weights.excess.max() > _ODD
        odd[exposure[np.argmax(weights.excess)]] |= is_odd
        if stale or np.any(odd != fit.odd):
            joint = fit.joint | odd
            offsets, means = _offsets(rows, positions, slopes, weight, joint[exposure])
            used = np.zeros_like(terms.held) if fit.adjustment is None else fit.adjustment.active
            model, adjustment = adjust(
                fit.model, offsets, means, joint, odd, terms.candidates(used)
            )
            fit = PositionFit(model, joint, odd, adjustment, depth)
            change, has_moved = np.inf, False
        if fit.adjustment is not None and not fit.joint.all():
            positions, slopes = rows.to_reference(model.transforms)
            offsets, _ = _offsets(rows, positions, slopes, weight, fit.joint[exposure], rest=True)
            model = follow(model, offsets, np.flatnonzero(~fit.joint), fit.adjustment.sigma)
        before, last_change = fit, change
        fit = replace(fit, model=model)
        if change < _SETTLED:
            break
    return fit


def _is_stale(fit: PositionFit, depth: Floats) -> bool:
    """Whether the terms must be chosen anew."""
    adjustment, terms = fit.adjustment, fit.model.terms
    if adjustment is None or fit.depth is None:
        return True
    reweighted = np.abs(np.log(depth / fit.depth))[adjustment.images].max() > _STALE
    untried = terms.candidates(adjustment.active) & ~adjustment.tried
    return bool(reweighted or untried.any())


def _offsets(
    rows: PositionRows,
    positions: Floats,
    slopes: Floats,
    weight: Floats,
    joint: Bools,
    rest: bool = False,
) -> tuple[Offsets, Floats]:
    """Offsets from the means over the joint images, weighted for those images or the ``rest``."""
    groups = rows.groups
    own = weight * groups.by_exposure(joint)
    means = groups.mean(positions, own)
    values = np.nan_to_num(positions - groups.spread(means))
    if rest:
        total = groups.spread(groups.sum(own))
        own = weight * total / (weight + total)
    points = rows.points - apply_2x2(invert_2x2(slopes), values)
    return Offsets(groups, values, own, points, positions - values, rows.flux), means


def weigh_positions(
    rows: PositionRows, positions: Floats, slopes: Floats, fit: PositionFit | None
) -> tuple[Scatter, RowWeights]:
    """The noise that the stars' scatter shows, and each row's weight in the reference frame."""
    groups, noise = rows.groups, Scatter()
    freedom = groups.star.size - np.count_nonzero(groups.count)
    n_fitted = fit.adjustment.n_fitted if fit and fit.adjustment else 0
    if freedom > n_fitted:
        pairs = np.array(rows.pairs)
        squares = np.subtract(*positions.take(pairs, 1).swapaxes(0, 1)) ** 2
        squares /= 1 - n_fitted / freedom
        stretch, errors = slopes.take(pairs, 2) ** 2, rows.errors.take(pairs, 1)
        formals, units = apply_2x2(stretch, errors**2).sum(axis=1), stretch.sum(axis=(1, 2))
        # Each axis counts by its own formal error, which matters for trailed stars.
        balance = np.mean(formals, axis=0) / formals
        squares, formals, units = (np.mean(a * balance, axis=0) for a in (squares, formals, units))
        noise = fit_scatter(squares, formals, units, n_axes=2)
    return noise, weigh_by_noise(rows, positions, slopes, noise)


def weigh_by_noise(
    rows: PositionRows, positions: Floats, slopes: Floats, noise: Scatter
) -> RowWeights:
    """Give each row's weight in the reference frame."""
    variance = np.einsum("abn,abn,bn->an", slopes, slopes, noise.variance(rows.errors**2, 1.0))
    return weigh_rows(rows.groups, positions, variance)


def _best_stars(rows: PositionRows, joint: Bools, fewest: int) -> PositionRows:
    """The rows of the stars that some joint image measures best."""
    groups = rows.groups
    rank = np.full(groups.n_stars, np.inf)
    for image in np.flatnonzero(joint):
        own = groups.slices[image]
        # Short integers sort in linear time.
        errors = (300 * np.log(np.sum(rows.errors[:, own], axis=0).clip(max=1e9))).astype(np.int16)
        stars = groups.star[own][np.argsort(errors, kind="stable")]
        # A star that is measured once fixes nothing, but shows where the frame's error is needed.
        single = groups.count[stars] == 1
        order = np.where(single, 4 * np.cumsum(single), np.cumsum(~single))
        rank[stars] = np.minimum(rank[stars], order)
    n_stars = min(max(fewest, 100 * int(joint.sum())), groups.n_stars)
    chosen = np.isfinite(rank) & (rank <= np.partition(rank, n_stars - 1)[n_stars - 1])
    kept = np.flatnonzero(groups.spread(chosen))
    star = (np.cumsum(chosen) - 1)[groups.star[kept]]
    groups = StarGroups(np.searchsorted(kept, groups.edges), star, int(chosen.sum()))
    return PositionRows(groups, *(a.take(kept, -1) for a in (rows.points, rows.errors, rows.flux)))


def _spread_out(planes: FocalPlanes, depth: Floats) -> Bools:
    """The exposures to solve together: enough to cover the field, then deep and distant ones."""
    joint, distance, exposure = np.zeros(depth.size, dtype=bool), np.full(depth.size, np.inf), 0
    while True:
        joint[exposure] = True
        distance = np.minimum(distance, planes.separations(exposure))
        if distance.max() > _WIDEST_GAP:
            exposure = int(np.argmax(distance))
        elif joint.sum() < min(_JOINT_EXPOSURES, joint.size):
            exposure = int(np.argmax(np.where(joint, -1, (distance + _WIDEST_GAP) * depth)))
        else:
            return joint
