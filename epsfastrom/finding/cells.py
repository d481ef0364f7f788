"""Square cells in the reference frame, and which pixels fall into them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.mesh import expand, mesh_nodes
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.scene import Scene

Window: TypeAlias = tuple[slice, slice]
"""Rows and columns."""

# Cells across the filter's FWHM: a star then loses under 3 % of its S/N between two of them.
_CELLS_PER_FWHM = 3.3


def cell_size(psf: PSF) -> float:
    """In pixels."""
    return max(psf.fwhm, 1.5) / _CELLS_PER_FWHM


def filter_sigma(psf: PSF) -> float:
    """No narrower than a pixel's own width, so that it reaches between the pixels of one image."""
    return max(psf.fwhm, 1.2) / SIGMA_TO_FWHM


class _Mesh(NamedTuple):
    """Rows and columns of an image, and the reference x and y where they cross."""

    rows: Ints
    columns: Ints
    places: Floats
    diagonal: float
    """The longest between two neighbours."""


@dataclass(frozen=True)
class SkyGrid:
    """The cells of a stack. It holds no pixels, so it may be as large as a mosaic."""

    origin: Floats
    shape: tuple[int, int]
    psf: PSF
    """That of a typical image."""
    unit: float
    """Of the order of a pixel's noise."""
    meshes: Mapping[int, _Mesh]
    stars_per_cell: float
    """Over all the images, so that every `part` has the same."""

    @classmethod
    def of(cls, scene: Scene) -> "SkyGrid":
        """The grid that covers all the images."""
        psfs = sorted((scene.psfs[k] for k in scene.exposures), key=lambda p: p.fwhm)
        psf = psfs[len(psfs) // 2]
        # Charge loss shifts the stars that are sought as it does the faintest that are known.
        faint = float(np.quantile(scene.catalog.flux, 0.1))
        meshes = {k: _mesh(scene, k, faint) for k in scene.exposures}
        places = np.hstack([mesh.places.reshape(2, -1) for mesh in meshes.values()])
        nx, ny = (np.ptp(places, axis=1) / cell_size(psf)).astype(int) + 4
        unit = float(np.sqrt(scene.images[scene.exposures[0]].base_variance))
        density = len(scene.catalog) * cell_size(psf) ** 2 / _area(scene)
        return cls(places.min(axis=1) - cell_size(psf), (ny, nx), psf, unit, meshes, density)

    @property
    def step(self) -> float:
        """A cell's side, in pixels."""
        return cell_size(self.psf)

    @property
    def sigma(self) -> float:
        """That of the Gaussian filter, in cells."""
        return filter_sigma(self.psf) / self.step

    def part(self, rows: slice, columns: slice) -> "SkyGrid":
        """Some of the cells."""
        (low, high, _), (left, right, _) = map(slice.indices, (rows, columns), self.shape)
        origin = self.origin + self.step * np.array([left, low])
        return replace(self, origin=origin, shape=(high - low, right - left))

    def beyond(self, x: Floats, y: Floats) -> Floats:
        """How far reference positions lie outside the cells along either axis; negative inside."""
        half = self.step * np.array(self.shape[::-1]) / 2
        middle = self.origin - self.step / 2 + half
        return np.maximum(np.abs(x - middle[0]) - half[0], np.abs(y - middle[1]) - half[1])

    def window(self, k: int) -> Window | None:
        """A part of an image that holds all its pixels in these cells, if there may be any."""
        rows, columns, places, diagonal = self.meshes[k]
        near = self.beyond(*places) <= diagonal
        rows, columns = rows[near.any(axis=1)], columns[near.any(axis=0)]
        if min(len(rows), len(columns)) < 2:
            return None
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)

    def pixel_places(self, k: int, window: Window | None = None) -> tuple[Floats, Floats]:
        """The y and x of each pixel of an image. The whole parts are its cell's row and column."""
        rows, columns, places, _ = self.meshes[k]
        down, across = window or (slice(0, rows[-1] + 1), slice(0, columns[-1] + 1))
        shape = down.stop - down.start, across.stop - across.start
        cells = (places - self.origin[:, None, None]) / self.step + 0.5
        x, y = (expand(axis, rows - down.start, columns - across.start, shape) for axis in cells)
        return y, x


def _area(scene: Scene) -> float:
    """That of all the images, in reference pixels. Their stars tell how much they overlap."""
    star = scene.observations.star
    share = 1 / np.maximum(np.bincount(star), 1)
    area = 0.0
    for k, transform in enumerate(scene.frames.transforms):
        if transform is not None:
            own = share[star[scene.rows(k)]]
            area += np.prod(scene.shapes[k]) * transform.scale**2 * (own.mean() if own.size else 1)
    return area


def _mesh(scene: Scene, k: int, flux: float) -> _Mesh:
    rows, columns = (mesh_nodes(length, 32) for length in scene.shapes[k])
    x, y = (axis.ravel().astype(float) for axis in np.meshgrid(columns, rows))
    fluxes = np.full(len(x), flux * scene.flux_scale(k))
    places = np.reshape(scene.frames.to_reference(k, x, y, fluxes), (2, len(rows), -1))
    diagonal = sum(np.abs(np.diff(places, axis=axis)).max(initial=0) for axis in (1, 2))
    return _Mesh(rows, columns, places, diagonal)
