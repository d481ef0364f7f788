"""The normal equations for the ePSF, with the stars' positions and fluxes eliminated.

Let D hold the derivatives of the pixels with respect to the amplitudes, and let Q span those
with respect to one star's parameters, orthonormal under the weights W. Eliminating the star gives

    matrix = D'WD - (Q'WD)'(Q'WD),    gradient = D'W (r - Q Q'W r).

A step with these allows for every star's response. That is why a few steps suffice where
alternation needs dozens, and why the matrix knows which shapes the dithers cannot determine.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.threads import thread_map
from epsfastrom.epsf.least_squares.fixed_stars import fixed_star_matrix
from epsfastrom.epsf.least_squares.layout import Layout
from epsfastrom.epsf.phases import PhaseStatistic
from epsfastrom.epsf.samplings import Samplings

# A star's images within this fraction of the field of each other count as at one place when the
# derivatives are formed. The residuals are always exact.
_SAME_PLACE = 0.08

# A chunk of this many values takes 16 MB in each thread.
_CHUNK_VALUES = 2**21

# A step may move the ePSF's centre by this many pixels.
_LARGEST_SHIFT = 0.1

# The frames surely follow this share of such a shift: they are smooth, whereas the ePSF is
# bilinear between its fiducials.
_FOLLOWED = 0.9

# The scatter between stars is measured on this many leading basis functions.
_N_SCORES = 100


class Curvature(NamedTuple):
    """The costly part of the equations, which may serve for several steps."""

    matrix: Floats
    phase_slopes: Floats
    """The derivatives of the phase statistics with respect to the amplitudes."""
    scatter: Floats
    """The sum of each star's gradient times itself, for the first few amplitudes. With
    independent noise it would equal that corner of the matrix."""
    shifts: Floats
    """The matrix's rows for the shifts that the frames follow: against the amplitudes, and then
    against each other."""

    def without_shifts(self) -> "Curvature":
        """Eliminate the shifts that the frames follow, as the stars are eliminated.

        Turns and wide dithers would seem to measure the ePSF's centre. A step would then meet the
        centring with a kink in the table, which takes dozens of iterations to relax.
        """
        if not len(self.shifts):
            return self
        followed = self._followed(self.shifts[:, : len(self.matrix)])
        return self._replace(matrix=self.matrix - followed)

    def gradient_without_shifts(self, gradient: Floats) -> Floats:
        """Eliminate them from a gradient, whose last entries are theirs."""
        amplitudes, shifts = np.split(gradient, [len(self.matrix)])
        return amplitudes - self._followed(shifts) if len(self.shifts) else amplitudes

    def _followed(self, pulls: Floats) -> Floats:
        cross, own = np.split(self.shifts, [len(self.matrix)], axis=1)
        held = own + np.eye(len(own)) / _LARGEST_SHIFT**2
        return _FOLLOWED * cross.T @ np.linalg.solve(held, pulls)


@dataclass(frozen=True)
class Problem:
    """The samplings, linearised about the current ePSF of each exposure.

    The unknowns are the amplitudes of all filters, one filter after another.
    """

    samplings: Samplings
    splines: Mapping[int, Spline]
    layout: Layout
    n_bands: int
    statistic: PhaseStatistic
    n_threads: int
    frame_degree: int = -1
    """The frames follow a shift of the ePSF that is a polynomial of this degree over the chip."""

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """The group of each row, and one row of each group, by star, filter and place."""
        s = self.samplings
        key = s.star_index * self.n_bands + s.kind
        for position, fiducials in ((s.x, self.layout.x), (s.y, self.layout.y)):
            if len(fiducials) > 1:
                offset = position - position[s.first_rows][s.star_index]
                steps = offset / (_SAME_PLACE * np.ptp(fiducials))
                key = key * 128 + np.clip(np.rint(steps), -63, 63).astype(int) + 64
        _, example, place = np.unique(key, return_index=True, return_inverse=True)
        return place, example

    def gradient(self) -> Floats:
        """Sum the gradient over the stars, in an order that does not depend on the threads."""
        parts = thread_map(partial(self._part, weights=None), self._chunks(), self.n_threads)
        return np.sum([gradient for gradient, _ in parts], axis=0)

    def gradient_and_curvature(self) -> tuple[Floats, Curvature]:
        """Sum the gradient and the curvature over the stars, also in a fixed order."""
        s = self.samplings
        layout = self.layout
        weights = np.empty(s.light.shape)
        parts = thread_map(partial(self._part, weights=weights), self._chunks(), self.n_threads)
        gradient, curvature = next(parts)
        for more_gradient, more_curvature in parts:
            gradient += more_gradient
            for total, more in zip(curvature, more_curvature, strict=True):
                total += more

        matrix = curvature[0]
        np.negative(matrix, out=matrix)
        place, example = self.places
        example = example[place]
        offsets = np.stack([s.dx, s.dy])
        places = np.stack([s.x[example], s.y[example]])
        for band in range(self.n_bands):
            rows = s.kind == band if self.n_bands > 1 else slice(None)
            block = slice(band * len(layout), (band + 1) * len(layout))
            matrix[block, block] += fixed_star_matrix(
                layout, weights[rows], offsets[:, rows], places[:, rows], self.n_threads
            )
        return gradient, Curvature(*curvature)

    def _chunks(self) -> Iterator[slice]:
        """Split the rows into runs of whole stars that take about the same memory."""
        s = self.samplings
        layers = 2 + self.n_bands
        cost = np.full(len(s), 4 * layers * s.size**2)
        cost[self.places[1]] += layers * (self.layout.width + 3) ** 2
        chunk = np.cumsum(cost)[s.first_rows] // _CHUNK_VALUES
        starts = s.first_rows[np.flatnonzero(np.diff(chunk, prepend=-1))]
        return map(slice, starts, [*starts[1:], len(s)])

    def _part(self, rows: slice, weights: Floats | None) -> tuple[Floats, tuple[Floats, ...]]:
        """Return the gradient of a run of stars and, given ``weights`` to fill, its curvature."""
        s = self.samplings[rows]
        layout = self.layout
        model = s.render(self.splines)
        residual, weight = s.weigh(model[:, 0], layout.radius)
        if weights is not None:
            weights[rows] = weight * s.flux[:, None, None] ** 2

        residual = residual.reshape(len(s), 1, -1)
        weight = weight.reshape(len(s), 1, -1)
        directions, whitening = star_directions(s, model, weight, self.n_bands)
        weighted = directions * weight
        answer = np.add.reduceat(residual @ weighted.swapaxes(1, 2), s.first_rows)
        remaining = (residual - answer[s.star_index] @ directions) * weight

        place = self.places[0][rows]
        example = self.places[1][place.min() : place.max() + 1] - rows.start
        place = place - place.min()
        modes = layout.modes_at(s.x[example], s.y[example])
        modes = modes[:, None] * np.eye(self.n_bands)[s.kind[example], :, None]

        def spread(pixels: Floats) -> Floats:
            stamps = (pixels * s.flux[:, None, None]).reshape(len(s), -1, s.size, s.size)
            tables = _kernels.spread(
                stamps, s.dx, s.dy, place, len(example), layout.width, layout.oversampling
            )
            return tables.reshape(len(example) * stamps.shape[1], -1)

        def by_star(values: Floats) -> Floats:
            first = np.flatnonzero(np.diff(s.star[example], prepend=-1))
            return np.add.reduceat(values, first) if len(first) < len(example) else values

        def on_amplitudes(sums: Floats) -> Floats:
            """Take the amplitudes in use from sums of shape (..., filters * modes, functions)."""
            sums = sums.reshape(-1, *modes.shape[1:], sums.shape[-1])
            return sums[:, :, layout.mode, layout.function].reshape(len(sums), -1)

        factors = modes.reshape(len(example), -1)
        pulls = spread(remaining)
        # The stars tie the filters' centres together, but each exposure's linear frame is free.
        degree = max(self.frame_degree, 1) if self.n_bands > 1 else self.frame_degree
        followed = layout.degrees.sum(axis=1) <= degree
        patterns = modes[..., followed].reshape(len(example), -1)
        moved = model[:, 1:].reshape(len(s), 2, -1) * s.flux[:, None, None]
        on_shifts = patterns[place].T @ np.sum(moved * remaining, axis=2)
        gradient = np.append(on_amplitudes(factors.T @ pulls @ layout.coefficients), on_shifts)
        if weights is None:
            return gradient, ()

        scores = by_star(
            pulls @ layout.coefficients[:, : min(_N_SCORES, layout.counts[0])] * modes[:, :1, 0]
        )
        projected = spread(weighted) @ layout.coefficients
        projected = projected.reshape(len(example), directions.shape[1], 1, -1)
        coupling = np.empty((*projected.shape[:2], self.n_bands, len(layout)))
        for mode, (block, count) in enumerate(zip(layout.blocks, layout.counts, strict=True)):
            np.multiply(
                projected[..., :count], modes[:, None, :, mode, None], out=coupling[..., block]
            )
        joined = by_star(coupling).reshape(answer.size, -1)

        # A step moves each star by -whitening' coupling step, in the reference frame.
        first = s.first_rows
        response = (
            whitening[:, :, :2]
            @ s.jacobian[first].swapaxes(1, 2)
            @ self.statistic.slopes(s.x[first], s.y[first])
        )
        slopes = -response.reshape(answer.size, len(self.statistic)).T @ joined

        shifts = np.zeros((0, gradient.size))
        if patterns.size:
            pushes = spread(moved * weight).reshape(len(example), -1)
            pairs = (patterns[:, :, None] * factors[:, None]).reshape(len(example), -1)
            sums = (pairs.T @ pushes).reshape(-1, pulls.shape[1]) @ layout.coefficients
            sums = sums.reshape(patterns.shape[1], factors.shape[1], 2, -1)
            cross = on_amplitudes(sums.swapaxes(1, 2))
            at_rows = patterns[place]
            own = np.einsum(
                "rm,rn,rab->manb", at_rows, at_rows, (moved * weight) @ moved.swapaxes(1, 2)
            )
            absorbed = at_rows[:, None, :, None] * (weighted @ moved.swapaxes(1, 2))[:, :, None]
            absorbed = np.add.reduceat(absorbed, first).reshape(answer.size, -1)
            shifts = np.hstack([cross, own.reshape(len(cross), -1)])
            shifts -= absorbed.T @ np.hstack([joined, absorbed])
        return gradient, (joined.T @ joined, slopes, scores.T @ scores, shifts)


def star_directions(
    s: Samplings, model: Floats, weight: Floats, n_bands: int
) -> tuple[Floats, Floats]:
    """Return Q, of shape (rows, parameters, pixels), and each star's whitening matrix.

    A star's parameters are its position in the reference frame and its log flux in each filter.
    """
    chain = np.zeros((len(s), 2 + n_bands, 3))
    chain[:, :2, 1:] = s.jacobian.swapaxes(1, 2)
    chain[np.arange(len(s)), 2 + s.kind, 0] = 1
    chain *= s.flux[:, None, None]
    model = model.reshape(len(s), 3, -1)
    information = np.add.reduceat(
        chain @ ((model * weight) @ model.swapaxes(1, 2)) @ chain.swapaxes(1, 2), s.first_rows
    )
    # A parameter that no pixel constrains is held to about one pixel, or to a factor of e.
    information += np.eye(2 + n_bands)
    whitening = np.linalg.inv(np.linalg.cholesky(information))
    return (whitening[s.star_index] @ chain) @ model, whitening
