"""How far the true errors exceed the formal ones, from repeated measurements."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats

_SOFTNESS = 4.0
"""A pair whose squared difference is q times the expected one has weight exp(-q / this).

Unlike `robust_weight`, this biases a variance by a factor that is known exactly.
"""

MIN_SCALE = 0.25
"""Measurements that agree four times better than their errors allow are copies of each other."""

_MIN_PAIRS = 4
"""Two for each number that is fitted."""


class Scatter(NamedTuple):
    """True variance = ``scale**2`` * formal variance + ``floor**2`` * unit.

    The floor is in pixels, or a fraction of the flux; the unit is the square of either.
    ``excess`` is a further factor on the errors of each exposure.
    """

    scale: float = 1.0
    floor: float = 0.0
    excess: Floats = np.ones(1)

    def variance(self, formal: Floats, unit: Floats | float) -> Floats:
        """The true variance."""
        return self.scale**2 * formal + self.floor**2 * unit


def fit_scatter(squares: Floats, formal: Floats, unit: Floats, n_axes: int) -> Scatter:
    """Fit the noise to the squared differences, averaged over ``n_axes``, of pairs.

    ``formal`` and ``unit`` are sums over each pair. Differences need no mean, so one outlier
    spoils two of them and not a whole star. A term fades in as its significance goes from 2.5
    to 3.5 sigma, and the number of rounds is fixed, so the result is continuous in the data.
    """
    if squares.size < _MIN_PAIRS:
        return Scatter()
    basis = np.array([formal, unit])
    # For chi-square variates the soft weights shrink the mean by exactly this factor.
    target = squares * (1 + 2 / (n_axes * _SOFTNESS))
    information = 0.4 * n_axes  # Per pair: n_axes / 2, less overlap of pairs and soft weights.

    def weights(terms: Floats) -> Floats:
        variance = terms @ basis
        return information * np.exp(-squares / (_SOFTNESS * variance)) / variance**2

    def normal_matrix(weight: Floats, scale2: float) -> Floats:
        # One imaginary pair with a scale of 1 decides when all formal errors are alike.
        return (basis * weight) @ basis.T + np.diag([max(scale2, 1) ** -2, 0])

    def refit_scale(terms: Floats) -> Floats:
        weight = weights(terms) * formal
        scale2 = weight @ (target - terms[1] * unit) / (weight @ formal)
        return np.array([max(scale2, MIN_SCALE**2), terms[1]])

    terms = _first_guess(squares, formal, unit, n_axes)
    for _ in range(6):
        weight = weights(terms)
        right = (basis * weight) @ target + [max(terms[0], 1) ** -2, 0]
        matrix = normal_matrix(weight, terms[0])
        scale2 = max(_solve_2x2(matrix, right)[0], MIN_SCALE**2)
        floor2 = (right[1] - matrix[1, 0] * scale2) / matrix[1, 1]
        terms = np.array([scale2, floor2]) if floor2 > 0 else refit_scale(terms * [1, 0])

    matrix = normal_matrix(information / (max(terms[0], 1) * formal) ** 2, terms[0])
    floor_error = np.sqrt(_solve_2x2(matrix, np.array([0.0, 1.0]))[1])
    terms[1] *= _fade_in(terms[1] / floor_error)
    terms = refit_scale(refit_scale(terms))
    if terms[0] <= MIN_SCALE**2 and not terms[1]:
        return Scatter()  # Measurements that agree this well are copies, and tell nothing.
    scale_error = (information * np.sum((formal / (formal + terms[1] * unit)) ** 2)) ** -0.5
    scale2 = 1 + (terms[0] - 1) * _fade_in(abs(terms[0] - 1) / scale_error)
    return Scatter(float(np.sqrt(scale2)), float(np.sqrt(terms[1])))


def _first_guess(squares: Floats, formal: Floats, unit: Floats, n_axes: int) -> Floats:
    """Generous squared scale and floor: each alone explains the pairs that it affects most."""
    median_square = 0.455 if n_axes == 1 else 0.693
    sharpness = unit / formal
    bright = sharpness >= np.quantile(sharpness, 0.8)
    bright &= unit > 0
    floor2 = np.median(squares[bright] / unit[bright]) / median_square if bright.any() else 0
    scale2 = np.median(squares / (formal + floor2 * unit)) / median_square
    return np.array([max(scale2, 1), floor2 * max(scale2, 1)])


def _solve_2x2(matrix: Floats, right: Floats) -> Floats:
    """Solve with equilibration, since the two terms have unrelated units."""
    norm = np.sqrt(np.diag(matrix))
    return np.linalg.solve(matrix / np.outer(norm, norm) + 1e-12 * np.eye(2), right / norm) / norm


def _fade_in(significance: float) -> float:
    return float(np.clip(significance - 2.5, 0, 1))
