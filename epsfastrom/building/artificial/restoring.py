"""The scene of a finished build, from its result and its images."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.series import ImageSeries
from epsfastrom.fitting.calibration import (
    calibrate_noise,
    check_gain,
    estimate_gain,
    flag_poor_fits,
)
from epsfastrom.fitting.joint_fit import QUICK
from epsfastrom.frames import FrameSolution
from epsfastrom.results.drawing import bands_of, column, flux_names, psfs_of
from epsfastrom.results.originals import mismatch
from epsfastrom.results.result import BuildResult
from epsfastrom.scene.flags import OF_THE_STAR, StarFlag
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import StarCatalog


def restore_scene(result: BuildResult, read: Callable[[int], ChipImage], n_threads: int) -> Scene:
    """With its frames held. The stars are measured again, since a result keeps no noise model."""
    images = ImageSeries([partial(read, k) for k in range(len(result.transforms))])
    kept = [k for k, transform in enumerate(result.transforms) if transform]
    for k in kept:
        if doubt := mismatch(result, k, images[k]):
            raise InputError(doubt)
    layout = {}
    if result.chip_epsfs:
        numbers = result.exposures["chip"].tolist()
        chips = [list(dict.fromkeys(numbers)).index(number) for number in numbers]
        layout = {"chips": np.array(chips), "exposures": np.array(result.exposures["file"])}
    scene = Scene(
        images,
        [transform.geometry.shape if transform else () for transform in result.transforms],
        psfs_of(result),
        replace(FrameSolution.start(result.transforms, bands_of(result), **layout), held=True),
        catalog_of(result),
        Observations.blank(0),
        dict.fromkeys(kept, NoiseModel()),
        n_threads,
    )
    # Moving and variable stars start from their own places, as in the build.
    scene = replace(scene, observations=_observations(result)).measure(QUICK)
    for calibrate in (estimate_gain, check_gain):
        learnt = calibrate(scene)
        changed = learnt.images.poisson != scene.images.poisson
        scene = estimate_gain(learnt.measure(QUICK)) if changed else scene
    return flag_poor_fits(calibrate_noise(scene)).average()


def catalog_of(result: BuildResult) -> StarCatalog:
    """With the flags that belong to the stars themselves."""
    table, rows = result.catalog, result.measurements
    flux = np.nan_to_num([column(table, name) for name in flux_names(result)]).T
    flux_err = np.fmax.reduce([column(table, f"{name}_err") for name in flux_names(result)])
    stars = replace(
        StarCatalog.new(column(table, "x").copy(), column(table, "y").copy(), flux),
        joint_err=np.column_stack([flux_err, column(table, "x_err"), column(table, "y_err")]),
        flags=np.asarray(table["flags"], np.int32) & OF_THE_STAR,
    )
    forced = rows["id"][np.asarray(rows["flags"]) & StarFlag.FORCED != 0]
    return stars.flagged(StarFlag.FORCED, np.isin(table["id"], forced))


def _observations(result: BuildResult) -> Observations:
    ids, rows = np.asarray(result.catalog["id"]), result.measurements
    rows, order = rows[np.isin(rows["id"], ids)], np.argsort(ids)
    return replace(
        Observations.blank(len(rows)),
        image=np.array(rows["exposure"], np.intp),
        star=order[np.searchsorted(ids, rows["id"], sorter=order)],
        x=column(rows, "x_fit"),
        y=column(rows, "y_fit"),
        flux=column(rows, "flux_fit"),
    )
