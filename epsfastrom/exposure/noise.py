"""The noise model of a detector, checked against the noise that the sky shows."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.background import Background
from epsfastrom.exposure.container import NoiseSource
from epsfastrom.exposure.pixels import TOLERANCE, Pixels

_HIGHEST_READ_NOISE = 30.0
"""In electrons. NICMOS, with 26 to 29, is the noisiest of the cameras that are recognised."""

_FULL_WELL = 2e5
"""Electrons, which few pixels can hold and no usable sky reaches."""

_FROM_STARS = "so the noise is taken from the sky, and the gain from the stars"
_CORRELATED = "the noise of neighbouring pixels is correlated (was the image resampled?)"


class PixelNoise(NamedTuple):
    """The noise model, as `ChipImage` describes it, and what the user must be told about it."""

    base_variance: float
    poisson: float
    source: NoiseSource
    notes: tuple[str, ...] = ()
    variance: Floats | None = None


def noise_from_gain(
    pixels: Pixels, gain: float, read_noise: float | None, source: NoiseSource, *, is_set: bool
) -> PixelNoise:
    """The detector's noise model, as far as the sky bears it out.

    A gain that the user has set (``is_set``) is kept wherever something else can be the cause.
    """
    sky, poisson = pixels.sky, 1 / gain
    if read_noise is None:
        unexplained = pixels.sky_variance - poisson * max(pixels.clear_sky.level, 0)
        note = "the read noise is unknown and was estimated from the background; set read_noise"
        noise = PixelNoise(max(unexplained, poisson**2), poisson, source, (note,))
        expected = min(
            max(unexplained, (0.01 * poisson) ** 2), (_HIGHEST_READ_NOISE * poisson) ** 2
        )
    else:
        noise = PixelNoise(_read_variance(read_noise, poisson, sky), poisson, source)
        expected = (max(read_noise, 0.01) * poisson) ** 2
    excess = pixels.excess(lambda sky: expected + poisson * max(sky.level, 0))
    if is_set and excess < 0.01 and pixels.is_crowded:
        return noise  # The faint stars of a crowded model pass for noise.
    if read_noise is None and is_set and excess > 1:
        return noise
    if not is_set and (padded := _padded(pixels, gain, read_noise, excess)):
        return padded
    if excess == 1:
        # The contrast of neighbours is far too low only for a model, or if they are correlated.
        if 2 * sky.variance < expected + poisson * sky.level and sky.is_correlated:
            note = f"{_CORRELATED}, so the gain and read noise are believed, and not the sky"
            return noise._replace(notes=(*noise.notes, note))
        return noise
    if excess < 1:
        return _quieter(pixels, noise, read_noise, is_set)
    return _noisier(pixels, noise, read_noise, is_set)


def _read_variance(read_noise: float, poisson: float, sky: Background) -> float:
    """With a floor, or else a pixel that expects no light would have infinite weight.

    On a sky of single photons the floor is one of them, since no Gaussian has their tail.
    """
    floor = 1.0 if read_noise < 1 and _counts_photons(sky) else 0.3
    return (max(read_noise, floor) * poisson) ** 2


def _counts_photons(sky: Background) -> bool:
    """Whether the sky is so dark, and so free of read noise, that some pixels are exactly 0."""
    values = sky.blocks[sky.dark]
    return (
        sky.variance > 0 and values.size > 0 and values.min() == 0 and np.mean(values == 0) > 0.01
    )


def _padded(
    pixels: Pixels, gain: float, read_noise: float | None, excess: float
) -> PixelNoise | None:
    """The model for 10 to 14 bits stored in 16, if the gain is that of the unpadded values."""
    if read_noise is not None and excess <= 1:
        return None
    sky, step = pixels.sky, pixels.sky.step
    if step not in (2, 4, 8, 16, 64) or sky.is_noise_free:
        return None
    cause, poisson = f"the pixel values are multiples of {step:g} (padded bits)", step / gain
    if read_noise is not None:
        base = _read_variance(read_noise, poisson, sky)
        if pixels.excess(lambda sky: base + poisson * max(sky.level, 0)) == 1:
            note = f"{cause}, which the sky shows that the gain ignores, so it is divided by that"
            return PixelNoise(base, poisson, "header", (note,))
    elif sky.variance < TOLERANCE * sky.margin * sky.level / gain:
        return None  # The photons alone explain the sky, at the gain as it stands.
    note = f"{cause}, which the header's gain may ignore, {_FROM_STARS}; set gain"
    return _from_sky(pixels, note)


def _noisier(
    pixels: Pixels, noise: PixelNoise, read_noise: float | None, is_set: bool
) -> PixelNoise:
    sky, poisson = pixels.clear_sky, noise.poisson
    unexplained = pixels.sky_variance - poisson * max(sky.level, 0)
    electrons = unexplained / poisson**2
    was_subtracted = sky.level < 3 * sky.sigma and electrons < _FULL_WELL
    # Adding nine frames triples the read noise, and leaves the gain alone.
    was_added = read_noise is not None and electrons < (3 * read_noise) ** 2
    if read_noise is None and was_subtracted:
        return noise
    if is_set or was_subtracted or was_added:
        note = (
            "the background is noisier than the gain and read noise predict (was the sky "
            "subtracted, or were frames added?), so its measured noise is used, with that gain"
        )
        return noise._replace(base_variance=unexplained, notes=(note,))
    note = (
        "the background is noisier than the header's gain allows (is that a camera's dial setting, "
        f"or the exposure time of a rate wrong?), {_FROM_STARS}; set gain"
    )
    return _from_sky(pixels, note)


def _quieter(
    pixels: Pixels, noise: PixelNoise, read_noise: float | None, is_set: bool
) -> PixelNoise:
    measured, poisson = pixels.sky_variance, noise.poisson
    # No bias level explains a sky with under half of the read noise.
    if is_set and 4 * measured > ((read_noise or 0) * poisson) ** 2:
        note = (
            "the background is quieter than the gain and read noise predict (does it hold a bias "
            "level, or were frames averaged?), so its measured noise is used, with that gain"
        )
        level = pixels.clear_sky.level
        if measured > poisson * level:
            return noise._replace(base_variance=measured - poisson * max(level, 0), notes=(note,))
        variance = with_photons(measured, pixels.data, level, poisson)
        return PixelNoise(measured, poisson, noise.source, (note,), variance)
    note = (
        "the background is quieter than the gain and read noise predict (does it hold a bias "
        "level, were frames averaged, or is it a rate with a wrong unit or exposure time?), "
        f"{_FROM_STARS}"
    )
    return _from_sky(pixels, note)


def with_photons(variance: float | Floats, data: Floats, level: float, poisson: float) -> Floats:
    """The variance of the sky, plus that of the light above its level. It stays positive."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.maximum(variance + poisson * (data.astype(float) - level), 0.1 * variance)


