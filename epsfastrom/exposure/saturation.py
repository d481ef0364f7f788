"""Recognising saturation from the pixels alone."""

import math

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure.noise import Background

_CONVERTER_LIMITS = {2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16)}
_TOP = 0.05
"""Depth of the band in which saturated pixels gather, as a fraction of the image's range."""


def estimate_saturation(
    data: Floats, good: Bools, peak: float, background: Background
) -> float | None:
    """The level at which pixel values pile up below ``peak``, the highest good one, if they do."""
    height = peak - background.level
    if height <= 10 * math.sqrt(background.variance):
        return None
    high = np.flatnonzero(data >= peak - 4 * _TOP * height)
    high = high[good.ravel()[high]]
    values = data.ravel()[high]
    top = high[values >= peak - _TOP * height]
    tied = high[values == peak]

    if peak in _CONVERTER_LIMITS and (tied.size > 1 or peak == 65535):
        return peak
    if tied.size >= 3 and 2 * tied.size > top.size and not _are_copies(data, good, tied, height):
        return peak
    # Dark subtraction and flat-fielding roughen the ceiling. It still holds more pixels than
    # the wider band below it, which no rounded peak does, and forms plateaus.
    if top.size >= 3 * (high.size - top.size) and top.size >= 12:
        on_plateau = (_surroundings(data, good, top)[:, 1::2] >= peak - _TOP * height).all(axis=1)
        if np.count_nonzero(on_plateau) >= 3:
            return float(data.ravel()[top].min())
    return None


def _are_copies(data: Floats, good: Bools, pixels: Ints, height: float) -> bool:
    """Whether equal pixels have equal surroundings, as the peaks of noise-free stars do."""
    around = _surroundings(data, good, pixels)
    sums = around[np.isfinite(around).all(axis=1)].sum(axis=1)
    return sums.size < 2 or bool(np.ptp(sums) < 1e-3 * height)


def _surroundings(data: Floats, good: Bools, pixels: Ints) -> Floats:
    """The 3x3 values around some of the flat indices, NaN where bad or off the image."""
    y, x = np.unravel_index(pixels[:: pixels.size // 10_000 + 1], data.shape)
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, 9)
    y, x = y[:, None] + dy, x[:, None] + dx
    inner_y, inner_x = y.clip(0, data.shape[0] - 1), x.clip(0, data.shape[1] - 1)
    usable = (y == inner_y) & (x == inner_x) & good[inner_y, inner_x]
    return np.where(usable, data[inner_y, inner_x], np.nan)
