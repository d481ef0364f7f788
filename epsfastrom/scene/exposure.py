"""All that the model knows of one exposure."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exposure import BAD, ChipImage
from epsfastrom.exposure.polynomial import invert_2x2
from epsfastrom.frames import FrameTransform
from epsfastrom.scene.color_shift import ColorShift
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.sky import Sky
from epsfastrom.scene.stamps import background_level
from epsfastrom.scene.throughput import ThroughputMap


def _no_indices() -> Ints:
    return np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class ExposureModel:
    """One exposure of one chip.

    Attributes
    ----------
    name : str
        What messages call it.
    read : callable or None
        It gives the pixels. The scene of a result has none.
    frame : `FrameTransform`
        It takes the pixels to the reference frame.
    throughput : float
        A star's flux in this exposure over its flux in the catalogue, as a mean over the chip.
    lit : tuple of int
        The first and last column, then row, that are mostly unmasked.
    time : float
        The modified Julian date, or NaN.
    band, chip : int
        The indices of its filter and of its chip.
    sky : `Sky`
        The light that is not the stars'.
    noise : `NoiseModel`
        The variance of its pixels.
    outliers : ndarray
        The flat indices of the pixels that cosmic rays and the like have spoilt.
    unlisted : ndarray
        The ids of the stars that the user left out of this exposure's list.
    throughput_map : `ThroughputMap` or None
        How the throughput changes over the chip, if the stars show that it does.
    color_shift : `ColorShift` or None
        How far the stars move with their colours, if they show that they do.
    """

    name: str
    read: Callable[[], ChipImage] | None
    frame: FrameTransform
    throughput: float = 1.0
    lit: tuple[int, ...] = (0, 0, 0, 0)
    time: float = np.nan
    band: int = 0
    chip: int = 0
    sky: Sky = field(default_factory=Sky)
    noise: NoiseModel = field(default_factory=NoiseModel)
    outliers: Ints = field(default_factory=_no_indices)
    unlisted: Ints = field(default_factory=_no_indices)
    throughput_map: ThroughputMap | None = None
    color_shift: ColorShift | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The image's (ny, nx)."""
        return self.frame.geometry.shape

    def image(self) -> ChipImage:
        """Read the pixels, and give them the gain of the noise model."""
        assert self.read is not None
        image = replace(self.read(), poisson=self.noise.poisson)
        if self.noise.gain_is_known or not image.poisson:
            return image
        # The measured noise of the sky holds its photons already, so only the light above it adds.
        variance = np.multiply(image.data, image.poisson, dtype=float)
        variance += image.base_variance - image.poisson * max(background_level(image), 0)
        return replace(image, variance=np.fmax(variance, 0.1 * image.base_variance, out=variance))

    def clean_image(self) -> ChipImage:
        """Read the pixels likewise, and mask the outliers."""
        image = self.image()
        if not self.outliers.size:
            return image
        mask = image.mask.copy()
        mask.reshape(-1)[self.outliers] |= BAD
        return replace(image, mask=mask)

    @property
    def base_variance(self) -> float:
        """That of its image."""
        assert self.read is not None
        return self.read().base_variance

    @property
    def sky_variance(self) -> float:
        """The variance of a pixel at the mean level of the sky."""
        assert self.read is not None
        image = self.read()
        holds_sky = image.variance is not None or not self.noise.gain_is_known
        level = 0 if holds_sky else max(float(self.sky.level.mean()), 0)
        return image.base_variance + self.noise.poisson * level

    def throughput_at(self, x: Floats, y: Floats) -> Floats:
        """Give the throughput at some pixels."""
        if self.throughput_map is None:
            return np.full(len(x), self.throughput)
        return self.throughput * self.throughput_map.at(x, y)

    def shift_at(self, x: Floats, y: Floats, color: Floats) -> Floats:
        """Give the shifts in x and y of stars of these colours at some pixels."""
        if self.color_shift is None:
            return np.zeros((2, len(x)))
        return self.color_shift.at(x, y, color, self.shape)

    def to_pixels(
        self, x: Floats, y: Floats, flux: Floats, color: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Place reference positions on the image, for stars with these fluxes there and colours.

        It returns x, y, and d(pixel)/d(reference) with shape (n, 2, 2).
        """
        x, y = self.frame.inverse(x, y, flux=flux)
        jacobian = invert_2x2(self.frame.jacobian(x, y).transpose(1, 2, 0))
        if self.color_shift is not None and color is not None:
            x, y = np.array([x, y]) + self.shift_at(x, y, color)
        return x, y, np.ascontiguousarray(jacobian.transpose(2, 0, 1))
