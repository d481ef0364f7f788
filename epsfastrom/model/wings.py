"""The light of a star beyond the table of its ePSF: halo, rings and spikes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epsfastrom._kernels import PackedSpline, make_spline, pack
from epsfastrom._utils.arrays import Floats
from epsfastrom.model.conventions import within_circle


@dataclass(frozen=True, eq=False)
class Wings:
    """One table for the whole chip, in the unit of the ePSF's. It serves only beyond that table."""

    table: Floats
    """Odd and square, with the star at its middle."""
    oversampling: int
    error: Floats
    """The rms by which real stars differ from the table, at radii of 0, 1, 2, ... pixels."""
    spike_error: Floats | None = None
    """A like table of the further rms along the spikes."""
    halo: Floats | None = None
    """While the wings are being learnt, the amplitudes of their round part."""
    light_error: float | None = None
    """While they are being learnt, the error of all their light."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Wings":
        return self

    @property
    def radius(self) -> float:
        """The table's half-width in pixels."""
        return (len(self.table) - 1) / (2 * self.oversampling)

    @cached_property
    def packed(self) -> PackedSpline:
        """For the kernels."""
        return pack(make_spline(self.table[None, None], [0], [0], self.oversampling))

    @cached_property
    def spike_variance(self) -> PackedSpline | None:
        """For the kernels; None if there are no spikes."""
        if self.spike_error is None or not self.spike_error.any():
            return None
        # Between the spikes the spline would decay to subnormal numbers, which are slow.
        variance = self.spike_error**2
        return Wings(variance + 1e-12 * variance.max(), self.oversampling, self.error).packed

    def scaled(self, factor: float) -> "Wings":
        """Multiply the light and its errors by a factor."""
        spike_error = None if self.spike_error is None else factor * self.spike_error
        return Wings(factor * self.table, self.oversampling, factor * self.error, spike_error)

    def light_beyond(self, radius: float, limit: float | None = None) -> float:
        """The light of a unit star outside a square of this half-width, and within ``limit``."""
        table = self.table
        if limit is not None:
            table = table * within_circle(table.shape, self.oversampling, limit)
        offsets = np.abs(np.arange(len(self.table)) - len(self.table) // 2)
        inside = np.clip(radius * self.oversampling + 0.5 - offsets, 0, 1)
        return float(table.sum() - inside @ table @ inside) / self.oversampling**2
