"""The fluxes of saturated stars, from the charge that has bled."""

from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import Residual, pixel_noise
from epsfastrom.scene.stamps import measure_sky, nearest_pixel, on_image


def saturated_patches(image: ChipImage) -> Ints:
    """An image that numbers, from 1, each connected patch of saturated pixels with its rim."""
    patches = scipy.ndimage.maximum_filter(image.mask & SATURATED, 3)
    return scipy.ndimage.label(patches)[0]


def with_saturated_pixels(image: ChipImage) -> ChipImage:
    """The image with those unmasked, unless they have another fault."""
    return replace(image, mask=image.mask & ~np.uint8(SATURATED))


def bled_fluxes(image: ChipImage, psf: PSF, rows: Observations, noise: NoiseModel) -> Floats:
    """The fluxes of all the image's stars, with those of saturated ones counted from their pixels.

    A full well spills its charge and loses none, so the sum over the saturated pixels and a rim
    is better than any fit to the wings. If it is clearly less, an amplifier has clipped it.
    """
    x, y, flux = rows.x, rows.y, rows.flux.copy()
    if not rows.has(StarFlag.SATURATED).any():
        return flux
    saturated, patches = image.mask & SATURATED != 0, saturated_patches(image)
    known = np.flatnonzero(
        (flux > 0) & ~rows.has(StarFlag.DUPLICATE) & on_image(x, y, saturated.shape)
    )
    column, row = nearest_pixel(x[known]), nearest_pixel(y[known])
    cores = saturated[row, column]
    stars, patch = known[cores], patches[row, column][cores]

    counted = with_saturated_pixels(image)
    residual = Residual(counted, psf).subtract(x[known], y[known], flux[known]).pixels
    blank = replace(counted, data=np.zeros_like(residual))
    model = (
        Residual(blank, psf, pixel_noise(image)).subtract(x[stars], y[stars], -flux[stars]).pixels
    )
    sky = measure_sky(
        np.where(saturated, np.nan, residual), column[cores], row[cores], psf.sky_annulus
    )[0]

    inside = np.nonzero(patches)
    area, excess, light = (
        np.bincount(patches[inside], values)[patch]
        for values in (None, residual[inside], model[inside])
    )
    change = flux[stars] * (excess - area * sky) / light
    error = np.hypot(rows.flux_err, noise.confusion(rows, psf))
    flux[stars] += np.where(change > -2 * error[stars], change, 0)
    return flux
