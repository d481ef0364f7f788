"""The transformation of a part of an exposure."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames.transform import FrameTransform


@dataclass(frozen=True, eq=False, repr=False)
class CroppedTransform(FrameTransform):
    """It takes the pixels of a part, whose first is pixel (``left``, ``low``) of the ``whole``.

    Its ``geometry`` tells only the part's shape and its place on the chip.
    """

    whole: FrameTransform = field(kw_only=True)
    left: int = field(kw_only=True)
    low: int = field(kw_only=True)

    @classmethod
    def of(cls, whole: FrameTransform, rows: slice, columns: slice) -> "CroppedTransform":
        """Crop a transformation to these rows and columns."""
        left, low = columns.start, rows.start
        origin = whole.geometry.corner[:, 0] + [left, low]
        part = Geometry((rows.stop - low, columns.stop - left), origin=tuple(origin.tolist()))
        return cls(part, whole.polynomial, whole.flux_scale, whole=whole, left=left, low=low)

    def __call__(
        self, x: ArrayLike, y: ArrayLike, *, flux: ArrayLike = np.inf
    ) -> tuple[Floats, Floats]:
        """Give the reference positions of the part's pixels."""
        return self.whole(np.add(x, self.left), np.add(y, self.low), flux=flux)

    def inverse(
        self, x_ref: ArrayLike, y_ref: ArrayLike, *, flux: ArrayLike = np.inf
    ) -> tuple[Floats, Floats]:
        """Give the part's pixels at reference positions."""
        x, y = self.whole.inverse(x_ref, y_ref, flux=flux)
        return x - self.left, y - self.low

    def jacobian(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Give d(reference)/d(pixel) at the part's pixels."""
        return self.whole.jacobian(np.add(x, self.left), np.add(y, self.low))

    def linearize(self, points: Floats, flux: Floats) -> tuple[Floats, Floats]:
        """Give the reference positions of the part's points (2, n), and their slopes."""
        return self.whole.linearize(points + np.array([[self.left], [self.low]]), flux)
