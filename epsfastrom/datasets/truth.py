"""The true ePSF of a simulation, and the drawing of stars with it.

Nothing here is shared with `~epsfastrom.EPSFGrid`, so that a fault in the model cannot hide
behind the same fault in the truth: the tables are several times finer, and are interpolated
with Lagrange polynomials instead of splines.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from epsfastrom._utils.arrays import Floats, Ints

TAPS = np.arange(-1, 3)
"""Table points that enter an interpolated value, counted from the one below it."""

_MODE_TOLERANCE = 1e-5
_STAMP_VALUES_PER_BATCH = 2**22


def lagrange_weights(nodes: Floats | Ints, x: Floats) -> Floats:
    """Weights (len(x), len(nodes)) of the polynomial through values at ``nodes``."""
    weights = np.ones((len(x), len(nodes)))
    for i, node in enumerate(nodes):
        for other in np.delete(nodes, i):
            weights[:, i] *= (x - other) / (node - other)
    return weights


def table_offsets(radius: int, oversampling: int) -> Floats:
    """The offsets from the star, in pixels, at which a table is sampled along either axis."""
    return np.arange(-radius * oversampling, radius * oversampling + 1) / oversampling


@dataclass(frozen=True, eq=False)
class TruePSF:
    """An ePSF that varies over the field, as a sum of a few finely tabulated modes."""

    modes: Floats
    """(n_modes, n, n), sampled at `table_offsets`; the ePSF is zero beyond."""
    loadings: Floats
    """(n_nodes, n_modes): how much of each mode the ePSF holds at each node of the field."""
    node_weights: Callable[[Floats, Floats], Floats]
    """Maps n chip positions to the (n, n_nodes) weights that interpolate between the nodes."""
    oversampling: int

    @property
    def radius(self) -> int:
        """Half the width of the tables, in pixels."""
        return self.modes.shape[-1] // (2 * self.oversampling)

    def tabulate(self, offsets: ArrayLike, x: float, y: float) -> Floats:
        """The ePSF of a star at (x, y), on the square grid ``offsets`` x ``offsets``."""
        mix = self.node_weights(np.array([x], float), np.array([y], float)) @ self.loadings
        resample = self._resampling_matrix(np.asarray(offsets, float))
        return resample @ np.tensordot(mix[0], self.modes, 1) @ resample.T

    def stretched(self, factor: float) -> "TruePSF":
        """The same light spread ``factor`` times as wide."""
        if factor == 1:
            return self
        offsets = table_offsets(math.ceil(self.radius * factor), self.oversampling)
        resample = self._resampling_matrix(offsets / factor) / factor
        return replace(self, modes=resample @ self.modes @ resample.T)

    def trailed(self, length: float, angle: float) -> "TruePSF":
        """Smeared evenly over ``length`` pixels, at ``angle`` degrees from x towards y."""
        if length == 0:
            return self
        margin = math.ceil(length / 2) * self.oversampling
        modes = np.pad(self.modes, ((0, 0), (margin, margin), (margin, margin)))
        width = modes.shape[-1]
        n, step = fft.next_fast_len(width, real=True), 1 / self.oversampling
        along = np.add.outer(
            fft.fftfreq(n, step) * math.sin(math.radians(angle)),
            fft.rfftfreq(n, step) * math.cos(math.radians(angle)),
        )
        smeared = fft.irfft2(fft.rfft2(modes, (n, n)) * np.sinc(length * along), (n, n))
        return replace(self, modes=smeared[:, :width, :width])

    def stamps(self, x: Floats, y: Floats, shift: tuple[float, float] = (0, 0)) -> Floats:
        """Pixels (n, width, width) of stars of unit flux, around the pixel nearest to each.

        ``shift`` moves the stars by a small fraction of a pixel and leaves the stamps in place.
        """
        column, weights_x = self._taps(np.rint(x) - x - shift[0])
        row, weights_y = self._taps(np.rint(y) - y - shift[1])
        mix = self.node_weights(x, y) @ self.loadings
        n_taps, width = len(TAPS), 2 * self.radius + 1
        weights = np.einsum("ni,nj,nm->injm", weights_y, weights_x, mix).astype(np.float32)
        weights = weights.reshape(n_taps, len(x), n_taps * len(self.modes))

        # Stars between the same table points share one matrix product.
        cell = row * len(self._by_phase) + column
        order = np.argsort(cell)
        stamps = np.empty((len(x), width**2), np.float32)
        for stars in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1) if len(x) else ():
            i, j = row[stars[0]], column[stars[0]]
            block = self._by_phase[i : i + n_taps, j : j + n_taps].reshape(n_taps, -1, width**2)
            stamps[stars] = (weights[:, stars] @ block).sum(axis=0)
        return stamps.reshape(len(x), width, width)

    def draw(self, shape: tuple[int, int], x: Floats, y: Floats, flux: Floats) -> Floats:
        """An image of stars, without sky or noise. Those beyond the edge add their wings."""
        radius, (ny, nx) = self.radius, shape
        column, row = np.rint(x), np.rint(y)
        visible = np.flatnonzero(
            (column >= -radius) & (column < nx + radius) & (row >= -radius) & (row < ny + radius)
        )
        canvas = np.zeros((ny + 4 * radius, nx + 4 * radius))
        span = np.arange(radius, 3 * radius + 1)
        within_stamp = np.add.outer(span * canvas.shape[1], span)
        n_batches = 1 + len(visible) * within_stamp.size // _STAMP_VALUES_PER_BATCH
        for stars in np.array_split(visible, n_batches):
            corner = (row[stars] * canvas.shape[1] + column[stars]).astype(np.intp)
            light = self.stamps(x[stars], y[stars]) * flux[stars, None, None]
            pixels = corner[:, None, None] + within_stamp
            np.add.at(canvas.reshape(-1), pixels.ravel(), light.ravel())
        return canvas[2 * radius : -2 * radius, 2 * radius : -2 * radius].copy()

    @property
    def _reach(self) -> int:
        """Table steps from the centre that interpolation at any pixel phase can need."""
        return self.oversampling // 2 + len(TAPS)

    @cached_property
    def _by_phase(self) -> Floats:
        """The modes as whole-pixel stamps, indexed [y phase, x phase, mode, pixel]."""
        reach = self._reach
        padded = np.pad(self.modes.astype(np.float32), ((0, 0), (reach, reach), (reach, reach)))
        width = self.modes.shape[-1]
        windows = np.lib.stride_tricks.sliding_window_view(padded, (width, width), axis=(1, 2))
        stamps = windows[..., :: self.oversampling, :: self.oversampling].transpose(1, 2, 0, 3, 4)
        return np.ascontiguousarray(stamps).reshape(*stamps.shape[:3], -1)

    def _taps(self, offset: Floats) -> tuple[Ints, Floats]:
        """The first index into `_by_phase`, and the weights, for offsets within a pixel."""
        below, fraction = np.divmod(offset * self.oversampling, 1)
        return below.astype(int) + self._reach + TAPS[0], lagrange_weights(TAPS, fraction)

    def _resampling_matrix(self, offsets: Floats) -> Floats:
        below, fraction = np.divmod((offsets + self.radius) * self.oversampling, 1)
        taps = (below[:, None] + TAPS)[..., None] == np.arange(self.modes.shape[-1])
        return np.einsum("nt,ntp->np", lagrange_weights(TAPS, fraction), taps.astype(float))


def principal_modes(tables: Floats) -> tuple[Floats, Floats]:
    """The fewest modes, and their loadings, that reproduce the tables at the field's nodes."""
    flat = tables.reshape(len(tables), -1)
    loadings = np.linalg.eigh(flat @ flat.T)[1][:, ::-1]
    modes = loadings.T @ flat
    largest_effect = np.abs(modes).max(axis=1) * np.abs(loadings).max(axis=0)
    needed = largest_effect > _MODE_TOLERANCE * np.abs(flat).max()
    return modes[needed].reshape(-1, *tables.shape[1:]), loadings[:, needed]
