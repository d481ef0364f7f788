"""Least squares for the terms of many exposures at once, with the stars' means eliminated.

Each kind of term has a Gaussian prior whose width maximises the marginal likelihood, or evidence.
Kinds that add too little evidence are left out, so that nothing is invented.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.priors import Posterior, Prior, maximize_evidence
from epsfastrom.frames.solving.degeneracies import Degeneracies
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.terms import FrameModel, FrameTerms, Term

_LEAST_EVIDENCE = 15.0
"""The log of the Bayes factor that a kind must add. For pure noise 5 would do, but blends and
changing seeing give up to 10. What is left out at this level adds some 30 to the chi-square."""

_BLOCK = 500
"""Stars that are eliminated together: enough for the matrix products to run at full speed."""

_PROBES = 1000
"""Stars at which the frame's error is found: a few to the shortest wave of the distortion."""


class Offsets(NamedTuple):
    """Per row: its offset (2, rows) from its star's mean, in the reference frame, and weight.

    ``points`` are where the mean ``positions`` fall on the chip. At the measured points the terms
    would share the offsets' noise, and the fit would gain by shrinking the frame.
    """

    groups: StarGroups
    values: Floats
    weight: Floats
    points: Floats
    positions: Floats
    flux: Floats

    def designs(
        self, model: FrameModel, images: Ints, wanted: Bools
    ) -> Iterator[tuple[slice, Ints, Floats, Floats]]:
        """Per image: its rows, its terms among the wanted, their design, and their gradient."""
        place = np.cumsum(wanted) - 1
        for image in images:
            rows = self.groups.slices[image]
            columns, design = model.design(
                image, self.points[:, rows], self.positions[:, rows], self.flux[rows], wanted
            )
            gradient = -np.tensordot(design, self.weight[rows] * self.values[:, rows])
            yield rows, place[columns], design, gradient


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
        for _, columns, _, gradient in offsets.designs(model, self.images, self.active):
            side[columns] += gradient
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
    terms, groups = model.terms, offsets.groups
    images = np.flatnonzero(joint[terms.planes.exposure])
    offered = tried & np.r_[joint, True][terms.owner]
    size, total = np.count_nonzero(offered), groups.sum(offsets.weight)
    direct, side = np.zeros((size, size)), np.zeros(size)
    shares: list[tuple[Ints, Ints, Floats]] = []
    for rows, columns, design, gradient in offsets.designs(model, images, offered):
        weight, star = offsets.weight[rows], groups.star[rows]
        weighted = (design * np.sqrt(weight)).reshape(len(design), 2 * star.size)
        direct[np.ix_(columns, columns)] += weighted @ weighted.T
        side[columns] += gradient
        shares.append((star, columns, (design * (weight / np.where(weight > 0, total[star], 1))).T))
    # The addition outweighs the rounding of the difference, which could be negative.
    matrix = direct + np.diag(1e-12 * np.diag(direct))
    # Stars that lie together are in the same few exposures, however long a drift or wide a mosaic.
    stars = np.flatnonzero(total > 0)
    stars = stars[np.argsort(means[np.ptp(means[:, stars], axis=1).argmax(), stars], kind="stable")]
    for near in np.array_split(stars, stars.size // _BLOCK + 1):
        columns, response = _response(shares, near, groups.n_stars)
        weighted = (response * np.sqrt(total[near])[:, None, None]).reshape(-1, columns.size)
        matrix[np.ix_(columns, columns)] -= weighted.T @ weighted
    side += matrix @ model.amplitudes[offered]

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
    columns, response = _response(shares, stars, groups.n_stars)
    moves = response[..., kept[columns]].reshape(2 * stars.size, -1)
    moves = moves @ projection[(np.cumsum(kept) - 1)[columns[kept[columns]]]]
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


def _response(
    shares: list[tuple[Ints, Ints, Floats]], stars: Ints, n_stars: int
) -> tuple[Ints, Floats]:
    """The terms that move the means of some stars, and by how much: shape (stars, 2, terms).

    ``shares`` has each image's stars, its terms, and its part in that.
    """
    slot = np.full(n_stars, -1)
    slot[stars] = np.arange(stars.size)
    shares = [(slot[star], own, moves) for star, own, moves in shares if (slot[star] >= 0).any()]
    columns = np.unique(np.concatenate([own for _, own, _ in shares]))
    response = np.zeros((columns.size, stars.size, 2))
    for at, own, moves in shares:
        block = np.ix_(np.searchsorted(columns, own), at[at >= 0])
        response[block] += moves[at >= 0].transpose(2, 0, 1)
    return columns, response.transpose(1, 2, 0)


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

    amplitudes, covariance = _in_prior_units(matrix, side, sigma)
    rival = kind == Term.BLENDING
    remaining = [np.flatnonzero(own) for own in members[~(members @ rival)]]
    while remaining:
        gains = [_log_bayes_factor(amplitudes[i], covariance[np.ix_(i, i)]) for i in remaining]
        if min(gains) > _LEAST_EVIDENCE:
            break
        # Two kinds may stand in for each other, so the others are refitted without the weakest.
        weakest = remaining.pop(int(np.argmin(gains)))
        shares = np.linalg.solve(covariance[np.ix_(weakest, weakest)], covariance[weakest])
        amplitudes -= amplitudes[weakest] @ shares
        covariance -= covariance[:, weakest] @ shares
        sigma[weakest] = 0
    # Waves that the stars fix to less than this would cost time, and change nothing.
    sigma[(wavenumber > 0) & (np.diag(covariance) > 0.95)] = 0
    sigma[rival] = 0
    return sigma


def _in_prior_units(matrix: Floats, side: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    posterior = Posterior(matrix, sigma)
    lower = posterior.covariance()
    return posterior.solve(side) / sigma, lower + np.tril(lower, -1).T


def _log_bayes_factor(amplitudes: Floats, covariance: Floats) -> float:
    """Of having these terms: the prior's density at zero over the posterior's (Savage-Dickey)."""
    chi2 = amplitudes @ np.linalg.solve(covariance, amplitudes)
    return float(chi2 + np.linalg.slogdet(covariance)[1]) / 2


def _frame_variance(moves: Floats, means: Floats, posterior: Posterior) -> Floats:
    """The variance (2, stars) that the terms give the means, beyond a shift, turn and scale."""
    x, y = means - means.mean(axis=1, keepdims=True)
    similarity = np.array([[x**0, 0 * x], [0 * x, x**0], [x, y], [-y, x]]).T.reshape(-1, 4)
    moves = moves * posterior.sigma
    moves -= similarity @ (np.linalg.pinv(similarity) @ moves)
    whitened = scipy.linalg.solve_triangular(posterior.factor, moves.T, lower=True)
    return np.sum(whitened**2, axis=0).reshape(-1, 2).T


def follow(model: FrameModel, offsets: Offsets, exposures: Ints, sigma: Floats) -> FrameModel:
    """Fit some exposures' own terms to means that others fix, under the priors of those."""
    terms, amplitudes = model.terms, model.amplitudes.copy()
    widths = sigma[terms.kind]
    for exposure in exposures:
        own = (terms.owner == exposure) & (widths > 0)
        matrix, side = np.zeros((own.sum(), own.sum())), np.zeros(own.sum())
        for rows, columns, design, gradient in offsets.designs(
            model, terms.planes.members[exposure], own
        ):
            matrix[np.ix_(columns, columns)] += np.tensordot(
                design * offsets.weight[rows], design, ((1, 2), (1, 2))
            )
            side[columns] += gradient
        amplitudes[own] = Posterior(matrix, widths[own]).solve(side + matrix @ amplitudes[own])
    return model.with_amplitudes(amplitudes)
