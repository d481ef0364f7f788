"""Real images with artificial stars in them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epsfastrom._utils.shelf import Shelf
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.exposure.stored import StoredImage
from epsfastrom.fitting.saturation import with_bleeding_masked
from epsfastrom.scene.model_images import scene_image
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars

# NumPy draws no Poisson variate for more photons, and their noise is below single precision.
_MOST_PHOTONS = 1e15


def with_stars(scene: Scene, stars: Stars, seed: tuple[int, ...]) -> Scene:
    """Add these stars to the scene's images, but not to its catalogue."""
    added = replace(scene, stars=stars, observations=Observations.blank(0))
    shelf: Shelf[Any] = Shelf()
    read = {k: StoredImage(partial(_image, added, k, seed), shelf) for k in scene.exposures}
    return scene.with_each(read=read)


def _image(scene: Scene, k: int, seed: tuple[int, ...]) -> ChipImage:
    """Draw the stars and their photon noise on an image, identically on every call."""
    image = scene.exposures[k].image()
    light = scene_image(scene, k, image)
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
    """Return the saturation level; given only flags, it is about the highest unflagged pixel."""
    if (level := image.meta.get("saturation")) is not None:
        return float(getattr(level, "value", level))
    flagged = (image.mask & SATURATED).any()
    return float(image.data[image.mask == 0].max()) if flagged else np.inf
