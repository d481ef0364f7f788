"""The normal equations for the ePSF, with the stars' positions and fluxes eliminated.

Let D hold the derivatives of the pixels with respect to the amplitudes, and let Q span those
with respect to one star's parameters, orthonormal under the weights W. Eliminating the star gives

    matrix = D'WD - (Q'WD)'(Q'WD),    gradient = D'W (r - Q Q'W r).

A step with these allows for how every star will answer it. That is why a few steps suffice where
alternation needs dozens, and why the matrix knows which shapes the dithers cannot determine.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.threads import thread_map
from epsfastrom.building.least_squares.bands import gather_bands, in_basis
from epsfastrom.building.least_squares.layout import Layout
from epsfastrom.building.least_squares.weights import Noise, weigh
from epsfastrom.building.phases import PhaseStatistic
from epsfastrom.building.samplings import Samplings

# A star's images within this fraction of the field of each other count as at one place when the
# derivatives are formed. The residuals are always exact.
_SAME_PLACE = 0.04

_CHUNK_VALUES = 2**21


class Equations(NamedTuple):
    """For a step in the amplitudes of all filters, one after another."""

    gradient: Floats
    matrix: Floats | None
    phases: Floats
    """The phase statistics after the stars alone have taken their step."""
    phase_slopes: Floats | None
    """Their derivatives with respect to the amplitudes."""


@dataclass(frozen=True)
class Problem:
    """The samplings, linearised about the current ePSF of each exposure."""

    samplings: Samplings
    splines: Mapping[int, Spline]
    layout: Layout
    n_bands: int
    noise: Noise
    statistic: PhaseStatistic
    n_threads: int

    @property
    def width(self) -> int:
        """Points along a table's side."""
        return self.layout.basis.tables.shape[-1]

    @cached_property
    def first_row(self) -> Ints:
        """Where each star's rows begin."""
        return np.flatnonzero(np.diff(self.samplings.star, prepend=-1))

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """Group each star's images by filter and place: the group of each row, a row of each."""
        s = self.samplings
        first = self.first_row[np.cumsum(np.diff(s.star, prepend=-1) != 0) - 1]
        key = s.star * self.n_bands + s.band
        for position, fiducials in ((s.x, self.layout.x), (s.y, self.layout.y)):
            if len(fiducials) > 1:
                steps = (position - position[first]) / (_SAME_PLACE * np.ptp(fiducials))
                key = key * 128 + np.clip(np.rint(steps), -63, 63).astype(int) + 64
        _, example, place = np.unique(key, return_index=True, return_inverse=True)
        return place, example

    def equations(self, *, with_matrix: bool) -> Equations:
        """Sum over the stars, in an order that does not depend on the threads."""
        count, n_phases = self.n_bands * len(self.layout), len(self.statistic)
        gradient, phases = np.zeros(count), np.zeros(n_phases)
        matrix, slopes = np.zeros((count, count)), np.zeros((n_phases, count))
        weights = np.empty(self.samplings.light.shape)
        parts = list(self._chunks())
        for part in thread_map(
            lambda rows: self._part(rows, weights, with_matrix), parts, self.n_threads
        ):
            gradient += part.gradient
            phases += part.phases
            if part.matrix is not None and part.phase_slopes is not None:
                matrix -= part.matrix
                slopes += part.phase_slopes
        if not with_matrix:
            return Equations(gradient, None, phases, None)
        for band in range(self.n_bands):
            block = slice(band * len(self.layout), (band + 1) * len(self.layout))
            matrix[block, block] += self._fixed_star_matrix(weights, band)
        return Equations(gradient, matrix, phases, slopes)

    def _chunks(self) -> Iterator[slice]:
        """Runs of whole stars, each of which takes about the same memory."""
        layers = 2 + self.n_bands
        cost = np.full(len(self.samplings), 4 * layers * self.samplings.size**2)
        cost[self.places[1]] += layers * (self.width + 3) ** 2
        chunk = np.cumsum(cost)[self.first_row] // _CHUNK_VALUES
        starts = self.first_row[np.flatnonzero(np.diff(chunk, prepend=-1))]
        return map(slice, starts, [*starts[1:], len(self.samplings)])

    def _part(self, rows: slice, weights: Floats, with_matrix: bool) -> Equations:
        """One run of stars. Its matrix is the term to subtract; it also fills its ``weights``."""
        s, layout = self.samplings[rows], self.layout
        model = s.render(self.splines)
        radius = (self.width - 1) / (2 * layout.oversampling)
        residual, weight = weigh(s, model[:, 0], self.noise, radius)
        weights[rows] = weight * s.flux[:, None, None] ** 2

        new_star = np.diff(s.star, prepend=-1) != 0
        first, star = np.flatnonzero(new_star), np.cumsum(new_star) - 1
        residual, weight = residual.reshape(len(s), -1, 1), weight.reshape(len(s), 1, -1)
        directions, whitening = _star_directions(s, model, weight, first, star, self.n_bands)
        weighted = directions * weight
        answer = np.add.reduceat(weighted @ residual, first)
        remaining = (residual.swapaxes(1, 2) - answer[star].swapaxes(1, 2) @ directions) * weight

        place, example = self.places[0][rows], self.places[1]
        example = example[place.min() : place.max() + 1] - rows.start
        place = place - place.min()
        modes = layout.modes_at(s.x[example], s.y[example])
        modes = modes[:, None] * np.eye(self.n_bands)[s.band[example], :, None]

        def spread(pixels: Floats) -> Floats:
            stamps = (pixels * s.flux[:, None, None]).reshape(len(s), -1, s.size, s.size)
            tables = _kernels.spread(
                stamps, s.dx, s.dy, place, len(example), self.width, layout.oversampling
            )
            return tables.reshape(len(example) * stamps.shape[1], -1)

        coefficients = layout.coefficients
        gradient = (modes.reshape(len(example), -1).T @ spread(remaining)) @ coefficients
        gradient = gradient.reshape(self.n_bands, -1, coefficients.shape[1])[
            :, layout.mode, layout.function
        ]

        # A star moves by whitening' (answer - coupling @ step), in the reference frame.
        values, slopes = self.statistic.terms(s.x[first], s.y[first])
        response = whitening[:, :, :2] @ s.jacobian[first].swapaxes(1, 2) @ slopes
        response = response.reshape(answer.size, len(self.statistic))
        phases = values.sum(axis=0) + answer.ravel() @ response
        if not with_matrix:
            return Equations(gradient.ravel(), None, phases, None)

        projected = (spread(weighted) @ coefficients).reshape(
            len(example), -1, 1, coefficients.shape[1]
        )
        coupling = np.empty((*projected.shape[:2], self.n_bands, len(layout)))
        for mode, block in enumerate(layout.blocks):
            count = block.stop - block.start
            np.multiply(
                projected[..., :count], modes[:, None, :, mode, None], out=coupling[..., block]
            )
        if len(example) > len(first):
            coupling = np.add.reduceat(coupling, np.flatnonzero(np.diff(star[example], prepend=-1)))
        coupling = coupling.reshape(answer.size, -1)
        return Equations(gradient.ravel(), coupling.T @ coupling, phases, -response.T @ coupling)

    def _fixed_star_matrix(self, weights: Floats, band: int) -> Floats:
        """D'WD for one filter.

        Along an axis, the product of two field modes is a quadratic between fiducials. So the
        pixels are summed once for each Bernstein polynomial, and the modes are mixed from those.
        """
        s, layout = self.samplings, self.layout
        example = self.places[1][self.places[0]]
        (row, y_terms), (column, x_terms) = (
            _bernstein(layout.y, s.y[example]),
            _bernstein(layout.x, s.x[example]),
        )
        ny, nx = y_terms.shape[1], x_terms.shape[1]
        side = self.width + 3
        bands = np.zeros((2 * len(layout.y) - 1, 2 * len(layout.x) - 1, side, side, 7, 7))

        def gather(cell: tuple[int, ...]) -> Floats:
            rows = np.flatnonzero((row == cell[0]) & (column == cell[1]) & (s.band == band))
            layers = (y_terms[rows, :, None] * x_terms[rows, None, :]).reshape(len(rows), ny * nx)
            return gather_bands(
                weights[rows], s.dx[rows], s.dy[rows], layers, self.width, layout.oversampling
            )

        cells = list(np.ndindex(row.max() + 1, column.max() + 1))
        for (j, i), part in zip(cells, thread_map(gather, cells, self.n_threads), strict=True):
            bands[2 * j : 2 * j + ny, 2 * i : 2 * i + nx] += part.reshape(ny, nx, *bands.shape[2:])

        matrix = np.empty((len(layout), len(layout)))
        coefficients = layout.coefficients
        y_mix, x_mix = (_product_coefficients(factors) for factors in layout.axes)

        def fill(mode: int) -> None:
            mix = y_mix[mode, : mode + 1, :, None] * x_mix[mode, : mode + 1, None, :]
            mine = layout.blocks[mode]
            right = np.ascontiguousarray(coefficients[:, : mine.stop - mine.start])
            for other, mixed in zip(layout.blocks, np.tensordot(mix, bands, 2), strict=False):
                matrix[other, mine] = in_basis(
                    mixed, coefficients[:, : other.stop - other.start], right
                )
                matrix[mine, other] = matrix[other, mine].T

        for _ in thread_map(fill, range(len(layout.blocks)), self.n_threads):
            pass
        return matrix


