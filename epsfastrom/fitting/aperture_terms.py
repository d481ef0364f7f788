"""Weighing a bright star's pixels so that the error of the ePSF cancels.

That error moves light from one pixel to another, so an aperture misses less of it than a fit does.
Let d_j be the fraction by which aperture j, with the neighbours subtracted, differs from the fit:

    flux = fitted flux * (1 + sum over j of b_j(S/N) * (d_j - the star's mean of d_j)).

The b_j are those that make steady stars repeat best. A real change of a star leaves every d_j as it
is. So the flux is unbiased, and as steady as the fit, any one aperture or any mean of them.
"""

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.priors import Posterior, Prior, maximize_evidence
from epsfastrom._utils.robust import robust_weight
from epsfastrom._utils.threads import chunks
from epsfastrom.frames.solving.fluxes import FEWEST_COMPARISONS
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.residuals import residuals
from epsfastrom.scene.scene import Placement, Scene
from epsfastrom.scene.stamps import good_pixels, nearest_pixel

# These are in FWHM. The widest holds the sky's error too.
_RADII = np.array([0.6, 1.0, 1.4, 2.0, 2.8])

# Up to this S/N the noise hides the ePSF's error, and b is 0. It is free at each further factor.
_LOWEST_SNR = 10
_SNR_STEP = 3

_PIXELS_AT_ONCE = 2**20


def aperture_terms(
    scene: Scene, k: int, fitted: Placement, index: Ints, snr: Floats, sky: Floats
) -> Floats:
    """Give the d_j of some ``fitted`` stars, with shape (rows, radii) and NaN for faint ones.

    ``sky`` is what their fits took for the sky, which an annulus may have added to the exposure's.
    """
    terms = np.full((len(index), len(_RADII)), np.nan, np.float32)
    bright = np.flatnonzero(snr > _LOWEST_SNR)
    if not bright.size:
        return terms
    exposure = scene.exposures[k]
    residual = residuals(scene, k, stars=fitted)
    light = good_pixels(exposure.clean_image())
    exposure.sky.subtract_from(light)
    # Single precision needs the residuals' own unit, since the square of the image's may underflow.
    model = np.nan_to_num(light) / residual.unit - residual.light
    weight = residual.weight() * np.isfinite(light)
    planes = np.array([residual.light, model, weight], np.float32)

    radii = _RADII * max(scene.psfs[k].fwhm, 1.5)
    half = int(np.ceil(radii[-1]))
    planes = np.pad(planes, [(0, 0), (half + 1,) * 2, (half + 1,) * 2])
    stamps = np.lib.stride_tricks.sliding_window_view(planes, (2 * half + 1,) * 2, axis=(1, 2))
    offsets = np.arange(-half, half + 1, dtype=np.float32)
    for part in chunks(len(bright), _PIXELS_AT_ONCE // len(offsets) ** 2 + 1):
        x = fitted.x[index[bright[part]]]
        y = fitted.y[index[bright[part]]]
        dx = offsets + (nearest_pixel(x) - x)[:, None].astype(np.float32)
        dy = offsets + (nearest_pixel(y) - y)[:, None].astype(np.float32)
        distance = np.sqrt(dx[:, None, :] ** 2 + dy[:, :, None] ** 2)
        pixels = stamps[:, nearest_pixel(y) + 1, nearest_pixel(x) + 1]
        pixels[0] -= ((sky[bright[part]] - exposure.sky.at(x, y)) / residual.unit)[:, None, None]
        # A cosmic ray or a hot pixel beside the star is no error of the ePSF.
        pixels = pixels[:2] * robust_weight(pixels[0] ** 2 * pixels[2]) * (pixels[2] > 0)
        for column, radius in enumerate(radii.tolist()):
            inside = np.clip(radius + 0.5 - distance, 0, 1)
            excess, modelled = np.einsum("pnji,nji->pn", pixels, inside)
            # Neighbours share the excess in proportion to their light.
            terms[bright[part], column] = excess / np.where(modelled > 0, modelled, np.nan)
    return terms


def flux_corrections(scene: Scene, terms: Floats) -> tuple[Floats, Floats | None]:
    """Give each observation's fractional correction, and the b_j with shape (steps in S/N, radii).

    They are learnt from the steady stars, unless the scene is calibrated and has them already.
    """
    corrections = np.zeros(len(terms))
    index = np.flatnonzero(np.isfinite(terms).all(axis=1))
    rows = scene.observations[index]
    groups = scene.by_star_and_filter(index)
    weight = (rows.flux / scene.frames.flux_error(rows.flux_err, rows.flux, rows.image)) ** 2
    weight *= np.where(rows.has(StarFlag.POOR_FIT), 1e-6, 1)
    level = np.log(rows.flux / rows.flux_err / _LOWEST_SNR) / np.log(_SNR_STEP)
    changes = terms[index] - groups.spread(groups.mean(terms[index].T, weight)).T
    if scene.frames.calibrated:
        if (known := scene.aperture_weights) is not None:
            corrections[index] = _design(level, changes, len(known)) @ known.ravel()
        return corrections, known

    teaches = rows.used & ~scene.stars.has(StarFlag.VARIABLE)[rows.star]
    if np.count_nonzero(teaches) <= np.count_nonzero(groups.count) + len(scene.exposures):
        return corrections, None
    # With a b of its own, the brightest star could fit away a part of its changes.
    highest = np.sort(groups.highest(level * teaches))[-FEWEST_COMPARISONS:][0]
    nodes = np.arange(1, max(np.ceil(highest), 1) + 1)
    design = _design(level, changes, len(nodes))

    # The throughputs and the mean fluxes will be fitted again, so neither is for b to explain.
    weight *= np.where(teaches, 1, 1e-9)
    log_flux = np.log(rows.flux / scene.throughputs[index])
    columns = groups.less_constants(np.column_stack([log_flux, design]), weight)
    products = (columns.T * weight) @ columns
    system = products[1:, 1:], -products[1:, 0]
    prior = Prior.from_terms(
        [(np.ones(design.shape[1]), -4, 2), (np.repeat(nodes, len(_RADII)), 0, 1)]
    )
    hyperparameters = maximize_evidence([system], prior, prior.expected)[0]
    weights = Posterior(system[0], prior.sigma(hyperparameters)).solve(system[1])
    corrections[index] = design @ weights
    return corrections, weights.reshape(len(nodes), -1)


def _design(level: Floats, changes: Floats, n_steps: int) -> Floats:
    """Share each row's changes between the two steps in S/N that its ``level`` lies between."""
    nodes = np.arange(1, n_steps + 1)
    hats = np.maximum(1 - np.abs(np.minimum(level, n_steps)[:, None] - nodes), 0)
    return (hats[:, :, None] * changes[:, None, :]).reshape(len(level), n_steps * len(_RADII))
