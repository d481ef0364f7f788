"""How far one exposure moves a star for its colour."""

from dataclasses import dataclass, replace

import numpy as np

from epsfastrom._utils.arrays import Floats


@dataclass(frozen=True)
class ColorShift:
    """A shift in pixels, which is the colour times a plane over the image.

    Attributes
    ----------
    coefficients : list
        For x and for y, the factors on the `plane_terms`.
    reference : float
        The colour of a star that is not moved. A star of unknown colour gets it.
    low, high : float
        The shift does not grow beyond these colours.
    """

    coefficients: list[list[float]]
    reference: float
    low: float
    high: float

    def at(self, x: Floats, y: Floats, color: Floats, shape: tuple[int, ...]) -> Floats:
        """Give the shifts of some stars on an image of this shape, with shape (2, n)."""
        excess = np.nan_to_num(np.clip(color, self.low, self.high) - self.reference)
        return excess * (self.coefficients @ np.nan_to_num(plane_terms(x, y, shape)).T)

    def cropped(
        self, shape: tuple[int, ...], corner: Floats, part: tuple[int, ...]
    ) -> "ColorShift":
        """Give the same plane on a ``part`` of an image, whose first pixel is at ``corner``."""
        ratio = np.divide(part, shape)[::-1]
        middle = 2 * corner / shape[::-1] + ratio - 1
        level, slopes = np.split(np.array(self.coefficients), [1], axis=1)
        coefficients = np.hstack([level + slopes @ middle[:, None], slopes * ratio])
        return replace(self, coefficients=coefficients.tolist())


def plane_terms(x: Floats, y: Floats, shape: tuple[int, ...]) -> Floats:
    """Give 1, x and y with shape (n, 3), where x and y run from -1 to 1 over the image."""
    u = np.clip(2 * x / shape[1] - 1, -1, 1)
    v = np.clip(2 * y / shape[0] - 1, -1, 1)
    return np.column_stack([np.ones(len(u)), u, v])
