"""The stars of a fit as one image shows them, and their stamps as the kernel takes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epsfastrom._kernels import StampColumn
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure import ChipImage
from epsfastrom.measuring.apertures import TAPER
from epsfastrom.measuring.neighbors import close_pairs
from epsfastrom.measuring.psf import PSF
from epsfastrom.measuring.rendering import Residual, pixel_noise
from epsfastrom.measuring.saturation import widened_apertures
from epsfastrom.measuring.stamps import (
    cut_ragged,
    detector_offset,
    image_rows,
    measure_sky,
    nearest_pixel,
)


@dataclass(frozen=True)
class View:
    """A row for each of the fit's stars that lights the image."""

    load: Callable[[], ChipImage]
    psf: PSF
    star: Ints
    x: Floats
    y: Floats
    """Where the stars start, in the image's pixels."""
    ratio: Floats | None = None
    """A star's flux in this image over its own."""
    jacobian: Floats | None = None
    """d(pixel)/d(position), shape (n, 2, 2). Without the two, the image is the fit's frame."""
    sky: Floats | None = None
    """Where it is finite, it serves in place of the annulus's."""
    inflation: float = 1.0
    """A factor on the image's variance."""
    flux: Floats | None = None

    def showing(self, change: Floats, flux: Floats) -> "View":
        """With the stars moved by the last two columns of ``change``, and given these fluxes."""
        if self.jacobian is None or self.ratio is None:
            return replace(self, x=self.x + change[:, 1], y=self.y + change[:, 2], flux=flux)
        dx, dy = np.einsum("nij,nj->in", self.jacobian, change[self.star, 1:])
        return replace(self, x=self.x + dx, y=self.y + dy, flux=flux[self.star] * self.ratio)


class Cut(NamedTuple):
    """Some rows of a view; `_kernels.fit_groups` describes the arrays."""

    rows: Ints
    stamps: Floats
    indices: Ints
    values: Floats
    variances: Floats
    saturated: Bools
    poisson: float


def cut_view(k: int, view: View, place: Ints, noise: float | None) -> Cut:
    """The stamps of the stars that have a ``place``, from the image less all stars.

    Only the rows of pixels that they need are worked on.
    """
    image, psf, star = view.load(), view.psf, place[view.star]
    rows = np.flatnonzero(star >= 0)
    x, y = view.x[rows], view.y[rows]
    column, row = nearest_pixel(x), nearest_pixel(y)
    aperture = widened_apertures(image, psf, column, row)
    half, (x_offset, y_offset) = np.ceil(aperture + TAPER).astype(np.intp), detector_offset(image)

    ny, margin = len(image.data), max(int(psf.sky_annulus[1]), half.max(initial=0))
    low = int(np.clip(row.min(initial=ny) - margin, 0, ny - 1))
    high = int(np.clip(row.max(initial=0) + margin + 1, low + 1, ny))
    band = image_rows(image, slice(low, high))
    residual = Residual(band, psf, pixel_noise(image) if noise is None else noise)
    near = np.flatnonzero(np.abs(view.y - (low + high) / 2) < (high - low) / 2 + psf.radii[-1] + 1)
    if 8 * len(rows) < len(near):
        reach = np.where(star >= 0, margin + psf.radii[-1] + 1, -1)
        near = np.union1d(rows, close_pairs(view.x, view.y, reach)[1])
    assert view.flux is not None
    residual.subtract(view.x[near], view.y[near] - low, view.flux[near])

    sky, sky_variance = measure_sky(residual.pixels, column, row - low, psf.sky_annulus)
    if view.sky is not None:
        given = np.isfinite(view.sky[rows])
        sky[given], sky_variance[given] = view.sky[rows][given], 0
    values, variances, saturated = cut_ragged(
        band, residual.pixels, column, row - low, sky, half, psf.outer
    )
    if view.inflation != 1:
        variances *= view.inflation

    stamps = np.empty((StampColumn.N_STAMP_COLUMNS, len(rows)))
    corner = column - half + x_offset, row - half + y_offset
    stamps[: StampColumn.RATIO] = x + x_offset, y + y_offset, *corner, aperture, sky, sky_variance
    if view.jacobian is None or view.ratio is None:
        stamps[StampColumn.RATIO :] = np.array([[1], [1], [0], [0], [1]])
    else:
        stamps[StampColumn.RATIO :] = view.ratio[rows], *view.jacobian[rows].reshape(-1, 4).T
    areas = (2 * half + 1) ** 2
    indices = np.array([star[rows], np.full(len(rows), k), half, np.cumsum(areas) - areas])
    return Cut(rows, stamps, indices, values, variances, saturated, image.poisson * view.inflation)
