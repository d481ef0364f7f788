"""The halo and the diffraction spikes, far beyond the tables of the optical ePSF."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats
from epsfastrom.datasets.optics import edge_taper
from epsfastrom.datasets.truth import TAPS, TruePSF, lagrange_weights, table_offsets

_RADIUS = 60
_OVERSAMPLING = 4
_FINEST_SIGMA = 0.55  # Pixels. No feature is sharper than WF2's stars.
_DIFFRACTED = 0.026  # Times r^-3: the mean of WF2's Airy rings, measured from 4 to 8 pixels.
# With those rings, the next three put a tenth of the light beyond 5 x 5 pixels.
_SCATTERED = 0.028  # Times r^-3.
_SPIKE = 0.016  # Times r^-2, on the ridge.
_SOFTENING = 2.5  # Pixels within which both power laws level off.
_SPECKLE_CONTRAST = 0.5  # The standard deviation of the halo's logarithm.


@dataclass(frozen=True, eq=False)
class WingedPSF:
    """An ePSF that varies over the field, plus wings that do not."""

    core: TruePSF
    wings: TruePSF
    """Of one mode, with a loading of 1."""

    @property
    def radius(self) -> int:
        """How far the wings reach, in pixels."""
        return self.wings.radius

    def tabulate(self, offsets: ArrayLike, x: float, y: float) -> Floats:
        """The ePSF of a star at (x, y), on the square grid ``offsets`` x ``offsets``."""
        return self.core.tabulate(offsets, x, y) + self.wings.tabulate(offsets, x, y)

    def stretched(self, factor: float) -> "WingedPSF":
        """The same light spread ``factor`` times as wide."""
        if factor == 1:
            return self
        return WingedPSF(self.core.stretched(factor), self.wings.stretched(factor))

    def stamps(self, x: Floats, y: Floats, shift: tuple[float, float] = (0, 0)) -> Floats:
        """As `TruePSF.stamps`, over the width of the core."""
        return self.core.stamps(x, y, shift) + self._inner_wings.stamps(x, y, shift)

    def draw(self, shape: tuple[int, int], x: Floats, y: Floats, flux: Floats) -> Floats:
        """An image of stars, without sky or noise. Those beyond the edge add their wings."""
        return self.core.draw(shape, x, y, flux) + self._draw_wings(shape, x, y, flux)

    @cached_property
    def _inner_wings(self) -> TruePSF:
        offsets = table_offsets(self.core.radius, self.wings.oversampling)
        return replace(self.wings, modes=self.wings.tabulate(offsets, 0, 0)[None])

    def _draw_wings(self, shape: tuple[int, int], x: Floats, y: Floats, flux: Floats) -> Floats:
        """What ``wings.draw`` gives, in a time that does not grow with the number of stars.

        Each star is shared among the nearest points of a grid as fine as the table, with the
        weights that would interpolate the table, and that grid is convolved with the table.
        """
        fine, margin = self.wings.oversampling, self.radius + 1
        # Light that wraps round from one margin can reach only the other margin.
        size = [scipy.fft.next_fast_len((n + 2 * margin) * fine, real=True) for n in shape]
        near = (np.abs(x - shape[1] / 2 + 0.5) < shape[1] / 2 + self.radius) & (
            np.abs(y - shape[0] / 2 + 0.5) < shape[0] / 2 + self.radius
        )
        (row, column), fraction = np.divmod(np.array([y[near], x[near]]) * fine, 1)
        along_y, along_x = (lagrange_weights(TAPS, part) for part in fraction)
        rows, columns = (below.astype(int)[:, None] + TAPS for below in (row, column))
        points = np.zeros(size, np.float32)
        shares = np.einsum("n,ni,nj->nij", flux[near], along_y, along_x).astype(np.float32)
        np.add.at(points, (rows[:, :, None], columns[:, None, :]), shares)
        table = scipy.fft.rfft2(self.wings.modes[0].astype(np.float32), size)
        light = scipy.fft.irfft2(scipy.fft.rfft2(points) * table, size)
        first = self.radius * fine
        return light[first::fine, first::fine][: shape[0], : shape[1]]


AnyPSF = TruePSF | WingedPSF


def with_wings(core: TruePSF, rng: np.random.Generator) -> WingedPSF:
    """Add a speckled r^-3 halo and four r^-2 spikes to WF2, keeping the 5 x 5 sum at 1."""
    x = table_offsets(_RADIUS, _OVERSAMPLING)
    y = x[:, None]
    r = np.hypot(x, y)
    softened = np.hypot(r, _SOFTENING)

    grain = scipy.ndimage.gaussian_filter(
        rng.normal(size=r.shape), _FINEST_SIGMA * _OVERSAMPLING, mode="wrap"
    )
    # The optics already hold the structure near the centre, and the centre must not move.
    contrast = _SPECKLE_CONTRAST * (r / softened) ** 4
    speckles = np.exp(contrast * grain / grain.std() - contrast**2 / 2)
    rings = _DIFFRACTED * (1 - edge_taper(r, core.radius))  # They go on where the core fades out.
    halo = (_SCATTERED + rings) * speckles / softened**3

    # The vanes of the pupil lie along the diagonals.
    ridges = sum(
        np.exp(-(((x + sign * y) / math.sqrt(2) / _FINEST_SIGMA) ** 2) / 2) for sign in (1, -1)
    )
    spikes = _SPIKE * ridges * r**2 / softened**4

    table = (halo + spikes) * edge_taper(r, _RADIUS)
    on_core_pixels = np.isin(x, table_offsets(2, 1))
    total = 1 + table[np.ix_(on_core_pixels, on_core_pixels)].sum()
    wings = TruePSF(table[None] / total, np.ones((1, 1)), _everywhere, _OVERSAMPLING)
    return WingedPSF(replace(core, loadings=core.loadings / total), wings)


def _everywhere(x: Floats, y: Floats) -> Floats:
    return np.ones((len(x), 1))
