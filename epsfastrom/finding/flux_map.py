"""A filtered stack, and how much more it scatters than its noise."""

from dataclasses import dataclass, replace

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.robust import MAD_TO_SIGMA
from epsfastrom._utils.threads import unlocked_property
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.mesh import expand, filled, sample, smooth

# The local scatter is taken in boxes this many FWHM wide, which hold some 70 independent samples.
_BOX = 10

# The scatter of 70 samples exceeds the truth by this factor in one box in twenty.
_CHANCE_EXCESS = 1.25


def box_spacing(sigma: float) -> tuple[int, int]:
    """Give the cells between samples, and the samples between boxes, which overlap by half."""
    stride = max(1, round(1.5 * sigma))
    return stride, max(2, round(_BOX * SIGMA_TO_FWHM * sigma / stride / 2))


@dataclass(frozen=True)
class FluxMap:
    """The flux of a star that would explain the residuals at each cell."""

    flux: Floats
    formal_error: Floats
    """It is infinite where there are no pixels."""
    sigma: float
    """The width of the filter, in cells."""

    @unlocked_property
    def error(self) -> Floats:
        """The formal error or, where the map is rougher than that, its local scatter."""
        if not self.is_rough:
            return self.formal_error
        with np.errstate(over="ignore"):
            variance = np.square(self.formal_error)
            variance += np.square(self.structure)
        return np.sqrt(variance, out=variance)

    @unlocked_property
    def structure(self) -> Floats:
        """The rms that the sky adds to the formal error."""
        return _beyond(self.on_cells(self._usual_error), self.excess)

    def structure_at(self, cells: tuple[Ints, Ints], like: "FluxMap") -> Floats:
        """Give `structure` at some cells only, for a map with the formal errors of another."""
        nodes = self._nodes(like._usual_error)
        return _beyond(
            *(sample(boxes, *nodes, *cells) for boxes in (like._usual_error, self._clear))
        )

    @unlocked_property
    def excess(self) -> Floats:
        """The factor by which the local scatter clearly exceeds the formal error, or else 1."""
        return self.on_cells(self._clear)

    @property
    def is_rough(self) -> bool:
        """Whether the scatter clearly exceeds the formal error anywhere."""
        return bool(self._scatter.max() > _CHANCE_EXCESS)

    def slopes(self) -> list["FluxMap"]:
        """Give the slopes along x and y, which move a star as the map itself changes its flux."""
        width = np.float32(np.sqrt(2) * self.sigma)
        return [replace(self, flux=width * np.gradient(self.flux, axis=axis)) for axis in (1, 0)]

    def count_in_boxes(self, row: Ints, column: Ints) -> Floats:
        """Give the number of some points per cell, around the middle of each box."""
        side = int(np.prod(box_spacing(self.sigma)))
        ny, nx = self._scatter.shape
        box = np.minimum(np.rint(row / side), ny - 1) * nx
        box += np.minimum(np.rint(column / side), nx - 1)
        counts = np.bincount(box.astype(np.intp), minlength=ny * nx).reshape(ny, nx)
        return smooth(counts / side**2, 1) / smooth(np.ones((ny, nx)), 1)

    def on_cells(self, boxes: Floats) -> Floats:
        """Interpolate from a value for each box to the cells."""
        return expand(boxes, *self._nodes(boxes), self.flux.shape)

    def _nodes(self, boxes: Floats) -> tuple[Ints, Ints]:
        rows, columns = (np.arange(n) * np.prod(box_spacing(self.sigma)) for n in boxes.shape)
        return rows, columns

    @property
    def _clear(self) -> Floats:
        above = self._scatter - 1
        return np.clip(2 * above / (_CHANCE_EXCESS - 1) - 2, 0, 1) * above + 1

    @unlocked_property
    def _scatter(self) -> Floats:
        return MAD_TO_SIGMA * self._box_medians(self.flux, self.formal_error)

    @unlocked_property
    def _usual_error(self) -> Floats:
        return self._box_medians(self.formal_error)

    def _box_medians(self, values: Floats, scales: Floats | None = None) -> Floats:
        """Take the median of the sizes that are neither 0 nor infinite in each box."""
        stride, half = box_spacing(self.sigma)
        samples = np.s_[::stride, ::stride]
        scales = None if scales is None else scales[samples]
        return filled(_kernels.box_medians(values[samples], scales, half, half**2 + 1))


def _beyond(error: Floats, excess: Floats) -> Floats:
    """Give what must be added to an error, in quadrature, to raise it by a factor."""
    share = np.square(excess)
    share -= 1
    np.sqrt(np.maximum(share, 0, out=share), out=share)
    return np.multiply(error, share, out=share)
