"""The fluxes of a series, each fitted at the position that all the exposures give.

Free positions let neighbours trade light, so that a steady star would follow a variable one.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.fitting.aperture_terms import aperture_terms, flux_corrections
from epsfastrom.fitting.averaging import average
from epsfastrom.fitting.calibration import flag_poor_fits
from epsfastrom.fitting.exposure_fit import measure_exposure
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import LOWEST_SNR, Observations
from epsfastrom.scene.scene import Scene

# A fit that ends so has found no star of its own, and a forced one can still give the flux there.
_FOUND_NOTHING = (
    StarFlag.NO_SOURCE | StarFlag.WANDERED | StarFlag.NOT_CONVERGED | StarFlag.DUPLICATE
)

# A star that is held so many FWHM from its place loses 0.3 % of its flux.
_HARMLESS_SHIFT = 0.05


def measure_fluxes(scene: Scene, chosen: Bools | None = None) -> Scene:
    """Refit the observations' fluxes, and average them again. Their positions stay as fitted.

    Stars that are not ``chosen`` are subtracted as they stand.
    """
    if len(scene.exposures) == 1:
        return scene
    chosen = ~scene.stars.among(scene.held) if chosen is None else chosen
    measured = _measure_once(scene, chosen)
    # A nova that only these fluxes have revealed was held at the place of its faint state.
    shift = np.hypot(measured.stars.x - scene.stars.x, measured.stars.y - scene.stars.y)
    has_moved = shift > _HARMLESS_SHIFT * scene.typical_psf.fwhm
    if np.any(has_moved & measured.stars.has(StarFlag.VARIABLE)):
        scene = measured
        measured = _measure_once(scene, chosen)
    # Each star stays at the position at which its fluxes were fitted.
    new = measured.stars
    x, y = np.where(new.has(StarFlag.MOVING), [new.x, new.y], [scene.stars.x, scene.stars.y])
    return replace(measured, stars=replace(new, x=x, y=y))


def _measure_once(scene: Scene, chosen: Bools) -> Scene:
    parts, terms = zip(*scene.map(partial(_forced_fit, chosen=chosen)).values(), strict=True)
    # Each flux shares the error of the mean position, which only the free fits have shown.
    joint_err = scene.stars.joint_err.copy()
    joint_err[:, 2:] = np.fmax(joint_err[:, 2:], scene.stars.mean_err[:, 2:])
    stars = replace(scene.stars, joint_err=joint_err)
    scene = flag_poor_fits(replace(scene, stars=stars, observations=Observations.stack(parts)))

    rows = scene.observations
    corrections, weights = flux_corrections(scene, np.vstack(terms))
    flux = rows.flux * (1 + corrections)
    rows = replace(rows, flux=flux).flagged(StarFlag.LOW_SNR, flux < LOWEST_SNR * rows.flux_err)
    averaged = average(replace(scene, observations=rows, aperture_weights=weights))
    # A mean knows only of the variable stars that had been flagged before it was taken.
    was_known = averaged.stars.has(StarFlag.VARIABLE) == stars.has(StarFlag.VARIABLE)
    return averaged if was_known.all() else average(averaged)


def _forced_fit(scene: Scene, k: int, chosen: Bools) -> tuple[Observations, Floats]:
    """Give an exposure's observations with their new fluxes, and their `aperture_terms`."""
    free = scene.observations[scene.rows(k)]
    stars = scene.place(k)
    # The wings of a saturated star are best subtracted where they were fitted.
    own = free[free.has(StarFlag.SATURATED) & ~free.has(_FOUND_NOTHING | StarFlag.FORCED)]
    own = own[own.flux > 0]
    own = own[np.isin(own.star, stars.star)]
    stars.x[np.searchsorted(stars.star, own.star)] = own.x
    stars.y[np.searchsorted(stars.star, own.star)] = own.y
    start = np.column_stack([stars.flux, stars.x, stars.y])
    wanted = stars.inside & chosen[stars.star]
    room = np.where(wanted[:, None], [np.inf, 0, 0], 0)
    bounds = start - room, start + room
    forced = measure_exposure(scene, k, start, *bounds, stars.traits, wanted=chosen[stars.star])
    fitted = stars._replace(flux=np.where(np.isfinite(forced.flux), forced.flux, stars.flux))

    index = np.searchsorted(stars.star, free.star).clip(max=len(forced) - 1)
    forced = replace(forced[index], star=free.star)
    is_placed = stars.star[index] == free.star
    is_new = is_placed & np.isfinite(forced.flux_err)
    is_new &= ~forced.has(StarFlag.DUPLICATE)
    failed = free.has(_FOUND_NOTHING)
    # The charge that has bled gives a saturated star a better flux than its wings do.
    is_new &= ~free.has(StarFlag.SATURATED) | free.has(StarFlag.DUPLICATE)
    is_new &= failed | np.isfinite(free.flux)
    # A forced position is now the catalogue's latest.
    is_held = free.has(StarFlag.FORCED) & np.isfinite(free.x + forced.x) & is_placed
    refitted = replace(
        free,
        x=np.where(is_held, forced.x, free.x),
        y=np.where(is_held, forced.y, free.y),
        flux=np.where(is_new, forced.flux, free.flux),
        flux_err=np.where(is_new, forced.flux_err, free.flux_err),
    )
    choice = np.arange(len(free)) + len(free) * (is_new & failed)
    rows = Observations.stack([refitted, forced])[choice]
    snr = np.where(is_new & ~rows.has(StarFlag.SATURATED), rows.flux / rows.flux_err, 0)
    return rows, aperture_terms(scene, k, fitted, index, snr, forced.sky)