def noise_from_pixels(pixels: Pixels, read_noise: float | None) -> PixelNoise:
    """The noise of an image of which no gain is known."""
    known = "gain or uncertainty array" if read_noise is None else "gain to go with the read noise"
    note = (
        f"there is no {known}, so the noise was estimated from the pixels; set gain and "
        "read_noise for better errors"
    )
    return _from_sky(pixels, note)


def _from_sky(pixels: Pixels, note: str) -> PixelNoise:
    """One variance for all pixels, unless the sky shows single photons, and with them the gain."""
    sky = pixels.sky
    if _counts_photons(sky):
        values = sky.blocks[sky.dark]
        photon = float(np.quantile(values[values > 0], 0.2))
        # The variance of a count is its mean. A sky that was cut off at zero fails this.
        if 1 / TOLERANCE < photon * sky.level / sky.variance < TOLERANCE:
            return PixelNoise(photon**2, photon, "estimated", (note,))
    notes = (note, f"{_CORRELATED}, so errors are rough") if sky.is_correlated else (note,)
    return PixelNoise(pixels.sky_variance, 0.0, "estimated", notes)


def model_errors(data: Floats, base_variance: float, poisson: float) -> Floats:
    """The standard deviations that the noise model gives for pixels with these values."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(base_variance + poisson * np.maximum(data, 0, dtype=float))
