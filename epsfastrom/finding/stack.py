"""The residuals of all exposures, summed in the reference frame and filtered for stars."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.threads import thread_map
from epsfastrom.finding.cells import CellGrid, filter_sigma
from epsfastrom.finding.flux_map import FluxMap
from epsfastrom.fitting.sky_fit import refit_sky
from epsfastrom.model.conventions import table_offsets
from epsfastrom.scene.mesh import gaussian_weights, smooth
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.residuals import ResidualImage, residuals
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.sky import Sky

# Where the filter's square has under this share of its weight, only its tail has pixels, and the
# mean says nothing of the cell.
_LEAST_CENTRAL = 0.2


@dataclass(frozen=True)
class ResidualStack:
    """Maps on the cells of a grid. They hold a star's brightness, in the grid's unit.

    Attributes
    ----------
    matched : `FluxMap`
        The star that would explain the residuals at each cell.
    nebula : ndarray
        The rms by which structure that is too fine for the fitted sky changes that star.
    has_nebula : bool
        Whether any exposure has such structure.
    """

    grid: CellGrid
    matched: FluxMap
    nebula: Floats
    has_nebula: bool

    @classmethod
    def of(cls, scene: Scene) -> "ResidualStack":
        """Stack what the scene's stars and skies leave."""
        return _stack(scene, lambda k: (scene.exposures[k].sky, residuals(scene, k)))[1]


def fit_sky_and_stack(scene: Scene) -> tuple[Scene, ResidualStack]:
    """Refit the skies and stack what they leave, for which the stars are drawn only once."""

    def refitted(k: int) -> tuple[Sky, ResidualImage]:
        sky, residual = refit_sky(scene, k)
        residual.light[:] -= sky.draw(residual.light.shape) / np.float32(residual.unit)
        return sky, residual

    return _stack(scene, refitted)


def _stack(
    scene: Scene, subtract: Callable[[int], tuple[Sky, ResidualImage]]
) -> tuple[Scene, ResidualStack]:
    """Send each pixel to the cell that holds its centre, and filter the sums."""
    grid = CellGrid.of(scene)
    n_in_band = Counter(exposure.band for exposure in scene.exposures.values())

    def terms(k: int) -> tuple[Sky, list[tuple[Any, ...]]]:
        exposure = scene.exposures[k]
        sky, residual = subtract(k)
        # An exposure counts by how much a star of unit brightness shows in it.
        response = scene.stars.colors[exposure.band] * exposure.throughput
        response *= _filtered_peak(scene.psfs[k], grid.psf) * grid.unit / residual.unit
        # The error of an ePSF repeats only in the exposures of its own filter.
        share = n_in_band[exposure.band] / len(scene.exposures)
        weight = residual.weight(np.maximum(grid.coverage(k) * share, 1))
        weight *= np.float32(response / scene.frames.flux_scatter.excess[k] ** 2)
        planes = [residual.light]
        if sky.nebula is not None:
            planes.append(sky.nebula_rms(exposure.shape) / np.float32(residual.unit))
        places = grid.pixel_places(k)
        return sky, [(*places, weight, plane, response) for plane in planes]

    # Pages of zeros that nothing is added to take no memory.
    weights, light, unused, nebula = (np.zeros(grid.shape, np.float32) for _ in range(4))
    skies = {}
    summed = thread_map(terms, scene.exposures, scene.n_threads)
    for k, (sky, parts) in zip(scene.exposures, summed, strict=True):
        skies[k] = sky
        for totals, part in zip([(weights, light), (unused, nebula)], parts, strict=False):
            _kernels.add_to_cells(*totals, *part)
    matched = FluxMap(*_filtered(weights, light, grid.sigma), grid.sigma)
    rms: Floats = np.broadcast_to(np.float32(0), grid.shape)
    if has_nebula := any(sky.nebula for sky in skies.values()):
        rms = smooth(nebula, grid.sigma)
        rms /= np.maximum(smooth(weights, grid.sigma), _least_weight(weights))
    return scene.with_each(sky=skies), ResidualStack(grid, matched, rms, has_nebula)


def _filtered(weight: Floats, light: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Give the mean under the filter and its error, from the sums of the weights and the light."""
    # The filter's square is a Gaussian narrower by sqrt(2), over 4 pi sigma**2.
    filters = gaussian_weights(sigma), gaussian_weights(sigma / np.sqrt(2))
    area = 4 * np.pi * sigma**2
    least = _least_weight(weight)
    return _kernels.filtered_mean(light, weight, *filters, area, least, _LEAST_CENTRAL)


def _least_weight(weight: Floats) -> float:
    return float(1e-12 * weight.max() + 1e-30)


def _filtered_peak(psf: PSF, typical: PSF) -> float:
    """Give the mean of a star of unit flux under the filter of the ``typical`` PSF."""
    distance = np.hypot(*table_offsets(psf.table.shape, psf.epsf.oversampling))
    kernel = np.exp(-0.5 * (distance / filter_sigma(typical)) ** 2)
    return float(np.sum(kernel * psf.table) / kernel.sum())
