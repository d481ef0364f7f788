"""The fluxes of a series, each fitted at the position that all the exposures give.

Free positions let neighbours trade light, so that a steady star would follow a variable one.
"""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.fitting.aperture_terms import aperture_terms, flux_corrections
from epsfastrom.fitting.averaging import average
from epsfastrom.fitting.calibration import flag_poor_fits
from epsfastrom.fitting.exposure_fit import measure_exposure
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import LOWEST_SNR, Observations
from epsfastrom.scene.scene import Scene

# A fit that ends so has found no star to settle on, and a forced one can still say how faint it is.
_FOUND_NOTHING = StarFlag.NO_SOURCE | StarFlag.WANDERED | StarFlag.NOT_CONVERGED


def measure_fluxes(scene: Scene) -> Scene:
    """Refit the observations' fluxes, and average them again. Their positions stay as fitted."""
    if len(scene.exposures) == 1:
        return scene
    parts, terms = zip(*scene.map(lambda k: _forced_fit(scene, k)).values(), strict=True)
    # Each flux shares the error of the mean position, which only the free fits have shown.
    joint_err = scene.stars.joint_err.copy()
    joint_err[:, 2:] = np.fmax(joint_err[:, 2:], scene.stars.mean_err[:, 2:])
    stars = replace(scene.stars, joint_err=joint_err)
    scene = flag_poor_fits(replace(scene, stars=stars, observations=Observations.stack(parts)))

    rows = scene.observations
    flux = rows.flux * (1 + flux_corrections(scene, np.vstack(terms)))
    rows = replace(rows, flux=flux).flagged(StarFlag.LOW_SNR, flux < LOWEST_SNR * rows.flux_err)
    averaged = average(replace(scene, observations=rows))
    # A mean knows only of the variable stars that had been flagged before it was taken.
    was_known = averaged.stars.has(StarFlag.VARIABLE) == stars.has(StarFlag.VARIABLE)
    return averaged if was_known.all() else average(averaged)


def _forced_fit(scene: Scene, k: int) -> tuple[Observations, Floats]:
    """Give an exposure's observations with their new fluxes, and their `aperture_terms`."""
    free = scene.observations[scene.rows(k)]
    stars = scene.place(k)
    start = np.column_stack([stars.flux, stars.x, stars.y])
    room = np.where(stars.inside[:, None], [np.inf, 0, 0], 0)
    forced = measure_exposure(scene, k, start, start - room, start + room)
    fitted = stars._replace(flux=np.where(np.isfinite(forced.flux), forced.flux, stars.flux))

    index = np.searchsorted(stars.star, free.star).clip(max=len(forced) - 1)
    forced = replace(forced[index], star=free.star)
    is_new = (stars.star[index] == free.star) & np.isfinite(forced.flux_err)
    is_new &= ~forced.has(StarFlag.DUPLICATE) & ~free.has(StarFlag.DUPLICATE)
    failed = free.has(_FOUND_NOTHING)
    # The charge that has bled gives a saturated star a better flux than its wings do.
    is_new &= failed | (np.isfinite(free.flux) & ~free.has(StarFlag.SATURATED))
    refitted = replace(
        free,
        flux=np.where(is_new, forced.flux, free.flux),
        flux_err=np.where(is_new, forced.flux_err, free.flux_err),
    )
    choice = np.arange(len(free)) + len(free) * (is_new & failed)
    rows = Observations.stack([refitted, forced])[choice]
    snr = np.where(is_new & ~rows.has(StarFlag.SATURATED), rows.flux / rows.flux_err, 0)
    return rows, aperture_terms(scene, k, fitted, index, snr)
