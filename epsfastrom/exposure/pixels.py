"""The usable pixels of an image, and the test of a noise model against their sky."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.background import Background, measure_background
from epsfastrom.exposure.fill import filled_pixels, marked_pixels

TOLERANCE = 1.4
"""Factor by which a variance may be off: errors are then right to 20 %."""

_CROWDED = 3.0
"""The `Background.growth` from which stars or nebulae outweigh the noise in half of an image."""

Prediction = Callable[[Background], float]
"""The variance that a noise model gives to the dark blocks of a sky."""


@dataclass(frozen=True, eq=False)
class Pixels:
    """An image's values, which of them are good, the highest of those, and their sky."""

    data: Floats
    good: Bools
    peak: float
    sky: Background

    @cached_property
    def clear_sky(self) -> Background:
        """The sky, from its darkest parts if stars or nebulae roughen the rest."""
        darkest = self.sky.darkest()
        is_clearer = darkest.variance * darkest.margin * self.sky.margin < self.sky.variance
        return darkest if is_clearer else self.sky

    @property
    def sky_variance(self) -> float:
        """The best value, from the pixels alone, of the variance of the sky. It is positive."""
        variance = self.sky.summed_variance if self.sky.is_correlated else self.clear_sky.variance
        return max(variance, (1e-6 * (self.peak - self.sky.level)) ** 2) or 1.0

    @property
    def is_crowded(self) -> bool:
        """Whether stars or nebulae roughen much of the image."""
        return self.sky.growth > _CROWDED

    def excess(self, predict: Prediction, tolerance: float = TOLERANCE) -> float:
        """The sky's variance over the predicted one; exactly 1 unless they are in conflict."""
        sky = self.sky
        ratio = sky.variance / predict(sky)
        if ratio > tolerance * sky.margin:
            # Crowding only adds to what is measured, so even the darkest parts must be too noisy.
            # Where it shows itself, it may still add a few times the noise to those.
            if self.is_crowded and sky.level > 3 * sky.sigma:
                tolerance *= 2
            sky = self.clear_sky
            ratio = sky.variance / predict(sky)
            # Third differences are blinder still to the wings of broad stars.
            is_wings = sky.whiteness < 0.5 and not self.sky.is_correlated
            least = ratio * sky.whiteness if is_wings else ratio
            return ratio if least > tolerance * sky.margin and not sky.is_noise_free else 1.0
        # The errors of a model are meant to be predictions.
        if ratio * tolerance * sky.margin >= 1 or sky.is_noise_free:
            return 1.0
        if sky.is_correlated:
            # Resampling moves noise between pixels and keeps that of a sum, which is known only
            # to a factor of 3, or not at all if the kernel is wider than a block.
            ratio = sky.summed_variance / predict(sky)
            return ratio if 3 * tolerance * ratio < 1 and sky.whiteness > 0.1 else 1.0
        return ratio


def usable_pixels(data: Floats, masked: Bools | None, notes: list[str]) -> Pixels:
    """The pixels that are finite, not masked, and not a constant that stands for no data."""
    lowest, peak = float(data.min()), float(data.max())
    is_finite = math.isfinite(lowest) and math.isfinite(peak)
    good = np.ones(data.shape, bool) if is_finite else np.isfinite(data)
    if not (is_finite or good.any()):
        raise InputError("every pixel is NaN or infinite")
    if masked is not None:
        good &= ~masked
        if not good.any():
            raise InputError("every pixel is masked (True in a mask means bad)")
    if not is_finite or (masked is not None and masked.any()):
        lowest, peak = _range(data, good)
    if (filled := filled_pixels(data, good, peak)) is not None:
        if 2 * np.count_nonzero(filled) > np.count_nonzero(good):
            notes.append("most of the image is filled with a constant, which counts as no data")
        good &= ~filled
        lowest, peak = _range(data, good)
    pixels = Pixels(data, good, peak, measure_background(data, good))
    marked = marked_pixels(data, good, lowest, pixels.sky)
    return pixels if marked is None else without(pixels, marked, "every pixel is bad")


def without(pixels: Pixels, bad: Bools, failure: str) -> Pixels:
    """The same with more bad pixels. ``failure`` is the complaint if none is left."""
    if not pixels.good[bad].any():
        return pixels
    data, good = pixels.data, pixels.good & ~bad
    if not good.any():
        raise InputError(failure)
    return Pixels(data, good, _range(data, good)[1], measure_background(data, good))


def _range(data: Floats, good: Bools) -> tuple[float, float]:
    values = data[good]
    return float(values.min()), float(values.max())
