"""Real images with artificial stars in them."""

from dataclasses import replace
from functools import partial

import numpy as np

from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.exposure.series import ImageSeries
from epsfastrom.fitting.saturation import with_bleeding_masked
from epsfastrom.scene.model_images import model_image
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import detector_offset
from epsfastrom.scene.stars import StarCatalog

# Beyond this NumPy draws no Poisson variate, and the noise is under single precision.
_MOST_PHOTONS = 1e15


def with_stars(scene: Scene, stars: StarCatalog, seed: tuple[int, ...]) -> Scene:
    """The scene with these stars in its images, and not in its catalogue."""
    added = replace(scene, catalog=stars, observations=Observations.blank(0))
    loaders = [partial(_image, added, k, seed) for k in range(len(scene.images))]
    return replace(scene, images=ImageSeries(loaders))


def _image(scene: Scene, k: int, seed: tuple[int, ...]) -> ChipImage:
    """It may be made many times, and is always the same."""
    image, stars = scene.images[k], scene.place(k)
    light = model_image(
        scene.psfs[k], stars.x, stars.y, stars.flux, detector_offset(image), image.data.shape
    )
    variance = image.variance
    if image.poisson > 0:
        photons = np.clip(light / image.poisson, 0, _MOST_PHOTONS)
        light += image.poisson * (np.random.default_rng([*seed, k]).poisson(photons) - photons)
        variance = None if variance is None else variance + image.poisson * np.maximum(light, 0)
    data = (image.data + light).astype(image.data.dtype)
    # The excess charge stays in its pixel, so its sum is kept, as it is in a bleed trail.
    level = _full_level(image)
    full = (data >= level) & (image.data < level) & (image.mask == 0)
    filled = with_bleeding_masked(replace(image, mask=full * np.uint8(SATURATED)))
    return replace(image, data=data, variance=variance, mask=image.mask | filled.mask)


def _full_level(image: ChipImage) -> float:
    """Where only flags tell of saturation, the highest pixel that has none is about that level."""
    if (level := image.meta.get("saturation")) is not None:
        return float(getattr(level, "value", level))
    flagged = (image.mask & SATURATED).any()
    return float(image.data[image.mask == 0].max()) if flagged else np.inf
