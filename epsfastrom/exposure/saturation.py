"""Recognising saturation from the pixels alone."""

import math

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure.background import Background

_CONVERTER_LIMITS = {2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16)}
_CONVERTER_LIMITS |= {2.0**16 - 2**padding for padding in (2, 4, 6)}

_BIN = 0.025
"""Of the histogram of the logarithm of the height above the sky."""

_WIDTHS = np.array([[2], [4], [8], [16], [24]])
"""Of a ceiling, in bins: from the 5 % that a dark leaves to the 45 % of a vignetted flat field."""

_SAMPLE_SIZE = 10_000

_BELOW = 24
"""Bins under a ceiling with which it is compared."""


def estimate_saturation(
    data: Floats, good: Bools, peak: float, sky: Background
) -> tuple[float, Bools] | None:
    """The lowest level at which values pile up, and the saturated pixels, if there are any.

    ``peak`` is the highest good value.
    """
    height = peak - sky.level
    if height <= 10 * sky.sigma or (height < 255 and height <= 10 * sky.step):
        return None
    floor, bright = _highest_pixels(data, good, height, sky)
    values = data.ravel()[bright].astype(float)
    if _is_clipped(data, good, bright[values == peak], values, sky):
        return peak, good & (data >= peak)
    depths, deepest = np.log(height / (values - sky.level)), math.log(height / floor)
    saturated, lowest = None, math.inf
    # Under a strong flat field, a few stars each have a ceiling of their own.
    while (band := _pile_up(depths, deepest)) is not None:
        piled = np.zeros(data.shape, bool)
        piled.ravel()[bright[band]] = True
        if not _are_plateaus(data, good, piled) or _are_defocused(data, good, piled, sky.level):
            break
        reached = values >= _ceiling(data, bright[band], bright)
        saturated = np.zeros(data.shape, bool) if saturated is None else saturated
        saturated.ravel()[bright[reached]] = True
        lowest = min(lowest, float(values[reached].min()))
        left = ~reached & ~band
        bright, values, depths = bright[left], values[left], depths[left]
    return None if saturated is None else (lowest, saturated)


def _highest_pixels(
    data: Floats, good: Bools, height: float, sky: Background
) -> tuple[float, Ints]:
    """A height that is well under any ceiling, and the flat indices of the pixels above it."""
    # Hot pixels stand up to 30 times above the ceiling in flat-fielded WFPC2 images, but are rare.
    n_hot = 10 + data.size // 5_000
    lowest = min(max(10 * sky.sigma, height / 100), height / 2)
    floor = max(height / 6, lowest)
    while True:
        bright = np.flatnonzero(data > data.dtype.type(sky.level + floor))
        bright = bright[good.ravel()[bright]]
        values = data.ravel()[bright]
        top = np.partition(values, -n_hot)[-n_hot] - sky.level if values.size >= n_hot else floor
        # The widest ceiling and the band below it span a factor of 3.3.
        if floor <= lowest or top >= 3.3 * floor:
            return floor, bright
        floor = max(float(top) / 4, lowest)


def _is_clipped(data: Floats, good: Bools, tied: Ints, values: Floats, sky: Background) -> bool:
    """Whether the pixels that hold the highest value are too many to be the peaks of stars."""
    if not tied.size:
        return False
    peak = float(data.ravel()[tied[0]])
    if peak in _CONVERTER_LIMITS and (tied.size > 1 or peak == 65535):
        return True
    height = peak - sky.level
    if tied.size < 3 or 2 * tied.size <= np.count_nonzero(values >= peak - 0.05 * height):
        return False
    # The peaks of equal, noise-free stars are tied too, but so are their surroundings.
    around = _surroundings(data, good, tied)
    sums = around[np.isfinite(around).all(axis=1)].sum(axis=1)
    return sums.size > 1 and bool(np.ptp(sums) >= 1e-3 * height)


