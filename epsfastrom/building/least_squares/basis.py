"""The functions that an ePSF is built from, in offset from the star and in place on the chip.

A table has about a thousand values, but an ePSF is smooth, and ever smoother and fainter outward.
So a table is a sum of cosines, in a coordinate that stretches outward, under a falling envelope.
The prior on a cosine's amplitude then depends only on its frequency, the high ones can be left
out, and the normal matrix is small enough to be dense.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from epsfastrom._kernels import to_coefficients
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.building.grids import Grid, hat_weights
from epsfastrom.model.conventions import table_offsets, table_slopes

import os

_HIGHEST_FREQUENCY = float(os.environ.get("HF", 2.7))
"""In cycles per FWHM. Diffraction passes nothing above about one."""
_ENV = float(os.environ.get("ENV", 1.25))
_SCALE = float(os.environ.get("SCALE", 1.1))
_KS = eval(os.environ.get("KS", "(900,150,100,50)"))

_MOST_MODES = _KS
"""For the mean ePSF, and for its linear, quadratic and higher changes over the field."""

_MOST_AMPLITUDES = 3000


class Kind(IntEnum):
    """What a basis function stands for."""

    GAUGE = 0
    """A change of scale or centre. Fitted, so that it forces nothing else, and then dropped."""
    BLUR = 1
    """What focus, jitter or seeing do to a known ePSF."""
    COSINE = 2


@dataclass(frozen=True)
class Basis:
    """Tables, the most important first."""

    tables: Floats
    kind: Ints
    frequency: Floats
    """In cycles per FWHM; 0 for all but the cosines."""

    def __len__(self) -> int:
        return len(self.kind)

    def __add__(self, other: "Basis") -> "Basis":
        return Basis(
            np.concatenate([self.tables, other.tables]),
            np.concatenate([self.kind, other.kind]),
            np.concatenate([self.frequency, other.frequency]),
        )

    @cached_property
    def coefficients(self) -> Floats:
        """Shape (spline coefficients, functions)."""
        return np.ascontiguousarray(to_coefficients(self.tables).reshape(len(self), -1).T)


def _of_kind(tables: list[Floats], kind: Kind) -> Basis:
    return Basis(np.array(tables), np.full(len(tables), kind), np.zeros(len(tables)))


def envelope(width: int, oversampling: int, fwhm: Floats) -> Floats:
    """About the size of an ePSF with this minor and major FWHM, but falling more slowly."""
    dx, dy = table_offsets((width, width), oversampling)
    return (1 + (dx**2 + dy**2) / (_SCALE * fwhm[1]) ** 2) ** -_ENV


def edge_taper(width: int, oversampling: int) -> Floats:
    """Falls smoothly to 0 over the outermost pixel, so that a correction leaves no step."""
    inward = np.minimum(np.arange(width), np.arange(width)[::-1]) / oversampling
    ramp = np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2
    return np.outer(ramp, ramp)


def cosine_basis(window: Floats, oversampling: int, fwhm: Floats, most: int) -> Basis:
    """Cosines under a window, by rising frequency, for a core of this minor and major FWHM."""
    scale = _SCALE * fwhm[1]
    stretched = scale * np.arcsinh(table_offsets(window.shape, oversampling)[0][0] / scale)
    # Cosines are flat at the ends of their interval, so it reaches beyond the table.
    length = 2.2 * stretched[-1]
    orders = np.arange(int(2 * length * _HIGHEST_FREQUENCY / fwhm[0]) + 1)
    cosines = np.cos(np.pi * orders[:, None] * (stretched / length + 0.5))
    cosines[0] /= np.sqrt(2)
    frequency = np.hypot(orders, orders[:, None]).ravel() * fwhm[0] / (2 * length)
    chosen = np.argsort(frequency, kind="stable")[
        : min(most, np.sum(frequency <= _HIGHEST_FREQUENCY))
    ]
    j, i = np.divmod(chosen, len(orders))
    tables = window * cosines[j, :, None] * cosines[i, None, :]
    return Basis(tables, np.full(len(tables), Kind.COSINE), frequency[chosen])


def gauge_basis(table: Floats, oversampling: int) -> Basis:
    """The table and its slopes."""
    return _of_kind([table, *table_slopes(table, oversampling)], Kind.GAUGE)


def blur_basis(table: Floats, oversampling: int, fwhm: float) -> Basis:
    """What stretching the table, or convolving it with a narrow kernel, adds to it."""
    dx, dy = table_offsets(table.shape, oversampling)
    x, y = table_slopes(table, oversampling)
    (xx, xy), (_, yy) = (table_slopes(slope, oversampling) for slope in (x, y))
    variance = (fwhm / 2.355) ** 2
    shapes = [2 * table + dx * x + dy * y, *(variance * second for second in (xx, yy, xy))]
    taper = edge_taper(len(table), oversampling)
    return _of_kind([taper * shape for shape in shapes], Kind.BLUR)


def _polynomials(fiducials: Floats) -> Floats:
    """Orthogonal polynomials at the fiducials, by column, with unit mean square."""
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

    @cached_property
    def degrees(self) -> Ints:
        """The degree in y and in x of each field mode."""
        highest = max(4, len(self.x) - 1, len(self.y) - 1)
        pairs = [pair for pair in np.ndindex(len(self.y), len(self.x)) if sum(pair) <= highest]
        return np.array(sorted(pairs, key=sum))

    @cached_property
    def axes(self) -> tuple[Floats, Floats]:
        """Each field mode's factor at the y fiducials, and at the x fiducials."""
        return _polynomials(self.y)[:, self.degrees[:, 0]], _polynomials(self.x)[
            :, self.degrees[:, 1]
        ]

    @cached_property
    def blocks(self) -> list[slice]:
        """Each field mode's place among the unknowns. It uses that many basis functions."""
        extra = np.count_nonzero(self.basis.kind != Kind.COSINE)
        counts = np.take(_MOST_MODES, self.degrees.sum(axis=1), mode="clip")
        if counts[1:].sum() > _MOST_AMPLITUDES:
            counts[1:] = counts[1:] * _MOST_AMPLITUDES // counts[1:].sum()
        ends = np.cumsum(np.minimum(counts + extra, len(self.basis)))
        return [slice(int(a), int(b)) for a, b in zip([0, *ends[:-1]], ends, strict=True)]

    @cached_property
    def function(self) -> Ints:
        """The basis function of each unknown."""
        return np.concatenate([np.arange(block.stop - block.start) for block in self.blocks])

    @cached_property
    def mode(self) -> Ints:
        """The field mode of each unknown."""
        return np.cumsum(self.function == 0) - 1

    def __len__(self) -> int:
        return self.blocks[-1].stop

    def modes_at(self, x: Floats, y: Floats) -> Floats:
        """The field modes, blended as the fiducials are: shape (positions, modes)."""
        return (hat_weights(self.y, y) @ self.axes[0]) * (hat_weights(self.x, x) @ self.axes[1])

    def to_grid(self, amplitudes: Floats) -> Grid:
        """The tables that these amplitudes stand for."""
        matrix = np.zeros((len(self.blocks), len(self.basis)))
        matrix[self.mode, self.function] = amplitudes
        shapes = np.tensordot(matrix, self.basis.tables, 1)
        tables = np.tensordot(self.axes[0][:, None] * self.axes[1], shapes, 1)
        return Grid(tables, self.x, self.y, self.oversampling)
