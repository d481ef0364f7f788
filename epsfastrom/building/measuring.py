"""Measuring all the stars, which a large field does by tiles with the rest of its model held."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.finding.vetting import IN_LINES, NO_LIGHT, vet, vet_finally
from epsfastrom.fitting.averaging import average
from epsfastrom.fitting.bleeding import count_bled_charge
from epsfastrom.fitting.calibration import calibrate_noise, flag_poor_fits
from epsfastrom.fitting.calibrators import calibrators, sampled_share
from epsfastrom.fitting.exposure_fit import measure_stars
from epsfastrom.fitting.joint_fit import EXACT, QUICK
from epsfastrom.fitting.photometry import measure_fluxes
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.tiles import in_tiles, is_tiled


def measure_finally(scene: Scene) -> Scene:
    """Run stages 2 and 3 to full precision, with the charge that has bled, and vet the stars."""
    return vet_finally(_measure_exactly(scene))


def measure_the_rest(scene: Scene) -> Scene:
    """Fit the stars that are not in a large field's sample, and find those that change."""
    if sampled_share(scene) == 1:
        return scene
    if not is_tiled(scene):
        return _measure_quickly(scene)
    return replace(in_tiles(_calibrated(scene), _measure_quickly), frames=scene.frames)


def measure_catalog(scene: Scene) -> Scene:
    """Give every star its final observations, with the fluxes of a series."""
    if sampled_share(scene) == 1 or not is_tiled(scene):
        return measure_fluxes(measure_finally(scene))
    chosen = calibrators(scene)
    sample = measure_fluxes(_measure_exactly(scene, chosen), chosen)
    scene = in_tiles(_calibrated(sample), _measure_tile, measures=True)
    return vet(replace(_with_saturated_of(sample, scene), frames=sample.frames), IN_LINES)


def _calibrated(scene: Scene) -> Scene:
    return replace(scene, frames=replace(scene.frames, held=True, calibrated=True))


def _measure_quickly(scene: Scene) -> Scene:
    return vet(average(flag_poor_fits(measure_stars(scene, QUICK))), NO_LIGHT)


def _measure_exactly(scene: Scene, chosen: Bools | None = None) -> Scene:
    scene = count_bled_charge(calibrate_noise(measure_stars(scene, EXACT, chosen)))
    return average(flag_poor_fits(scene))


def _measure_tile(scene: Scene) -> Scene:
    return measure_fluxes(vet_finally(_measure_exactly(scene), but=IN_LINES))


def _with_saturated_of(sample: Scene, scene: Scene) -> Scene:
    """Take the fluxes of saturated stars from the whole images, since tiles cut their trails."""
    known = _saturated_rows(sample)
    rows = _saturated_rows(scene)
    _, new, old = np.intersect1d(_keys(scene, rows), _keys(sample, known), return_indices=True)
    flux = scene.observations.flux.copy()
    flux[rows[new]] = sample.observations.flux[known[old]]
    means = scene.stars.flux.copy()
    means[scene.observations.star[rows[new]]] = sample.stars.flux[
        sample.observations.star[known[old]]
    ]
    observations: Observations = replace(scene.observations, flux=flux)
    return replace(scene, observations=observations, stars=replace(scene.stars, flux=means))


def _saturated_rows(scene: Scene) -> np.ndarray:
    rows = scene.observations
    return np.flatnonzero(rows.has(StarFlag.SATURATED) & (rows.flux > 0))


def _keys(scene: Scene, rows: np.ndarray) -> np.ndarray:
    return scene.stars.id[scene.observations.star[rows]] + scene.observations.image[rows] * 2**40
