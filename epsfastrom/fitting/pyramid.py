"""Residuals in square cells whose side doubles, which splits them into bands of scale."""

from dataclasses import dataclass

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.scene.mesh import binned, smooth

# Huber's weights keep 99 % of the information in Gaussian noise with their knee at 2 sigma.
_KNEE = 2.0

# White noise keeps this share of its variance in `Level.detail`.
_DETAIL_NOISE = 0.665

# `Level.even_mean` has the noise of a plain mean of so many cells.
_MEAN_AREA = 4.2


def huber_factor(light: Floats, variance: Floats | np.float32) -> Floats:
    """Give the factor on the weights of large residuals, such as cosmic rays and hidden stars.

    Unlike `robust_weight` it never reaches 0, so a sky that starts far off is still pulled in.
    """
    deviation = np.abs(light)
    deviation /= np.sqrt(variance)
    np.maximum(deviation, _KNEE, out=deviation)
    return np.divide(np.float32(_KNEE), deviation, out=deviation)


@dataclass(frozen=True)
class Level:
    """The weights of the cells of one size. Its methods take weighted sums in those cells."""

    weight: Floats
    step: int
    """The side of a cell in pixels."""

    def coarser(self) -> "Level":
        """Join the cells two by two."""
        return Level(binned(self.weight, 2), 2 * self.step)

    def local_mean(self, sums: Floats, sigma: float) -> Floats:
        """Average under a Gaussian of ``sigma`` cells. Far from any weight the mean is 0."""
        return smooth(sums, sigma) / (smooth(self.weight, sigma) + self._tiny)

    def even_mean(self, sums: Floats) -> Floats:
        """Average over the nearest cells, with weights that differ only as adjacent cells do.

        The weights of a cluster's outskirts would otherwise outvote those of its core.
        """
        scale = 1 / (smooth(self.weight, 0.6) + self._tiny)
        return smooth(sums * scale, 0.6) / (smooth(self.weight * scale, 0.6) + np.float32(1e-6))

    def detail(self, sums: Floats) -> Floats:
        """Keep the structure of one to three cells, in units of its noise.

        The local mean is removed twice, so that a curved sky leaves nothing.
        """
        around = smooth(self.weight, 1) + self._tiny
        for _ in range(2):
            sums = sums - self.weight * smooth(sums, 1) / around
        return sums / np.sqrt(_DETAIL_NOISE * self.weight + self._tiny)

    def power(self, detail: Floats, sigma: float) -> Floats:
        """Give the mean square of a `detail` within about ``sigma`` cells. Noise has 1."""
        return smooth(detail**2, sigma) / (smooth(self.weight > 0, sigma) + np.float32(1e-6))

    def mean_power(self, means: Floats) -> Floats:
        """Give the local mean square of an `even_mean`. Noise has 1."""
        return self.power(means * np.sqrt(_MEAN_AREA * self.weight), 2)

    @property
    def _tiny(self) -> np.float32:
        return np.float32(1e-9 * self.weight.max() + 1e-30)
