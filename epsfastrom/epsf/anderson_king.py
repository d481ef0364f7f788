"""Stage 1 as published (the paper's section 4.2): average the residuals, smooth and recentre."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.epsf.grids import Grid, hat_weights
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.model.conventions import (
    center_offset,
    convention_values,
    core_axes,
    shift_table,
    table_radius,
)

# These two are the paper's values.
INNER_ITERATIONS = 5
_CLIP_SIGMA = 2.5

# More rounds of sigma clipping would only trim the tails of the noise.
_CLIP_ROUNDS = 4

# An outlier cannot be recognised among fewer samplings of a table point.
_FEWEST_SAMPLINGS = 3

# The quartic kernel spans five points. It would flatten a core narrower than this many.
_NARROWEST_SMOOTHED_CORE = 4

# For a core wider than this many points, the kernel alone leaves noise along rows and columns.
_BROAD_CORE = 9


def default_grid_shape(n_stars: int) -> tuple[int, int]:
    """Choose the grid's shape. Each region is solved alone, so it needs about 70 stars."""
    side = int(np.clip(np.sqrt(n_stars / 70), 1, 3))
    return side, side


@lru_cache
def quartic_kernel() -> Floats:
    """Return the paper's equation 8: the central value of a fitted polynomial of degree 4.

    It is derived anew, since the preprint misprints two of its rows.
    """
    dy, dx = np.mgrid[-2:3, -2:3].reshape(2, -1)
    terms = [dx**i * dy**j for i in range(5) for j in range(5 - i)]
    return np.linalg.pinv(np.transpose(terms))[0].reshape(5, 5)


@lru_cache(maxsize=4)
def _border_kernels(width: int) -> tuple[Ints, Ints, Floats]:
    """Return the index, nearest 5x5 points and weights of each point of the two outer rows.

    The weights give the value at the point of a line fitted against distance from the centre.
    """
    index = np.arange(width * width).reshape(width, width)
    radius = np.hypot(*(np.indices(index.shape) - width // 2)).ravel()
    points = np.setdiff1d(index, index[2:-2, 2:-2])
    top, left = np.clip(np.array(np.divmod(points, width)) - 2, 0, width - 5)
    windows = sliding_window_view(index, (5, 5))[top, left].reshape(len(points), -1)
    design = np.stack([np.ones(windows.shape), radius[windows] - radius[points, None]], axis=-1)
    return points, windows, np.linalg.pinv(design)[:, 0]


def smooth(table: Floats) -> Floats:
    """Smooth with the quartic kernel; in the outer rows, fit a line to the log against radius.

    Where noise takes a point to 0 or below, the line goes through the values themselves.
    """
    smoothed = np.empty_like(table)
    smoothed[2:-2, 2:-2] = np.tensordot(sliding_window_view(table, (5, 5)), quartic_kernel())
    points, windows, weights = _border_kernels(len(table))
    values = table.ravel()[windows]
    positive = (values > 0).all(axis=1)
    values[positive] = np.log(values[positive])
    fitted = np.sum(values * weights, axis=1)
    fitted[positive] = np.exp(fitted[positive])
    smoothed.flat[points] = fitted
    return smoothed


def _without_stripes(adjustment: Floats) -> Floats:
    """Take out what alternates from one point to the next.

    The averaging box cannot see such stripes and the quartic kernel passes them, so over a long
    run they would pile up. The filter is 1 - sin(k / 2)**4 along each axis.
    """
    for _ in range(2):
        windows = sliding_window_view(np.pad(adjustment, [(0, 0), (2, 2)], "reflect"), 5, axis=1)
        adjustment = (windows @ np.array([-1, 4, 10, 4, -1]) / 16).T
    return adjustment


def _adjusted(table: Floats, adjustment: Floats, core: float) -> Floats:
    """Add the adjustment, and smooth as much as a core of ``core`` points allows."""
    if core < _NARROWEST_SMOOTHED_CORE:
        return table + adjustment
    table = smooth(table + _without_stripes(adjustment))
    if core > _BROAD_CORE:
        table[2:-2, 2:-2] = _without_stripes(table)[2:-2, 2:-2]
    return table


def region_rows(grid: Grid, samplings: Samplings) -> dict[tuple[int, ...], Ints]:
    """Return the star images of each fiducial. The regions are equal parts of the field."""
    row, column = (
        np.searchsorted(np.linspace(nodes[0], nodes[-1], len(nodes) + 1)[1:-1], positions)
        for nodes, positions in ((grid.y, samplings.y), (grid.x, samplings.x))
    )
    return {
        (j, i): np.flatnonzero((row == j) & (column == i))
        for j, i in np.ndindex(grid.tables.shape[:2])
    }


def solve(samplings: Samplings, grid: Grid, centering: Floats | None) -> Grid:
    """Improve the grid from the samplings. Without ``centering``, leave centre and scale alone."""
    tables = grid.tables.copy()
    oversampling = grid.oversampling
    core = core_axes(grid.mean_table(), oversampling)[0][0] * oversampling
    # A quarter of a pixel, as in the paper, but between half a table step and a whole one.
    reach = float(np.clip(oversampling / 4, 0.5, 1))
    radius = table_radius(tables.shape[-1], oversampling)
    values = samplings.light / samplings.flux[:, None, None]
    blend = hat_weights(grid.y, samplings.y), hat_weights(grid.x, samplings.x)
    regions = region_rows(grid, samplings)

    for _ in range(INNER_ITERATIONS):
        residual = values - samplings.render_with(grid._replace(tables=tables).spline())[:, 0]
        dx, dy = np.broadcast_arrays(*samplings.offsets())
        good = np.isfinite(samplings.base_variance) & samplings.within(radius)
        shifts = np.zeros((*tables.shape[:2], 2))
        for fiducial, rows in regions.items():
            x, y, excess = (part[rows][good[rows]] for part in (dx, dy, residual))
            mean, count = _kernels.clipped_means(
                x, y, excess, tables.shape[-1], oversampling, reach, _CLIP_SIGMA, _CLIP_ROUNDS
            )
            adjustment = np.where(count >= _FEWEST_SAMPLINGS, mean, 0)
            table = _adjusted(tables[fiducial], adjustment, core)
            if centering is not None:
                shifts[fiducial] = center_offset(table, oversampling, centering)
                table = shift_table(table, oversampling, shifts[fiducial])
            tables[fiducial] = table
        # The samplings follow the table (equation 9), or the next round would undo the shift.
        shift = np.einsum("nj,ni,jik->kn", *blend, shifts, optimize=True)
        samplings = samplings.moved(shift[0], shift[1])

    if centering is not None:
        tables /= convention_values(tables, oversampling, centering)[..., :1, None]
    return grid._replace(tables=tables)
