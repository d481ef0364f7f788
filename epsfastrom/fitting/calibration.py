"""Learning the noise of a scene from its observations, and judging the fits by it."""

from dataclasses import replace

import numpy as np

from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.noise import (
    LEAST_MODEL_ERROR,
    NoiseModel,
    contradicted_poisson,
    estimate_poisson,
    measure_noise,
)
from epsfastrom.scene.scene import Scene


def calibrate_noise(scene: Scene) -> Scene:
    """Measure what the images' own noise lacks.

    An exposure whose PSF differs has a larger error of its own, and so keeps its bright stars.
    """
    rows, poisson = scene.observations, {k: scene.images.noise_terms(k)[0] for k in scene.exposures}
    common = measure_noise(rows, scene.psfs[scene.exposures[0]], np.median([*poisson.values()]))
    noise = {k: measure_noise(rows[scene.rows(k)], scene.psfs[k], poisson[k]) for k in poisson}
    least = common.model_error
    return replace(
        scene,
        noise={k: replace(n, model_error=max(n.model_error, least)) for k, n in noise.items()},
    )


def flag_poor_fits(scene: Scene) -> Scene:
    """Flag the observations that the model of the noise cannot explain."""
    poor = [
        replace(noise, model_error=tolerance(noise)).poor_fits(
            scene.observations[scene.rows(k)], scene.psfs[k], scene.images.noise_terms(k)[0]
        )
        for k, noise in scene.noise.items()
    ]
    return replace(
        scene, observations=scene.observations.flagged(StarFlag.POOR_FIT, np.concatenate(poor))
    )


def tolerance(noise: NoiseModel) -> float:
    """The ePSF's error that a good fit may show. That is measured on the best quarter of them."""
    return 2 * max(noise.model_error, LEAST_MODEL_ERROR)


def estimate_gain(scene: Scene) -> Scene:
    """Give the images that have no gain the one that their stars show."""
    lacking = [k for k in scene.exposures if scene.images.noise_terms(k)[1] == "unknown"]
    if not lacking:
        return scene
    rows = scene.observations[np.isin(scene.observations.image, lacking)]
    shown = estimate_poisson(rows, scene.psfs[lacking[0]], scene.images.noise_terms(lacking[0])[0])
    return replace(scene, images=scene.images.with_poisson(dict.fromkeys(lacking, shown)))


def check_gain(scene: Scene) -> Scene:
    """Replace each stated gain that the image's stars contradict."""
    shown = {
        k: contradicted_poisson(scene.observations[scene.rows(k)], scene.psfs[k], scene.images[k])
        for k in scene.exposures
        if scene.images.stated_poisson(k)
    }
    wrong = {k: poisson for k, poisson in shown.items() if poisson is not None}
    return replace(scene, images=scene.images.with_poisson(wrong))
