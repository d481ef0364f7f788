"""What the model leaves of one image, and how much of that is expected."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exposure import SATURATED
from epsfastrom.finding.cells import Window
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.mesh import expand, filled, mesh_nodes
from epsfastrom.scene.psf import PROFILE_STEP, PSF, profile_reach
from epsfastrom.scene.rendering import Residual, pixel_noise
from epsfastrom.scene.scene import Placement, Scene
from epsfastrom.scene.stamps import image_part, measure_sky

# The share of a full well by which a bleed trail may raise the pixels beside it.
_SPILL = 0.01


class Leftover(NamedTuple):
    """Images in single precision, in units of ``unit``. A masked pixel is 0, with no weight."""

    light: Floats
    """Without the stars and a smooth sky."""
    noise_variance: Floats
    model_variance: Floats
    """From the error of the stars' models, which more exposures do not average away."""
    unit: float
    stars: Placement

    def weight(self, n_exposures: int = 1) -> Floats:
        """The inverse variance that is right for a sum over so many exposures."""
        variance = n_exposures * self.model_variance
        variance += self.noise_variance
        return np.reciprocal(variance, out=variance)


def smooth_sky(pixels: Floats, psf: PSF, whole: tuple[Ints, ...] | None = None) -> Floats:
    """The sky that stars would be given, on a mesh of annuli that just touch.

    For a part of an image, ``whole`` has the `_sky_nodes` of all of it, in the part's pixels.
    """
    rows, columns = (
        nodes[max(np.searchsorted(nodes, 0, "right") - 1, 0) : np.searchsorted(nodes, n - 1) + 1]
        for nodes, n in zip(whole or _sky_nodes(pixels.shape, psf), pixels.shape, strict=True)
    )
    x, y = (axis.ravel() for axis in np.meshgrid(columns, rows))
    sky = measure_sky(pixels, x, y, psf.sky_annulus)[0].reshape(len(rows), len(columns))
    return expand(filled(sky), rows, columns, pixels.shape)


def _sky_nodes(shape: tuple[int, ...], psf: PSF) -> tuple[Ints, ...]:
    return tuple(mesh_nodes(length, 2 * psf.sky_annulus[1]) for length in shape)


def leftover(scene: Scene, k: int, *, sky: bool = True, window: Window | None = None) -> Leftover:
    """That of an image, or of a window. With ``sky`` false, only the sky's gradient is removed."""
    whole, psf, stars = replace(scene.images, structure={})[k], scene.psfs[k], scene.place(k)
    down, across = window or np.s_[0:, 0:]
    image = image_part(whole, down, across)
    stars = stars._replace(x=stars.x - across.start, y=stars.y - down.start)
    light = Residual(image, psf, pixel_noise(whole)).subtract(stars.x, stars.y, stars.flux).pixels
    if gradient := scene.sky_gradient(k, whole):
        light = gradient.subtracted_from(light, down.start, across.start)
    unit, (rows, columns) = float(np.sqrt(image.base_variance)), _sky_nodes(whole.data.shape, psf)
    level = smooth_sky(light, psf, (rows - down.start, columns - across.start))
    light -= level
    with np.errstate(invalid="ignore", over="ignore"):
        variance: Floats
        if image.variance is None:
            variance = image.data - light
            np.maximum(variance, 0, out=variance)
            variance *= image.poisson / unit**2
            variance += 1
        else:
            variance = image.variance / unit**2
            variance = np.maximum(variance - light * (image.poisson / unit**2), 0.01 * variance)
    variance = variance.astype(np.float32, copy=False)
    bad = image.mask != 0
    if (full := image.mask & SATURATED != 0).any():
        spill = np.float32(_SPILL * np.nanmedian(image.data[full]) / unit) ** 2
        variance[:, 1:] += spill * full[:, :-1]
        variance[:, :-1] += spill * full[:, 1:]
    if not sky:
        light += level
    light /= unit
    light[bad], variance[bad] = 0, np.inf

    # An error of the model is as wide as a star, so the pixels there do not average it away.
    pixels_per_star = max(1, np.pi * (psf.fwhm / SIGMA_TO_FWHM) ** 2)
    profile, power = (
        scene.noise[k].variance_profile(psf),
        pixels_per_star * (stars.flux / unit) ** 2,
    )
    model_variance = np.zeros(light.shape, np.float32)
    # A fiftieth of the least variance changes a significance by 1 %, even summed over exposures.
    least = 0.02 / len(scene.exposures)
    reach = profile_reach(profile, power, least)
    _kernels.draw_profiles(profile, PROFILE_STEP, stars.x, stars.y, power, reach, model_variance)
    if psf.wings is not None and (spikes := psf.wings.spike_variance) is not None:
        # Their error is a part of the wings, which are under this level beyond the reach.
        reach = psf.reach(stars.flux / unit, 3 * np.sqrt(least))
        power *= scene.noise[k].glare ** 2
        places = stars.x, stars.y, power * (reach > psf.epsf.radius + 1), reach
        _kernels.draw_stars(spikes, None, *places, (0, 0), model_variance)
        np.maximum(model_variance, 0, out=model_variance)
    return Leftover(light, variance, model_variance, unit, stars)
