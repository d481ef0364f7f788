"""Average the measurements of each star, and carry the means back into every exposure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.polynomial import apply_2x2, invert_2x2
from epsfastrom.exceptions import InputError
from epsfastrom.frames.fluxes import fit_fluxes
from epsfastrom.frames.groups import Groups, exposure_slices
from epsfastrom.frames.positions import fit_positions, to_reference
from epsfastrom.frames.rejection import combine
from epsfastrom.frames.transform import FrameTransform

_LINEAR_REACH = 1.0
"""Pixels from a measurement within which its Jacobian carries the mean back."""

_SMALLEST_ERROR = 1e-7
"""In pixels, and as a fraction of the flux: keeps the weights of noise-free data finite."""


class Measurements(NamedTuple):
    """A row per star per exposure, sorted by exposure. Rows not ``usable`` may hold NaN."""

    exposure: Ints
    star: Ints
    x: Floats
    y: Floats
    flux: Floats
    x_err: Floats
    y_err: Floats
    flux_err: Floats
    usable: Bools


@dataclass(frozen=True, eq=False)
class Averages:
    """The outcome of `average_frames`.

    Attributes
    ----------
    transforms : list
        The refitted transformations, None where None was given.
    x, y, x_err, y_err, n_used : ndarray
        Per star, in the reference frame; NaN without a usable measurement.
    flux, flux_err : ndarray
        Shape (bands, stars), on the scale of each band's first exposure.
    moving, variable : ndarray
        Stars whose positions or fluxes scatter by more than their errors allow.
    x_mean, y_mean, flux_mean : ndarray
        Per row: the star's means, carried back into that exposure.
    jacobian : ndarray
        Per row: d(pixel)/d(reference), shape (rows, 2, 2).
    x_ref, y_ref, used : ndarray
        Per row: the measurement in the reference frame, and whether it counts in the means.
    error_scale, position_floor : float
        A position's true variance is ``(error_scale * err)**2 + position_floor**2``.
    flux_error_scale, flux_floor : float
        Likewise for fluxes, with the floor as a fraction of the flux.
    position_excess, flux_excess : ndarray
        Per row: a further factor on the error, above 1 in an exposure that is far worse than most.
    """

    transforms: list[FrameTransform | None]
    x: Floats
    y: Floats
    x_err: Floats
    y_err: Floats
    flux: Floats
    flux_err: Floats
    n_used: Ints
    moving: Bools
    variable: Bools
    x_mean: Floats
    y_mean: Floats
    flux_mean: Floats
    jacobian: Floats
    x_ref: Floats
    y_ref: Floats
    used: Bools
    error_scale: float
    position_floor: float
    flux_error_scale: float
    flux_floor: float
    position_excess: Floats
    flux_excess: Floats

    def position_error(self, formal: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The true error along an axis, from the formal one of these rows."""
        return np.hypot(self.error_scale * formal, self.position_floor) * self.position_excess[rows]