def _star_directions(
    s: Samplings, model: Floats, weight: Floats, first: Ints, star: Ints, n_bands: int
) -> tuple[Floats, Floats]:
    """Q, with shape (rows, parameters, pixels), and for each star the matrix that made it.

    A star's parameters are its position in the reference frame and its log flux in each filter.
    """
    chain = np.zeros((len(s), 2 + n_bands, 3))
    chain[:, :2, 1:] = s.jacobian.swapaxes(1, 2)
    chain[np.arange(len(s)), 2 + s.band, 0] = 1
    chain *= s.flux[:, None, None]
    model = model.reshape(len(s), 3, -1)
    information = np.add.reduceat(
        chain @ ((model * weight) @ model.swapaxes(1, 2)) @ chain.swapaxes(1, 2), first
    )
    # A parameter that no pixel constrains is held to about one pixel, or to a factor of e.
    information += np.eye(2 + n_bands)
    whitening = np.linalg.inv(np.linalg.cholesky(information))
    return (whitening[star] @ chain) @ model, whitening


def _bernstein(fiducials: Floats, positions: Floats) -> tuple[Ints, Floats]:
    """The interval of each position, and (1 - t)**2, t (1 - t), t**2 within it."""
    if len(fiducials) == 1:
        return np.zeros(len(positions), int), np.ones((len(positions), 1))
    index = np.interp(positions, fiducials, np.arange(len(fiducials)))
    interval = np.minimum(index.astype(int), len(fiducials) - 2)
    t = index - interval
    return interval, np.stack([(1 - t) ** 2, t * (1 - t), t * t], axis=-1)


def _product_coefficients(factors: Floats) -> Floats:
    """The product of two modes along an axis, in those terms: shape (modes, modes, terms)."""
    a, b = factors.T[:, None], factors.T[None]
    products = np.empty((factors.shape[1], factors.shape[1], 2 * len(factors) - 1))
    products[..., ::2] = a * b
    products[..., 1::2] = a[..., :-1] * b[..., 1:] + a[..., 1:] * b[..., :-1]
    return products
