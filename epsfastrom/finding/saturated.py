"""Saturated stars that detection has missed, since they have no peak."""

from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import SATURATED
from epsfastrom.finding.detection import duplicates
from epsfastrom.finding.stack import smooth
from epsfastrom.fitting.bleeding import saturated_patches, with_saturated_pixels
from epsfastrom.scene.rendering import Residual
from epsfastrom.scene.residuals import smooth_sky
from epsfastrom.scene.scene import Scene

# Without a fit, the sum may lack what an amplifier clipped, and the place is good to half a FWHM.
_FLUX_ERROR, _POSITION_ERROR = 0.2, 0.5


def find_saturated(scene: Scene) -> Scene:
    """The scene with a star in each patch of saturated pixels whose light the model mostly lacks.

    Its wings then place it, or show that the patch is a defect.
    """
    x, y, flux = np.hstack([*scene.map(lambda k: _unexplained(scene, k)).values()])
    fwhm = scene.psfs[scene.exposures[0]].fwhm
    new = ~duplicates(x, y, flux, 2 * fwhm + 2)
    if not new.any():
        return scene
    stars = scene.catalog
    stars = stars.added(x[new], y[new], np.repeat(flux[new, None], stars.flux.shape[1], axis=1))
    errors = stars.joint_err.copy()
    errors[-new.sum() :] = _POSITION_ERROR * fwhm
    errors[-new.sum() :, 0] = _FLUX_ERROR * flux[new]
    return replace(scene, catalog=replace(stars, joint_err=errors))


def _unexplained(scene: Scene, k: int) -> Floats:
    """Rows of x, y and flux, as the catalogue has them."""
    image, psf, found = replace(scene.images, structure={})[k], scene.psfs[k], []
    if not (image.mask & SATURATED).any():
        return np.empty((3, 0))
    stars, patches = scene.place(k), saturated_patches(image)
    left = Residual(with_saturated_pixels(image), psf).subtract(stars.x, stars.y, stars.flux).pixels
    sky = smooth_sky(np.where(patches > 0, np.nan, left), psf)
    left, light = np.nan_to_num(left - sky), np.nan_to_num(image.data - sky)
    for number, box in enumerate(scipy.ndimage.find_objects(patches), 1):
        inside = patches[box] == number
        if not (flux := left[box][inside].sum()) > abs(light[box][inside].sum()) / 2:
            continue
        # A bleed trail is narrow, so the smoothed light peaks where the core widens it.
        width = max(psf.fwhm, inside.sum(axis=1).max() / 3, 1.5)
        blurred = smooth(left[box] * inside, width)
        top = np.maximum(blurred - 0.8 * blurred.max(), 0)
        row, column = scipy.ndimage.center_of_mass(top)
        found.append((column + box[1].start, row + box[0].start, flux))
    x, y, flux = np.reshape(found, (-1, 3)).T
    return np.array([*scene.frames.to_reference(k, x, y, flux), flux / scene.flux_scale(k)])