def _pile_up(depths: Floats, deepest: float) -> Bools | None:
    """The pixels in the band of heights that is the most overfull, if one is.

    A Gaussian has equally many pixels in each interval of the logarithm of its height, and wings
    and fainter stars only add to the lower ones. A ceiling holds more than the band below it.
    """
    bins = (depths / _BIN).astype(int)
    n_bins = int(deepest / _BIN)
    above = np.concatenate([[0], np.cumsum(np.bincount(bins, minlength=n_bins))])
    start = np.arange(n_bins)
    end = np.minimum(start + _WIDTHS, n_bins)
    reach = np.minimum(_BELOW, n_bins - end)
    inside, under = above[end] - above[start], above[end + reach] - above[end]
    # Four equal pixels may be one star at a corner. Only hot pixels lie above a ceiling.
    possible = (inside >= 6) & (reach >= _BELOW // 2) & (above[start] <= 0.2 * inside)
    possible &= inside * reach > 2.5 * under * _WIDTHS
    if not possible.any():
        return None
    inside, under, share = (
        inside[possible],
        under[possible],
        (_WIDTHS / (_WIDTHS + reach))[possible],
    )
    total = inside + under
    evidence = inside * np.log(inside / (total * share))
    evidence += under * np.log(np.maximum(under, 1) / (total * (1 - share)))
    best = np.argmax(evidence)
    if evidence[best] < 3.5**2 / 2:  # The log likelihood ratio of 3.5 standard deviations.
        return None
    first = np.broadcast_to(start, end.shape)[possible][best]
    return (bins >= first) & (bins < end[possible][best])


def _are_plateaus(data: Floats, good: Bools, piled: Bools) -> bool:
    """Whether the pixels form flat tops with sharp edges, and are not the peaks of equal stars."""
    pixels = np.flatnonzero(piled)[:_SAMPLE_SIZE]
    n_tops, labels = _groups(pixels, data.shape[1])
    if pixels.size < 1.5 * n_tops:
        return False
    around, within = (_surroundings(image, good, pixels)[:, 1::2] for image in (data, piled))
    values = data.ravel()[pixels].astype(float)
    drops = values[:, None] - around
    if not ((within == 0).any() and (within == 1).any()):
        return False
    edge = np.median(drops[within == 0])
    typical, steep = np.quantile(np.abs(drops[within == 1]), [0.5, 0.75])
    if np.median(np.bincount(labels)) <= 4:
        # A star between pixels has two or four equal ones. So has each of its copies, and their
        # flanks are equal too, where those of clipped stars depend on flux and pixel phase.
        flanks = np.where(drops > max(4 * steep, 0.5 * edge), around, -np.inf).max(axis=1)
        highest = scipy.ndimage.maximum(flanks, labels, np.arange(n_tops))
        highest = np.asarray(highest)[np.isfinite(highest)]
        scatter = np.ptp(np.quantile(highest, [0.25, 0.75])) if highest.size else 0
        if scatter <= max(3 * typical, 0.05 * edge):
            return False
    # The slope of a round peak grows evenly: it is at most 3 times steeper outside than inside.
    if edge > 5 * typical and edge > 3 * steep:
        return True
    # A rough ceiling has steps, but is no higher in the middle than at the edge.
    inner = (within == 1).all(axis=1)
    if min(np.count_nonzero(inner), np.count_nonzero(~inner)) < 10:
        return False
    return bool(np.median(values[inner]) - np.median(values[~inner]) < 0.25 * edge)


def _groups(pixels: Ints, width: int) -> tuple[int, Ints]:
    """The number of groups of adjacent pixels among sorted flat indices, and each one's group."""
    wanted = np.concatenate([pixels + 1, pixels + width])
    found = np.searchsorted(pixels, wanted).clip(max=pixels.size - 1)
    pairs = np.flatnonzero(pixels[found] == wanted)
    links = scipy.sparse.coo_array(
        (np.ones(pairs.size), (pairs % pixels.size, found[pairs])), shape=(pixels.size,) * 2
    )
    n_groups, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    return n_groups, labels


def _are_defocused(data: Floats, good: Bools, piled: Bools, level: float) -> bool:
    """Whether the flat tops are the stars' own shape: of one size, with as much shoulder as foot.

    A clipped Gaussian has 5.5 times more pixels at 5 to 30 % of the ceiling than at 65 to 90 %,
    and wings add to that. A disc has 1 to 2.5 times more, as it is sharp or blurred.
    """
    lit = good & (data > level + 0.05 * (np.median(data[piled]) - level))
    labels, _ = scipy.ndimage.label(lit)
    boxes = scipy.ndimage.find_objects(labels)
    names, counts = np.unique(labels[piled], return_counts=True)
    areas, have_wings = [], []
    for name in names[np.argsort(-counts)[:100]]:
        box = boxes[name - 1]
        own = labels[box] == name
        heights = data[box][own] - level
        heights = heights / np.median(heights[piled[box][own]])
        foot, _, shoulder = np.histogram(heights, [0, 0.3, 0.65, 0.9])[0]
        have_wings.append(foot > 3.3 * shoulder)
        areas.append(np.count_nonzero(heights > 0.5))
    small, large = np.quantile(areas, [0.25, 0.75])
    return bool(np.mean(have_wings) < 0.5 and (len(areas) < 8 or large < 1.5 * small))


def _ceiling(data: Floats, piled: Ints, pixels: Ints) -> Floats:
    """The lower edge of the ceiling at ``pixels``. A flat field bends it across the image."""
    values = data.ravel()[piled].astype(float)

    def terms(indices: Ints) -> Floats:
        y, x = np.divide(np.unravel_index(indices, data.shape), np.array(data.shape)[:, None])
        return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1)

    known = terms(piled)
    # A quadratic needs stars all over the image: here in 12 of its 8x8 parts.
    n_places = len(np.unique((8 * known[:, 1:3]).astype(int), axis=0))
    n_terms = 6 if n_places >= 12 else 1
    known, keep = known[:, :n_terms], np.ones(values.size, bool)
    for _ in range(5):
        solution = np.linalg.lstsq(known[keep], values[keep], rcond=None)[0]
        residuals = values - known @ solution
        # Rounding aside, a hard limit has no depth at all.
        depth = max(4 * float(np.std(residuals[keep])), 1e-6 * float(np.abs(values).max()))
        keep = np.abs(residuals) <= depth
    surface = known[keep] @ solution
    edge = (terms(pixels)[:, :n_terms] @ solution).clip(surface.min(), surface.max()) - depth
    # Scatter between a few stars is no roughness, and says nothing of values below the band.
    return np.maximum(edge, values.min() - min(depth / 2, _BIN * abs(values.min())))


def _surroundings(data: np.ndarray, good: Bools, pixels: Ints) -> Floats:
    """The 3x3 values around some of the flat indices, NaN where bad or off the image."""
    y, x = np.unravel_index(pixels[:: pixels.size // (_SAMPLE_SIZE + 1) + 1], data.shape)
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, 9)
    y, x = y[:, None] + dy, x[:, None] + dx
    inner_y, inner_x = y.clip(0, data.shape[0] - 1), x.clip(0, data.shape[1] - 1)
    usable = (y == inner_y) & (x == inner_x) & good[inner_y, inner_x]
    return np.where(usable, data[inner_y, inner_x], np.nan)
