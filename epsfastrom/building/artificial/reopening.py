"""The scene of a finished build, with its images again."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from epsfastrom._utils.shelf import Shelf
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.stored import StoredImage
from epsfastrom.fitting.averaging import average
from epsfastrom.fitting.calibration import (
    calibrate_noise,
    check_gain,
    estimate_gain,
    flag_poor_fits,
)
from epsfastrom.fitting.exposure_fit import measure_stars
from epsfastrom.fitting.joint_fit import QUICK
from epsfastrom.fitting.sky_fit import fit_sky
from epsfastrom.results.originals import mismatch
from epsfastrom.results.result import BuildResult
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.scene import Scene


def with_images(result: BuildResult, read: Callable[[int], ChipImage], n_threads: int) -> Scene:
    """Give the result's scene its pixels, and measure its stars on them."""
    kept = result._kept_scene()
    scene = replace(kept or result._edited_scene(), n_threads=n_threads)
    shelf: Shelf[Any] = Shelf()
    images = {k: StoredImage(partial(read, k), shelf) for k in scene.exposures}
    for k, image in images.items():
        if doubt := mismatch(result, k, image()):
            raise InputError(doubt)
    scene = scene.with_each(read=images)
    if kept is None:
        scene = scene.with_each(
            noise={k: NoiseModel.stated_by(each()) for k, each in images.items()}
        )
        scene = _learn_noise_and_sky(scene)
    return average(flag_poor_fits(measure_stars(scene, QUICK)))


def _learn_noise_and_sky(scene: Scene) -> Scene:
    """Measure again what the tables of a result do not hold."""
    for _ in range(2):
        scene = estimate_gain(measure_stars(scene, QUICK))
    return replace(fit_sky(calibrate_noise(check_gain(scene))), uses_annulus=False)
