"""The fluxes of saturated stars, from the charge that has bled."""

from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.scene.errors import neighbor_errors
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.rendering import less_stars, pixel_noise, subtract_stars
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import measure_sky, nearest_pixel, on_image


def saturated_patches(image: ChipImage) -> Ints:
    """Number, from 1, each connected patch of saturated pixels with its rim."""
    patches = scipy.ndimage.maximum_filter(image.mask & SATURATED, 3)
    return scipy.ndimage.label(patches)[0]


def with_saturated_pixels(image: ChipImage) -> ChipImage:
    """Unmask the saturated pixels, unless they have another fault."""
    return replace(image, mask=image.mask & ~np.uint8(SATURATED))


def count_bled_charge(scene: Scene) -> Scene:
    """Take the fluxes of the saturated observations from the sums of their pixels.

    A full well spills its charge and loses none, so the sum over the saturated pixels and a rim
    is better than any fit to the wings. If it is clearly less, an amplifier has clipped it.
    """
    rows = scene.observations
    if not rows.has(StarFlag.SATURATED).any():
        return scene
    change = np.concatenate([*scene.map(_uncounted_flux).values()])
    clipped = ~(change > -2 * np.hypot(rows.flux_err, neighbor_errors(scene)[2]))
    return replace(scene, observations=replace(rows, flux=rows.flux + np.where(clipped, 0, change)))


def _uncounted_flux(scene: Scene, k: int) -> Floats:
    """Give what the sum over its patch adds to each observation of an exposure."""
    rows = scene.observations[scene.rows(k)]
    change = np.zeros(len(rows))
    if not rows.has(StarFlag.SATURATED).any():
        return change
    exposure = scene.exposures[k]
    image = exposure.image()
    psf = scene.psfs[k]
    saturated = image.mask & SATURATED != 0
    lit = (rows.flux > 0) & ~rows.has(StarFlag.DUPLICATE) & on_image(rows.x, rows.y, exposure.shape)
    stars = rows[lit]
    counted = with_saturated_pixels(image)
    residual = less_stars(counted, psf, stars.x, stars.y, stars.flux, scene.traits(k, stars.star))
    exposure.sky.subtract_from(residual)

    cores = saturated[nearest_pixel(stars.y), nearest_pixel(stars.x)]
    stars = stars[cores]
    column = nearest_pixel(stars.x)
    row = nearest_pixel(stars.y)
    model = np.zeros_like(residual)
    subtract_stars(model, image, psf, stars.x, stars.y, -stars.flux, pixel_noise(image))
    sky: Floats = np.zeros(len(stars))
    if scene.uses_annulus:
        sky = measure_sky(np.where(saturated, np.nan, residual), column, row, psf.sky_annulus)[0]

    patches = saturated_patches(image)
    inside = np.nonzero(patches)
    area, excess, light = (
        np.bincount(patches[inside], values)[patches[row, column]]
        for values in (None, residual[inside], model[inside])
    )
    change[np.flatnonzero(lit)[cores]] = stars.flux * (excess - area * sky) / light
    return change
