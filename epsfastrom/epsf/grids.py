"""The positions of the fiducials, and arithmetic on their tables."""

from typing import NamedTuple

import numpy as np

from epsfastrom._kernels import Spline, make_spline
from epsfastrom._utils.arrays import Floats
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import sample_table, table_offsets


class Grid(NamedTuple):
    """The plain form of an ePSF during a solve: tables (ny, nx, width, width) at fiducials."""

    tables: Floats
    x: Floats
    y: Floats
    oversampling: int

    @classmethod
    def from_epsf(cls, epsf: EPSFGrid) -> "Grid":
        """Take the model's tables, resampled if they are not odd and square."""
        tables = epsf.data
        oversampling = epsf.oversampling
        width = (min(tables.shape[2:]) - 1) // 2 * 2 + 1
        if tables.shape[2:] != (width, width):
            offsets = table_offsets((width, width), oversampling)
            tables = np.array(
                [[sample_table(t, oversampling, *offsets)[0] for t in row] for row in tables]
            )
        return cls(tables, epsf.x_fiducials, epsf.y_fiducials, oversampling)

    def to_epsf(self) -> EPSFGrid:
        """Convert to a model, without the checks that a user's table gets."""
        tables, x, y, oversampling = self
        return EPSFGrid(
            tables, x_fiducials=x, y_fiducials=y, oversampling=oversampling, normalization="unknown"
        )

    def spline(self) -> Spline:
        """Return the spline that the kernels evaluate."""
        return make_spline(*self)

    def mean_table(self) -> Floats:
        """Return the average of the fiducials."""
        return self.tables.mean(axis=(0, 1))

    def at(self, x: Floats, y: Floats) -> "Grid":
        """Tabulate this ePSF at other fiducials."""
        tables = np.einsum(
            "aj,bi,jimn->abmn",
            hat_weights(self.y, y),
            hat_weights(self.x, x),
            self.tables,
            optimize=True,
        )
        return Grid(tables, x, y, self.oversampling)

    def resized(self, width: int) -> "Grid":
        """Cut the odd, square tables to an odd width, or pad them to it with zeros."""
        margin = (width - self.tables.shape[-1]) // 2
        if margin < 0:
            return self._replace(tables=self.tables[..., -margin:margin, -margin:margin])
        return self._replace(tables=np.pad(self.tables, [(0, 0)] * 2 + [(margin, margin)] * 2))

    def plus(self, other: "Grid") -> "Grid":
        """Add two grids at the fiducials of both, where bilinear blending keeps the sum exact."""
        x, y = _merge(self.x, other.x), _merge(self.y, other.y)
        width = max(self.tables.shape[-1], other.tables.shape[-1])
        first, second = (grid.at(x, y).resized(width) for grid in (self, other))
        return first._replace(tables=first.tables + second.tables)


def _merge(first: Floats, second: Floats) -> Floats:
    if len(first) > 1 and len(second) > 1:
        return np.union1d(first, second)
    return second if len(second) > 1 else first


def hat_weights(fiducials: Floats, positions: Floats) -> Floats:
    """Return the weight of each fiducial at each position: shape (positions, fiducials)."""
    return np.stack([np.interp(positions, fiducials, hat) for hat in np.eye(len(fiducials))], -1)


def place_fiducials(
    bounds: tuple[float, float, float, float], shape: tuple[int, int]
) -> tuple[Floats, Floats]:
    """Space fiducials from edge to edge (the paper's figure 7), on whole pixels (as STDPSF)."""
    x, y = (
        np.unique(np.round(np.linspace(low, high, count) if count > 1 else [(low + high) / 2]))
        for low, high, count in ((*bounds[:2], shape[1]), (*bounds[2:], shape[0]))
    )
    return x, y
