"""Least squares for all exposures at once, with the stars' means eliminated.

Row i, of star s in exposure k, has the residual ``r_i + design_i . c_k - mean_s``. Fitting each
exposure to the means in turn converges slowly: the reference exposure is outvoted by the rest,
and a correction crosses a mosaic by one exposure per round. Conjugate gradients, with that
same fit as the preconditioner, take a few rounds that are each linear in the rows.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.polynomial import count_terms
from epsfastrom.frames.groups import Groups

_TOLERANCE = 1e-7
"""The chi-square still to be gained at which the solution is good enough."""

_MAX_ROUNDS = 300
_FALSE_ALARM = 1e-4


class Adjustment:
    """The normal equations for a ``design`` (terms, rows) and a ``weight`` per row."""

    def __init__(self, groups: Groups, design: Floats, weight: Floats) -> None:
        self.groups, self.design, self.weight = groups, design, weight
        self.share = weight / groups.spread(groups.sum(weight))
        # A row's pull on its exposure is less by what it gives to its own star's mean.
        pull = weight * (1 - self.share)
        self.blocks = np.array([(design[:, r] * pull[r]) @ design[:, r].T for r in groups.slices])

    def center(self, values: Floats) -> Floats:
        """``values`` (axes, rows) less their stars' weighted means."""
        return values - self.groups.spread(self.groups.sum(self.share * values))

    def project(self, residuals: Floats, n_terms: int) -> Floats:
        """Weighted sums (exposures, axes, terms) of the residuals times each term."""
        weighted = self.weight * residuals
        return np.array([weighted[:, r] @ self.design[:n_terms, r].T for r in self.groups.slices])

    def predict(self, coefficients: Floats) -> Floats:
        """The change (axes, rows) that coefficients (exposures, axes, terms) make."""
        design = self.design[: coefficients.shape[2]]
        pieces = zip(coefficients, self.groups.slices, strict=True)
        return np.hstack([c @ design[:, rows] for c, rows in pieces])

    def solve(self, residuals: Floats, free: Floats, stiffness: Floats, excess: Floats) -> Floats:
        """The changes of the coefficients that minimise the centred ``residuals``.

        ``free`` (exposures, terms) is 1 for a coefficient that may change. A penalty
        ``stiffness * (excess + change)**2`` holds those that the stars do not.
        """
        n_terms = free.shape[1]
        mask, stiffness = free[:, None, :], stiffness[:, None, :]
        blocks = self.blocks[:, :n_terms, :n_terms] * mask * mask.swapaxes(1, 2)
        preconditioner = np.linalg.inv(blocks + stiffness * np.eye(n_terms))

        gradient = -mask * (self.project(residuals, n_terms) + stiffness * excess)
        change, direction, previous = np.zeros_like(gradient), np.zeros_like(gradient), np.inf
        for _ in range(_MAX_ROUNDS):
            step = gradient @ preconditioner
            gain = np.sum(step * gradient)
            if gain < _TOLERANCE:
                break
            direction = step + gain / previous * direction
            curvature = self.project(self.center(self.predict(direction)), n_terms)
            curvature = mask * (curvature + stiffness * direction)
            length = gain / np.sum(direction * curvature)
            change += length * direction
            gradient -= length * curvature
            previous = gain
        return change

    def demands(self, residuals: Floats, degrees: Sequence[int], trial: Sequence[int]) -> bool:
        """Whether polynomials of the ``trial`` degrees would fit significantly better.

        This is a score test, for all exposures together and for the worst alone.
        """
        scores = self.project(residuals, count_terms(max(trial)))
        gains, freedoms = [], []
        for score, block, low, high in zip(scores, self.blocks, degrees, trial, strict=True):
            if high > low and block[0, 0] > 0:
                old, new = count_terms(low), count_terms(high)
                gains.append(_explained(score, block, new) - _explained(score, block, old))
                freedoms.append(2 * (new - old))
        if not gains:
            return False
        gain, freedom = np.array(gains), np.array(freedoms)
        # Residuals about a mean of n rows are correlated: n of them hold n - 1 of freedom.
        independent = 1 - np.mean(self.share[self.share < 1 - 1e-6])
        together = chdtrc(independent * freedom.sum(), independent * gain.sum())
        alone = chdtrc(freedom, gain).min() * len(gain)
        return bool(min(together, alone) < _FALSE_ALARM)


def _explained(score: Floats, block: Floats, n_terms: int) -> float:
    """The chi-square that fitting the first terms to one exposure would remove."""
    matrix = block[:n_terms, :n_terms] + 1e-10 * block[0, 0] * np.eye(n_terms)
    return float(np.sum(score[:, :n_terms].T * np.linalg.solve(matrix, score[:, :n_terms].T)))
