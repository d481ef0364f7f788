"""Refit the transformations, and average the measurements of each star."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.frames.scatter import Scatter
from epsfastrom.frames.solving.fluxes import fit_mosaic_fluxes, weigh_held_fluxes
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.notes import frame_notes, frame_warnings
from epsfastrom.frames.solving.outliers import RowWeights, average, repeated_outliers
from epsfastrom.frames.solving.positions import (
    PositionFit,
    PositionRows,
    fit_positions,
    weigh_by_noise,
    weigh_positions,
)
from epsfastrom.frames.solving.solution import FrameSolution
from epsfastrom.frames.transform import FrameTransform

CLEAR_OF_CONFUSION = 3
"""The errors from blends and the sky have long tails: a change must be so many times theirs."""

_SMALLEST_ERROR = 1e-5
"""In pixels, and as a fraction of the flux: keeps the weights of noise-free data finite."""


class Measurements(NamedTuple):
    """A row per star per exposure, sorted by exposure. Rows not ``usable`` may hold NaN.

    The position of a ``forced`` row was held, not measured, so only its flux counts. ``shading`` is
    the throughput at each row over the mean of its exposure. ``confusion`` is the error that
    hidden stars give each row's star, in the unit of the mean fluxes. ``varies`` marks the rows of
    stars that are already known to be variable.
    """

    exposure: Ints
    star: Ints
    x: Floats
    y: Floats
    flux: Floats
    x_err: Floats
    y_err: Floats
    flux_err: Floats
    usable: Bools
    forced: Bools
    shading: Floats | None = None
    confusion: Floats | None = None
    varies: Bools | None = None


class Means(NamedTuple):
    """What the measurements of each star give together; NaN where there are none.

    Positions are in the reference frame. Fluxes have shape (bands, stars), and the scale of each
    band's first exposure. A star is ``moving`` or ``variable`` if its positions or fluxes scatter
    by more than their errors allow. ``used`` tells which rows count.
    """

    x: Floats
    y: Floats
    x_err: Floats
    y_err: Floats
    flux: Floats
    flux_err: Floats
    n_used: Ints
    moving: Bools
    variable: Bools
    used: Bools


def solve_frames(
    measurements: Measurements, frames: FrameSolution, n_stars: int
) -> tuple[FrameSolution, Means]:
    """Refine ``frames``, and average the rows of the ``n_stars`` that ``measurements`` index."""
    kept = [k for k, transform in enumerate(frames.transforms) if transform is not None]
    edges = _edges(np.asarray(measurements.exposure), kept, len(frames.transforms))
    table = [np.asarray(column, dtype=float) for column in measurements[2:8]]
    finite, forced = np.array([np.isfinite(c) for c in table]), np.asarray(measurements.forced)
    lit = np.asarray(measurements.usable) & finite[2] & finite[5] & (forced | finite.all(axis=0))
    star, measured = np.asarray(measurements.star, dtype=np.intp), ~forced[lit]

    def grouped(rows: Bools, offsets: Ints | None = None) -> StarGroups:
        own, numbers = np.searchsorted(np.flatnonzero(rows), edges), star[rows]
        if offsets is not None:
            numbers += np.repeat(offsets, np.diff(own))
        return StarGroups(own, numbers, n_stars * (1 if offsets is None else n_bands))

    band, n_bands = frames.bands[kept], int(frames.bands.max()) + 1
    stars, flux = grouped(lit & ~forced), table[2][lit]
    flux_errors = np.maximum(table[5][lit], _SMALLEST_ERROR * np.where(flux == 0, 1, np.abs(flux)))
    fit, transforms, positions, position_noise, placed = _place(
        frames, stars, table, lit & ~forced, flux_errors
    )

    notes = () if fit is None else frame_notes(fit, flux)
    if measurements.shading is not None:
        flux = flux / measurements.shading[lit]
        flux_errors = flux_errors / measurements.shading[lit]
    sources = grouped(lit, band * n_stars)
    scales = np.array([t.flux_scale for t in transforms])
    pairs = [np.nan_to_num(column[lit], copy=False) for column in table[:2]]
    known = np.zeros(len(flux), bool) if measurements.varies is None else measurements.varies[lit]
    if frames.calibrated:
        flux_noise = frames.flux_scatter
        scaled = weigh_held_fluxes(sources, scales, flux, flux_errors, flux_noise)
    else:
        scales, flux_noise, scaled = fit_mosaic_fluxes(
            sources, frames.planes, scales, band, [*pairs, flux], flux_errors, known
        )
    del pairs, flux_errors

    # Whatever spoils a flux, such as a cosmic ray, puts the position in doubt, and vice versa.
    in_place = np.ones(len(flux))
    in_place[measured] = placed.keep
    confusion = 0 if measurements.confusion is None else measurements.confusion[lit]
    mean_flux, flux_variance, variable, keep = _average_fluxes(
        sources, flux / sources.by_exposure(scales), scaled, in_place, confusion, known
    )
    mean, variance, moving = average(stars, positions, placed, np.minimum(keep, in_place)[measured])
    chi2 = np.sum((positions - stars.spread(mean)) ** 2 / placed.variance, axis=0)
    moving |= repeated_outliers(stars, chi2 * scaled.keep[measured])
    error = frames.error if fit is None else fit.error
    frame = np.zeros_like(mean) if error is None else error.at(mean)
    # A star whose rows were all rejected, some by position and some by flux, keeps the best.
    used, star = np.zeros(lit.size, dtype=bool), star[lit]
    used[lit] = keep * np.bincount(star, keep)[star] >= np.bincount(star, keep**2)[star] / 2

    refitted, excess = list(frames.transforms), np.ones((2, len(frames.transforms)))
    for k, transform, scale in zip(kept, transforms, scales.tolist(), strict=True):
        refitted[k] = replace(transform, flux_scale=scale)
    excess[:, kept] = placed.excess, scaled.excess
    solution = replace(
        frames,
        transforms=refitted,
        position_scatter=position_noise._replace(excess=excess[0]),
        flux_scatter=flux_noise._replace(excess=excess[1]),
        notes=notes,
        warnings=frame_warnings(variance, frame),
        fit=fit,
        error=error,
    )
    x_err, y_err = np.sqrt(variance + frame)
    return frames if frames.calibrated else solution, Means(
        x=mean[0],
        y=mean[1],
        x_err=x_err,
        y_err=y_err,
        flux=mean_flux.reshape(n_bands, n_stars),
        flux_err=np.sqrt(flux_variance).reshape(n_bands, n_stars),
        n_used=np.bincount(star[used[lit]], minlength=n_stars),
        moving=moving,
        variable=np.any(variable.reshape(n_bands, n_stars), axis=0),
        used=used,
    )


def _average_fluxes(
    groups: StarGroups,
    flux: Floats,
    weights: RowWeights,
    in_place: Floats,
    confusion: Floats | float,
    known: Bools,
) -> tuple[Floats, Floats, Bools, Floats]:
    """Give each star's mean flux, its variance, whether it scatters, and the rows' weights.

    ``in_place`` is low for a row whose position is an outlier. A star that scatters, or whose rows
    are ``known`` to vary, has no outliers, and its own variance joins that of its rows.
    """
    keep = weights.keep * in_place
    (mean,), (variance,), scattered = average(groups, flux[None], weights, keep)
    square = (flux - groups.spread(mean)) ** 2
    scattered &= groups.mean(square - (CLEAR_OF_CONFUSION * confusion) ** 2, in_place) > 0
    varies = known | groups.spread(scattered)
    if not varies.any():
        return mean, variance, scattered, keep

    keep = np.where(varies, 1, keep)
    square = (flux - groups.spread(groups.mean(flux, keep))) ** 2
    own = groups.mean(square - weights.variance[0], keep).clip(0)
    own *= groups.count / np.maximum(groups.count - 1, 1)
    weights = weights._replace(variance=weights.variance + groups.spread(own) * varies)
    (mean,), (variance,), _ = average(groups, flux[None], weights, keep)
    return mean, variance, scattered, keep


def _place(
    frames: FrameSolution,
    stars: StarGroups,
    table: list[Floats],
    chosen: Bools,
    flux_errors: Floats,
) -> tuple[PositionFit | None, list[FrameTransform], Floats, Scatter, RowWeights]:
    """The refitted transformations, and the chosen rows' reference positions, noise and weights."""
    points, errors = (np.array([c[chosen] for c in table[k : k + 2]]) for k in (0, 3))
    rows = PositionRows(stars, points, errors.clip(_SMALLEST_ERROR, out=errors), table[2][chosen])
    fit, transforms = frames.fit, [t for t in frames.transforms if t is not None]
    if np.any(stars.count > 1) and not frames.held:
        if fit is None:
            # Below five times the sky's noise a measured flux says little of the true one.
            fit = PositionFit.start(frames.planes, rows, 5 * float(np.quantile(flux_errors, 0.1)))
        fit = fit_positions(fit, rows)
        transforms = [
            replace(new, flux_scale=old.flux_scale)
            for new, old in zip(fit.model.transforms, transforms, strict=True)
        ]
    positions, slopes = rows.to_reference(transforms)
    if frames.calibrated:
        noise = frames.position_scatter
        return fit, transforms, positions, noise, weigh_by_noise(rows, positions, slopes, noise)
    return fit, transforms, positions, *weigh_positions(rows, positions, slopes, fit)


def _edges(exposure: Ints, kept: list[int], n_exposures: int) -> Ints:
    """Where the rows start of each exposure that has a transformation, and where the last end."""
    if np.any(exposure[1:] < exposure[:-1]):
        raise InputError("measurements must be sorted by exposure")
    edges = np.searchsorted(exposure, np.arange(n_exposures + 1))
    if (orphans := np.setdiff1d(np.flatnonzero(np.diff(edges)), kept)).size:
        raise InputError(f"exposure {orphans[0]} has measurements but no transformation")
    return np.append(edges[kept], exposure.size)
