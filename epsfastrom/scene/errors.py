"""The one error budget, for the measurements and for the catalogue.

==============  ===========================================================  ==================
Term            Source                                                       Averages down
==============  ===========================================================  ==================
noise           Photons and the readout, as repeated measurements show them  Yes
own model       The error of the ePSF at the star itself                     No
neighbours      The error of the ePSF in the neighbours' light               No
sky             Hidden stars and structure in the sky                        No
pixel phase     The bias that is left without dithers                        No
==============  ===========================================================  ==================

Errors of observations have shape (3, rows), for x, y and the flux in the exposure's unit.
"""

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.noise import LEAST_MODEL_ERROR
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.scene import Scene

# A relative error of the ePSF shifts a star by this many of its sigma, as simulated coma shows.
_MISFIT_SHIFT = 0.4


def shift_by(light: Floats, flux: Floats, psf: PSF) -> Floats:
    """Give the error of a position, from stray light that gives its flux the error ``light``.

    For a Gaussian the two relative errors have the ratio sqrt(2) sigma, as they do from noise.
    """
    return np.sqrt(2) * psf.fwhm / SIGMA_TO_FWHM * light / np.fmax(np.abs(flux), light + 1e-300)


def formal_errors(scene: Scene) -> Floats:
    """Give the errors of the fits. A lone exposure has only its chi-square to scale them by."""
    rows = scene.observations
    errors = np.array([rows.x_err, rows.y_err, rows.flux_err])
    if len(scene.exposures) == 1:
        (exposure,) = scene.exposures.values()
        errors *= np.sqrt(np.nan_to_num(exposure.noise.noise_chi2(rows), nan=1))
    return errors


def neighbor_errors(scene: Scene) -> Floats:
    """Give the errors from the neighbours' models, and from a saturated star's own wings."""
    parts = []
    for k, exposure in scene.exposures.items():
        rows = scene.observations[scene.rows(k)]
        psf = scene.psfs[k]
        error = exposure.noise.model_error
        own = max(error, LEAST_MODEL_ERROR) * rows.flux * rows.has(StarFlag.SATURATED)
        light = np.hypot(error * np.sqrt(rows.neighbor_power / psf.peak), own)
        shift = shift_by(light, rows.flux, psf)
        parts.append([shift, shift, light])
    return np.hstack(parts)


def _own_model_errors(scene: Scene) -> Floats:
    error = scene.by_row(lambda exposure: exposure.noise.model_error)
    shift = _MISFIT_SHIFT * scene.typical_psf.fwhm / SIGMA_TO_FWHM * error
    return np.array([shift, shift, error * scene.observations.flux])


def _constant_errors(scene: Scene) -> Floats:
    """Give the terms for the sky and the pixel phase, with shape (stars, 2 + filters)."""
    stars = scene.stars
    x_bias, y_bias, flux_bias = scene.phase_error
    position_bias = np.tile([x_bias, y_bias], (len(stars), 1))
    return np.hypot(stars.sky_err, np.hstack([position_bias, flux_bias * stars.flux]))


def measurement_errors(scene: Scene) -> Floats:
    """Give the whole errors of the observations. A forced position has that of the joint fit."""
    rows = scene.observations
    errors = formal_errors(scene)
    if len(scene.exposures) > 1:
        forced = np.flatnonzero(rows.has(StarFlag.FORCED))
        errors[:2, forced] = scene.stars.joint_err[rows.star[forced], :2].T
        errors[:2] = scene.frames.position_error(errors[:2], rows.image)
        errors[2] = scene.frames.flux_error(errors[2], rows.flux, rows.image)
    else:
        # In a series, the scatter between the exposures has measured what this term predicts.
        errors = np.hypot(errors, _own_model_errors(scene))
    errors = np.hypot(errors, neighbor_errors(scene))

    constant = _constant_errors(scene)
    band = scene.by_row(lambda exposure: exposure.band)
    throughput = scene.by_row(lambda exposure: exposure.throughput)
    errors[:2] = np.hypot(errors[:2], constant[rows.star, :2].T)
    errors[2] = np.hypot(errors[2], constant[rows.star, 2 + band] * throughput)
    return errors


def catalog_errors(scene: Scene) -> Floats:
    """Give the whole errors of the stars, with shape (stars, 2 + filters).

    A forced fit knows nothing of the error of the positions, which the joint fit does. So the
    noise is that of the mean or that of the joint fit, whichever is larger.
    """
    stars = scene.stars
    rows = scene.observations
    joint = stars.joint_err.copy()
    joint[:, :2] *= max(scene.frames.position_scatter.scale, 1)
    noise = np.fmax(stars.mean_err, joint)

    models = np.hypot(neighbor_errors(scene), _own_model_errors(scene))
    # An exposure with an ePSF of its own has an error of its own, which the scatter has shown.
    models[:, np.isin(rows.image, [*scene.psfs.perturbed]) & ~rows.has(StarFlag.SATURATED)] = 0
    band = scene.by_row(lambda exposure: exposure.band)
    throughput = scene.by_row(lambda exposure: exposure.throughput)
    # An exposure counts in the position as much as it shows the star.
    weight = np.where(rows.used, np.nan_to_num((rows.flux / rows.flux_err) ** 2), 0)
    shared = [scene.star_mean(each, weight) for each in models[:2]]
    for index in range(stars.flux.shape[1]):
        shared.append(scene.star_mean(models[2] / throughput, rows.used & (band == index)))
    return np.sqrt(noise**2 + np.nan_to_num(shared).T ** 2 + _constant_errors(scene) ** 2)
