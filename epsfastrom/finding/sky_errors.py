"""A sky with structure: what can be subtracted from under the stars, and the errors of the rest.

On a nebula the sky is the leftover, smoothed over little more than a star. Fitting the stars and
smoothing in turn converges to a fit that gives no weight to the larger scales, where a nebula has
nearly all of its power.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.shelf import Shelf
from epsfastrom.exposure import SATURATED
from epsfastrom.finding.cells import SkyGrid
from epsfastrom.finding.flux_map import FluxMap
from epsfastrom.finding.stack import ResidualStack, smooth
from epsfastrom.model.conventions import SIGMA_TO_FWHM, table_offsets
from epsfastrom.scene.apertures import TAPER
from epsfastrom.scene.neighbors import close_pairs
from epsfastrom.scene.noise import shift_by
from epsfastrom.scene.residuals import leftover
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import StarCatalog

# The smoothing's variance is twice a star's. It then takes this share of an error in a flux, and
# the square of that of an error in a position, so that each turn halves them at least.
_ABSORBED = 0.5

# The shares of the noise's variance that the smoothing leaves, in a flux and in its two slopes.
_FINE_NOISE = 1 - 2 / 2 ** np.array([1, 2, 2]) + 1 / 3 ** np.array([1, 2, 2])

# The share of a field that the halos of its brightest stars may make look like a nebula.
_WORTH_SUBTRACTING = 0.02

# The variance that blending adds, over the formal one, at one known star per square FWHM. It is
# that of the simulated cluster's core; a field with more faint stars to each bright one has more.
_BLENDING = 6


def subtract_nebula(scene: Scene, grid: SkyGrid, nebula: Bools) -> Scene:
    """The scene with the structure of each image's sky measured anew, in these cells."""

    def structure(k: int) -> Floats:
        left, sigma = leftover(scene, k, sky=False), np.sqrt(2) * grid.sigma * grid.step
        good = np.isfinite(left.noise_variance).astype(np.float32)
        wanted = nebula[tuple(axis.astype(np.intc) for axis in grid.pixel_places(k))]
        # A saturated star is measured by its wings, which are as smooth as a nebula.
        reach = 2 * int(np.ceil(scene.psfs[k].sky_annulus[1])) + 1
        wanted &= scipy.ndimage.maximum_filter(scene.images[k].mask & SATURATED, reach) == 0
        share = smooth(wanted.astype(np.float32), sigma)
        fine = smooth(left.light, sigma) / np.maximum(smooth(good, sigma), 0.05)
        broad = _blur(left.light, 3 * reach) / np.maximum(_blur(good, 3 * reach), 0.05)
        # What is much broader than the annulus stays, so that there is no step at the edge.
        return (fine - broad) * share * np.float32(left.unit)

    images = scene.exposures if nebula.mean() > _WORTH_SUBTRACTING else []
    maps = Shelf(zip(images, scene.each(structure, images), strict=True))
    return replace(scene, images=replace(scene.images, structure=maps))


def _blur(image: Floats, width: int) -> Floats:
    """By a box, twice: unlike a Gaussian's, its cost does not grow with the width."""
    once = scipy.ndimage.uniform_filter(image, width, mode="constant")
    return scipy.ndimage.uniform_filter(once, width, mode="constant")


def with_sky_errors(scene: Scene, stack: ResidualStack) -> Scene:
    """Give each star the errors that the scatter of the stack around it shows beyond its noise."""
    stars, matched = scene.catalog, stack.matched
    cells, errors = stack.cells(stars.x, stars.y), np.zeros((3, len(stars)))
    if matched.is_rough:
        errors = np.array(
            [each.structure_at(cells, matched) for each in _with_slopes(matched)], float
        )
        # Hidden stars are as fine as a star, and add up at random; a nebula is smoother.
        errors *= _wider_by(scene) ** np.where(stack.diffuse[cells], 1, 0.5)
    if scene.images.structure:
        fine = replace(matched, flux=matched.flux - smooth(matched.flux, np.sqrt(2) * stack.sigma))
        maps = zip(_with_slopes(fine), _FINE_NOISE, strict=True)
        left = np.array([_nearby_rms(each, noise)[cells] for each, noise in maps])
        kept = 1 - _ABSORBED ** np.array([[1], [2], [2]])
        errors = np.where(stack.nebula[cells], left * _wider_by(scene) / kept, errors)
    errors *= stack.unit
    errors[1:] = shift_by(errors[1:], stars.flux.max(axis=1), stack.psf)
    errors = np.fmax(errors.T, _blending(stars, stack.psf.fwhm))
    return replace(scene, catalog=replace(stars, sky_err=errors))


def _blending(stars: StarCatalog, fwhm: float) -> Floats:
    """The errors from companions too close or faint to be seen, which leave no scatter behind.

    One is seen once it shifts a fit by a few error bars, so they scale with those. And they are
    as many as the known stars around suggest.
    """
    half = 5 * fwhm
    count = np.bincount(close_pairs(stars.x, stars.y, half)[0], minlength=len(stars))
    return stars.joint_err * np.sqrt(_BLENDING * count * (fwhm / (2 * half)) ** 2)[:, None]


def _wider_by(scene: Scene) -> Floats:
    """How much more each star's flux, x and y answer a smooth sky than a faint star's do.

    A bright star's own photon noise takes the weight from its core, and gives it to the rim.
    """
    k = scene.exposures[0]
    psf, image, flux = scene.psfs[k], scene.images[k], scene.catalog.flux.max(axis=1)
    dx, dy = table_offsets(psf.table.shape, psf.epsf.oversampling)
    inside = np.hypot(dx, dy) < psf.aperture + TAPER / 2
    value, slope = psf.table[inside], np.gradient(psf.table, axis=1)[inside]
    sky = max(float(np.nanmedian(scene.observations.sky)), 0) * (image.variance is None)
    variance = image.base_variance + image.poisson * sky
    brightness = np.append(0, np.geomspace(0.1, 1e6, 15)) / psf.peak
    weight = 1 / (1 + brightness[:, None] * np.abs(value))
    areas = (
        weight @ value / (weight @ value**2),
        weight @ (slope * dx[inside]) / (weight @ slope**2),
    )
    own = flux * scene.flux_scale(k) * image.poisson / variance
    return np.array([np.interp(own, brightness, area / area[0]) for area in areas])[[0, 1, 1]]


def _nearby_rms(flux_map: FluxMap, noise: float) -> Floats:
    """Beyond the noise, within about two FWHM, since a nebula's roughness changes as it does."""
    sigma, weight = 2 * SIGMA_TO_FWHM * flux_map.sigma, flux_map.formal_error**-2
    # The window weighs this many independent values, of which the star's own fit has taken three.
    n_values = (sigma / flux_map.sigma) ** 2
    chi2 = smooth(flux_map.flux**2 * weight, sigma) / (1 - 3 / n_values)
    excess = chi2 - noise * smooth((weight > 0).astype(np.float32), sigma)
    # An excess that is lost in its own error, noise / sqrt(n), is on average about that large.
    excess = (excess + np.sqrt(excess**2 + 4 * noise**2 / n_values)) / 2
    return np.sqrt(excess / np.maximum(smooth(weight, sigma), 1e-30))


def _with_slopes(flux_map: FluxMap) -> Iterator[FluxMap]:
    """The map, then its slopes along x and y, which move a star as the map changes its flux."""
    width = np.float32(np.sqrt(2) * flux_map.sigma)
    yield flux_map
    for axis in (1, 0):
        slope = np.gradient(flux_map.flux, axis=axis)
        slope *= width
        yield replace(flux_map, flux=slope)
