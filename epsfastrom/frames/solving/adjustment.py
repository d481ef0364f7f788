"""Least squares for the terms of many exposures at once, with the stars' means eliminated.

Each kind of term has a Gaussian prior whose width maximises the marginal likelihood, or evidence.
Kinds that add too little evidence are left out, so that nothing is invented.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.priors import Posterior, Prior, maximize_evidence
from epsfastrom.frames.solving.degeneracies import Degeneracies
from epsfastrom.frames.solving.normal import NormalEquations, Offsets
from epsfastrom.frames.solving.terms import FrameModel, FrameTerms, Term

_LEAST_EVIDENCE = 15.0
"""The log of the Bayes factor that a kind must add. For pure noise 5 would do, but blends and
changing seeing give up to 10. What is left out at this level adds some 30 to the chi-square."""

_PROBES = 1000
"""Stars at which the frame's error is found: a few to the shortest wave of the distortion."""


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The factored normal equations of the ``active`` terms. They serve while the weights last.

    Attributes
    ----------
    sigma : ndarray
        The width of each kind's prior; 0 if it is not used.
    unseen : ndarray
        For each kind, how many of its terms the dithers do not reveal.
    stars, variance : ndarray
        Some reference positions (2, n), and the variance that the terms give them.
    n_fitted : float
        The degrees of freedom that the terms of all exposures take from each axis.
    """

    images: Ints
    tried: Bools
    active: Bools
    matrix: Floats
    projection: Any
    posterior: Posterior
    sigma: Floats
    unseen: Floats
    stars: Floats
    variance: Floats
    n_fitted: float

    def step(self, model: FrameModel, offsets: Offsets) -> tuple[FrameModel, float]:
        """The model that fits best, and the chi-square of the change."""
        old = model.amplitudes[self.active]
        side = self.matrix @ old
        for _, design, gradient in offsets.designs(model, self.images, self.active):
            side[design.columns] += gradient
        amplitudes = model.amplitudes.copy()
        new = self.projection @ self.posterior.solve(self.projection.T @ side)
        amplitudes[self.active] = new
        return model.with_amplitudes(amplitudes), float((new - old) @ self.matrix @ (new - old))


def adjust(
    model: FrameModel, offsets: Offsets, means: Floats, joint: Bools, odd: Bools, tried: Bools
) -> tuple[FrameModel, Adjustment]:
    """Choose among the ``tried`` terms of the ``joint`` exposures and the chips, and fit them.

    The ``odd`` exposures have priors of their own.
    """
    terms = model.terms
    images = np.flatnonzero(joint[terms.planes.exposure])
    offered = tried & np.r_[joint, True][terms.owner]
    size, normal = np.count_nonzero(offered), NormalEquations(model, offsets, images, offered)
    # Stars that lie together are in the same few exposures, however long a drift or wide a mosaic.
    stars = np.flatnonzero(normal.total > 0)
    stars = stars[np.argsort(means[np.ptp(means[:, stars], axis=1).argmax(), stars], kind="stable")]
    # The addition outweighs the rounding of the difference, which could be negative.
    direct = normal.direct
    matrix = direct + np.diag(1e-12 * np.diag(direct)) - normal.absorbed(stars)
    side = normal.side + matrix @ model.amplitudes[offered]

    kind = terms.kind[offered]
    degeneracies = Degeneracies(terms, offered, direct, matrix)
    projection = degeneracies.projection(np.ones(size, dtype=bool))
    unseen = np.bincount(kind, 1 - projection.diagonal(), Term.UNUSED + 1).astype(float)
    # An unseen skew of the whole focal plane moves the chips too, which is no fault of the gaps.
    unseen[Term.PLACE] = np.sum(1 - degeneracies.projection(kind == Term.PLACE).diagonal())
    apart = np.r_[odd, False][terms.owner[offered]]
    sigma = _choose_priors(
        terms, offered, apart, projection.T @ matrix @ projection, projection.T @ side
    )
    widths = np.zeros(Term.UNUSED + 1)
    np.maximum.at(widths, kind, sigma * ~apart)

    # Lower degrees stay, without freedom, so that an unseen one is not imitated by the higher.
    top = kind[(sigma > 0) & (kind < Term.WAVES)].max()
    kept = (sigma > 0) | ((kind > Term.PLACE) & (kind < top))
    active = offered.copy()
    active[offered] = kept
    matrix = matrix[np.ix_(kept, kept)]
    projection = degeneracies.projection(kept)
    posterior = Posterior(projection.T @ matrix @ projection, sigma[kept])
    amplitudes = np.where(offered | (widths[terms.kind] == 0), 0, model.amplitudes)
    amplitudes[active] = projection @ posterior.solve(projection.T @ side[kept])
    stars = stars[:: stars.size // _PROBES + 1]
    moves = normal.response(stars, kept).reshape(-1, 2 * stars.size).T @ projection
    variance = _frame_variance(moves, means[:, stars], posterior)
    learned = 1 - np.diag(posterior.covariance())
    n_fitted = float(learned @ np.where(terms.owner[active] < 0, 1, 1 / joint.mean())) / 2
    return model.with_amplitudes(amplitudes), Adjustment(
        images,
        tried,
        active,
        matrix,
        projection,
        posterior,
        widths,
        unseen,
        means[:, stars],
        variance,
        n_fitted,
    )


def _choose_priors(
    terms: FrameTerms, offered: Bools, apart: Bools, matrix: Floats, side: Floats
) -> Floats:
    """The width of each term's prior; 0 for the kinds that add too little evidence."""
    kind, wavenumber = terms.kind[offered], terms.wavenumber[offered]
    labels = 2 * kind + apart
    members = labels == np.unique(labels[~np.isin(kind, [Term.POINTING, Term.PLACE])])[:, None]
    # Fine distortion has a spectrum that falls as a power, or as a Gaussian.
    spectrum = [np.log(np.maximum(wavenumber / 3, 1)), (wavenumber / 10) ** 2]
    prior = Prior.from_terms(
        [*((own, -10, 10) for own in members), (spectrum[0], -2, 2), (spectrum[1], -2, 3)]
    )
    # Scoring narrows a prior only slowly, so start from the mean squares that wide ones give.
    # The exposures' own start narrow: what a chip can explain as well is more likely its doing.
    widths = np.r_[np.where(members @ (terms.owner[offered] < 0), -3.0, -18.0), -2, -2]
    for _ in range(2):
        amplitudes, covariance = _in_prior_units(matrix, side, prior.sigma(widths))
        learned = members @ (1 - np.diag(covariance))
        widths[:-2] += np.log((members @ amplitudes**2 + 1e-6) / (np.abs(learned) + 1e-6))
    sigma = prior.sigma(maximize_evidence([(matrix, side)], prior, widths)[0])

    amplitudes, lower = _in_prior_units(matrix, side, sigma)
    covariance = lower.T + lower
    np.fill_diagonal(covariance, np.diag(lower))
    rival = kind == Term.BLENDING
    remaining = [np.flatnonzero(own) for own in members[~(members @ rival)]]
    while remaining:
        gains = [_log_bayes_factor(amplitudes[i], covariance[i].take(i, 1)) for i in remaining]
        if min(gains) > _LEAST_EVIDENCE:
            break
        # Two kinds may stand in for each other, so the others are refitted without the weakest.
        weakest = remaining.pop(int(np.argmin(gains)))
        rows = covariance[weakest]
        shares = np.linalg.solve(rows[:, weakest], rows)
        amplitudes -= amplitudes[weakest] @ shares
        covariance -= rows.T @ shares
        sigma[weakest] = 0
    # Waves that the stars fix to less than this would cost time, and change nothing.
    sigma[(wavenumber > 0) & (np.diag(covariance) > 0.95)] = 0
    sigma[rival] = 0
    return sigma


