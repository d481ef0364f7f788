"""The one model of the noise, and what the residuals of the stars say about it.

A pixel in which a star of flux f and peak p has the light m has the variance

    sky_scale * (read noise and sky) + poisson * m + model_error**2 * f * p * m.

The image gives the first two terms. The last is the ePSF's error, which is ``model_error`` at the
peak and falls as the root of the ePSF. A fit weighs by the image's terms alone, so that it depends
on no calibration; the whole model judges it, and sets its errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.apertures import TAPER
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import pixel_noise

LEAST_MODEL_ERROR = 0.005
"""Flat fields are no better than this."""

# Without measured wings: those of a diffraction pattern, as a multiple of peak * (FWHM / r)**3.
_UNKNOWN_WINGS = 0.04

TOO_SHARP = 0.2
"""A source that fits poorly, and whose core exceeds the ePSF by this fraction, is no star."""

# One good fit in 10,000 is called poor.
_POOR_SIGMA = 3.7

# A quartile of this many stars is good to a few per cent.
_MOST_STARS = 600


@dataclass(frozen=True)
class NoiseModel:
    """What the stars of an image show beyond its own noise."""

    sky_scale: float = 1.0
    model_error: float = 0.0
    glare: float = 1.0
    """A factor on the model's error for the search, if false stars have shown the need."""

    def variance_profile(self, psf: PSF) -> Floats:
        """The variance that the model of a unit star leaves at each of ``psf.radii``."""
        core = max(self.model_error, LEAST_MODEL_ERROR) ** 2 * psf.misfit_profile
        if psf.wings is None:
            wings = unknown_wings(psf, np.maximum(psf.radii, psf.epsf.radius))
        else:
            core *= psf.radii <= np.sqrt(2) * psf.epsf.radius
            wings = np.interp(psf.radii, np.arange(len(psf.wings.error)), psf.wings.error)
        return self.glare**2 * (core + wings**2)

    def expected_chi2(self, rows: Observations, psf: PSF, poisson: float) -> Floats:
        """The mean ``reduced_chi2`` of stars like these."""
        photons = np.minimum(poisson * rows.sensitivity, 1)
        flux = np.abs(rows.flux)
        power = psf.peak * flux + rows.neighbor_power / np.maximum(flux, 1e-300)
        return (
            self.sky_scale * (1 - photons)
            + photons
            + self.model_error**2 * power * rows.sensitivity
        )

    def poor_fits(self, rows: Observations, psf: PSF, poisson: float) -> Bools:
        """The fits that neither the noise nor the ePSF's error explains."""
        limit = _chi2_quantile(_degrees_of_freedom(psf), _POOR_SIGMA)
        return rows.reduced_chi2 > limit * self.expected_chi2(rows, psf, poisson)

    def confusion(self, rows: Observations, psf: PSF) -> Floats:
        """The error that the models give a flux: the neighbours', and its own if it has no core."""
        own = max(self.model_error, LEAST_MODEL_ERROR) * rows.flux * rows.has(StarFlag.SATURATED)
        return np.hypot(self.model_error * np.sqrt(rows.neighbor_power / psf.peak), own)

    def with_whole_errors(self, rows: Observations, psf: PSF, poisson: float) -> Observations:
        """The rows with errors from the whole model of the noise, not the image's terms alone."""
        factor = np.sqrt(np.nan_to_num(self.expected_chi2(rows, psf, poisson), nan=1))
        return replace(
            rows,
            x_err=rows.x_err * factor,
            y_err=rows.y_err * factor,
            flux_err=rows.flux_err * factor,
        )


def shift_by(light: Floats, flux: Floats, psf: PSF) -> Floats:
    """The error of a position, from stray light that gives its flux the error ``light``.

    For a Gaussian the two relative errors have the ratio sqrt(2) sigma, as they do from noise.
    """
    return np.sqrt(2) * psf.fwhm / SIGMA_TO_FWHM * light / np.fmax(np.abs(flux), light + 1e-300)


def unknown_wings(psf: PSF, radii: Floats) -> Floats:
    """About the light of a unit star at these radii, where it has not been measured."""
    return _UNKNOWN_WINGS * psf.peak * (1 + (radii / psf.axes[1]) ** 2) ** -1.5


def lacks_gain(image: ChipImage) -> bool:
    """Whether nothing tells how the noise grows with the signal."""
    return image.variance is None and image.poisson == 0


def gain_note(stated: float, shown: float) -> str:
    """What to say when `contradicted_poisson` has found another value."""
    return (
        f"the residuals of the stars show a gain of {1 / shown:.3g}, not {1 / stated:.3g} (were "
        "frames averaged, or is the gain in another unit?), so the stars' is used"
    )


def _degrees_of_freedom(psf: PSF) -> float:
    """Those of a fit with no masked pixel: (sum of weights)**2 / (sum of their squares) - 3."""
    core, ring = psf.aperture**2, psf.aperture * TAPER
    return np.pi * (core + ring + TAPER**2 / 3) ** 2 / (core + 2 * ring / 3 + TAPER**2 / 6) - 3


