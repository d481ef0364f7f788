"""Refit the transformations, and average the measurements of each star."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.frames.fluxes import fit_fluxes
from epsfastrom.frames.groups import Groups, exposure_slices
from epsfastrom.frames.positions import fit_positions, to_reference
from epsfastrom.frames.rejection import combine
from epsfastrom.frames.solution import FrameSolution, Scatter

_SMALLEST_ERROR = 1e-7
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
    transforms = [transform for transform in frames.transforms if transform is not None]
    exposure = _renumber(np.asarray(measurements.exposure), kept, len(frames.transforms))
    star = np.asarray(measurements.star, dtype=np.intp)
    band, n_bands = frames.bands[kept], int(frames.bands.max()) + 1

    table = np.array(measurements[2:8], dtype=float)
    finite, forced = np.isfinite(table), np.asarray(measurements.forced)
    lit = np.asarray(measurements.usable) & finite[2] & finite[5] & (forced | finite.all(axis=0))
    placed_rows, measured = lit & ~forced, ~forced[lit]

    good = table[:, placed_rows]
    stars = Groups(exposure[placed_rows], star[placed_rows], len(kept), n_stars)
    slices = exposure_slices(stars.exposure, len(kept))
    flat = np.hstack(
        [t.geometry.flatten(good[:2, r]) for t, r in zip(transforms, slices, strict=True)]
    )
    errors, pairs = np.maximum(good[3:5], _SMALLEST_ERROR), stars.pairs(good[:3], star.size)
    placed = fit_positions(stars, transforms, good[:2], flat, errors, pairs)

    flux = table[2, lit]
    flux_errors = np.maximum(table[5, lit], _SMALLEST_ERROR * np.where(flux == 0, 1, np.abs(flux)))
    source = band[exposure[lit]] * n_stars + star[lit]
    sources = Groups(exposure[lit], source, len(kept), n_bands * n_stars)
    pairs = sources.pairs(np.nan_to_num(table[:3, lit]), star.size)
    scales = np.array([t.flux_scale for t in transforms])
    scaled = fit_fluxes(sources, scales, band, flux, flux_errors, pairs)
    transforms = [
        replace(t, flux_scale=float(scale))
        for t, scale in zip(placed.transforms, scaled.scales, strict=True)
    ]

    # Whatever spoils a flux, such as a cosmic ray, puts the position in doubt, and vice versa.
    keep = scaled.keep.copy()
    keep[measured] *= placed.keep
    positions, _ = to_reference(transforms, slices, good[:2], flat)
    mean, error, moving = combine(stars, positions, placed.variance, keep[measured], placed.keep)
    mean_flux, flux_error, variable = combine(
        sources, (flux / scaled.scales[sources.exposure])[None], scaled.variance, keep, scaled.keep
    )
    used = np.zeros(star.size, dtype=bool)
    # A star whose rows were all rejected, some by position and some by flux, keeps the best.
    every = Groups(sources.exposure, star[lit], len(kept), n_stars)
    used[lit] = keep >= 0.5 * every.spread(every.mean(keep, keep))

    excess = np.ones((2, len(frames.transforms)))
    excess[0, np.take(kept, stars.exposure)] = np.sqrt(placed.excess)
    excess[1, np.take(kept, sources.exposure)] = np.sqrt(scaled.excess)
    refitted = dict(zip(kept, transforms, strict=True))
    solution = replace(
        frames,
        transforms=[refitted.get(k) for k in range(len(frames.transforms))],
        position_scatter=Scatter(*placed.noise, excess[0]),
        flux_scatter=Scatter(*scaled.noise, excess[1]),
    )
    return solution, Means(
        x=mean[0],
        y=mean[1],
        x_err=error[0],
        y_err=error[1],
        flux=mean_flux.reshape(n_bands, n_stars),
        flux_err=flux_error.reshape(n_bands, n_stars),
        n_used=np.bincount(star[used], minlength=n_stars),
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
