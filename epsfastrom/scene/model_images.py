"""Whole images of fitted stars, as users get them."""

from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.model.wings import Wings
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import draw
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import detector_offset


def model_image(
    psf: PSF,
    x: Floats,
    y: Floats,
    flux: Floats,
    offset: Any,
    shape: tuple[int, ...],
    traits: Floats | None = None,
) -> Floats:
    """Draw stars and all their wings on an image whose first pixel is at chip ``offset``."""
    if psf.wings is None:
        model = np.zeros(shape)
        corner = np.array(offset, float)
        places = x + corner[0], y + corner[1]
        _kernels.add_stars(psf.epsf._spline, *places, flux, corner, model)
        for term, weight in psf.weighted_terms(flux, traits):
            _kernels.add_stars(term.tables.spline, *places, flux * weight, corner, model)
        return model
    pixels = np.zeros(shape, np.float32)
    draw(psf, x, y, flux, psf.reach(flux, 0), offset, pixels, traits=traits)
    return pixels.astype(float)


def scene_image(
    scene: Scene, k: int, image: ChipImage | None = None, window: Any = np.s_[:, :]
) -> Floats:
    """Draw the stars of an exposure, or of a pair of slices of it."""
    exposure = scene.exposures[k]
    # The first release did not save where a subarray lies, which only its image can then tell.
    left, low = exposure.frame.geometry.corner[:, 0] if image is None else detector_offset(image)
    rows, columns = (range(n)[cut] for n, cut in zip(exposure.shape, window, strict=True))
    stars = scene.place(k)
    x = stars.x - columns.start
    y = stars.y - rows.start
    offset = left + columns.start, low + rows.start
    shape = len(rows), len(columns)
    return model_image(scene.psfs[k], x, y, stars.flux, offset, shape, stars.traits)


def less_model(image: ChipImage, model: Any) -> Any:
    """Subtract the model, in the image's unit, with NaN for masked and saturated pixels."""
    data = np.where(image.mask == 0, image.data, np.nan)
    if image.unit is None:
        return data - getattr(model, "value", model)
    return (data << image.unit) - (model << image.unit)


class LearntWings(str):
    """A remark for a table's ``meta`` that carries wings through slices, copies and pickles.

    A file gets only the text.
    """

    __slots__ = ("wings",)
    wings: Wings

    def __new__(cls, wings: Wings) -> "LearntWings":
        from astropy.io.misc.yaml import AstropyDumper

        AstropyDumper.add_representer(cls, lambda dumper, text: dumper.represent_str(str(text)))
        remark = super().__new__(cls, f"learnt from the image, out to {wings.radius:g} px")
        remark.wings = wings
        return remark

    def __reduce__(self) -> tuple[type, tuple[Wings]]:
        return LearntWings, (self.wings,)
