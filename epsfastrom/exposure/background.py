"""What the sky between the stars shows of its level and its noise."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.robust import MAD_TO_SIGMA

_N_BLOCKS = 4000
"""Half of them give a variance to 3 %."""

_CENTER = np.outer([0, 1, 1, 0], [0, 1, 1, 0]).ravel()
_FIRST = np.array([0, 1, -1, 0]) / math.sqrt(2)
_THIRD = np.array([1, -3, 3, -1]) / math.sqrt(20)
_FILTERS = np.array(
    [
        _CENTER / 4,
        (1 - _CENTER) / 12,
        np.outer(_FIRST, _FIRST).ravel(),
        np.outer(_THIRD, _THIRD).ravel(),
    ]
)
"""A block's central mean, its rim's mean, and two differences that keep white noise's variance."""


@dataclass(frozen=True, eq=False)
class Background:
    """The sky, as seen in a sample of 4x4 blocks.

    For the central pixels of a block, the contrast (a - b - c + d) / 2 has the variance of one
    pixel but is blind to gradients, so the wings of stars barely inflate it. Blocks are chosen as
    dark by their rims, so the choice biases neither level nor noise, even for single photons.

    Attributes
    ----------
    level, variance : float
        Of a pixel in the dark blocks.
    n_blocks : int
        The number of dark blocks.
    blocks : ndarray
        The 16 values of each block, dark or not. Each starts at an even row and column.
    centers : ndarray
        The flat index of a central pixel of each block.
    dark : ndarray
        Which blocks are dark.
    """

    level: float
    variance: float
    n_blocks: int
    blocks: Floats
    centers: Ints
    dark: Bools

    @property
    def sigma(self) -> float:
        """The standard deviation of a pixel."""
        return math.sqrt(self.variance)

    @property
    def margin(self) -> float:
        """The factor by which chance may move the variance: four standard errors."""
        return math.exp(4 * math.sqrt(2 / self.n_blocks))

    @cached_property
    def _filtered(self) -> Floats:
        return _filter(self.blocks)

    @cached_property
    def whiteness(self) -> float:
        """The power of third differences over that of first ones: 1 for independent pixels."""
        third = _clipped_variance(self._filtered[3, self.dark])
        return third / self.variance if self.variance else 0.0

    @cached_property
    def growth(self) -> float:
        """The contrast's power in the third quarter of blocks, by brightness, over the first's.

        Noise gives about 1. Stars and nebulae are rougher where they are brighter.
        """
        _, rim, contrast, _ = self._filtered
        quarters = np.array_split(contrast[np.argsort(rim, kind="stable")], 4)
        darkest = _clipped_variance(quarters[0])
        return _clipped_variance(quarters[2]) / darkest if darkest else math.inf

    @property
    def is_correlated(self) -> bool:
        """Whether neighbouring pixels share their noise, as after resampling.

        A correlation of 0.2 gives a whiteness of 0.77, and hides a third of the variance.
        """
        if self.n_blocks < 150:  # Too few to tell noise from the wings of a star.
            return False
        is_smooth = self.whiteness * math.sqrt(self.margin) < 0.8
        return is_smooth and 0.6 < self.growth < 1.6 and self._is_two_sided

    @property
    def summed_variance(self) -> float:
        """The variance per pixel of a sum over many, which is what the fit of a star feels.

        The corners of a block are nearly independent. Their contrast against that of the centre
        gives the correlation r of neighbours, which is taken to be r**(k * k) at k pixels.
        """
        a, b, c, d = self.blocks[self.dark][:, [0, 3, 12, 15]].T
        single = max(_clipped_variance((a - b - c + d) / 2), self.variance)
        r = 1 - math.sqrt(self.variance / single) if single else 0.0
        return single * float(np.sum(r ** np.arange(-9, 10) ** 2)) ** 2

    @property
    def _is_two_sided(self) -> bool:
        """Whether the contrasts scatter about zero, which those of a curved, clean sky do not."""
        contrast = self._filtered[2, self.dark]
        return bool(abs(np.median(contrast)) < 0.5 * self.sigma)

    @cached_property
    def step(self) -> float:
        """The spacing of whole-numbered values, which padded bits widen; otherwise 0."""
        values = self.blocks[:: len(self.blocks) // 500 + 1].ravel()
        if not values.size or np.abs(values).max() > 2**53 or (values != np.rint(values)).any():
            return 0.0
        return float(np.gcd.reduce((values - values[0]).astype(np.int64)))

    @property
    def is_noise_free(self) -> bool:
        """Whether the image is a model, whose dark parts hold only wings and rounding errors."""
        # Single precision rounds to 1e-7 of a value, and whole numbers add a variance of 1/12.
        if self.sigma <= 1e-6 * abs(self.level) or not self.variance:
            return True
        if self.variance < self.step**2 / 8 and self.level > self.step:
            return True
        contrast = np.abs(self._filtered[2, self.dark])
        low, high = np.quantile(contrast[contrast > 0], [0.25, 0.75]) if contrast.any() else (1, 1)
        # The quartiles of noise differ by a factor of 3.6. Wings have no floor, and span decades.
        return bool(high > 10 * low) or (self.whiteness < 0.1 and not self.is_correlated)

    def darkest(self) -> "Background":
        """The same for the darkest tenth of the blocks, where crowding adds least."""
        if self.n_blocks < 250:  # Fewer than 50 blocks would say nothing.
            return self
        return _from_blocks(self.blocks, self.centers, 0.1)


def measure_background(data: Floats, good: Bools) -> Background:
    """Measure the darker half of an image."""
    n_good = np.count_nonzero(good)
    stride = 2 * max(1, round(math.sqrt(n_good / _N_BLOCKS) / 2))
    indices = _block_indices(data.shape, stride)
    blocks = data.take(indices).astype(float)
    if n_good < good.size:
        usable = good.take(indices)
        keep = usable[:, _CENTER > 0].all(axis=1)
        blocks, usable, indices = blocks[keep], usable[keep], indices[keep]
        blocks = np.where(usable, blocks, blocks[:, _CENTER > 0].mean(axis=1, keepdims=True))
    centers = indices[:, 5]
    if len(blocks) >= 4:
        return _from_blocks(blocks, centers, 0.5)
    values = data[good].astype(float)
    level = float(np.median(values))
    variance = float(MAD_TO_SIGMA * np.median(np.abs(values - level))) ** 2
    return Background(level, variance, 1, blocks, centers, np.ones(len(blocks), bool))


@lru_cache(maxsize=2)
def _block_indices(shape: tuple[int, int], stride: int) -> Ints:
    """Flat indices of one block in each cell of a grid, scattered so as to miss no pattern."""
    last = np.array(shape)[:, None] - 4
    corners = np.mgrid[: shape[0] - 3 : stride, : shape[1] - 3 : stride].reshape(2, -1)
    corners += 2 * np.random.default_rng(0).integers(max(stride // 2 - 1, 1), size=corners.shape)
    y, x = np.minimum(corners, last - last % 2)
    return (y * shape[1] + x)[:, None] + (np.arange(4)[:, None] * shape[1] + np.arange(4)).ravel()


def _filter(blocks: Floats) -> Floats:
    """Apply `_FILTERS`, so that equal pixels give a contrast of exactly zero."""
    filtered = _FILTERS @ blocks.T
    filtered[2] = ((blocks[:, 5] - blocks[:, 6]) - (blocks[:, 9] - blocks[:, 10])) / 2
    return filtered


def _from_blocks(blocks: Floats, centers: Ints, share: float) -> Background:
    mean, rim, contrast, _ = _filter(blocks)
    dark = rim <= _ranked(rim, share)
    variance = _clipped_variance(contrast[dark])
    # A clipped mean, because the median of a few counts is 0.
    level = _ranked(mean[dark], 0.5)
    offsets = mean[dark] - level
    level += float(np.mean(offsets[np.abs(offsets) <= _clip(np.abs(offsets))]))
    return Background(level, variance, offsets.size, blocks, centers, dark)


def _ranked(values: Floats, share: float) -> float:
    rank = int(share * (values.size - 1))
    return float(np.partition(values, rank)[rank])


def _clip(sizes: Floats) -> float:
    """Four standard deviations of the values that are not zero, so that single photons count."""
    sizes = sizes[sizes > 0]
    if sizes.size < 3:
        return 0.0
    # From a high quantile (90 % of a Gaussian lie within 1.645 sigma): medians move in steps.
    limit = 4 * _ranked(sizes, 0.9) / 1.645
    for _ in range(3):
        kept = sizes[sizes <= limit]
        limit = max(4 * math.sqrt(kept @ kept / kept.size), float(kept.min()))
    return limit


def _clipped_variance(values: Floats) -> float:
    sizes = np.abs(values)
    kept = sizes[sizes <= _clip(sizes)]
    return float(kept @ kept / kept.size) if kept.size else 0.0
