"""The one error budget, for the measurements and for the catalogue.

==============  ===========================================================  ==================
Term            Source                                                       Averages down
==============  ===========================================================  ==================
noise           Photons and the readout, as repeated measurements show them  Yes
own model       The error of the ePSF at the star itself                     No
neighbours      The error of the ePSF in the neighbours' light               No
sky             Hidden stars and structure in the sky                        No
pixel phase     The bias that is left without dithers                        No
colour          The error of a star's colour, if the ePSF depends on it      No
cloud           The part of a patchy cloud that all exposures share          In the catalogue only
==============  ===========================================================  ==================

Errors of observations have shape (3, rows), for x, y and the flux in the exposure's unit.
"""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.frames.scatter import MIN_SCALE
from epsfastrom.frames.solving.fluxes import comparison_shares
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.noise import LEAST_MODEL_ERROR
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.scene import Scene

# A relative error of the ePSF shifts a star by this many of its sigma, as simulated coma shows.
_MISFIT_SHIFT = 0.4

# So many pulls give their rms to 10 %.
_FEWEST_PULLS = 150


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
    """Give the terms for the sky, the phase and the colour, with shape (stars, 2 + filters)."""
    stars = scene.stars
    x_bias, y_bias, phase_bias = scene.phase_error
    position_bias = np.tile([x_bias, y_bias], (len(stars), 1))
    flux_bias = np.hypot(phase_bias, _color_errors(scene))
    return np.hypot(stars.sky_err, np.hstack([position_bias, flux_bias * stars.flux]))


def _color_errors(scene: Scene) -> Floats:
    """Give the fraction by which each flux may be wrong for want of the star's true colour."""
    stars = scene.stars
    errors = np.zeros_like(stars.flux)
    for kind, terms in scene.psfs.terms.items():
        band = kind % len(stars.colors)
        known = np.isfinite(stars.color_index)
        doubt = np.where(known, np.nan_to_num(stars.color_err), terms.color_spread)
        own = abs(scene.psfs.shared[kind].color_response) * doubt
        errors[:, band] = np.maximum(errors[:, band], own)
    return errors


class Comparison(NamedTuple):
    """What the other stars of its exposure say of each observation's throughput."""

    throughput: Floats
    relative_error: Floats


def compare_with_others(scene: Scene, errors: Floats) -> Comparison:
    """Take each observation out of its exposure's throughput, given the errors of the fluxes."""
    rows = scene.observations
    groups = scene.by_star()
    expected = scene.expected[2]
    steady = rows.used & ~scene.stars.has(StarFlag.VARIABLE)[rows.star] & (expected > 0)
    information = np.where(steady, np.nan_to_num((expected / errors) ** 2), 0)
    share, variance = comparison_shares(groups, information, 1.0 * steady)
    # A star that has no others keeps its own scale.
    share[share > 0.9] = 0
    excess = np.where(share > 0, rows.flux / np.where(steady, expected, 1) - 1, 0)
    others = groups.by_exposure(variance) - share**2 / (information + 1e-300)
    factor = np.maximum(1 - excess * share / (1 - share), 0.5)
    return Comparison(scene.throughputs * factor, np.sqrt(others.clip(0)) / (1 - share))


def repeat_errors(scene: Scene) -> Floats:
    """Give the part of each flux's error that changes from one exposure to the next.

    How much of the ePSF's error a flux has depends on its S/N, in a way that no formula here
    follows. So the steady stars of each S/N show a last factor.
    """
    rows = scene.observations
    errors = scene.frames.flux_error(rows.flux_err, rows.flux, rows.image)
    errors = np.hypot(errors, neighbor_errors(scene)[2])
    expected = scene.expected[2]
    others = compare_with_others(scene, errors)
    whole = np.hypot(errors, others.relative_error * expected)
    source = rows.star + len(scene.stars) * scene.by_row(lambda exposure: exposure.band)
    weight = np.where(rows.used, (scene.throughputs / whole) ** 2, 0)
    # A row has drawn its star's mean towards itself by its share of the weight.
    share = weight / (np.bincount(source, weight)[source] + 1e-300)
    varies = scene.stars.has(StarFlag.VARIABLE)[rows.star]
    steady = rows.used & (share < 0.9) & ~varies & ~rows.has(StarFlag.SATURATED)
    offsets = rows.flux - expected * others.throughput / scene.throughputs
    pulls = offsets[steady] / (whole[steady] * np.sqrt(1 - share[steady]))

    level = np.log(np.fmax(np.where(varies, rows.flux, expected) / rows.flux_err, 1))
    order = np.argsort(level[steady])
    edges = np.searchsorted(level[steady][order], np.arange(1, level[steady].max(initial=0)))
    classes = [part for part in np.split(order, edges) if len(part) >= _FEWEST_PULLS]
    if not classes:
        return errors
    middles = [np.median(level[steady][part]) for part in classes]
    factors = np.array([robust_rms(pulls[part]) for part in classes])
    return errors * np.interp(level, middles, np.where(factors > MIN_SCALE, factors, 1))


def measurement_errors(scene: Scene) -> Floats:
    """Give the whole errors of the observations. A forced position has that of the joint fit."""
    rows = scene.observations
    errors = formal_errors(scene)
    if len(scene.exposures) > 1:
        forced = np.flatnonzero(rows.has(StarFlag.FORCED))
        errors[:2, forced] = scene.stars.joint_err[rows.star[forced], :2].T
        errors[:2] = scene.frames.position_error(errors[:2], rows.image)
        errors[:2] = np.hypot(errors[:2], neighbor_errors(scene)[:2])
        errors[2] = repeat_errors(scene)
    else:
        # In a series, the scatter between the exposures has measured what the first term predicts.
        errors = np.hypot(np.hypot(errors, _own_model_errors(scene)), neighbor_errors(scene))

    constant = _constant_errors(scene)
    band = scene.by_row(lambda exposure: exposure.band)
    errors[:2] = np.hypot(errors[:2], constant[rows.star, :2].T)
    errors[2] = np.hypot(errors[2], constant[rows.star, 2 + band] * scene.throughputs)
    return errors


def _mean_cloud(scene: Scene, rows: Bools) -> Floats:
    """Give each star the rms of the mean of the clouds in some rows, which no fit can tell."""
    maps = scene.by_row(lambda each: each.throughput_map.cloud_rms if each.throughput_map else 0)
    count = np.bincount(scene.observations.star, rows, len(scene.stars))
    return np.sqrt(scene.star_mean(maps**2, rows) / np.maximum(count - 1, 1))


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
    # An exposure counts in the position as much as it shows the star.
    weight = np.where(rows.used, np.nan_to_num((rows.flux / rows.flux_err) ** 2), 0)
    shared = [scene.star_mean(each, weight) for each in models[:2]]
    for index in range(stars.flux.shape[1]):
        own = rows.used & (band == index)
        by_models = scene.star_mean(models[2] / scene.throughputs, own)
        shared.append(np.hypot(by_models, _mean_cloud(scene, own) * stars.flux[:, index]))
    return np.sqrt(noise**2 + np.nan_to_num(shared).T ** 2 + _constant_errors(scene) ** 2)