def _in_prior_units(matrix: Floats, side: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """The amplitudes, and the lower triangle of their covariance."""
    posterior = Posterior(matrix, sigma)
    return posterior.solve(side) / sigma, posterior.covariance()


def _log_bayes_factor(amplitudes: Floats, covariance: Floats) -> float:
    """Of having these terms: the prior's density at zero over the posterior's (Savage-Dickey)."""
    factor, _, solution, _ = scipy.linalg.lapack.dgesv(covariance.T, amplitudes)
    return float(amplitudes @ solution + np.log(np.abs(np.diag(factor))).sum()) / 2


def _frame_variance(moves: Floats, means: Floats, posterior: Posterior) -> Floats:
    """The variance (2, stars) that the terms give the means, beyond a shift, turn and scale."""
    x, y = means - means.mean(axis=1, keepdims=True)
    similarity = np.array([[x**0, 0 * x], [0 * x, x**0], [x, y], [-y, x]]).reshape(4, -1).T
    moves = moves * posterior.sigma
    moves -= similarity @ (np.linalg.pinv(similarity) @ moves)
    whitened = scipy.linalg.solve_triangular(posterior.factor, moves.T, lower=True)
    return np.sum(whitened**2, axis=0).reshape(2, -1)


def follow(model: FrameModel, offsets: Offsets, exposures: Ints, sigma: Floats) -> FrameModel:
    """Fit some exposures' own terms to means that others fix, under the priors of those."""
    terms, amplitudes = model.terms, model.amplitudes.copy()
    widths = sigma[terms.kind]
    for exposure in exposures:
        own = (terms.owner == exposure) & (widths > 0)
        matrix, side = np.zeros((own.sum(), own.sum())), np.zeros(own.sum())
        for rows, design, gradient in offsets.designs(model, terms.planes.members[exposure], own):
            columns, mixing, functions = design
            moved = mixing @ ((functions * offsets.weight[rows]) @ functions.T)
            matrix[np.ix_(columns, columns)] += np.einsum("taf,uaf->tu", moved, mixing)
            side[columns] += gradient
        amplitudes[own] = Posterior(matrix, widths[own]).solve(side + matrix @ amplitudes[own])
    return model.with_amplitudes(amplitudes)
