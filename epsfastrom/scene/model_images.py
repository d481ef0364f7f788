"""Whole images of fitted stars, as users get them."""

from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.model.wings import Wings
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import draw


def model_image(
    psf: PSF, x: Floats, y: Floats, flux: Floats, offset: Any, shape: tuple[int, ...]
) -> Floats:
    """Stars with all of their wings, on an image whose first pixel is at ``offset`` on the chip."""
    if psf.wings is None:
        model, corner = np.zeros(shape), np.array(offset, float)
        _kernels.add_stars(psf.epsf._spline, x + corner[0], y + corner[1], flux, corner, model)
        return model
    pixels = np.zeros(shape, np.float32)
    draw(psf, x, y, flux, psf.reach(flux, 0), offset, pixels)
    return pixels.astype(float)


def less_model(image: ChipImage, model: Any) -> Any:
    """The difference, in the image's unit, with NaN for masked and saturated pixels."""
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
