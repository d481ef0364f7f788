"""The noise model of an image: from its uncertainties, its gain, or its own pixels."""

import math
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.robust import MAD_TO_SIGMA

_SAMPLE_SIZE = 6000
_CLIP = 4.0
_EXCESS = 1.3
"""Ratio of measured to predicted variance above which the prediction is given up."""


class Background(NamedTuple):
    """The level and noise of the darker half of an image, and the blocks that were used."""

    level: float
    variance: float
    n_blocks: int


class Noise(NamedTuple):
    """The two terms of the noise model, and what the user must be told about them."""

    base_variance: float
    poisson: float
    notes: tuple[str, ...] = ()


def measure_background(data: Floats, good: Bools) -> Background:
    """Measure the background in a sample of 2x2 blocks.

    For a block's pixels, (a - b - c + d) / 2 has the variance of one pixel but is blind to
    gradients, so the wings of stars barely inflate it. It is independent of the block's mean,
    so keeping only the darker blocks removes stars without biasing the noise.
    """
    a, b, c, d = _good_blocks(data, good)
    if a.size < 4:
        values = data[good].astype(float)
        level = float(np.median(values))
        return Background(level, float(MAD_TO_SIGMA * np.median(np.abs(values - level))) ** 2, 1)
    means = (a + b + c + d) / 4
    level = float(np.median(means))
    contrast = np.abs(a - b - c + d)[means <= level] / 2
    # A clipped mean square, because the median of integer data moves in steps. The clip starts
    # from a high quantile (90 % of a Gaussian lie within 1.645 sigma) for the same reason.
    rank = int(0.9 * (contrast.size - 1))
    variance = float(np.partition(contrast, rank)[rank] / 1.645) ** 2
    for _ in range(3):
        variance = float(np.mean(contrast[contrast <= _CLIP * math.sqrt(variance)] ** 2))
    return Background(level, variance, contrast.size)


def _good_blocks(data: Floats, good: Bools) -> list[Floats]:
    """The four pixels of evenly spread 2x2 blocks that have no bad pixel."""
    n_y, n_x = data.shape
    step = max(2, math.isqrt(np.count_nonzero(good) // _SAMPLE_SIZE))
    corners = [
        (slice(dy, n_y - 1 + dy, step), slice(dx, n_x - 1 + dx, step))
        for dy in (0, 1)
        for dx in (0, 1)
    ]
    whole = np.logical_and.reduce([good[corner] for corner in corners])
    return [data[corner][whole].astype(float) for corner in corners]


def noise_from_variance(data: Floats, variance: Floats, good: Bools, level: float) -> Noise:
    """The typical background variance, and the slope of the variance against the data."""
    usable = np.flatnonzero(good)
    sample = usable[:: usable.size // _SAMPLE_SIZE + 1]
    base = float(np.median(variance.ravel()[sample]))
    # From the data alone, so that scaling the uncertainties scales the slope exactly.
    spread = np.abs(data.ravel()[sample] - level)
    noise = max(MAD_TO_SIGMA * float(np.median(spread)), 1e-4 * float(spread.max()))
    for threshold in (10, 3):
        bright = np.flatnonzero(good & (data > level + threshold * noise))
        bright = bright[:: bright.size // _SAMPLE_SIZE + 1]
        if bright.size >= 5:
            slopes = (variance.ravel()[bright] - base) / (data.ravel()[bright] - level)
            return Noise(base, max(float(np.median(slopes)), 0.0))
    return Noise(base, 0.0)


def noise_from_gain(gain: float, read_noise: float | None, background: Background) -> Noise:
    """The detector's noise model, checked against the noise that the background shows."""
    poisson = 1 / gain
    sky_variance = poisson * max(background.level, 0.0)
    unexplained = background.variance - sky_variance
    if read_noise is None:
        note = "the read noise is unknown and was estimated from the background; set read_noise"
        return Noise(max(unexplained, poisson**2), poisson, (note,))

    # Without a floor, a pixel that expects no light would have infinite weight.
    base = max(read_noise, 0.3) ** 2 * poisson**2
    predicted = base + sky_variance
    margin = 1 + 4 * math.sqrt(2 / background.n_blocks)
    if background.variance > _EXCESS * margin * predicted:
        note = (
            "the background is noisier than the gain and read noise predict (was the sky "
            "subtracted, or were frames added?), so its measured noise is used"
        )
        return Noise(unexplained, poisson, (note,))
    # Far below the prediction lie noise-free models, whose errors are meant to be predictions.
    if 0.01 * predicted < background.variance < 0.5 * predicted / margin:
        note = (
            "the background is quieter than the gain and read noise predict (does it hold a bias "
            "level, or were frames averaged?), so errors may be overestimated"
        )
        return Noise(base, poisson, (note,))
    return Noise(base, poisson)


def noise_from_pixels(background: Background, peak: float, read_noise: float | None) -> Noise:
    """One variance for all pixels, since without a gain the photon noise is unknown."""
    floor = (1e-6 * (peak - background.level)) ** 2 or 1.0
    known = "gain or uncertainty array" if read_noise is None else "gain to go with the read noise"
    note = (
        f"there is no {known}, so the noise was estimated from the pixels; set gain and "
        "read_noise for better errors"
    )
    return Noise(max(background.variance, floor), 0.0, (note,))


def model_errors(data: Floats, base_variance: float, poisson: float) -> Floats:
    """The standard deviations that the noise model gives for pixels with these values."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(base_variance + poisson * np.maximum(data, 0, dtype=float))
