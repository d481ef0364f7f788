"""The pixels around each star, and the sky there."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.scene.apertures import annulus_offsets

# The mode of fewer pixels has no usable error.
_FEWEST_SKY_PIXELS = 8


def detector_offset(image: ChipImage) -> tuple[float, float]:
    """Return where pixel (0, 0) lies on the full chip, in whose frame the fiducials stand."""
    x, y = image.meta.get("detector_offset", (0, 0))
    return float(x), float(y)


def image_part(image: ChipImage, rows: slice, columns: slice = np.s_[0:]) -> ChipImage:
    """Cut out a part that shares the image's memory and records its place on the chip."""
    x, y = detector_offset(image)
    part = rows, columns
    variance = None if image.variance is None else image.variance[part]
    meta = {"detector_offset": (x + columns.start, y + rows.start)}
    return replace(
        image, data=image.data[part], mask=image.mask[part], variance=variance, meta=meta
    )


def nearest_pixel(position: Floats) -> Ints:
    """Return the index of the pixel that holds each position."""
    return np.floor(position + 0.5).astype(np.intp)


def on_image(x: Floats, y: Floats, shape: tuple[Any, ...], margin: float = 0) -> Bools:
    """Mark the positions that lie within an image of this shape, or ``margin`` beyond it."""
    low = -0.5 - margin
    return (x >= low) & (x < shape[1] - 1 - low) & (y >= low) & (y < shape[0] - 1 - low)


def good_pixels(image: ChipImage) -> Floats:
    """Return a single-precision copy of the data, with NaN where they are masked."""
    with np.errstate(over="ignore"):
        pixels = image.data.astype(np.float32)
    if image.mask.any():
        np.copyto(pixels, np.nan, where=image.mask != 0)
    return pixels


def background_level(image: ChipImage) -> float:
    """Return the median of about 10,000 good pixels."""
    step = max(1, int(np.sqrt(image.data.size / 1e4)))
    good = image.data[::step, ::step][image.mask[::step, ::step] == 0]
    return float(np.median(good if good.size else image.data[image.mask == 0]))


def measure_sky(
    pixels: Floats, x: Ints, y: Ints, annulus: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return the mode of `good_pixels` in the annulus around each (x, y), and its variance."""
    return _kernels.annulus_mode(pixels, x, y, *annulus_offsets(annulus), _FEWEST_SKY_PIXELS)


def cut_ragged(
    image: ChipImage,
    residual: Floats,
    x: Ints,
    y: Ints,
    sky: Floats,
    half: Ints,
    core: float,
    scale: float,
) -> tuple[Floats, Floats, Bools]:
    """Cut stamps as `_kernels.cut` does, and tell which are saturated within ``core``."""
    noise = image.variance, image.base_variance, image.poisson
    values, variances, bits = _kernels.cut(
        image.data, residual, image.mask, *noise, x, y, sky, half, core, scale
    )
    return values, variances, bits & SATURATED != 0


@dataclass(frozen=True)
class Stamps:
    """Square cut-outs of shape (n, size, size), from an image less some of its model."""

    data: Floats
    base_variance: Floats
    """The variance of the sky and of what was subtracted; infinite for a masked pixel."""
    x_corner: Floats
    y_corner: Floats
    sky: Floats
    """The sky that is still in ``data``."""
    saturated: Bools
    poisson: float

    @classmethod
    def cut(
        cls,
        image: ChipImage,
        residual: Floats,
        x: Floats,
        y: Floats,
        annulus: tuple[float, float] | None,
        half: int,
        core: float = 0,
    ) -> "Stamps":
        """Cut ``half`` pixels to each side. A saturated pixel within ``core`` marks the star.

        Without an ``annulus``, the residual must be free of sky.
        """
        column = nearest_pixel(x)
        row = nearest_pixel(y)
        sky = measure_sky(residual, column, row, annulus)[0] if annulus else np.zeros(len(x))
        halves = np.full(len(x), half)
        values, variances, saturated = cut_ragged(
            image, residual, column, row, sky, halves, core, 1 / image.base_variance
        )
        shape = len(x), 2 * half + 1, 2 * half + 1
        variances = variances[: math.prod(shape)].reshape(shape)
        return cls(
            data=values[: math.prod(shape)].reshape(shape).astype(float),
            base_variance=variances * np.float64(image.base_variance),
            x_corner=column - 1.0 * half,
            y_corner=row - 1.0 * half,
            sky=sky,
            saturated=saturated,
            poisson=image.poisson,
        )

    @property
    def size(self) -> int:
        """The number of pixels along a side."""
        return self.data.shape[1]
