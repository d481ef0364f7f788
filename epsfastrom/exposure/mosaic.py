"""Recognising the raw frame of a colour camera from its pixels."""

import math

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.exposure.background import Background

MOSAIC_NOTE = (
    "the image is a colour (Bayer) mosaic, whose colours differ in response and ePSF, so "
    "positions, fluxes and errors are biased; measure each colour by itself, such as "
    "data[0::2, 1::2]"
)


def is_color_mosaic(data: Floats, good: Bools, sky: Background) -> bool:
    """Whether the pixels repeat in cells of 2x2 whose two greens, on a diagonal, are alike."""
    if sky.n_blocks < 50:
        return False
    cells = sky.blocks[:: len(sky.blocks) // 500 + 1][:, [5, 6, 9, 10]]
    offsets = np.sort(cells - cells.mean(axis=1, keepdims=True), axis=0)
    middle = offsets[len(offsets) // 4 : -(len(offsets) // 4)]
    pattern, scatter = middle.mean(axis=0), float(np.mean(middle[-1] - middle[0]))
    spread = float(np.ptp(pattern))
    # The pixels of a monochrome sensor differ by a per cent or two. A bias hides the ratio.
    if spread > max(8 * scatter / math.sqrt(len(cells)), min(0.05 * abs(sky.level), 3 * scatter)):
        diagonals = sorted(np.abs(pattern[:2] - pattern[:1:-1]))
        # Stripes and gradients change both diagonals alike.
        return bool(diagonals[0] < 0.2 * spread and _is_not_a_slope(sky, spread))
    return abs(sky.level) < 3 * sky.sigma and _stars_favor_green(data, good, sky)


def _is_not_a_slope(sky: Background, spread: float) -> bool:
    """Whether pixels two apart, which have one colour, agree better than neighbours do."""
    apart = sky.blocks[:, [7, 13]] - sky.blocks[:, [5]]
    return bool(np.abs(np.median(apart, axis=0)).max() < 0.5 * spread)


def _stars_favor_green(data: Floats, good: Bools, sky: Background) -> bool:
    """For a sky that is dark or subtracted: whether one diagonal has more starlight everywhere."""
    rows, columns = data.shape[0] // 8, data.shape[1] // 2
    light = (data if good.all() else np.where(good, data, 0))[: 8 * rows, : 2 * columns]
    sums = light.reshape(4, rows, 2, -1).sum(axis=1).reshape(4, 2, columns, 2).sum(axis=2)
    bands = sums.reshape(4, 4) - sky.level * rows * columns
    noise = sky.sigma * math.sqrt(rows * columns)
    for greens, others in (([0, 3], [1, 2]), ([1, 2], [0, 3])):
        green, other = bands[:, greens].sum(axis=1), bands[:, others].sum(axis=1)
        are_alike = np.ptp(bands[:, greens].sum(axis=0)) < 0.1 * green.sum()
        # Stars at random phases share their light evenly, to a few per cent if they are not tiny.
        if are_alike and (np.maximum(other, 0) + 4 * noise < 0.85 * green).all():
            return True
    return False
