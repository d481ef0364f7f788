"""Choosing the penalties from the data, by maximising the marginal likelihood.

Each amplitude has a Gaussian prior whose log variance is linear in a few features, such as its
frequency. The coefficients of those features are the hyperparameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats

# A step changes no variance by more than exp(3), beyond which its quadratic model fails. Eight
# such steps cross the range of any prior here.
_MOST_STEPS, _LONGEST_STEP = 8, 3.0

# Such an amplitude is as good as zero, and its inverse square is still far from overflowing.
_SMALLEST_LOG_VARIANCE = -60.0

CONVINCING = 15.0
"""A term that could do harm is used only if it raises the log evidence by this much."""

System = tuple[Floats, Floats]
"""A normal matrix and its right-hand side, without the penalty."""


@dataclass(frozen=True)
class Prior:
    """The features of each amplitude, and a weak Gaussian belief about each hyperparameter."""

    features: Floats
    expected: Floats
    spread: Floats

    @classmethod
    def from_terms(cls, terms: Sequence[tuple[Any, float, float]]) -> "Prior":
        """From (feature, expected value, spread) for each hyperparameter."""
        features, expected, spread = zip(*terms, strict=True)
        return cls(np.array(features, float).T, np.array(expected, float), np.array(spread, float))

    def sigma(self, hyperparameters: Floats) -> Floats:
        """The prior's standard deviation for each amplitude."""
        return np.exp(np.clip(self.features @ hyperparameters, _SMALLEST_LOG_VARIANCE, 2) / 2)


class Posterior:
    """A normal matrix with its penalty, factored in units of the prior, where the penalty is 1."""

    def __init__(self, matrix: Floats, sigma: Floats) -> None:
        scaled = matrix * sigma
        scaled *= sigma[:, None]
        diagonal = np.einsum("ii->i", scaled)
        # The relative part covers the rounding of shapes that the stars absorb entirely.
        diagonal += 1 + 1e-13 * len(sigma) * np.abs(diagonal)
        self.sigma = sigma
        self.factor = scipy.linalg.cholesky(
            scaled.T, lower=True, overwrite_a=True, check_finite=False
        )

    def solve(self, side: Floats) -> Floats:
        """The most probable amplitudes, for this right-hand side."""
        return self.sigma * scipy.linalg.cho_solve(
            (self.factor, True), self.sigma * side, check_finite=False
        )

    def log_evidence(self, side: Floats) -> float:
        """Give the log of the evidence for these amplitudes, against their all being 0."""
        return float(side @ self.solve(side) / 2 - np.log(np.diag(self.factor)).sum())

    def draw_errors(self, count: int) -> Floats:
        """Random departures from them: shape (count, amplitudes)."""
        noise = np.random.default_rng(0).standard_normal((len(self.sigma), count))
        return (
            self.sigma * scipy.linalg.solve_triangular(self.factor, noise, trans="T", lower=True).T
        )

    def covariance(self) -> Floats:
        """Its lower triangle, in units of the prior."""
        return scipy.linalg.lapack.dpotri(self.factor, lower=True)[0]


def scatter_ratio(matrix: Floats, scatter: Floats, sigma: Floats) -> float:
    """Compare the sum of each datum's gradient times itself with the normal matrix.

    The ratio is 1 for independent noise of the stated size. It is a mean over the amplitudes that
    the data can tell, given the prior's ``sigma``.
    """
    scale = np.outer(sigma, sigma)
    inverse = np.linalg.inv(matrix * scale + np.eye(len(sigma)))
    return float(np.sum(inverse * scatter * scale) / (np.sum(inverse * matrix * scale) + 1e-300))


def _pull_of_conditions(rows: Floats, targets: Floats, sigma: Floats) -> Floats:
    """The score's part from the conditions, which hold by decree and are no evidence."""
    scaled = rows * sigma
    gain = np.linalg.solve(scaled @ scaled.T + np.eye(len(rows)), scaled)
    return ((targets @ gain) ** 2 - np.sum(scaled * gain, axis=0)) / 2


def maximize_evidence(
    systems: Sequence[System],
    penalty: Prior,
    hyperparameters: Floats,
    conditions: System | None = None,
) -> tuple[Floats, Floats]:
    """The hyperparameters that independent systems share, by Fisher scoring from a start.

    Also gives the fraction of each amplitude's prior variance that the data remove, summed over
    the systems.
    """
    features = penalty.features
    for _ in range(_MOST_STEPS):
        sigma = penalty.sigma(hyperparameters)
        score = (penalty.expected - hyperparameters) / penalty.spread**2
        information = np.diag(penalty.spread**-2)
        determined = np.zeros(len(sigma))
        for matrix, side in systems:
            posterior = Posterior(matrix, sigma)
            amplitudes, covariance = posterior.solve(side) / sigma, posterior.covariance()
            learnt = 1 - np.diag(covariance)
            np.fill_diagonal(covariance, learnt / np.sqrt(2))
            half = features.T @ (np.square(covariance, out=covariance) @ features)
            score += features.T @ (amplitudes**2 - learnt) / 2
            # Where the data ask for far more than the prior gives, scoring alone would overshoot.
            excess = np.maximum(amplitudes**2 - learnt, 0) * np.minimum(learnt, 1)
            information += (half + half.T) / 2 + features.T @ (features * excess[:, None]) / 8
            determined += learnt
        if conditions is not None:
            score -= features.T @ _pull_of_conditions(*conditions, sigma)
        step = np.linalg.solve(information, score)
        hyperparameters = hyperparameters + step / max(
            1, np.abs(features @ step).max() / _LONGEST_STEP
        )
        # The step was worth little beside the number of amplitudes that the data determine.
        if step @ score < 2 + 0.05 * determined.sum():
            break
    return hyperparameters, determined
