"""What the model leaves of one exposure, and the variance that is expected of that."""

from typing import NamedTuple

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.psf import PROFILE_STEP, PSF, profile_reach
from epsfastrom.scene.rendering import less_stars
from epsfastrom.scene.scene import Placement, Scene

# A bleed trail may raise the pixels beside it by this share of a full well.
_SPILL = 0.01


class ResidualImage(NamedTuple):
    """Single-precision images of one shape, in units of ``unit``.

    Attributes
    ----------
    light : ndarray
        The image less its stars and its sky. A masked pixel is 0.
    noise_variance : ndarray
        The variance from photons and the readout. It is infinite for a masked pixel.
    model_variance : ndarray
        The variance from the errors of the stars' models, which more exposures do not reduce.
    unit : float
        The noise of a pixel without signal.
    stars : `Placement`
        The stars that were subtracted.
    """

    light: Floats
    noise_variance: Floats
    model_variance: Floats
    unit: float
    stars: Placement

    def weight(self, n_exposures: float | Floats = 1) -> Floats:
        """Give the inverse variance that is right for a sum over so many exposures."""
        variance = n_exposures * self.model_variance
        variance += self.noise_variance
        return np.reciprocal(variance, out=variance)


def residuals(scene: Scene, k: int, stars: Placement | None = None) -> ResidualImage:
    """Subtract the model from an exposure. ``stars`` replace the catalogue's."""
    exposure = scene.exposures[k]
    image = exposure.clean_image()
    stars = stars or scene.place(k)
    unit = float(np.sqrt(image.base_variance))

    light = less_stars(image, scene.psfs[k], stars.x, stars.y, stars.flux, stars.traits)
    exposure.sky.subtract_from(light)
    noise_variance = _noise_variance(image, light)
    light /= unit
    if image.mask.any():
        bad = image.mask != 0
        light[bad] = 0
        noise_variance[bad] = np.inf

    model_variance = np.zeros(light.shape, np.float32)
    # A fiftieth of the least variance changes a significance by 1 %, even summed over exposures.
    least = 0.02 / len(scene.times)
    in_unit = stars._replace(flux=stars.flux / unit)
    _draw_model_variance(model_variance, in_unit, scene.psfs[k], exposure.noise, least)
    return ResidualImage(light, noise_variance, model_variance, unit, stars)


def pixels_per_star(psf: PSF) -> float:
    """Count the pixels that share an error which is as wide as a star."""
    return max(1, np.pi * (psf.fwhm / SIGMA_TO_FWHM) ** 2)


def _noise_variance(image: ChipImage, residual: Floats) -> Floats:
    """Compute it from the model, and in units of the image's ``base_variance``."""
    poisson = image.poisson / image.base_variance
    variance: Floats
    with np.errstate(invalid="ignore", over="ignore"):
        if image.variance is None:
            variance = image.data - residual
            np.maximum(variance, 0, out=variance)
            variance *= poisson
            variance += 1
        else:
            variance = image.variance / image.base_variance
            variance = np.maximum(variance - residual * poisson, 0.01 * variance)
    variance = variance.astype(np.float32, copy=False)
    if (full := image.mask & SATURATED != 0).any():
        spill = np.float32((_SPILL * np.nanmedian(image.data[full])) ** 2 / image.base_variance)
        variance[:, 1:] += spill * full[:, :-1]
        variance[:, :-1] += spill * full[:, 1:]
    return variance


def _draw_model_variance(
    variance: Floats, stars: Placement, psf: PSF, noise: NoiseModel, least: float
) -> None:
    """Add each star's to an image, out to where it falls under ``least``."""
    profile = noise.variance_profile(psf)
    power = pixels_per_star(psf) * stars.flux**2
    reach = profile_reach(profile, power, least)
    _kernels.draw_profiles(profile, PROFILE_STEP, stars.x, stars.y, power, reach, variance)
    if psf.wings is None or (spikes := psf.wings.spike_variance) is None:
        return
    # The spikes' error is a part of the wings, which are under this level beyond the reach.
    reach = psf.reach(stars.flux, 3 * np.sqrt(least))
    power *= noise.margin**2 * (reach > psf.epsf.radius + 1)
    _kernels.draw_stars(spikes, None, stars.x, stars.y, power, reach, (0, 0), variance)
    np.maximum(variance, 0, out=variance)
