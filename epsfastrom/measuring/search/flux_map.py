"""A filtered stack, and how much more it scatters than its noise."""

from dataclasses import dataclass

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import MAD_TO_SIGMA
from epsfastrom._utils.threads import unlocked_property
from epsfastrom.measuring.search.mesh import expand, filled
from epsfastrom.model.conventions import SIGMA_TO_FWHM

# The local scatter is taken in boxes this many FWHM wide, which hold some 70 independent samples.
_BOX = 10

# The scatter of 70 samples exceeds the truth by this factor in one box in twenty.
_CHANCE_EXCESS = 1.25


def box_spacing(sigma: float) -> tuple[int, int]:
    """The cells between samples, and the samples between boxes, which overlap by half."""
    stride = max(1, round(1.5 * sigma))
    return stride, max(2, round(_BOX * SIGMA_TO_FWHM * sigma / stride / 2))


@dataclass(frozen=True)
class FluxMap:
    """The flux of a star that would explain the leftovers at each cell."""

    flux: Floats
    formal_error: Floats
    """Infinite where there are no pixels."""
    sigma: float
    """That of the filter, in cells."""

    @unlocked_property
    def error(self) -> Floats:
        """The formal one or, where the map is rougher than that, its local scatter."""
        if not self.is_rough:
            return self.formal_error
        with np.errstate(over="ignore"):
            return np.sqrt(self.formal_error**2 + self.structure**2)

    @unlocked_property
    def structure(self) -> Floats:
        """The rms that the sky adds to the formal error."""
        usual = self.on_cells(self._box_medians(self._samples(self.formal_error)))
        return usual * np.sqrt(np.maximum(self.excess**2 - 1, 0))

    @unlocked_property
    def excess(self) -> Floats:
        """The factor by which the local scatter clearly exceeds the formal error, or else 1."""
        above = self._scatter - 1
        return self.on_cells(np.clip(2 * above / (_CHANCE_EXCESS - 1) - 2, 0, 1) * above + 1)

    @property
    def is_rough(self) -> bool:
        """Whether there is any such excess."""
        return bool(self._scatter.max() > _CHANCE_EXCESS)

    @property
    def broad_excess(self) -> Floats:
        """For each box: the variance beyond the formal one, in its units, with the boxes around."""
        return scipy.ndimage.median_filter(self._scatter**2 - 1, 5, mode="mirror")

    def on_cells(self, boxes: Floats) -> Floats:
        """A map through a value for each box."""
        rows, columns = (np.arange(n) * np.prod(box_spacing(self.sigma)) for n in boxes.shape)
        return expand(boxes, rows, columns, self.flux.shape)

    @unlocked_property
    def _scatter(self) -> Floats:
        return MAD_TO_SIGMA * self._box_medians(
            self._samples(self.flux) / self._samples(self.formal_error)
        )

    def _samples(self, values: Floats) -> Floats:
        stride = box_spacing(self.sigma)[0]
        return values[::stride, ::stride]

    def _box_medians(self, values: Floats) -> Floats:
        """Of the sizes of some `_samples` that are neither 0 nor infinite."""
        samples, half = np.abs(values), box_spacing(self.sigma)[1]
        padded = np.pad(np.where(samples > 0, samples, np.inf), half, constant_values=np.inf)
        boxes = np.lib.stride_tricks.sliding_window_view(padded, (2 * half + 1,) * 2)
        boxes = boxes[::half, ::half]
        ordered = boxes.copy().reshape(*boxes.shape[:2], -1)
        ordered.sort(axis=-1)
        count = np.isfinite(ordered).sum(axis=-1)
        median = np.take_along_axis(ordered, count[..., None] // 2, axis=-1)[..., 0]
        return filled(np.where(count > half**2, median, np.nan))