def _chi2_quantile(freedom: float, n_sigma: float) -> float:
    """The reduced chi-square that lies ``n_sigma`` above the median (Wilson and Hilferty)."""
    spread = 2 / (9 * freedom)
    return float((1 - spread + n_sigma * np.sqrt(spread)) ** 3)


def _excess(chi2: Floats, base: Any, slope: Floats, psf: PSF, margin: float) -> float:
    """The t for which ``base + t * slope`` explains the lower quartile of ``chi2``.

    Blends and cosmic rays lie above that quartile. It is lowered by ``margin`` standard errors.
    """
    if not len(chi2):
        return 0.0
    freedom = _degrees_of_freedom(psf)
    quartile = _chi2_quantile(freedom, -0.674 + margin * 1.363 / np.sqrt(len(chi2)))
    needed = (chi2 / quartile - base) / np.maximum(slope, 1e-300)
    return float(np.partition(needed, len(needed) // 4)[len(needed) // 4])


def _by_flux(rows: Observations) -> Observations:
    """The clean fits of real light, brightest first, thinned evenly to a few thousand."""
    spoilt = StarFlag.SATURATED | StarFlag.LOW_SNR | StarFlag.DUPLICATE | StarFlag.AT_BOUND
    clean = np.flatnonzero(~rows.has(spoilt) & (rows.sensitivity > 0) & (rows.reduced_chi2 >= 0))
    clean = clean[np.argsort(-rows.flux[clean])]
    return rows[clean[:: len(clean) // (5 * _MOST_STARS) + 1]]


def measure_noise(rows: Observations, psf: PSF, poisson: float) -> NoiseModel:
    """The faint stars give the scale of the sky's variance, and the bright ones the ePSF's error.

    Each is as small as two standard errors allow, so that an exact model is found to be exact.
    """
    rows = _by_flux(rows)
    bright = rows[: max(8, len(rows) * 15 // 100)]
    # Among stars of like fluxes the brightest rows are the blends, with up to twice the light.
    bright = rows[rows.flux >= bright.flux.min(initial=np.inf) / 2]
    faint = rows[(poisson * rows.sensitivity < 0.5) & (rows.sharpness < TOO_SHARP)]
    faint = faint[len(faint) // 2 :]

    def fit(stars: Observations, model: Callable[[float], NoiseModel]) -> float:
        base = model(0).expected_chi2(stars, psf, poisson)
        slope = model(1).expected_chi2(stars, psf, poisson) - base
        return _excess(stars.reduced_chi2, base, slope, psf, 2)

    noise = NoiseModel()
    for _ in range(2):
        error = fit(bright, partial(NoiseModel, noise.sky_scale))
        noise = replace(noise, model_error=float(np.sqrt(max(error, 0))))
        scale = fit(faint, partial(NoiseModel, model_error=noise.model_error))
        noise = replace(noise, sky_scale=max(scale, 1))
    return noise


def estimate_poisson(rows: Observations, psf: PSF, poisson: float) -> float:
    """The variance per unit of signal (1 / gain) that explains fits made with ``poisson``."""
    rows = _by_flux(rows)
    rows = rows[: max(30, len(rows) // 2)]
    if not len(rows):
        return 0.0
    found = poisson + _excess(rows.reduced_chi2, 1, rows.sensitivity, psf, 0)
    # In a crowd the residuals show blends, not photons; a bright star's peak has at least 100.
    return float(np.clip(found, 0, psf.peak * np.median(rows.flux) / 100))


def contradicted_poisson(rows: Observations, psf: PSF, image: ChipImage) -> float | None:
    """What the stars give for a stated ``poisson`` that is wrong by over a factor of 2.

    No error of the model makes residuals small. Large ones are photon noise only if they grow as
    the root of the flux, where the ePSF's error would grow with the flux itself.
    """
    poisson, rows = image.poisson, _by_flux(rows)
    # Where many stars have neighbours, more have hidden ones, whose residuals pass for noise.
    sparse = np.count_nonzero(rows.has(StarFlag.CROWDED)) < len(rows) / 4
    rows = rows[(poisson * rows.sensitivity > 0.1) & ~rows.has(StarFlag.CROWDED)]
    # The errors of an image without noise are meant as predictions.
    if (
        len(rows) < 20
        or image.variance is not None
        or pixel_noise(image) ** 2 < 0.01 * image.base_variance
    ):
        return None
    brightest = rows[: max(10, len(rows) // 10)]
    bright, faint = (
        [poisson + _excess(part.reduced_chi2, 1, part.sensitivity, psf, m) for m in (2, 0, -2)]
        for part in (brightest, rows[len(rows) // 2 :])
    )
    if bright[1] > 0 and bright[2] < poisson / 2:
        return bright[1]
    # The errors must exclude even half of the growth, in the log, that an ePSF's error would give.
    ratio = np.median(brightest.flux) / np.median(rows.flux[len(rows) // 2 :])
    telling = bright[2] - poisson < np.sqrt(ratio) * (faint[0] - poisson)
    agree = bright[0] < faint[2] and faint[0] < bright[2]
    if sparse and telling and agree and min(bright[0], faint[0]) > 2 * poisson:
        return min(bright[1], faint[1])  # Any other misfit can only have raised them.
    return None
