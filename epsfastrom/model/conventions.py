"""The centre, the normalisation and the size of a tabulated ePSF (the paper's section 3.6).

Functions take plain tables, which fill the last two axes, and their oversampling.
"""

import numpy as np
import scipy

from epsfastrom._kernels import evaluate, make_spline
from epsfastrom._utils.arrays import Floats

PAPER_CENTERING = np.array([[0.5, 0.0], [0.0, 0.5]])
"""The ePSF is centred when it has equal values at plus and minus each of these offsets."""

SIGMA_TO_FWHM = 2.3548200450309493

CENTRAL_PIXELS = np.mgrid[-2:3, -2:3].reshape(2, -1).astype(float)

# The half-pixel rule serves while a shift of one pixel, in any direction, would unbalance it by
# this fraction of the peak. A Gaussian falls below that at a FWHM of 2.4 px.
_LEAST_SENSITIVITY = 0.85


def table_offsets(shape: tuple[int, ...], oversampling: int) -> tuple[Floats, Floats]:
    """The x and y offsets from the star, in pixels, of each point of a table."""
    y, x = ((np.arange(n) - (n - 1) / 2) / oversampling for n in shape[-2:])
    dx, dy = np.meshgrid(x, y)
    return dx, dy


def within_circle(shape: tuple[int, ...], oversampling: int, radius: float) -> Floats:
    """The weights of a table's points in its integral over a circle around the star.

    The edge is blurred over about one step, so that the lattice leaves no ripple. The blur has no
    second moment, and so does not move light across the edge.
    """
    depth = (radius - np.hypot(*table_offsets(shape, oversampling))) * oversampling
    return (1 + scipy.special.erf(depth)) / 2 + depth * np.exp(-(depth**2)) / (2 * np.sqrt(np.pi))


def table_radius(width: int, oversampling: int) -> float:
    """The half-width in pixels of a table with so many points along a side."""
    return (width - 1) / (2 * oversampling)


def sample_table(table: Floats, oversampling: int, dx: Floats, dy: Floats) -> Floats:
    """One table's value, and its slopes along x and y, at some offsets: shape (3, ...)."""
    spline = make_spline(table[None, None], [0], [0], oversampling)
    zero = np.zeros(dx.size)
    sampled = evaluate(spline, dx.ravel(), dy.ravel(), zero, zero)
    sampled[1:] *= -1
    return sampled.reshape(3, *dx.shape)


def table_slopes(table: Floats, oversampling: int) -> Floats:
    """The slopes along x and y at the table's own points: shape (2, ny, nx)."""
    dx, dy = table_offsets(table.shape, oversampling)
    inside = 1 - 1e-12
    return sample_table(table, oversampling, dx * inside, dy * inside)[1:]


def convention_values(tables: Floats, oversampling: int, centering: Floats) -> Floats:
    """The 5x5 sum and the two imbalances of each table: (1, 0, 0) if it holds the conventions."""
    dx, dy = np.hstack([CENTRAL_PIXELS, centering.T, -centering.T])
    flat = tables.reshape(-1, *tables.shape[-2:])
    # Each table becomes one fiducial of a row, so that one call samples them all.
    index = np.arange(len(flat), dtype=float)
    spline = make_spline(flat[None], index, [0], oversampling)
    x_0, y_0 = np.repeat(index, dx.size), np.zeros(len(flat) * dx.size)
    values = evaluate(spline, x_0 + np.tile(dx, len(flat)), np.tile(dy, len(flat)), x_0, y_0)[0]
    values = values.reshape(*tables.shape[:-2], -1)
    total = values[..., :-4].sum(axis=-1, keepdims=True)
    return np.concatenate([total, values[..., -4:-2] - values[..., -2:]], axis=-1)


def center_offset(table: Floats, oversampling: int, centering: Floats) -> Floats:
    """Where the table's centre lies, as (x, y) in pixels, by Newton's method."""
    center = np.zeros(2)
    longest = np.hypot(*centering.T).min()
    for _ in range(30):
        imbalance = _imbalance(table, oversampling, centering, center)
        step = -np.linalg.lstsq(imbalance[1:].T, imbalance[0], rcond=1e-6)[0]
        length = np.hypot(*step)
        center += step * longest / max(length, longest)
        if length < 1e-9:
            break
    return center


def _imbalance(table: Floats, oversampling: int, centering: Floats, center: Floats) -> Floats:
    """The differences between opposite points, and their x and y derivatives: shape (3, 2)."""
    dx, dy = np.vstack([center + centering, center - centering]).T
    sampled = sample_table(table, oversampling, dx, dy)
    return sampled[:, :2] - sampled[:, 2:]


def shift_table(table: Floats, oversampling: int, center: Floats) -> Floats:
    """The table resampled about the point ``center``; its edge values extend outward."""
    dx, dy = table_offsets(table.shape, oversampling)
    dx, dy = (
        np.clip(offsets + shift, offsets.min() + 1e-12, offsets.max() - 1e-12)
        for offsets, shift in zip((dx, dy), center, strict=True)
    )
    return sample_table(table, oversampling, dx, dy)[0]


def hold_conventions(table: Floats, oversampling: int, centering: Floats) -> Floats:
    """The table resampled about its centre, and scaled to a 5x5 sum of 1."""
    for _ in range(3):
        table = shift_table(table, oversampling, center_offset(table, oversampling, centering))
    return table / convention_values(table, oversampling, centering)[0]


def core_axes(table: Floats, oversampling: int) -> tuple[Floats, Floats]:
    """The minor and major FWHM in pixels, and their directions as columns.

    They are the axes of the ellipse with the second moments of the region above half maximum.
    """
    dx, dy = table_offsets(table.shape, oversampling)
    inside = np.clip((table / table.max() - 0.4) / 0.2, 0, 1).ravel()
    moments = np.cov([dx.ravel(), dy.ravel()], aweights=inside, ddof=0)
    variances, directions = np.linalg.eigh(moments)
    return 4 * np.sqrt(np.maximum(variances, 1 / (16 * oversampling**2))), directions


def choose_centering(table: Floats, oversampling: int) -> Floats:
    """The paper's half-pixel offsets or, where the top is too flat for them, the steep flanks."""
    slopes = _imbalance(table, oversampling, PAPER_CENTERING, np.zeros(2))[1:]
    peaked = np.linalg.eigvalsh(-(slopes + slopes.T) / 2)[0] > _LEAST_SENSITIVITY * table.max()
    if peaked:
        return PAPER_CENTERING
    widths, directions = core_axes(table, oversampling)
    # Coarse steps keep the convention the same from one build of a camera to the next.
    if widths[1] < 1.25 * widths[0]:
        widths, directions = np.full(2, widths.mean()), np.eye(2)
    reach = 0.7 * table_radius(min(table.shape), oversampling)
    lengths = np.maximum(np.round(np.minimum(widths, 2 * reach)) / 2, 0.5)
    return np.round((directions * lengths).T, 3)
