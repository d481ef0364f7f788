"""The residuals of all exposures, summed in the reference frame and filtered for stars."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.threads import thread_map
from epsfastrom.finding.cells import CellGrid, filter_sigma
from epsfastrom.finding.flux_map import FluxMap
from epsfastrom.model.conventions import table_offsets
from epsfastrom.scene.mesh import gaussian_weights
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.residuals import Window, residuals
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.sky import Nebula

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
    """

    grid: CellGrid
    matched: FluxMap
    nebula: Floats

    @classmethod
    def of(cls, scene: Scene, grid: CellGrid) -> "ResidualStack":
        """Send each pixel to the cell that holds its centre, and filter the sums."""
        windows = {k: window for k in scene.exposures if (window := grid.window(k))}
        has_nebula = any(scene.exposures[k].sky.nebula for k in windows)
        n_in_band = Counter(exposure.band for exposure in scene.exposures.values())

        def terms(k: int) -> list[tuple[Any, ...]]:
            exposure = scene.exposures[k]
            residual = residuals(scene, k, windows[k])
            # An exposure counts by how much a star of unit brightness shows in it.
            response = scene.stars.colors[exposure.band] * exposure.throughput
            response *= _filtered_peak(scene.psfs[k], grid.psf) * grid.unit / residual.unit
            # The error of an ePSF repeats only in the exposures of its own filter.
            share = n_in_band[exposure.band] / len(scene.exposures)
            weight = residual.weight(np.maximum(grid.coverage(k, windows[k]) * share, 1))
            weight *= np.float32(response / scene.frames.flux_scatter.excess[k] ** 2)
            planes = [residual.light]
            if has_nebula:
                planes.append(
                    _nebula_rms(exposure.sky.nebula, windows[k]) / np.float32(residual.unit)
                )
            places = grid.pixel_places(k, windows[k])
            return [(*places, weight, plane, response) for plane in planes]

        sums = np.zeros((1 + has_nebula, 2, *grid.shape), np.float32)
        for parts in thread_map(terms, windows, scene.n_threads):
            for totals, part in zip(sums, parts, strict=True):
                _kernels.add_to_cells(*totals, *part)
        matched = FluxMap(*_filtered(sums[0], grid.sigma), grid.sigma)
        if not has_nebula:
            return cls(grid, matched, np.broadcast_to(np.float32(0), grid.shape))
        return cls(grid, matched, _filtered(sums[1], grid.sigma)[0])


def _nebula_rms(nebula: Nebula | None, window: Window) -> Floats:
    down, across = window
    shape = down.stop - down.start, across.stop - across.start
    if nebula is None:
        return np.zeros(shape, np.float32)
    return np.sqrt(nebula.draw(nebula.variance, shape, down.start, across.start))


def _filtered(sums: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Give the mean under the filter and its error, from the sums of the weights and the light."""
    weight, light = sums
    # The filter's square is a Gaussian narrower by sqrt(2), over 4 pi sigma**2.
    filters = gaussian_weights(sigma), gaussian_weights(sigma / np.sqrt(2))
    area = 4 * np.pi * sigma**2
    least = 1e-12 * weight.max() + 1e-30
    return _kernels.filtered_mean(light, weight, *filters, area, least, _LEAST_CENTRAL)


def _filtered_peak(psf: PSF, typical: PSF) -> float:
    """Give the mean of a star of unit flux under the filter of the ``typical`` PSF."""
    distance = np.hypot(*table_offsets(psf.table.shape, psf.epsf.oversampling))
    kernel = np.exp(-0.5 * (distance / filter_sigma(typical)) ** 2)
    return float(np.sum(kernel * psf.table) / kernel.sum())
