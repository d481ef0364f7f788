"""The one model of the noise.

A pixel in which a star of flux f and peak p has the light m has the variance

    sky_scale * (read noise and sky) + poisson * m + model_error**2 * f * p * m.

The image gives the first two terms. The last is the ePSF's error, which is ``model_error`` at the
peak and falls as the root of the ePSF. A fit weighs by the image's terms alone, so that it depends
on no calibration. The whole model judges the fit, and sets its errors.
"""

from dataclasses import dataclass

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF

LEAST_MODEL_ERROR = 0.005
"""Flat fields are no better than this."""

TOO_SHARP = 0.2
"""A source that fits poorly, and whose core exceeds the ePSF by this fraction, is no star."""

# The wings of a diffraction pattern are this multiple of peak * (FWHM / r)**3.
_UNKNOWN_WINGS = 0.04


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one exposure, beyond what its image states.

    Attributes
    ----------
    poisson : float
        The variance per unit of signal, which is 1 / gain.
    stated_poisson : float
        The value that the image came with.
    gain_is_known : bool
        Whether the image came with a gain or with variances.
    sky_scale, model_error : float
        The factors of the formula above.
    margin : float
        A factor on the error of a star's model around it, where false companions showed the need.
    sharpness : float
        The excess of the stars' cores over an ePSF that is too broad for all of them.
    unseen_error : float
        The ``model_error`` that the stars are too few or too faint to rule out.
    """

    poisson: float = 0.0
    stated_poisson: float = 0.0
    gain_is_known: bool = True
    sky_scale: float = 1.0
    model_error: float = 0.0
    margin: float = 1.0
    sharpness: float = 0.0
    unseen_error: float = LEAST_MODEL_ERROR

    @classmethod
    def stated_by(cls, image: ChipImage) -> "NoiseModel":
        """Start from the image's own noise."""
        is_known = image.variance is not None or image.poisson > 0
        return cls(image.poisson, image.poisson, is_known)

    @property
    def tolerance(self) -> float:
        """The ePSF's error that a good fit may show, since ``model_error`` is that of the best."""
        return 2 * max(self.model_error, LEAST_MODEL_ERROR)

    @property
    def sharpest(self) -> float:
        """The highest sharpness that a star may have."""
        return TOO_SHARP + 1.25 * self.sharpness

    def variance_profile(self, psf: PSF) -> Floats:
        """Give the variance that the model of a unit star leaves at each of ``psf.radii``."""
        core = max(self.model_error, self.unseen_error) ** 2 * psf.misfit_profile
        if psf.wings is None:
            wings = unknown_wings(psf, np.maximum(psf.radii, psf.epsf.radius))
        else:
            core *= psf.radii <= np.sqrt(2) * psf.epsf.radius
            wings = np.interp(psf.radii, np.arange(len(psf.wings.error)), psf.wings.error)
        return self.margin**2 * (core + wings**2)

    def noise_chi2(self, rows: Observations) -> Floats:
        """Predict each row's ``reduced_chi2`` for a perfect ePSF."""
        photons = np.minimum(self.poisson * rows.sensitivity, 1)
        return self.sky_scale * (1 - photons) + photons

    def expected_chi2(self, rows: Observations, psf: PSF) -> Floats:
        """Predict it with the errors of the star's model and of its neighbours'."""
        flux = np.abs(rows.flux)
        power = psf.peak * flux + rows.neighbor_power / np.maximum(flux, 1e-300)
        return self.noise_chi2(rows) + self.model_error**2 * power * rows.sensitivity


def confusion_chi2(rows: Observations, psf: PSF, flux_error: Floats) -> Floats:
    """Predict what hidden stars add to each ``reduced_chi2``, from the error that they give a flux.

    Gaussian stars at random give a pixel the variance (peak * flux_error)**2 / 2.
    """
    mean_light = np.abs(rows.flux) * psf.aperture_profile[0] / (np.pi * psf.aperture**2)
    return (psf.peak * flux_error) ** 2 / 2 * rows.sensitivity / np.maximum(mean_light, 1e-300)


def unknown_wings(psf: PSF, radii: Floats) -> Floats:
    """Guess the light of a unit star at these radii, where it has not been measured."""
    return _UNKNOWN_WINGS * psf.peak * (1 + (radii / psf.axes[1]) ** 2) ** -1.5
