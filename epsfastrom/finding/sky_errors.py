"""The errors that hidden stars and a nebula give each star."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.finding.stack import ResidualStack
from epsfastrom.model.conventions import table_offsets
from epsfastrom.scene.apertures import TAPER
from epsfastrom.scene.errors import shift_by
from epsfastrom.scene.neighbors import close_pairs
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars

# Blending adds this multiple of the formal variance at one known star per square FWHM. It is that
# of the simulated cluster's core; a field with more faint stars to each bright one has more.
_BLENDING = 6

# A fit feels these shares of a nebula's rms in x, y and the flux, on simulated filaments. The
# fitted sky follows the rest.
_NEBULA_SHARE = np.array([[0.25], [0.25], [0.6]])


def with_sky_errors(scene: Scene, stack: ResidualStack) -> Scene:
    """Give each star the errors that the scatter of the stack around it shows beyond its noise."""
    stars = scene.stars
    if not len(stars):
        return scene
    grid = stack.grid
    cells = grid.cells(stars.x, stars.y)
    response = _response_to_sky(scene, stack)
    errors = _NEBULA_SHARE * stack.nebula[cells] * response
    if stack.matched.is_rough:
        maps = *stack.matched.slopes(), stack.matched
        scatter = np.array([each.structure_at(cells, stack.matched) for each in maps], float)
        # Hidden stars are as fine as a star, so they add up at random in its aperture.
        errors = np.maximum(errors, scatter * np.sqrt(response))
    errors *= grid.unit
    position = shift_by(errors[:2], stars.brightness, grid.psf)
    errors = np.column_stack([*position, np.outer(errors[2], stars.colors)])
    errors = np.fmax(errors, _blending(stars, grid.psf.fwhm))
    return replace(scene, stars=replace(stars, sky_err=errors))


def _blending(stars: Stars, fwhm: float) -> Floats:
    """Estimate the errors from companions too close or faint to be seen, which leave no scatter.

    One is seen once it shifts a fit by a few error bars, so they scale with those. They are as
    many as the known stars around suggest.
    """
    half = 5 * fwhm
    count = np.bincount(close_pairs(stars.x, stars.y, half)[0], minlength=len(stars))
    return stars.joint_err * np.sqrt(_BLENDING * count * (fwhm / (2 * half)) ** 2)[:, None]


def _response_to_sky(scene: Scene, stack: ResidualStack) -> Floats:
    """Tell how much more each star's x, y and flux answer a smooth sky than a faint star's do.

    A bright star's own photon noise takes the weight from its core, and gives it to the rim.
    """
    psf = stack.grid.psf
    dx, dy = table_offsets(psf.table.shape, psf.epsf.oversampling)
    inside = np.hypot(dx, dy) < psf.aperture + TAPER / 2
    value = psf.table[inside]
    slope = np.gradient(psf.table, axis=1)[inside]
    # These are a star's photon variance over that of the sky.
    levels = np.append(0, np.geomspace(0.1, 1e6, 15)) / psf.peak
    weight = 1 / (1 + levels[:, None] * np.abs(value))
    of_flux = weight @ value / (weight @ value**2)
    of_position = weight @ (slope * dx[inside]) / (weight @ slope**2)

    ratios = []
    for exposure in scene.exposures.values():
        photons = exposure.noise.poisson * scene.stars.colors[exposure.band] * exposure.throughput
        ratios.append(photons / exposure.sky_variance)
    own = scene.stars.brightness * np.median(ratios)
    areas = of_position, of_position, of_flux
    return np.array([np.interp(own, levels, area / area[0]) for area in areas])
