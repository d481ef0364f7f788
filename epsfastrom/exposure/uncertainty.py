"""The noise model of an uncertainty array, checked against the sky and against its own form."""

import math
from collections.abc import Callable

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure.background import Background
from epsfastrom.exposure.noise import PixelNoise, with_photons
from epsfastrom.exposure.pixels import TOLERANCE, Pixels

_SAMPLE_SIZE = 6000

_ARRAY_TOLERANCE = 2.0
"""Factor by which the variance may be off. Pipelines add terms that neighbouring pixels share."""

_SMALLEST = 64 * 64
"""Pixels of the smallest image whose sky may overrule an array. A cutout is mostly one star."""

_POWERS = {"variances": 0.5, "weights": -0.5, "inverse errors": -1.0}
"""What an array may hold, and the power of its square that is then the variance."""


def has_variance(variance: Floats) -> Bools:
    """Where a variance can be used."""
    return np.isfinite(variance) & (variance > 0)


def is_root_of_data(data: Floats, variance: Floats, gain: float | None, sky: Background) -> bool:
    """Whether the errors are just the root of the pixel values, where that cannot be right."""
    values, variances = data.take(sky.centers), variance.take(sky.centers)
    positive = values > 0
    if np.count_nonzero(positive) < 10 or np.ptp(values[positive]) == 0:
        return False
    if np.mean(np.isclose(variances[positive], values[positive], rtol=1e-4, atol=0)) < 0.9:
        return False
    if sky.is_noise_free:
        return False
    # It is right for many electrons and no read noise.
    limit = TOLERANCE * sky.margin
    fits_sky = sky.level > 10 and 1 / limit < sky.variance / sky.level < limit
    return not (fits_sky and (gain is None or 1 / TOLERANCE < gain < TOLERANCE))


def noise_from_variance(
    pixels: Pixels, variance: Floats, detector: Callable[[], PixelNoise], *, is_set: bool
) -> PixelNoise:
    """The noise model of a variance array, mended or replaced if it is not what it claims to be.

    ``detector`` gives the model that holds without the array. An array that the user has set
    (``is_set``) may be larger than the sky's noise, and need not grow with the signal.
    """
    name = "the uncertainty array" if is_set else "the error extension (ERR)"
    bright = _bright_pixels(pixels)
    notes: tuple[str, ...] = ()
    if kind := _mistaken_kind(pixels, variance, bright, is_set):
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            variance = np.where(has_variance(variance), variance ** _POWERS[kind], np.nan)
        notes = (f"{name} holds {kind}, not standard deviations, and is read as such",)
    excess = _excess(pixels, variance)
    if excess > 1 or (excess < 1 and (kind or not is_set)):
        fault = f"{name} is too {'small' if excess > 1 else 'large'} for the noise of the sky"
        other = detector()
        if not other.notes:
            return other._replace(notes=(f"{fault}, so the gain and read noise are used instead",))
        if _is_uniform(pixels, variance, bright):
            return other._replace(notes=(f"{fault} and is not used", *other.notes))
        variance = variance * excess
        notes += (f"{fault}, so it was scaled to match the sky",)

    base, poisson = _terms(pixels, variance, bright)
    # Stars a hundred sigma high add to the variance, unless the sky holds a million electrons.
    lacks_photons = poisson * 100 * pixels.sky.sigma < 0.01 * base
    if lacks_photons and not is_set and bright.size and not pixels.sky.is_noise_free:
        fault, other = f"{name} leaves out the photon noise of the stars", detector()
        if other.poisson:
            variance = with_photons(variance, pixels.data, pixels.sky.level, other.poisson)
            poisson, notes = other.poisson, (*notes, f"{fault}, which was added from the gain")
        elif _is_uniform(pixels, variance, bright):
            return PixelNoise(
                base, 0.0, "estimated", (*notes, f"{fault}, which is measured from them")
            )
        else:
            notes += (f"{fault}, so the errors of bright ones may be too small; set gain",)
    return PixelNoise(base, poisson, "uncertainty", notes, variance)


def _mistaken_kind(pixels: Pixels, variance: Floats, bright: Ints, is_set: bool) -> str:
    """The key of `_POWERS` that describes the array better than "standard deviations", if any."""
    typical = _at_sky(pixels.sky, variance)
    if pixels.data.size < _SMALLEST or pixels.sky.is_noise_free:
        return ""
    fitting = [
        kind
        for kind, power in _POWERS.items()
        if abs(math.log(pixels.sky_variance) - power * math.log(typical))
        < math.log(_ARRAY_TOLERANCE * pixels.sky.margin)
    ]
    heights = pixels.data.ravel()[bright] - pixels.sky.level
    ratios = variance.ravel()[bright] / typical
    if not bright.size or np.median(np.abs(np.log(ratios))) < 0.02:
        # The stars leave no mark on it, so only its size can tell.
        is_wrong = not is_set and _excess(pixels, variance) != 1
        return fitting[0] if is_wrong and fitting else ""
    low, high = heights <= np.quantile(heights, 0.3), heights >= np.quantile(heights, 0.9)

    def curvature(power: float) -> float:
        """How far from proportional to the signal the added variance is."""
        slopes = (ratios**power - 1) / heights
        first, last = np.median(slopes[low]), np.median(slopes[high])
        return abs(math.log(last / first)) if min(first, last) > 0 else math.inf

    best = min(_POWERS, key=lambda kind: curvature(_POWERS[kind]))
    if curvature(_POWERS[best]) >= min(curvature(1), 0.2):
        return ""
    if curvature(1) < 0.4 and _excess(pixels, variance) == 1:
        return ""  # The stars are too faint to tell, and the sky has no complaint.
    # No error falls on a star. One that rises too fast may hold the flat field's error.
    return best if _POWERS[best] < 0 or best in fitting else ""


def _at_sky(sky: Background, variance: Floats) -> float:
    """The median variance of the dark blocks."""
    values = variance.take(sky.centers[sky.dark])
    if not has_variance(values).any():
        values = variance
    return float(np.median(values[has_variance(values)]))


def _excess(pixels: Pixels, variance: Floats) -> float:
    if pixels.data.size < _SMALLEST:
        return 1.0
    return pixels.excess(lambda sky: _at_sky(sky, variance), _ARRAY_TOLERANCE)


def _is_uniform(pixels: Pixels, variance: Floats, bright: Ints) -> bool:
    """Whether one number says as much as the array, on the sky and on the stars."""
    values = variance.take(pixels.sky.centers), variance.ravel()[bright]
    ranges = [np.quantile(part, [0.05, 0.95]) for part in values if part.size]
    return not ranges or bool(np.max(ranges) < 1.2 * np.min(ranges))


def _bright_pixels(pixels: Pixels) -> Ints:
    """Flat indices of some good pixels well above the sky; none unless there are five."""
    noise = max(pixels.sky.sigma, 1e-4 * (pixels.peak - pixels.sky.level))
    for threshold in (10, 5):
        bright = np.flatnonzero(pixels.good & (pixels.data > pixels.sky.level + threshold * noise))
        if bright.size >= 5:
            return bright[:: bright.size // _SAMPLE_SIZE + 1]
    return bright[:0]


def _terms(pixels: Pixels, variance: Floats, bright: Ints) -> tuple[float, float]:
    """The variance of the background, and the slope of the variance against the data."""
    base = _at_sky(pixels.sky, variance)
    if not bright.size:
        return base, 0.0
    slopes = (variance.ravel()[bright] - base) / (pixels.data.ravel()[bright] - pixels.sky.level)
    return base, max(float(np.median(slopes)), 0.0)
