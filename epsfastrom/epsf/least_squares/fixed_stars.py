"""The normal matrix D'WD that the ePSF would have if the stars were known exactly.

Along an axis, the product of two field modes is a quadratic between fiducials. So the pixels are
summed once for each Bernstein polynomial, and the field modes are mixed from those sums.
"""

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.threads import thread_map
from epsfastrom.epsf.least_squares.bands import gather_bands, in_basis
from epsfastrom.epsf.least_squares.layout import Layout


def fixed_star_matrix(
    layout: Layout, weights: Floats, offsets: Floats, places: Floats, n_threads: int
) -> Floats:
    """Sum D'WD over stamps with first-pixel ``offsets`` (2, n) and chip ``places`` (2, n)."""
    column, x_terms = _bernstein(layout.x, places[0])
    row, y_terms = _bernstein(layout.y, places[1])
    ny, nx = y_terms.shape[1], x_terms.shape[1]
    side = layout.width + 3
    bands = np.zeros((2 * len(layout.y) - 1, 2 * len(layout.x) - 1, side, side, 7, 7))

    def gather(cell: tuple[int, ...]) -> Floats:
        rows = np.flatnonzero((row == cell[0]) & (column == cell[1]))
        layers = (y_terms[rows, :, None] * x_terms[rows, None, :]).reshape(len(rows), ny * nx)
        dx, dy = offsets[:, rows]
        return gather_bands(weights[rows], dx, dy, layers, layout.width, layout.oversampling)

    cells = list(np.ndindex(row.max(initial=0) + 1, column.max(initial=0) + 1))
    for (j, i), part in zip(cells, thread_map(gather, cells, n_threads), strict=True):
        bands[2 * j : 2 * j + ny, 2 * i : 2 * i + nx] += part.reshape(ny, nx, *bands.shape[2:])

    matrix = np.empty((len(layout), len(layout)))
    y_mix, x_mix = (_product_coefficients(factors) for factors in layout.axes)

    def fill(mode: int) -> None:
        mix = y_mix[mode, : mode + 1, :, None] * x_mix[mode, : mode + 1, None, :]
        mine = layout.blocks[mode]
        right = layout.coefficients[:, : layout.counts[mode]].copy()
        for other, count, mixed in zip(
            layout.blocks, layout.counts, np.tensordot(mix, bands, 2), strict=False
        ):
            matrix[other, mine] = in_basis(mixed, layout.coefficients[:, :count], right)
            matrix[mine, other] = matrix[other, mine].T

    list(thread_map(fill, range(len(layout.blocks)), n_threads))
    return matrix


def _bernstein(fiducials: Floats, positions: Floats) -> tuple[Ints, Floats]:
    """Return the interval of each position, and (1 - t)**2, t (1 - t), t**2 within it."""
    if len(fiducials) == 1:
        return np.zeros(len(positions), int), np.ones((len(positions), 1))
    index = np.interp(positions, fiducials, np.arange(len(fiducials)))
    interval = np.minimum(index.astype(int), len(fiducials) - 2)
    t = index - interval
    return interval, np.stack([(1 - t) ** 2, t * (1 - t), t * t], axis=-1)


def _product_coefficients(factors: Floats) -> Floats:
    """Expand each product of two modes in Bernstein terms: shape (modes, modes, terms)."""
    a, b = factors.T[:, None], factors.T[None]
    products = np.empty((factors.shape[1], factors.shape[1], 2 * len(factors) - 1))
    products[..., ::2] = a * b
    products[..., 1::2] = a[..., :-1] * b[..., 1:] + a[..., 1:] * b[..., :-1]
    return products
