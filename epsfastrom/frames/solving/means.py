"""Refit the transformations, and average the measurements of each star."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.frames.solving.fluxes import fit_mosaic_fluxes
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.notes import frame_notes, frame_warnings
from epsfastrom.frames.solving.outliers import average
from epsfastrom.frames.solving.positions import (
    PositionFit,
    PositionRows,
    fit_positions,
    weigh_positions,
)
from epsfastrom.frames.solving.solution import FrameSolution

_SMALLEST_ERROR = 1e-5
"""In pixels, and as a fraction of the flux: keeps the weights of noise-free data finite."""


class Measurements(NamedTuple):
    """A row per star per exposure, sorted by exposure. Rows not ``usable`` may hold NaN.

    The position of a ``forced`` row was held, not measured, so only its flux counts.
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
    exposure = _renumber(np.asarray(measurements.exposure), kept, len(frames.transforms))
    star, forced = np.asarray(measurements.star, dtype=np.intp), np.asarray(measurements.forced)
    table = np.array(measurements[2:8], dtype=float)
    finite = np.isfinite(table)
    lit = np.asarray(measurements.usable) & finite[2] & finite[5] & (forced | finite.all(axis=0))
    exposure, star, table, measured = exposure[lit], star[lit], table[:, lit], ~forced[lit]
    flux = table[2]
    flux_errors = np.maximum(table[5], _SMALLEST_ERROR * np.where(flux == 0, 1, np.abs(flux)))

    stars = StarGroups(exposure[measured], star[measured], len(kept), n_stars)
    errors = np.maximum(table[3:5, measured], _SMALLEST_ERROR)
    rows = PositionRows(stars, table[:2, measured], errors, flux[measured])
    fit, transforms = frames.fit, [t for t in frames.transforms if t is not None]
    if np.any(stars.count > 1) and not frames.held:
        # Below five times the sky's noise a measured flux says little of the true one.
        faintest = 5 * float(np.quantile(flux_errors, 0.1))
        fit = fit_positions(fit or PositionFit.start(frames.planes, rows, faintest), rows)
        transforms = [
            replace(new, flux_scale=old.flux_scale)
            for new, old in zip(fit.model.transforms, transforms, strict=True)
        ]
    positions, slopes = rows.to_reference(transforms)
    position_noise, placed = weigh_positions(rows, positions, slopes, fit)

    band, n_bands = frames.bands[kept], int(frames.bands.max()) + 1
    sources = StarGroups(exposure, band[exposure] * n_stars + star, len(kept), n_bands * n_stars)
    scales = np.array([t.flux_scale for t in transforms])
    scales, flux_noise, scaled = fit_mosaic_fluxes(
        sources, frames.planes, scales, band, np.nan_to_num(table[:3]), flux_errors
    )

    # Whatever spoils a flux, such as a cosmic ray, puts the position in doubt, and vice versa.
    keep = scaled.keep.copy()
    keep[measured] *= placed.keep
    mean, variance, moving = average(stars, positions, placed, keep[measured])
    frame = np.zeros_like(mean) if fit is None else fit.frame_variance(mean)
    mean_flux, flux_variance, variable = average(
        sources, flux[None] / scales[exposure], scaled, keep
    )
    # A star whose rows were all rejected, some by position and some by flux, keeps the best.
    used = np.zeros(lit.size, dtype=bool)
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
        notes=() if fit is None else frame_notes(fit, flux),
        warnings=frame_warnings(variance, frame),
        fit=fit,
    )
    x_err, y_err = np.sqrt(variance + frame)
    return solution, Means(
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


def _renumber(exposure: Ints, kept: list[int], n_exposures: int) -> Ints:
    """Each row's exposure, counted among those that have a transformation."""
    if np.any(exposure[1:] < exposure[:-1]):
        raise InputError("measurements must be sorted by exposure")
    index = np.full(n_exposures, -1)
    index[kept] = np.arange(len(kept))
    renumbered = index[exposure]
    if np.any(renumbered < 0):
        orphan = exposure[np.argmin(renumbered)]
        raise InputError(f"exposure {orphan} has measurements but no transformation")
    return renumbered
