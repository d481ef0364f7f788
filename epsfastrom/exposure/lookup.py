"""The distortion tables of a FITS WCS, as plain arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats

DETECTOR_TABLES = ("det2im1", "det2im2")
"""astropy's names for the shifts in x and y that come before every other distortion."""

OPTICAL_TABLES = ("cpdis1", "cpdis2")
"""The same for the shifts that add to the polynomial's."""


class Lookup(NamedTuple):
    """Shifts in pixels on a regular grid: bilinear within it, and constant beyond it."""

    values: Floats
    grid: Floats
    """The 0-based (x, y) of the first node, then the steps between nodes."""

    def __call__(self, points: Floats) -> Floats:
        """The shift at points (2, n)."""
        nodes = ((np.nan_to_num(points) - self.grid[0, :, None]) / self.grid[1, :, None])[::-1]
        nodes = np.clip(nodes, 0, np.array(self.values.shape)[:, None] - 1)
        return scipy.ndimage.map_coordinates(self.values, nodes, float, 1, "nearest")


def lookups_of(wcs: Any, corner: Floats) -> dict[str, Lookup]:
    """The tables of a WCS by name, for an image that starts at its pixel ``corner``."""
    lookups = {}
    for name in (*DETECTOR_TABLES, *OPTICAL_TABLES):
        if (table := getattr(wcs, name, None)) is not None:
            first = table.crval + (1 - table.crpix) * table.cdelt - 1 - corner
            lookups[name] = Lookup(np.array(table.data, np.float32), np.array([first, table.cdelt]))
    return lookups


def shifts(lookups: Mapping[str, Lookup], names: tuple[str, str], points: Floats) -> Any:
    """What a pair of tables adds to points (2, n); either may be absent."""
    if not lookups:
        return 0.0
    none = np.zeros(points.shape[1])
    return np.array([lookups[name](points) if name in lookups else none for name in names])
