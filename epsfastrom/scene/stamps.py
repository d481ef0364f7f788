"""The pixels around each star, and the sky there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.fitting.sky_gradient import SkyGradient, without_gradient
from epsfastrom.scene.apertures import annulus_offsets

# The mode of fewer pixels has no usable error.
_FEWEST_SKY_PIXELS = 8


def detector_offset(image: ChipImage) -> tuple[float, float]:
    """Where pixel (0, 0) lies on the full chip, in whose frame the fiducials stand."""
    x, y = image.meta.get("detector_offset", (0, 0))
    return float(x), float(y)


def image_part(image: ChipImage, rows: slice, columns: slice = np.s_[0:]) -> ChipImage:
    """Some pixels, which share the image's memory and know their place on the chip."""
    (x, y), part = detector_offset(image), (rows, columns)
    variance = None if image.variance is None else image.variance[part]
    meta = {"detector_offset": (x + columns.start, y + rows.start)}
    return replace(
        image, data=image.data[part], mask=image.mask[part], variance=variance, meta=meta
    )


def nearest_pixel(position: Floats) -> Ints:
    """The index of the pixel that holds each position."""
    return np.floor(position + 0.5).astype(np.intp)


def on_image(x: Floats, y: Floats, shape: tuple[float, ...], margin: float = 0) -> Bools:
    """Whether each position lies within an image of this shape, or ``margin`` beyond it."""
    low = -0.5 - margin
    return (x >= low) & (x < shape[1] - 1 - low) & (y >= low) & (y < shape[0] - 1 - low)


def good_pixels(image: ChipImage) -> Floats:
    """A single-precision copy of the data, with NaN where they are masked."""
    with np.errstate(over="ignore"):
        pixels = image.data.astype(np.float32)
    if image.mask.any():
        np.copyto(pixels, np.nan, where=image.mask != 0)
    return pixels


def measure_sky(
    pixels: Floats, x: Ints, y: Ints, annulus: tuple[float, float]
) -> tuple[Floats, Floats]:
    """The mode of the annulus around each of some `good_pixels`, and the variance of that mode."""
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
    level: Floats,
) -> tuple[Floats, Floats, Bools]:
    """Stamps as `_kernels.cut` gives them, and which are saturated within ``core``.

    The values are from ``level``, which is the residual less any gradient of the sky.
    """
    noise = image.variance, image.base_variance, image.poisson

    def cut(pixels: Floats) -> tuple[Floats, Floats, Ints]:
        return _kernels.cut(image.data, pixels, image.mask, *noise, x, y, sky, half, core, scale)

    values, variances, bits = cut(residual)
    if level is not residual:
        values = cut(level)[0]
    return values, variances, bits & SATURATED != 0


@dataclass(frozen=True)
class Stamps:
    """Square cut-outs of one size, from an image less the models of some stars."""

    data: Floats
    base_variance: Floats
    """Of the sky and of the stars that were subtracted; infinite for a masked pixel."""
    x_corner: Floats
    y_corner: Floats
    sky: Floats
    saturated: Bools
    poisson: float

    @classmethod
    def cut(
        cls,
        image: ChipImage,
        residual: Floats,
        x: Floats,
        y: Floats,
        annulus: tuple[float, float],
        half: int,
        core: float,
        gradient: SkyGradient | None = None,
    ) -> "Stamps":
        """Cut ``half`` pixels to each side; a saturated pixel within ``core`` marks the star."""
        column, row = nearest_pixel(x), nearest_pixel(y)
        level, under = without_gradient(residual, gradient, column, row)
        sky, halves = measure_sky(level, column, row, annulus)[0], np.full(len(x), half)
        values, variances, saturated = cut_ragged(
            image, residual, column, row, sky + under, halves, core, 1 / image.base_variance, level
        )
        shape = len(x), 2 * half + 1, 2 * half + 1
        data, variance = (
            a[: math.prod(shape)].reshape(shape).astype(float) for a in (values, variances)
        )
        variance *= image.base_variance
        return cls(
            data, variance, column - 1.0 * half, row - 1.0 * half, sky, saturated, image.poisson
        )

    @property
    def size(self) -> int:
        """Pixels along a side."""
        return self.data.shape[1]
