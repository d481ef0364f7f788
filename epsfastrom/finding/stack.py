"""The leftovers of all exposures, summed in the reference frame and filtered for stars."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.threads import thread_map, unlocked_property
from epsfastrom.finding.cells import SkyGrid, cell_size, filter_sigma
from epsfastrom.finding.flux_map import FluxMap
from epsfastrom.model.conventions import table_offsets
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.residuals import leftover
from epsfastrom.scene.scene import Scene

# Unresolved stars give the sharp map about the variance that they give the matched one. A sky whose
# power falls as the cube of the frequency gives it a fiftieth.
_STARLIKE = 0.25

# Exponential tails reach this much farther than Gaussian ones, at the odds of 4 sigma.
_TAILS = 1.7

# Where the filter's square has under this share of its weight, only its tail has pixels, and the
# mean says nothing of the cell.
_LEAST_CENTRAL = 0.2


@dataclass(frozen=True)
class ResidualStack:
    """Weighted sums on square cells. Fluxes are in ``unit``, on the catalogue's scale."""

    weight: Floats
    light: Floats
    even_weight: Floats
    curvature: Floats
    """Of the light with the Laplacian applied twice, which leaves a star but little of a nebula."""
    origin: Floats
    step: float
    unit: float
    psf: PSF
    stars_per_cell: float

    @classmethod
    def of(cls, scene: Scene, grid: SkyGrid) -> "ResidualStack":
        """Each pixel goes to the cell that holds its centre."""
        psf, unit, n_exposures = grid.psf, grid.unit, len(scene.exposures)
        windows = {k: window for k in scene.exposures if (window := grid.window(k))}

        def terms(k: int) -> list[tuple[Any, ...]]:
            left, places = leftover(scene, k, window=windows[k]), grid.pixel_places(k, windows[k])
            # An image counts by how much a star of the catalogue's unit flux shows in it.
            response = float(scene.flux_scale(k) * _response(scene.psfs[k], psf) * unit / left.unit)
            weight = left.weight(n_exposures)
            weight *= np.float32(response / scene.frames.flux_scatter.excess[k] ** 2)
            # A Laplacian cancels a smooth sky only under even weights, and with no pixel missing.
            light = left.light
            light[~(weight > 0)] = np.nan
            even = np.broadcast_to(np.float32(np.quantile(weight[::4, ::4], 0.9)), weight.shape)
            parts = (weight, light), (even, _curvature(light, psf))
            return [(*places, *part, response) for part in parts]

        sums = np.zeros((2, 2, *grid.shape), np.float32)
        for parts in thread_map(terms, windows, scene.n_threads):
            for totals, part in zip(sums, parts, strict=True):
                _kernels.add_to_cells(*totals, *part)
        (weight, light), (even_weight, curvature) = sums
        place = grid.origin, grid.step
        return cls(weight, light, even_weight, curvature, *place, unit, psf, grid.stars_per_cell)

    @property
    def sigma(self) -> float:
        """That of the Gaussian filter, in cells."""
        return filter_sigma(self.psf) / self.step

    def cells(self, x: Floats, y: Floats) -> tuple[Ints, Ints]:
        """The row and column nearest to each reference position."""
        column, row = np.rint((np.array([x, y]) - self.origin[:, None]) / self.step).astype(np.intp)
        return np.clip(row, 1, len(self.light) - 2), np.clip(column, 1, self.light.shape[1] - 2)

    def _mean(self, light: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The weighted mean under the filter, and its error."""
        # The filter's square is a Gaussian narrower by sqrt(2), over 4 pi sigma**2.
        filters = _gaussian(self.sigma), _gaussian(self.sigma / np.sqrt(2))
        area, least = 4 * np.pi * self.sigma**2, 1e-12 * weight.max() + 1e-30
        return _kernels.filtered_mean(light, weight, *filters, area, least, _LEAST_CENTRAL)

    @unlocked_property
    def matched(self) -> FluxMap:
        """The filter that is best where the sky is smooth."""
        return FluxMap(*self._mean(self.light, self.weight), self.sigma)

    @unlocked_property
    def sharp(self) -> FluxMap:
        """The filter that is best on a nebula."""
        signal, noise = _curvature_response(self.psf)
        mean, error = self._mean(self.curvature, self.even_weight)
        np.maximum(error, self.matched.formal_error, out=error)
        mean /= signal
        error *= noise / signal
        return FluxMap(mean, error, self.sigma)

    def significance_on_nebula(self, cells: Any, added: Floats | float = 0) -> Floats:
        """That of a star at these cells, once ``added`` has been put back.

        Fine structure grows with the nebula's own brightness, which is what the two maps differ
        by, and it has longer tails than noise.
        """
        matched, sharp = self.matched.flux[cells] + added, self.sharp.flux[cells] + added
        error = np.hypot(_TAILS * self.sharp.error[cells], _STARLIKE * (matched - sharp))
        # The noise of a star that has been fitted is in its own error.
        coarse = (self.matched.structure if np.any(added) else self.matched.error)[cells] + 1e-30
        return np.maximum(sharp / error, np.minimum(matched, sharp) / coarse)

    @unlocked_property
    def diffuse(self) -> Bools:
        """The cells where the sky has structure that stars cannot make."""
        if not self.matched.is_rough:
            return np.zeros(self.light.shape, bool)
        noise_ratio = np.divide(*_curvature_response(self.psf)) ** -2
        fine, coarse = noise_ratio * self.sharp.broad_excess, self.matched.broad_excess
        return (self.matched.on_cells(_STARLIKE * coarse - fine) > 0) & (self.matched.excess > 1)

    @unlocked_property
    def nebula(self) -> Bools:
        """Those where it is strong enough for `sharp`, with its noise, to beat `matched`."""
        if not self.diffuse.any():
            return self.diffuse
        return self.diffuse & (self.matched.excess > 1 / np.divide(*_curvature_response(self.psf)))


def smooth(image: Floats, sigma: float) -> Floats:
    """By a Gaussian, with zeros beyond the edges, in single precision."""
    return _kernels.correlate(np.ascontiguousarray(image, np.float32), _gaussian(sigma))


def _gaussian(sigma: float) -> Floats:
    half = int(3 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return (weights / weights.sum()).astype(np.float32)


def _filter(psf: PSF, width_of: PSF) -> Floats:
    kernel = np.exp(
        -0.5
        * (
            np.hypot(*table_offsets(psf.table.shape, psf.epsf.oversampling))
            / filter_sigma(width_of)
        )
        ** 2
    )
    return kernel / kernel.sum()


def _response(psf: PSF, width_of: PSF) -> float:
    """The filter's mean over a star of unit flux."""
    return float(np.sum(_filter(psf, width_of) * psf.table))


def _curvature(image: Floats, psf: PSF, oversampling: int = 1) -> Floats:
    """The Laplacian, over half a FWHM, applied twice."""
    d = max(1, round(psf.fwhm / 2)) * oversampling
    return _kernels.laplacian(_kernels.laplacian(image.astype(np.float32, copy=False), d), d)


@lru_cache(maxsize=1)
def _curvature_response(psf: PSF) -> tuple[float, float]:
    """The factors by which `_curvature` changes a star's mean under the filter, and the noise."""
    margin, oversampling = len(psf.table) // 2, psf.epsf.oversampling
    kernel = np.pad(_filter(psf, psf), margin)
    sharp = _curvature(kernel, psf, oversampling)
    # Both the pixels and the star are rounded to a cell.
    blur = cell_size(psf) / np.sqrt(6) * oversampling
    star = smooth(np.pad(psf.table, margin), blur)
    return float(np.sum(sharp * star) / _response(psf, psf)), float(
        np.sqrt(np.sum(sharp**2) / np.sum(kernel**2))
    )
