"""How much a copy of an ePSF, on another grid or at another sampling, changes what is measured."""

from typing import NamedTuple

import numpy as np

from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import core_axes

# Half of the 0.002 px to which the paper holds the pixel-phase error, and a millimagnitude.
SHIFT_LIMIT = 1e-3
FLUX_LIMIT = 1e-3
# Four phases along each axis, none of them on the points of a table.
_PHASES = np.array(np.meshgrid(*[[-0.4, -0.15, 0.1, 0.35]] * 2)).reshape(2, -1, 1)


class Loss(NamedTuple):
    """The largest change of a star's position, in pixels, and of its flux, as a fraction."""

    shift: float
    flux: float
    cause: str

    @property
    def severity(self) -> float:
        """Above 1, the user must be told."""
        return max(self.shift / SHIFT_LIMIT, self.flux / FLUX_LIMIT)


def measure_loss(original: EPSFGrid, copy: EPSFGrid) -> Loss:
    """Fit noise-free stars of the original with the copy, to first order.

    Both are bilinear between their fiducials, so they differ most where those of either lie.
    """
    table = original.data.mean(axis=(0, 1))
    peak = table.max()
    if not peak > 0:
        return Loss(0.0, 0.0, "")
    # The core, which a fit uses; and at least 3x3 pixels, which it needs.
    width = core_axes(table, original.oversampling)[0][1]
    reach = max(min(width + 0.5, min(original.radius, copy.radius) - 1), 1.5)
    offsets = np.mgrid[-int(reach) : int(reach) + 1, -int(reach) : int(reach) + 1].reshape(2, -1)
    dx, dy = offsets[:, None, np.hypot(*offsets) <= reach] - _PHASES
    columns = np.union1d(original.x_fiducials, copy.x_fiducials)[:, None, None]
    worst = np.zeros(3)
    for row in np.union1d(original.y_fiducials, copy.y_fiducials):
        place = columns + dx, row + dy, 1.0, columns, row
        design = np.stack(copy.fit_deriv(*place), axis=-1)
        change = original.evaluate(*place) - design[..., 0]
        # The sky's noise rules a faint star's fit, and its own a bright one's.
        for weights in (np.ones_like(change), (np.abs(design[..., 0]) + 0.01 * peak) ** -0.5):
            steps = np.linalg.pinv(design * weights[..., None]) @ (change * weights)[..., None]
            worst = np.maximum(worst, np.abs(steps).max(axis=(0, 1, 3)))
    return Loss(float(worst[1:].max()), float(worst[0]), _cause(original, copy))


def _cause(original: EPSFGrid, copy: EPSFGrid) -> str:
    causes = []
    pairs = (original.x_fiducials, copy.x_fiducials), (original.y_fiducials, copy.y_fiducials)
    if any(len(own) > 1 and not np.isin(own, kept).all() for own, kept in pairs):
        (nx, kept_x), (ny, kept_y) = (map(len, pair) for pair in pairs)
        is_coarser = kept_x < nx or kept_y < ny
        causes.append(
            f"a grid of {kept_x}x{kept_y} fiducials stands for a chip's {nx}x{ny}"
            if is_coarser
            else "it holds fiducials at whole pixels only, within each chip"
        )
    is_centered = all(n % 2 for n in original.data.shape[2:])
    if original.oversampling != copy.oversampling or not is_centered:
        causes.append(
            f"tables with an oversampling of {original.oversampling} are resampled at "
            f"{copy.oversampling} points per pixel"
        )
    ends = f"tables with a radius of {original.radius:g} px are cut or padded to {copy.radius:g}"
    return " and ".join(causes) or ends
