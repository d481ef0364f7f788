"""The pixels around each star, which are all that fitting and building need of an image."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.measuring.apertures import annulus_offsets

_FEWEST_SKY_PIXELS = 8


def detector_offset(exposure: ChipImage) -> tuple[float, float]:
    """Where pixel (0, 0) lies on the full chip, in whose frame the fiducials stand."""
    x, y = exposure.meta.get("detector_offset", (0, 0))
    return float(x), float(y)


def nearest_pixel(position: Floats) -> Ints:
    """The index of the pixel that holds each position."""
    return np.floor(position + 0.5).astype(np.intp)


def on_image(x: Floats, y: Floats, shape: tuple[float, ...]) -> Any:
    """Whether each position lies within an image of this shape."""
    return (x >= -0.5) & (x < shape[1] - 0.5) & (y >= -0.5) & (y < shape[0] - 0.5)


def measure_sky(
    exposure: ChipImage, x: Ints, y: Ints, annulus: tuple[float, float]
) -> tuple[Floats, Floats]:
    """The mode of the annulus around each pixel, and the variance of that mode."""
    dx, dy = annulus_offsets(annulus)
    return _kernels.annulus_mode(exposure.data, exposure.mask, x, y, dx, dy, _FEWEST_SKY_PIXELS)


@dataclass(frozen=True)
class Stamps:
    """Square cut-outs of one exposure.

    A pixel in which a star adds m to the sky has the variance ``base_variance + poisson * m``.
    A masked pixel's is infinite.
    """

    data: Floats
    base_variance: Floats
    x_corner: Floats
    y_corner: Floats
    sky: Floats
    sky_variance: Floats
    saturated: Any
    poisson: float
    offset: tuple[float, float]
    image_shape: tuple[int, ...]

    @classmethod
    def cut(
        cls,
        exposure: ChipImage,
        x: Ints,
        y: Ints,
        sky: tuple[Floats, Floats],
        *,
        half: int,
        core: float,
    ) -> "Stamps":
        """Cut ``half`` pixels to each side; a saturated pixel within ``core`` marks the star."""
        data, base_variance, bits = _kernels.cut(
            exposure.data,
            exposure.mask,
            exposure.variance,
            exposure.base_variance,
            exposure.poisson,
            x,
            y,
            sky[0],
            half,
            core,
        )
        return cls(
            data,
            base_variance,
            (x - half).astype(float),
            (y - half).astype(float),
            *sky,
            saturated=(bits & SATURATED) != 0,
            poisson=exposure.poisson,
            offset=detector_offset(exposure),
            image_shape=exposure.data.shape,
        )

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: Any) -> "Stamps":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        chosen: dict[str, Any] = {
            name: value[rows] for name, value in values.items() if isinstance(value, np.ndarray)
        }
        return replace(self, **chosen)

    @property
    def size(self) -> int:
        """Pixels along a side."""
        return self.data.shape[1]

    def chip_corner(self) -> tuple[Floats, Floats]:
        """The position of each stamp's first pixel on the full chip."""
        return self.x_corner + self.offset[0], self.y_corner + self.offset[1]
