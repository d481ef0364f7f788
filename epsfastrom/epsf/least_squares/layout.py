"""The field modes of the ePSF, and the order of their amplitudes among the unknowns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.epsf.grids import Grid, hat_weights
from epsfastrom.epsf.least_squares.basis import Basis
from epsfastrom.model.conventions import table_radius


def field_degrees(x: Floats, y: Floats) -> Ints:
    """Return the degree in y and in x of each field mode on these fiducials, lowest first."""
    highest = max(4, len(x) - 1, len(y) - 1)
    pairs = [pair for pair in np.ndindex(len(y), len(x)) if sum(pair) <= highest]
    return np.array(sorted(pairs, key=sum))


def _polynomials(fiducials: Floats) -> Floats:
    """Return orthogonal polynomials at the fiducials, by column, with unit mean square."""
    unit = np.linspace(-1, 1, len(fiducials))
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(unit, len(fiducials) - 1))
    return q * np.sign(np.diag(r)) * np.sqrt(len(fiducials))


@dataclass(frozen=True)
class Layout:
    """The unknowns of one filter: the amplitude of each basis function in each field mode.

    A field mode is a polynomial over the fiducials. The first is constant, and gives the mean
    ePSF. Penalising the others is what lets sparse regions borrow from the rest.
    """

    basis: Basis
    x: Floats
    y: Floats
    oversampling: int
    counts: Ints
    """The number of basis functions that each field mode uses."""

    @cached_property
    def degrees(self) -> Ints:
        """The degree in y and in x of each field mode."""
        return field_degrees(self.x, self.y)

    @cached_property
    def axes(self) -> tuple[Floats, Floats]:
        """Each field mode's factor at the y fiducials, and at the x fiducials."""
        y_degree, x_degree = self.degrees.T
        return _polynomials(self.y)[:, y_degree], _polynomials(self.x)[:, x_degree]

    @cached_property
    def blocks(self) -> list[slice]:
        """Each field mode's place among the unknowns."""
        ends = np.cumsum(self.counts)
        return [slice(int(a), int(b)) for a, b in zip([0, *ends[:-1]], ends, strict=True)]

    @cached_property
    def function(self) -> Ints:
        """The basis function of each unknown."""
        return np.concatenate([np.arange(block.stop - block.start) for block in self.blocks])

    @cached_property
    def mode(self) -> Ints:
        """The field mode of each unknown."""
        return np.cumsum(self.function == 0) - 1

    @property
    def width(self) -> int:
        """The number of points along a table's side."""
        return self.basis.tables.shape[-1]

    @property
    def radius(self) -> float:
        """The tables' half-width in pixels."""
        return table_radius(self.width, self.oversampling)

    def __len__(self) -> int:
        return self.blocks[-1].stop

    def modes_at(self, x: Floats, y: Floats) -> Floats:
        """Evaluate the field modes, blended as the fiducials are: shape (positions, modes)."""
        return (hat_weights(self.y, y) @ self.axes[0]) * (hat_weights(self.x, x) @ self.axes[1])

    def unpack(self, amplitudes: Floats) -> Floats:
        """Arrange amplitudes as (..., field modes, basis functions), with 0 for unused ones."""
        matrix = np.zeros((*amplitudes.shape[:-1], len(self.blocks), len(self.basis)))
        matrix[..., self.mode, self.function] = amplitudes
        return matrix

    @cached_property
    def coefficients(self) -> Floats:
        """The spline coefficients of the functions in use: shape (coefficients, functions)."""
        return np.ascontiguousarray(self.basis.coefficients[:, : self.counts.max()])

    def to_grid(self, amplitudes: Floats) -> Grid:
        """Return the tables that these amplitudes stand for."""
        used = slice(self.counts.max())
        shapes = np.tensordot(self.unpack(amplitudes)[..., used], self.basis.tables[used], 1)
        tables = np.tensordot(self.axes[0][:, None] * self.axes[1], shapes, 1)
        return Grid(tables, self.x, self.y, self.oversampling)
