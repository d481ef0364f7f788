"""Polynomial maps of the plane that stay tame outside the image they belong to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from epsfastrom._kernels import sum_series
from epsfastrom._utils.arrays import Floats, Ints

MAX_DEGREE = 5
_REACH = 1.15
"""Half-widths of the image out to which the curved terms apply."""


def count_terms(degree: int) -> int:
    """The number of monomials in two variables up to a total degree."""
    return (degree + 1) * (degree + 2) // 2


@cache
def term_powers(degree: int) -> Ints:
    """Powers of (x, y), shape (2, terms), in the order 1, x, y, xx, xy, yy, xxx, ..."""
    return np.array([(n - j, j) for n in range(degree + 1) for j in range(n + 1)]).T


def monomials(unit: Floats, degree: int) -> Floats:
    """The terms, shape (terms, n), at points (2, n) scaled to about -1 .. 1."""
    terms = np.empty((count_terms(degree), unit.shape[1]))
    terms[0] = 1
    for n in range(1, degree + 1):
        below, start = count_terms(n - 2), count_terms(n - 1)
        np.multiply(terms[below:start], unit[0], out=terms[start : start + n])
        np.multiply(terms[start - 1], unit[1], out=terms[start + n])
    return terms


def invert_2x2(matrices: Floats) -> Floats:
    """Inverses of matrices stacked as (2, 2, n)."""
    (a, b), (c, d) = matrices
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)


def apply_2x2(matrices: Floats, vectors: Floats) -> Floats:
    """Products of matrices (2, 2, n) with vectors (2, n)."""
    return matrices[:, 0] * vectors[0] + matrices[:, 1] * vectors[1]


def solve_newton(
    linearize: Callable[[Floats], tuple[Floats, Floats]],
    target: Floats,
    start: Floats,
    last_step: float = 1e-8,
) -> Floats:
    """The points (2, n) that a nearly linear function takes to ``target``.

    ``linearize`` gives the function's values and Jacobians at some points.
    """
    points = start
    for _ in range(30):
        values, slopes = linearize(points)
        step = apply_2x2(invert_2x2(slopes), target - values)
        points = points + step
        if not np.any(np.abs(step) > last_step):
            break
    return points


@dataclass(frozen=True, eq=False)
class PolynomialMap:
    """A polynomial for each output axis, in coordinates scaled to an image of some shape.

    A little beyond the image the map continues with its central slope. So it stays
    continuous and invertible at any distance, where the polynomial would fold over.
    Points have shape (2, n) and Jacobians (2, 2, n).
    """

    coefficients: Floats
    shape: tuple[int, int]

    @classmethod
    def linear(cls, matrix: Floats, offset: Floats, shape: tuple[int, int]) -> "PolynomialMap":
        """The map ``matrix @ point + offset``."""
        size = np.array(shape[::-1], dtype=float)
        return cls(np.column_stack([matrix @ (size - 1) / 2 + offset, matrix * size / 2]), shape)

    @classmethod
    def identity(cls, shape: tuple[int, int]) -> "PolynomialMap":
        """The map that changes nothing."""
        return cls.linear(np.eye(2), np.zeros(2), shape)

    @classmethod
    def fit(
        cls, points: Floats, values: Floats, shape: tuple[int, int], degree: int
    ) -> "PolynomialMap":
        """The unweighted least-squares map from ``points`` to ``values``."""
        terms = cls.identity(shape).terms(points, degree)
        return cls(np.linalg.lstsq(terms.T, values.T, rcond=None)[0].T, shape)

    @property
    def degree(self) -> int:
        """The total degree."""
        return round((np.sqrt(8 * self.coefficients.shape[1] + 1) - 3) / 2)

    @property
    def half_size(self) -> Floats:
        """Half the image's extent in x and y, shape (2, 1)."""
        return np.array(self.shape[::-1], dtype=float)[:, None] / 2

    @property
    def matrix(self) -> Floats:
        """The Jacobian at the centre of the image."""
        return self.coefficients[:, 1:3] / self.half_size.T

    def to_unit(self, points: Floats) -> Floats:
        """Points scaled so that the image spans -1 .. 1."""
        return (points + 0.5) / self.half_size - 1

    def terms(self, points: Floats, degree: int) -> Floats:
        """The basis functions (terms, n) that coefficients of this degree multiply."""
        unit = self.to_unit(points)
        terms = monomials(np.clip(unit, -_REACH, _REACH), degree)
        terms[1:3] = unit
        return terms

    def __call__(self, points: Floats) -> Floats:
        """The images of ``points``."""
        return self._linearize(points, 2)[0]

    def jacobian(self, points: Floats) -> Floats:
        """d(output)/d(input); for a linear map its last axis has length 1."""
        return self._linearize(points, 6)[1]

    def inverse(self, values: Floats) -> Floats:
        """The points whose images are ``values``."""
        start = np.linalg.inv(self.matrix) @ (values - self.coefficients[:, :1])
        start += self.half_size - 0.5
        if self.degree == 1:
            return start
        # The error that a step leaves is its square times the curvature, which is under 1 / 100 px.
        return solve_newton(lambda points: self._linearize(points, 6), values, start, 1e-3)

    @cached_property
    def _series(self) -> Floats:
        """The curved terms of both outputs, then of their slopes, as `sum_series` takes them."""
        n = self.degree + 1
        series = np.zeros((6, n, n))
        x_power, y_power = term_powers(self.degree)[:, 3:]
        series[:2, y_power, x_power] = self.coefficients[:, 3:]
        nx, ny = self.half_size[:, 0]
        series[2::2, :, :-1] = series[:2, :, 1:] * np.arange(1, n) / nx
        series[3::2, :-1] = series[:2, 1:] * np.arange(1, n)[:, None] / ny
        return series

    def _linearize(self, points: Floats, n_series: int) -> tuple[Floats, Floats]:
        """Give the images and, if all six series are summed, the Jacobians."""
        unit = self.to_unit(points)
        images = self.coefficients[:, 1:3] @ unit + self.coefficients[:, :1]
        slopes = self.matrix[:, :, None]
        if self.degree == 1:
            return images, slopes
        powers = np.tile([1.0, 0.0], (self.degree + 1, 1))
        curved = sum_series(self._series[:n_series], powers, np.clip(unit, -_REACH, _REACH))
        if n_series > 2:
            slopes = slopes + curved[2:].reshape(2, 2, -1) * (np.abs(unit) <= _REACH)
        return images + curved[:2], slopes