def average_frames(
    measurements: Measurements,
    transforms: Sequence[FrameTransform | None],
    n_stars: int,
    *,
    bands: ArrayLike | None = None,
) -> Averages:
    """Refit the transformations and average each star's measurements.

    Parameters
    ----------
    measurements : Measurements
        The positions and fluxes in each exposure.
    transforms : sequence of FrameTransform or None
        The starting point. The first that is not None is held, and defines the frame.
    n_stars : int
        The length of the catalogue that ``measurements.star`` indexes.
    bands : array_like of int, optional
        The filter index of each exposure. Positions are shared; fluxes are per filter.
    """
    kept = [k for k, transform in enumerate(transforms) if transform is not None]
    frames = [transform for transform in transforms if transform is not None]
    exposure = _renumber(np.asarray(measurements.exposure), kept, len(transforms))
    star = np.asarray(measurements.star, dtype=np.intp)
    all_bands = np.zeros(len(transforms), int) if bands is None else np.asarray(bands, dtype=int)
    band, n_bands = all_bands[kept], int(all_bands.max()) + 1
    source = band[exposure] * n_stars + star

    table = np.array(measurements[2:8], dtype=float)
    finite = np.isfinite(table)
    table[~finite] = np.nan
    usable = np.flatnonzero(np.asarray(measurements.usable) & finite.all(axis=0))
    slices = exposure_slices(exposure, len(frames))
    points = table[:2]
    flat = np.hstack(
        [t.geometry.flatten(points[:, r]) for t, r in zip(frames, slices, strict=True)]
    )

    good = table.take(usable, axis=1)
    flux, errors = good[2], np.maximum(good[3:5], _SMALLEST_ERROR)
    flux_errors = np.maximum(good[5], _SMALLEST_ERROR * np.where(flux == 0, 1, np.abs(flux)))
    stars = sources = Groups(exposure[usable], star[usable], len(frames), n_stars)
    pairs = flux_pairs = stars.pairs(good[:3], star.size)
    if n_bands > 1:
        sources = Groups(stars.exposure, source[usable], len(frames), n_bands * n_stars)
        flux_pairs = sources.pairs(good[:3], star.size)

    placed = fit_positions(stars, frames, good[:2], flat.take(usable, axis=1), errors, pairs)
    scales = np.array([t.flux_scale for t in frames])
    scaled = fit_fluxes(sources, scales, band, flux, flux_errors, flux_pairs)
    frames = [
        replace(t, flux_scale=float(scale))
        for t, scale in zip(placed.transforms, scaled.scales, strict=True)
    ]

    # Whatever spoils a flux, such as a cosmic ray, puts the position in doubt, and vice versa.
    keep = placed.keep * scaled.keep
    positions, slopes = to_reference(frames, slices, points, flat)
    mean, error, moving = combine(
        stars, positions.take(usable, axis=1), placed.variance, keep, placed.keep
    )
    mean_flux, flux_error, variable = combine(
        sources, (flux / scaled.scales[stars.exposure])[None], scaled.variance, keep, scaled.keep
    )
    used = np.zeros(star.size, dtype=bool)
    # A star whose rows were all rejected, some by position and some by flux, keeps the best.
    used[usable] = keep >= 0.5 * stars.spread(stars.mean(keep, keep))
    carried, jacobian = _carry_back(
        frames, slices, points, positions, invert_2x2(slopes), mean.take(star, axis=1)
    )

    excess = np.ones((2, len(frames)))
    excess[:, stars.exposure] = np.sqrt([placed.excess, scaled.excess])
    refitted = dict(zip(kept, frames, strict=True))
    return Averages(
        transforms=[refitted.get(k) for k in range(len(transforms))],
        x=mean[0],
        y=mean[1],
        x_err=error[0],
        y_err=error[1],
        flux=mean_flux.reshape(n_bands, n_stars),
        flux_err=flux_error.reshape(n_bands, n_stars),
        n_used=np.bincount(star[used], minlength=n_stars),
        moving=moving,
        variable=np.any(variable.reshape(n_bands, n_stars), axis=0),
        x_mean=carried[0],
        y_mean=carried[1],
        flux_mean=mean_flux[0, source] * scaled.scales[exposure],
        jacobian=np.ascontiguousarray(jacobian.transpose(2, 0, 1)),
        x_ref=positions[0],
        y_ref=positions[1],
        used=used,
        error_scale=placed.noise.scale,
        position_floor=placed.noise.floor,
        flux_error_scale=scaled.noise.scale,
        flux_floor=scaled.noise.floor,
        position_excess=excess[0, exposure],
        flux_excess=excess[1, exposure],
    )


def _renumber(exposure: Ints, kept: list[int], n_exposures: int) -> Ints:
    """Each row's exposure, counted among those that have a transformation."""
    if not kept:
        raise InputError("no exposure has a transformation")
    if np.any(exposure[1:] < exposure[:-1]):
        raise InputError("measurements must be sorted by exposure")
    index = np.full(n_exposures, -1)
    index[kept] = np.arange(len(kept))
    renumbered = index[exposure]
    if np.any(renumbered < 0):
        orphan = exposure[np.argmin(renumbered)]
        raise InputError(f"exposure {orphan} has measurements but no transformation")
    return renumbered


def _carry_back(
    frames: list[FrameTransform],
    slices: list[slice],
    points: Floats,
    positions: Floats,
    jacobian: Floats,
    means: Floats,
) -> tuple[Floats, Floats]:
    """The raw pixel positions of ``means``, and ``jacobian`` filled in for rows without a fit."""
    steps = apply_2x2(jacobian, means - positions)
    far = ~(np.hypot(*steps) < _LINEAR_REACH) & np.isfinite(means[0])
    carried = np.empty_like(points)
    for frame, rows in zip(frames, slices, strict=True):
        geometry = frame.geometry
        shifted = geometry.shift_rows(points[:, rows]) + steps[:, rows]
        carried[:, rows] = geometry.unshift_rows(shifted)
        exact = rows.start + np.flatnonzero(far[rows])
        if exact.size:
            flat = frame.polynomial.inverse(means[:, exact])
            carried[:, exact] = geometry.unflatten(flat)
            jacobian[..., exact] = invert_2x2(frame.slopes(carried[:, exact], flat))
    return carried, jacobian
