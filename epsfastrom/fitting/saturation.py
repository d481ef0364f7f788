"""Measuring stars whose cores are saturated."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.scene.apertures import TAPER
from epsfastrom.scene.psf import PSF


def with_bleeding_masked(image: ChipImage) -> ChipImage:
    """Count as saturated the pixels above and below those that are, since charge spills there."""
    if not image.mask.any() or not (saturated := image.mask & SATURATED).any():
        return image
    mask = image.mask.copy()
    mask[1:] |= saturated[:-1]
    mask[:-1] |= saturated[1:]
    return replace(image, mask=mask)


def widened_apertures(
    image: ChipImage, psf: PSF, aperture: float, column: Ints, row: Ints
) -> Floats:
    """Widen each star's aperture by the radius of its saturated core.

    That radius is half the run of saturated pixels through the star, across any bleed trail.
    """
    apertures = np.full(len(column), aperture)
    ny, nx = image.mask.shape
    column = np.minimum(np.maximum(column, 0), nx - 1)
    row = np.minimum(np.maximum(row, 0), ny - 1)
    stars = np.flatnonzero(image.mask.take(row * nx + column) & SATURATED)
    if stars.size:
        steps = np.arange(1, int(psf.whole_radius) + 1) * np.array([[-1], [1]])
        i, j = column[stars, None, None], row[stars, None, None]
        lines = (
            image.mask[j, np.clip(i + steps, 0, nx - 1)],
            image.mask[np.clip(j + steps, 0, ny - 1), i],
        )
        runs = [1 + np.cumprod(line & SATURATED != 0, axis=2).sum(axis=(1, 2)) for line in lines]
        core_radius = np.minimum(*runs) / 2
        apertures[stars] = np.minimum(psf.aperture + core_radius, psf.whole_radius - TAPER)
    return apertures
