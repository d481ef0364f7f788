"""Square cells in the reference frame, and which pixels fall into them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.mesh import expand, mesh_nodes
from epsfastrom.scene.psf import PSF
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
    coverage: Floats
    """The number of exposures that cover each place."""

    def on_pixels(self, values: Floats) -> Floats:
        """Interpolate from a value at each place to all the pixels."""
        return expand(values, self.rows, self.columns, (self.rows[-1] + 1, self.columns[-1] + 1))


@dataclass(frozen=True)
class CellGrid:
    """The cells of a stack."""

    origin: Floats
    shape: tuple[int, int]
    psf: PSF
    unit: float
    """A brightness of the order of a pixel's noise."""
    meshes: Mapping[int, _Mesh]
    stars_per_cell: float
    """The density over the whole field, so that every tile has the same."""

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
            units.append(np.sqrt(exposure.base_variance) / response)
        places = np.hstack([mesh.places.reshape(2, -1) for mesh in meshes.values()])
        nx, ny = (np.ptp(places, axis=1) / cell_size(psf)).astype(int) + 4
        density = scene.star_density * cell_size(psf) ** 2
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

    def cells(self, x: Floats, y: Floats, margin: int = 1) -> tuple[Ints, Ints]:
        """Find the row and column nearest to each position, at least ``margin`` from the edge."""
        column, row = np.rint((np.array([x, y]) - self.origin[:, None]) / self.step).astype(np.intp)
        ny, nx = self.shape
        return row.clip(margin, ny - 1 - margin), column.clip(margin, nx - 1 - margin)

    def coverage(self, k: int) -> Floats:
        """Give the number of exposures that cover each pixel of one."""
        return self.meshes[k].on_pixels(self.meshes[k].coverage)

    def pixel_places(self, k: int) -> tuple[Floats, Floats]:
        """Give the y and x of each pixel of an exposure. The whole parts are those of its cell."""
        mesh = self.meshes[k]
        x, y = (mesh.places - self.origin[:, None, None]) / self.step + 0.5
        return mesh.on_pixels(y), mesh.on_pixels(x)


def _mesh(scene: Scene, k: int, flux: float, n_covering: Ints) -> _Mesh:
    """Make an exposure's mesh. The nearest star tells how many exposures cover a place."""
    exposure = scene.exposures[k]
    rows, columns = (mesh_nodes(length, 32) for length in exposure.shape)
    places = np.array(exposure.frame(*np.meshgrid(1.0 * columns, 1.0 * rows), flux=flux))
    coverage = np.full(places.shape[1:], len(scene.exposures), float)
    seen = scene.observations.star[scene.rows(k)]
    if seen.size and n_covering[seen].min() < len(scene.exposures):
        stars = np.column_stack([scene.stars.x[seen], scene.stars.y[seen]])
        tree = scipy.spatial.KDTree(stars, balanced_tree=False, compact_nodes=False)
        coverage[:] = n_covering[seen[tree.query(np.moveaxis(places, 0, -1))[1]]]
    return _Mesh(rows, columns, places, coverage)
