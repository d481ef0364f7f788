"""Square cells in the reference frame, and which pixels fall into them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.mesh import expand, mesh_nodes
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.residuals import Window
from epsfastrom.scene.scene import Scene

# With so many cells across the filter's FWHM, a star between two loses under 3 % of its S/N.
_CELLS_PER_FWHM = 3.3


def cell_size(psf: PSF) -> float:
    """Give the side of a cell in pixels."""
    return max(psf.fwhm, 1.5) / _CELLS_PER_FWHM


def filter_sigma(psf: PSF) -> float:
    """Give the filter's width in pixels. It must reach between the pixels of one image."""
    return max(psf.fwhm, 1.2) / SIGMA_TO_FWHM


class _Mesh(NamedTuple):
    """Rows and columns of an image, and the reference x and y where they cross."""

    rows: Ints
    columns: Ints
    places: Floats
    diagonal: float
    """The longest distance between two neighbouring places."""
    coverage: Floats
    """The number of exposures that cover each place."""


@dataclass(frozen=True)
class CellGrid:
    """The cells of a stack. It holds no pixels, so it may be as large as a mosaic."""

    origin: Floats
    shape: tuple[int, int]
    psf: PSF
    unit: float
    """A brightness of the order of a pixel's noise."""
    meshes: Mapping[int, _Mesh]
    stars_per_cell: float
    """The density over all the images, so that every `part` has the same."""

    @classmethod
    def of(cls, scene: Scene) -> "CellGrid":
        """Make the grid that covers all the exposures."""
        psf = scene.typical_psf
        # Charge loss shifts the stars that are sought as it does the faintest that are known.
        faint = float(np.quantile(scene.stars.brightness, 0.1))
        n_covering = np.bincount(scene.observations.star, minlength=len(scene.stars))
        meshes = {}
        units = []
        for k, exposure in scene.exposures.items():
            response = scene.stars.colors[exposure.band] * exposure.throughput
            meshes[k] = _mesh(scene, k, faint * response, n_covering)
            units.append(np.sqrt(exposure.image().base_variance) / response)
        places = np.hstack([mesh.places.reshape(2, -1) for mesh in meshes.values()])
        nx, ny = (np.ptp(places, axis=1) / cell_size(psf)).astype(int) + 4
        density = len(scene.stars) * cell_size(psf) ** 2 / _area(scene)
        origin = places.min(axis=1) - cell_size(psf)
        return cls(origin, (ny, nx), psf, float(np.median(units)), meshes, density)

    @property
    def step(self) -> float:
        """A cell's side in pixels."""
        return cell_size(self.psf)

    @property
    def sigma(self) -> float:
        """The width of the Gaussian filter in cells."""
        return filter_sigma(self.psf) / self.step

    @property
    def corners(self) -> tuple[Floats, Floats]:
        """The lowest and the highest (x, y) in the cells."""
        low = self.origin - self.step / 2
        return low, low + self.step * np.array(self.shape[::-1])

    def part(self, rows: slice, columns: slice) -> "CellGrid":
        """Take some of the cells."""
        low, high, _ = rows.indices(self.shape[0])
        left, right, _ = columns.indices(self.shape[1])
        origin = self.origin + self.step * np.array([left, low])
        return replace(self, origin=origin, shape=(high - low, right - left))

    def cells(self, x: Floats, y: Floats, margin: int = 1) -> tuple[Ints, Ints]:
        """Find the row and column nearest to each position, at least ``margin`` from the edge."""
        column, row = np.rint((np.array([x, y]) - self.origin[:, None]) / self.step).astype(np.intp)
        ny, nx = self.shape
        return row.clip(margin, ny - 1 - margin), column.clip(margin, nx - 1 - margin)

    def beyond(self, x: Floats, y: Floats) -> Floats:
        """Measure how far positions lie outside the cells along either axis; negative inside."""
        low, high = self.corners
        return np.max([low[0] - x, x - high[0], low[1] - y, y - high[1]], axis=0)

    def window(self, k: int) -> Window | None:
        """Find a part of an image that holds all its pixels in these cells, if there may be any."""
        mesh = self.meshes[k]
        near = self.beyond(*mesh.places) <= mesh.diagonal
        rows = mesh.rows[near.any(axis=1)]
        columns = mesh.columns[near.any(axis=0)]
        if min(len(rows), len(columns)) < 2:
            return None
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)

    def coverage(self, k: int, window: Window) -> Floats:
        """Give the number of exposures that cover each pixel of a window."""
        return _on_window(self.meshes[k], self.meshes[k].coverage, window)

    def pixel_places(self, k: int, window: Window) -> tuple[Floats, Floats]:
        """Give the y and x of each pixel of a window. The whole parts are those of its cell."""
        mesh = self.meshes[k]
        x, y = (mesh.places - self.origin[:, None, None]) / self.step + 0.5
        return _on_window(mesh, y, window), _on_window(mesh, x, window)


def _on_window(mesh: _Mesh, values: Floats, window: Window) -> Floats:
    down, across = window
    shape = down.stop - down.start, across.stop - across.start
    return expand(values, mesh.rows - down.start, mesh.columns - across.start, shape)


def _area(scene: Scene) -> float:
    """Estimate that of all the images, in reference pixels. Their stars tell how they overlap."""
    star = scene.observations.star
    share = 1 / np.maximum(np.bincount(star), 1)
    area = 0.0
    for k, exposure in scene.exposures.items():
        own = share[star[scene.rows(k)]]
        area += np.prod(exposure.shape) * exposure.frame.scale**2 * (own.mean() if own.size else 1)
    return area


def _mesh(scene: Scene, k: int, flux: float, n_covering: Ints) -> _Mesh:
    """Make an exposure's mesh. The nearest star tells how many exposures cover a place."""
    exposure = scene.exposures[k]
    rows, columns = (mesh_nodes(length, 32) for length in exposure.shape)
    places = np.array(exposure.frame(*np.meshgrid(1.0 * columns, 1.0 * rows), flux=flux))
    diagonal = sum(np.abs(np.diff(places, axis=axis)).max(initial=0) for axis in (1, 2))
    coverage = np.full(places.shape[1:], len(scene.exposures), float)
    seen = scene.observations.star[scene.rows(k)]
    if seen.size and n_covering[seen].min() < len(scene.exposures):
        stars = np.column_stack([scene.stars.x[seen], scene.stars.y[seen]])
        tree = scipy.spatial.KDTree(stars, balanced_tree=False, compact_nodes=False)
        coverage[:] = n_covering[seen[tree.query(np.moveaxis(places, 0, -1))[1]]]
    return _Mesh(rows, columns, places, diagonal, coverage)
