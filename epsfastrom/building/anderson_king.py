"""Stage 1 as published (the paper's section 4.2): average the residuals, smooth and recentre."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.building.grids import Grid, hat_weights
from epsfastrom.building.samplings import Samplings
from epsfastrom.model.conventions import center_offset, convention_values, core_axes, shift_table

INNER_ITERATIONS = 5
_CLIP_SIGMA = 2.5
_CLIP_ROUNDS = 4
_FEWEST_SAMPLINGS = 3

# The quartic kernel spans five points. It would flatten a core narrower than this many.
_NARROWEST_SMOOTHED_CORE = 4


def default_grid_shape(n_stars: int) -> tuple[int, int]:
    """Each region is solved alone, so each needs about 70 stars of its own."""
    side = int(np.clip(np.sqrt(n_stars / 70), 1, 3))
    return side, side


def _polynomial_fit(dx: Floats, dy: Floats, degree: int) -> Floats:
    """The weights that give, at (0, 0), the least-squares polynomial through these points."""
    terms = [dx**i * dy**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.linalg.pinv(np.reshape(terms, (len(terms), -1)).T)[0].reshape(dx.shape)


@lru_cache
def quartic_kernel() -> Floats:
    """The paper's equation 9, derived anew, since the preprint misprints two of its rows."""
    dy, dx = np.mgrid[-2:3, -2:3].astype(float)
    return _polynomial_fit(dx, dy, 4)


@lru_cache(maxsize=4)
def _border_kernels(width: int) -> tuple[Ints, Ints, Floats]:
    """For each point of the two outer rows: its index, its nearest 4x4, and a plane's weights."""
    index = np.arange(width * width).reshape(width, width)
    points, windows, weights = [], [], []
    for j, i in np.ndindex(width, width):
        if min(i, j, width - 1 - i, width - 1 - j) < 2:
            # An even window cannot be centred, so it leans towards the table's edge.
            top, left = (np.clip(k - 1 - (k < width // 2), 0, width - 4) for k in (j, i))
            dy, dx = np.mgrid[top - j : top - j + 4, left - i : left - i + 4].astype(float)
            points.append(index[j, i])
            windows.append(index[top : top + 4, left : left + 4].ravel())
            weights.append(_polynomial_fit(dx, dy, 1).ravel())
    return np.array(points), np.array(windows), np.array(weights)


def smooth(table: Floats) -> Floats:
    """The quartic kernel inside, and a plane through the nearest 4x4 points in the outer rows."""
    smoothed = np.empty_like(table)
    smoothed[2:-2, 2:-2] = np.tensordot(sliding_window_view(table, (5, 5)), quartic_kernel())
    points, windows, weights = _border_kernels(len(table))
    smoothed.flat[points] = np.sum(table.ravel()[windows] * weights, axis=1)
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


def _region(fiducials: Floats, positions: Floats) -> Ints:
    """Equal parts of the field, one for each fiducial."""
    borders = np.linspace(fiducials[0], fiducials[-1], len(fiducials) + 1)[1:-1]
    return np.searchsorted(borders, positions)


def solve(samplings: Samplings, grid: Grid, centering: Floats | None) -> Grid:
    """Improve the grid from the samplings. Without ``centering``, leave centre and scale alone."""
    tables, oversampling = grid.tables.copy(), grid.oversampling
    smoothed = (
        core_axes(grid.mean_table(), oversampling)[0][0] * oversampling >= _NARROWEST_SMOOTHED_CORE
    )
    # A quarter of a pixel, as in the paper, but between half a table step and a whole one.
    reach = float(np.clip(oversampling / 4, 0.5, 1))
    values = samplings.light / samplings.flux[:, None, None]
    good = np.isfinite(samplings.base_variance) & samplings.within(
        (tables.shape[-1] - 1) / (2 * oversampling)
    )
    column, row = _region(grid.x, samplings.x), _region(grid.y, samplings.y)
    blend = hat_weights(grid.y, samplings.y), hat_weights(grid.x, samplings.x)
    regions = {
        (j, i): np.flatnonzero((row == j) & (column == i)) for j, i in np.ndindex(tables.shape[:2])
    }

    for _ in range(INNER_ITERATIONS):
        residual = values - samplings.render_with(grid._replace(tables=tables).spline())[:, 0]
        dx, dy = np.broadcast_arrays(*samplings.offsets())
        good &= samplings.within((tables.shape[-1] - 1) / (2 * oversampling))
        shifts = np.zeros((*tables.shape[:2], 2))
        for fiducial, rows in regions.items():
            x, y, excess = (part[rows][good[rows]] for part in (dx, dy, residual))
            mean, count = _kernels.clipped_means(
                x, y, excess, tables.shape[-1], oversampling, reach, _CLIP_SIGMA, _CLIP_ROUNDS
            )
            adjustment = np.where(count >= _FEWEST_SAMPLINGS, mean, 0)
            table = tables[fiducial]
            table = smooth(table + _without_stripes(adjustment)) if smoothed else table + adjustment
            if centering is not None:
                shifts[fiducial] = center_offset(table, oversampling, centering)
                table = shift_table(table, oversampling, shifts[fiducial])
            tables[fiducial] = table
        # The samplings follow the table (equation 10), or the next round would undo the shift.
        shift = np.einsum("nj,ni,jik->kn", *blend, shifts, optimize=True)
        samplings = samplings.moved(shift[0], shift[1])

    if centering is not None:
        tables /= convention_values(tables, oversampling, centering)[..., :1, None]
    return grid._replace(tables=tables)
