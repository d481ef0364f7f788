"""Recognising borders, wedges, gaps and blocks that were filled with a constant."""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure.background import Background

_RUN = 16
"""Equal pixels in a square or a line that start a search: once in 1e7 for noise of 1 DN."""

_DEPTH = 6
"""Pixels that are looked at beyond the edge of a patch."""


def filled_pixels(data: Floats, good: Bools, peak: float) -> Bools | None:
    """The patches of one value that border on a noisy sky, if there are any.

    The flat sky of a model, the zeros between single photons and the tops of saturated stars are
    patches of one value too. What lies beyond a patch's edge tells them apart.
    """
    seeds = _seeds(data)
    seeds = seeds[good.ravel()[seeds]]
    if not seeds.size:
        return None
    values, counts = np.unique(data.ravel()[seeds], return_counts=True)
    filled = np.zeros(data.shape, bool)
    # Only a model has more than a few constants, and each costs several passes over the image.
    for value in values[np.argsort(-counts)[:6]]:
        own = seeds[data.ravel()[seeds] == value]
        equal = good & (data == value)
        labels, n_labels = scipy.ndimage.label(equal)
        chosen = np.zeros(n_labels + 1, bool)
        chosen[labels.ravel()[own]] = True
        could_be_saturated = value >= 0.5 * peak > 0
        if could_be_saturated:
            chosen &= _have_straight_edges(labels)
        patches = chosen[labels]
        chance = float(np.count_nonzero(equal & ~patches) / (np.count_nonzero(good & ~patches) + 1))
        was_chance = own.size < 20 * data.size / _RUN * chance**_RUN
        if not was_chance and _borders_on_sky(data, good, patches, value):
            # Where the sky never takes the value, it also marks slivers and single pixels.
            filled |= equal if chance < 1e-3 and not could_be_saturated else patches
    return filled if filled.any() else None


def marked_pixels(data: Floats, good: Bools, lowest: float, sky: Background) -> Bools | None:
    """Scattered pixels of one value, such as -999, that lies far below all others."""
    if lowest >= sky.level - 7 * sky.sigma or sky.is_noise_free:
        return None
    low = good & (data <= lowest + 2 * max(sky.sigma, sky.step))
    return low if np.count_nonzero(low) > 1 and (data[low] == lowest).all() else None


def _seeds(data: Floats) -> Ints:
    """Flat indices of pixels that start a constant square, or a constant row or column."""
    n_y, n_x = data.shape
    corners = data[: n_y - 3 : 4]
    y, x = np.divmod(np.flatnonzero(corners[:, :-3:4] == corners[:, 3::4]), n_x // 4)
    steps = np.arange(_RUN)
    searches = [(4 * (y * n_x + x), steps // 4 * n_x + steps % 4)]
    # A thin gap is long, so it crosses one of a few lines.
    for length, along, width, across in ((n_x, 1, n_y, n_x), (n_y, n_x, n_x, 1)):
        if length >= _RUN:
            places = np.array([1, 3, 5]) * (length - _RUN) // 6
            starts = (places[:, None] * along + np.arange(width) * across).ravel()
            searches.append((starts, steps * along))
    flat, found = data.ravel(), []
    for starts, offsets in searches:
        for offset in offsets[:0:-1]:
            if starts.size:
                starts = starts[flat[starts] == flat[starts + offset]]
        found.append(starts)
    return np.concatenate(found)


def _have_straight_edges(labels: Ints) -> Bools:
    """For each label, whether it is a block or lines the image's edge, as no bleeding star does."""
    areas = np.bincount(labels.ravel())
    edges = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    straight = np.bincount(edges, minlength=areas.size) >= _RUN
    boxes = scipy.ndimage.find_objects(labels)
    for label in np.flatnonzero(areas[1:] >= _RUN):
        shape = labels[boxes[label]].shape
        is_wide = min(shape) >= 4 or np.equal(shape, labels.shape).any()
        straight[label + 1] |= is_wide and areas[label + 1] >= 0.9 * shape[0] * shape[1]
    return straight


def _borders_on_sky(data: Floats, good: Bools, patches: Bools, value: float) -> bool:
    """Whether the pixels beyond the patches' edges go on, and go up and down as noise does."""
    walks, inside = [], []
    for turn in range(4):
        image, usable, patch = np.rot90(data, turn), np.rot90(good, turn), np.rot90(patches, turn)
        y, x = np.nonzero(patch[:, :-_DEPTH] & ~patch[:, 1 : 1 - _DEPTH])
        ahead = y[:, None], x[:, None] + np.arange(1, _DEPTH + 1)
        whole = usable[ahead].all(axis=1)
        walks.append(image[ahead][whole].astype(float))
        inside.append(patch[ahead][whole].any(axis=1))
    walk, returns = np.concatenate(walks), np.concatenate(inside)
    if len(walk) < _RUN or np.mean(walk[:, 1] == value) > 0.5:
        return False
    # Stars on an empty sky are islands, with many coasts for their area. 50 px exceeds a stamp.
    n_data = np.count_nonzero(good & ~patches)
    are_islands = n_data < 0.6 * np.count_nonzero(good) and 4 * n_data < 50 * len(walk)
    # The first pixel is left out, because resampling mixes it with the fill.
    away = np.abs(walk - value)
    steps = (away[:, 2] - away[:, 1])[~returns]
    steps = steps[steps != 0]
    if are_islands or steps.size < 0.25 * len(walk):
        return False
    low, high = np.quantile(np.abs(steps), [0.25, 0.75])
    # Wings rise from an empty sky and stay steep. A resampled edge rises, and then is level.
    rises = np.mean(walk[:, 1] > walk[:, 0]) > 0.6
    is_steep = np.median(np.abs(steps)) > 0.4 * np.median(away[:, 1])
    if rises and is_steep and np.mean(walk < value) < 0.01:
        return False
    # Wings go straight on. White noise turns at two pixels in three, smoothed noise at fewer.
    slopes = np.sign(np.diff(walk[~returns]))
    turns = slopes[:, 1:] * slopes[:, :-1]
    if np.count_nonzero(turns < 0) <= 0.15 * np.count_nonzero(turns):
        return False
    # Noise recedes half the time, and the quartiles of its steps differ by a factor of 3.6.
    return bool(0.25 < np.mean(steps > 0) < 0.75 and high < 12 * low)
