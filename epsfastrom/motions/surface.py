"""A robust polynomial fit between two catalogues, of the degree that the residuals demand."""

from dataclasses import dataclass

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.polynomial import MAX_DEGREE, PolynomialMap, count_terms
from epsfastrom.frames.scatter import fit_scatter

_STARS_PER_TERM = 3
_COST_PER_TERM = 7.0
"""The chi-square, over both axes, that a term must gain; chance gives 2."""

_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Surface:
    """A fitted map, with the weight (inverse variance per axis) that each star had in it.

    ``keep`` falls from 1 to 0 for outliers, and is part of ``weight``.
    """

    polynomial: PolynomialMap
    covariance: Floats
    weight: Floats
    keep: Floats

    def terms(self, points: Floats) -> Floats:
        """The basis functions (terms, n)."""
        return self.polynomial.terms(points, self.polynomial.degree)

    def variance(self, terms: Floats) -> Floats:
        """The variance per axis of the map, where the basis functions have these values."""
        return np.sum(terms * (self.covariance @ terms), axis=0)


def fit_surface(
    points: Floats,
    values: Floats,
    variance: Floats,
    shape: tuple[int, int],
    degree: int | None = None,
    first_weight: Floats | None = None,
) -> Surface:
    """Fit the map from ``points`` to ``values``, whose formal ``variance`` may be too small.

    Outliers are judged from a first fit, whose weights are equal unless they are given.
    """
    n = points.shape[1]
    affordable = [d for d in range(2, MAX_DEGREE + 1) if n >= _STARS_PER_TERM * count_terms(d)]
    degrees = np.array([1, *affordable] if degree is None else [degree])
    sizes = np.array([count_terms(d) for d in degrees])
    design = PolynomialMap.identity(shape).terms(points, int(degrees[-1]))
    weight, keep = np.ones(n) if first_weight is None else first_weight, np.ones(n)
    for done in range(_ROUNDS + 1):
        root = np.sqrt(weight)
        # The first columns of one QR decomposition solve every lower degree as well.
        q, r = np.linalg.qr((design * root).T)
        components = q.T @ (values * root).T
        size = sizes[-1] if done == 0 else _best_size(components, sizes)
        inverse = np.linalg.pinv(r[:size, :size], rcond=1e-11)
        coefficients = (inverse @ components[:size]).T
        if done == _ROUNDS:
            break
        # Each residual is compared with what the fit, which leans towards it, leaves of it.
        freedom = np.maximum(1 - np.sum(q[:, :size] ** 2, axis=1), 1e-6)
        squares = np.mean((values - coefficients @ design[:size]) ** 2, axis=0) / freedom
        noise = fit_scatter(squares, variance, np.ones(n), n_axes=2)
        total = max(noise.scale, 1) ** 2 * variance + noise.floor**2
        keep = 1 / (1 + (squares / (9 * total)) ** 4)
        weight = keep / total
    return Surface(PolynomialMap(coefficients, shape), inverse @ inverse.T, weight, keep)


def _best_size(components: Floats, sizes: np.ndarray) -> int:
    gains = np.sum(components**2, axis=1)
    gains[: sizes[0]] = 0
    return int(sizes[np.argmax(np.cumsum(gains - _COST_PER_TERM)[sizes - 1])])
