"""Finding sources without an ePSF, with thresholds that follow the noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.finding.columns import starting_positions
from epsfastrom.scene.apertures import annulus_offsets, default_annulus
from epsfastrom.scene.neighbors import close_pairs
from epsfastrom.scene.stamps import background_level, good_pixels, measure_sky, on_image

Finder: TypeAlias = Callable[..., Any]

THRESHOLD = 5.0
"""The least height of the smoothed image above the local sky, in units of its noise."""

SMOOTH_FWHM = 3.0
"""In a star this wide no pixel passes 1.4 times the median of the 3 x 3 around it."""

_AROUND = [(dx, dy) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dx or dy]


def check_finder(finder: Any) -> Finder | None:
    """Return the finder, or raise an error if it cannot be called."""
    if finder is not None and not callable(finder):
        raise InputError(f"finder must be a photutils finder or another callable, not {finder!r}")
    return finder


def run_finder(finder: Finder, exposure: ChipImage) -> tuple[Floats, Floats]:
    """Return the positions that a photutils finder gives on the image less its median."""
    bad = exposure.mask != 0
    data: Any = np.where(bad, 0.0, exposure.data - background_level(exposure))
    # A finder wants units exactly when its threshold has them.
    if hasattr(getattr(finder, "threshold", None), "unit") and exposure.unit is not None:
        data = data << exposure.unit
    table = finder(data, mask=bad if bad.any() else None)
    if table is None or not len(table):
        return np.empty(0), np.empty(0)
    return starting_positions(table, f"the finder's table for {exposure.name}")[:2]


def without_spikes(exposure: ChipImage) -> ChipImage:
    """Level hot pixels and thin tracks, in an image with stars of `SMOOTH_FWHM` or more.

    Smoothed to their width, a spike would pass for one of them. It is a pixel with significantly
    more than twice the light of the median of the 3 x 3 around it, and it takes that median.
    """
    level = background_level(exposure)
    data = exposure.data
    margin = THRESHOLD * _noise(exposure, level)
    y, x = np.divmod(np.flatnonzero(data > level + margin), data.shape[1])

    def light(dx: int, dy: int) -> Floats:
        at = np.clip(y + dy, 0, data.shape[0] - 1), np.clip(x + dx, 0, data.shape[1] - 1)
        return np.where(exposure.mask[at] == 0, data[at], data[y, x]) - level

    # Most bright pixels belong to stars, and four neighbours are enough to clear them.
    lowest = np.min([light(dx, dy) for dx, dy in _AROUND if not (dx and dy)], axis=0)
    suspect = (exposure.mask[y, x] == 0) & (data[y, x] - level > 2 * lowest + margin)
    y, x = y[suspect], x[suspect]
    median = np.median([light(dx, dy) for dx, dy in [(0, 0), *_AROUND]], axis=0)
    spike = data[y, x] - level > 2 * np.maximum(median, 0) + margin
    if not spike.any():
        return exposure
    data = data.copy()
    data[y[spike], x[spike]] = level + median[spike]
    return replace(exposure, data=data)


def _padded(exposure: ChipImage, level: float, margin: int) -> Floats:
    """Subtract the level, replace the masked pixels, and add a margin."""
    ny, nx = exposure.data.shape
    image = np.zeros((ny + 2 * margin, nx + 2 * margin), np.float32)
    inner = image[margin:-margin, margin:-margin]
    good = exposure.mask == 0
    np.subtract(exposure.data, level, out=inner, where=good, casting="same_kind")
    if not good.all():
        y, x = np.nonzero(~good)
        # A bad pixel takes the mean of the four beside it; a saturated one, the highest value.
        filled = sum(
            image[y + margin + dy, x + margin + dx] for dx, dy in _AROUND if not (dx and dy)
        )
        inner[y, x] = np.where(exposure.mask[y, x] & SATURATED, inner.max(), filled / 4)
    image[:margin] = image[margin]
    image[-margin:] = image[-margin - 1]
    image[:, :margin] = image[:, margin, None]
    image[:, -margin:] = image[:, -margin - 1, None]
    return image


def _smooth(image: Floats, kernel: Floats) -> Floats:
    """Convolve along both axes; the result is smaller by the kernel's reach on every side."""
    for _ in range(2):
        length = len(image) - len(kernel) + 1
        total = image[:length] * kernel[0]
        for start in range(1, len(kernel)):
            total += image[start : start + length] * kernel[start]
        image = total.T
    return np.ascontiguousarray(image)


