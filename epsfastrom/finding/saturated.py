"""Saturated stars that detection has missed, since they have no peak."""

from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import SATURATED
from epsfastrom.finding.detection import duplicates
from epsfastrom.fitting.bleeding import saturated_patches, with_saturated_pixels
from epsfastrom.scene.mesh import smooth
from epsfastrom.scene.rendering import less_stars
from epsfastrom.scene.scene import Scene

# Without a fit, the sum may lack what an amplifier clipped, and the place is good to half a FWHM.
_FLUX_ERROR = 0.2
_POSITION_ERROR = 0.5


def find_saturated(scene: Scene) -> Scene:
    """Add a star in each patch of saturated pixels whose light the model mostly lacks.

    Its wings then place it, or show that the patch is a defect.
    """
    x, y, brightness = np.hstack([*scene.map(_unexplained).values()])
    fwhm = scene.typical_psf.fwhm
    distinct = ~duplicates(x, y, brightness, 2 * fwhm + 2)
    if not distinct.any():
        return scene
    stars = scene.stars.added(x[distinct], y[distinct], brightness[distinct])
    new = slice(len(scene.stars), None)
    stars.joint_err[new, :2] = _POSITION_ERROR * fwhm
    stars.joint_err[new, 2:] = _FLUX_ERROR * stars.flux[new]
    stars.joint_snr[new] = 1 / _FLUX_ERROR
    stars.searched[new] = True
    return replace(scene, stars=stars)


def _unexplained(scene: Scene, k: int) -> Floats:
    """Give the x, y and brightness of such patches in one exposure, with shape (3, n)."""
    exposure = scene.exposures[k]
    image = exposure.clean_image()
    if not (image.mask & SATURATED).any():
        return np.empty((3, 0))
    psf = scene.psfs[k]
    stars = scene.place(k)
    sky = exposure.sky.draw(exposure.shape)
    unmasked = with_saturated_pixels(image)
    left = less_stars(unmasked, psf, stars.x, stars.y, stars.flux, stars.traits)
    left = np.nan_to_num(left - sky)
    light = np.nan_to_num(image.data - sky)
    patches = saturated_patches(image)
    found = []
    for number, box in enumerate(scipy.ndimage.find_objects(patches), 1):
        inside = patches[box] == number
        flux = left[box][inside].sum()
        if not flux > abs(light[box][inside].sum()) / 2:
            continue
        # A bleed trail is narrow, so the smoothed light peaks where the core widens it.
        width = max(psf.fwhm, inside.sum(axis=1).max() / 3, 1.5)
        blurred = smooth(left[box] * inside, width)
        row, column = scipy.ndimage.center_of_mass(np.maximum(blurred - 0.8 * blurred.max(), 0))
        found.append((column + box[1].start, row + box[0].start, flux))
    x, y, flux = np.reshape(found, (-1, 3)).T
    response = exposure.throughput * scene.stars.colors[exposure.band]
    return np.array([*exposure.frame(x, y, flux=flux), flux / response])
