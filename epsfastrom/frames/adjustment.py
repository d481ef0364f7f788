"""Least squares for all exposures at once, with the stars' means eliminated.

Row i, of star s in exposure k, has the residual ``r_i + design_i . c_k - mean_s``. Fitting each
exposure to the means in turn converges slowly: the reference exposure is outvoted by the rest,
and a correction crosses a mosaic by one exposure per round. Conjugate gradients, with that
same fit as the preconditioner, take a few rounds that are each linear in the rows.
"""

from collections.abc import Mapping

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.polynomial import MAX_DEGREE, term_powers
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

    def needed_degree(
        self, residuals: Floats, degrees: Ints, trials: Mapping[int, Ints]
    ) -> int | None:
        """The first trial whose degrees, one per exposure, would fit significantly better.

        This is a score test, for all exposures together and for the worst alone.
        """
        n_terms = len(self.design)
        active = self.blocks[:, 0, 0] > 0
        blocks = self.blocks[active] + 1e-10 * self.blocks[active, :1, :1] * np.eye(n_terms)
        slices = [rows for rows, kept in zip(self.groups.slices, active, strict=True) if kept]
        weighted = self.weight * residuals
        gains = np.empty((len(slices), n_terms))
        for k, whitening in enumerate(np.linalg.inv(np.linalg.cholesky(blocks))):
            # After whitening, each term's square is the chi-square that it gains over those
            # before. Its variance is taken from the rows, so that a few bad ones prove nothing.
            terms, pulls = whitening @ self.design[:, slices[k]], weighted[:, slices[k]].T
            gains[k] = np.sum((terms @ pulls) ** 2 / np.maximum(terms**2 @ pulls**2, 1), axis=1)
        order = term_powers(MAX_DEGREE).sum(axis=0)[:n_terms]
        for label, trial in trials.items():
            added = (order > degrees[active, None]) & (order <= trial[active, None])
            raised = added.any(axis=1)
            if not raised.any():
                continue
            gain, freedom = np.sum(gains * added, axis=1)[raised], 2 * added.sum(axis=1)[raised]
            # Residuals about a mean of n rows are correlated: they hold n - 1 of freedom.
            count = self.groups.count
            independent = 1 - 1 / np.mean(count[count > 1])
            together = scipy.special.chdtrc(independent * freedom.sum(), independent * gain.sum())
            if min(together, scipy.special.chdtrc(freedom, gain).min() * gain.size) < _FALSE_ALARM:
                return label
        return None