def find_peaks(exposure: ChipImage, fwhm: float) -> tuple[Ints, Ints]:
    """Find the pixels of the significant local maxima.

    No cut is made on shape, since an undersampled star's shape depends on its pixel phase.
    """
    if fwhm >= SMOOTH_FWHM:
        exposure = without_spikes(exposure)
    # The kernel is narrower than a matched filter, which costs a little depth but keeps close pairs
    # apart.
    sigma = max(0.5, 0.32 * fwhm)
    reach = round(2.2 * sigma)
    ring = round(2 * fwhm)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2).astype(np.float32)
    kernel /= kernel.sum()
    damping = float(np.sum(kernel**2))

    level = background_level(exposure)
    smooth = _smooth(_padded(exposure, level, reach + ring), kernel)
    # This first cut is lower than the last, because the pixels beside a star give only a rough sky.
    y, x = _local_maxima(smooth, ring, 0.7 * THRESHOLD * damping * _noise(exposure, level))
    height = smooth[y + ring, x + ring].astype(float)

    annulus = default_annulus(fwhm)
    sky, sky_variance = measure_sky(good_pixels(exposure), x, y, annulus)
    height += level - sky
    # Where the annulus is rougher than the noise (spikes, nebulae), its roughness counts.
    roughness = np.sqrt(sky_variance * len(annulus_offsets(annulus)[0])) / 1.5
    noise = damping * np.maximum(_noise(exposure, sky), roughness)
    # The margin repeats the outermost pixels, which gives their noise half of the kernel. Any
    # slope of the sky also ends in a maximum there, so the threshold is doubled again.
    at_edge = np.sqrt((kernel[reach:].sum() ** 2 + np.sum(kernel[:reach] ** 2)) / damping)
    for index, length in zip((y, x), exposure.data.shape, strict=True):
        noise = np.where(np.isin(index, [0, length - 1]), 2 * at_edge * noise, noise)
    keep = height > THRESHOLD * noise
    x = x[keep]
    y = y[keep]
    height = height[keep]
    keep = ~_in_diffraction_pattern(x.astype(float), y.astype(float), height, fwhm)
    return x[keep], y[keep]


def _noise(exposure: ChipImage, sky: Any) -> Any:
    """Return the noise of one sky pixel."""
    photons = exposure.poisson * np.maximum(sky, 0) if exposure.variance is None else 0
    return np.sqrt(exposure.base_variance + photons)


def _local_maxima(smooth: Floats, ring: int, contrast: float) -> tuple[Any, Any]:
    """Find maxima that stand ``contrast`` above the pixels ``ring`` away, along x or along y."""
    inside = slice(ring, -ring)
    before = slice(-2 * ring)
    after = slice(2 * ring, None)
    floor = smooth[inside, before] + smooth[inside, after]
    np.minimum(floor, smooth[before, inside] + smooth[after, inside], out=floor)
    floor *= 0.5
    floor += np.float32(contrast)
    y, x = np.divmod(np.flatnonzero(smooth[inside, inside] > floor), floor.shape[1])
    width = smooth.shape[1]
    flat = smooth.ravel()
    at = (y + ring) * width + x + ring
    for dx, dy in _AROUND:
        step = dy * width + dx
        # Of two equal pixels the first wins. The margin never does, so a star may be at the edge.
        wins = flat[at] > flat[at + step] if step < 0 else flat[at] >= flat[at + step]
        y, x = np.divmod(at + step, width)
        at = at[wins | ~on_image(x, y, smooth.shape, -ring)]
    y, x = np.divmod(at, width)
    return y - ring, x - ring


def _in_diffraction_pattern(x: Floats, y: Floats, height: Floats, fwhm: float) -> Any:
    """Mark the peaks faint enough to be part of a brighter star's diffraction pattern.

    Rings and lobes stay below 12 % of the peak at 2 FWHM, and fall as the cube of the distance.
    """
    faint, bright = close_pairs(x, y, 8 * fwhm)
    distance = np.hypot(x[faint] - x[bright], y[faint] - y[bright])
    envelope = 0.12 * np.minimum(2 * fwhm / distance, 1) ** 3
    return np.bincount(faint, height[faint] < envelope * height[bright], len(x)) > 0


def duplicates(x: Floats, y: Floats, flux: Floats, separation: float) -> Any:
    """Mark the entries within ``separation`` of a brighter one, or of an equal, earlier one."""
    this, other = close_pairs(x, y, separation)
    close = np.hypot(x[this] - x[other], y[this] - y[other]) < separation
    outshone = (flux[other] > flux[this]) | ((flux[other] == flux[this]) & (other < this))
    return np.bincount(this, close & outshone, len(x)) > 0
