"""Grow a few tentative identifications into a match of two whole patterns.

The map is a similarity plus a polynomial with a Gaussian prior. That gives each star a predicted
place and an uncertainty, and the star is identified once its nearest counterpart is unlikely to
lie there by chance. Each round shrinks the uncertainties, so the match spreads outward
through any plausible distortion.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.priors import Posterior, Prior, maximize_evidence
from epsfastrom._utils.robust import robust_weight
from epsfastrom.exposure.polynomial import MAX_DEGREE, monomials, term_powers
from epsfastrom.frames.matching.patterns import Cloud, Points, to_real

_ORDER = term_powers(MAX_DEGREE).sum(axis=0)
_PRIOR = np.array([1.0, 0.02, 0.006, 0.006, 0.001, 0.001])[_ORDER]
"""The expected size of each term, as a fraction of the field's half-width; that of ACS passes."""

_ODDS = 6.0
"""How much likelier than a chance neighbour a counterpart must be: most pairs are then
right, and the robust fit sheds the rest."""

_GAIN = 1.2
"""The factor by which a fresh start must add stars; less is the churn of chance neighbours."""

_MAX_ROUNDS = 25
"""Each round widens the match by about half, so this takes three stars to any field."""


class Similarity(NamedTuple):
    """The map ``factor * z + shift``, after complex conjugation if ``flip``."""

    factor: complex = 1
    shift: complex = 0
    flip: bool = False

    def __call__(self, points: Points) -> Points:
        """The images of ``points``."""
        return self.factor * (np.conj(points) if self.flip else points) + self.shift

    @classmethod
    def fit(cls, source: Points, target: Points, flip: bool, sigma: float) -> "Similarity":
        """The map that takes most of ``source`` close to ``target``."""
        source = np.conj(source) if flip else source
        weight: Floats = np.ones(source.size)
        for _ in range(6):
            origin, image = weight @ source / weight.sum(), weight @ target / weight.sum()
            arms = weight * np.conj(source - origin)
            factor = arms @ (target - image) / max((arms @ (source - origin)).real, 1e-12)
            squares = np.abs(factor * (source - origin) + image - target) ** 2
            middle = np.partition(squares, squares.size // 2)[squares.size // 2]
            # The median counts as 2 sigma, so that up to half of a seed can be shed.
            last, weight = weight, robust_weight(4 * squares / max(middle, sigma**2))
            if np.abs(weight - last).max() < 1e-3:
                break
        return cls(complex(factor), complex(image - factor * origin), flip)


class Seed(NamedTuple):
    """Indices of stars that may be the same in two lists, and whether these are mirrored."""

    source: Ints
    target: Ints
    flip: bool


@dataclass(frozen=True, eq=False)
class Warp:
    """A similarity plus a polynomial in ``(z - center) / radius``."""

    similarity: Similarity
    center: complex
    radius: float
    coefficients: Points

    def __call__(self, points: Points) -> Points:
        """The images of ``points``."""
        terms = _terms(points, self.center, self.radius)
        change = to_real(self.coefficients) @ terms
        return self.similarity(points) + change[0] + 1j * change[1]


class Match(NamedTuple):
    """Indices of the same stars in two lists, the map, and how many stars it took to fix it."""

    source: Ints
    target: Ints
    warp: Warp
    n_fitted: float


def _terms(points: Points, center: complex, radius: float) -> Floats:
    return monomials(to_real((points - center) / radius), MAX_DEGREE)


def grow(
    source: Points, target: Cloud, seed: Seed, center: complex, radius: float, sigma: float
) -> Match | None:
    """Extend ``seed`` as far as it goes, or return None if it falls apart.

    ``center`` and ``radius`` describe the source field; ``sigma`` is in units of the target.
    """
    match = _spread(source, target, seed, center, radius, sigma)
    # A few false pairs at its rim can bend the map so that a match stalls. Its core starts afresh.
    while match is not None and 2 * match.source.size < source.size:
        ours, theirs = source[match.source], target.points[match.target]
        misses = np.abs(Similarity.fit(ours, theirs, seed.flip, sigma)(ours) - theirs)
        sure = misses <= max(np.median(misses), 3 * sigma)
        seed = Seed(match.source[sure], match.target[sure], seed.flip)
        wider = _spread(source, target, seed, center, radius, sigma)
        if wider is None or wider.source.size <= _GAIN * match.source.size:
            break
        match = wider
    return match


def _spread(
    source: Points, target: Cloud, seed: Seed, center: complex, radius: float, sigma: float
) -> Match | None:
    ours, theirs = seed.source, seed.target
    similarity = Similarity.fit(source[ours], target.points[theirs], seed.flip, sigma)
    if not abs(similarity.factor) * radius > sigma:
        return None
    base, terms = similarity(source), _terms(source, center, radius)
    prior = (_PRIOR * radius * abs(similarity.factor)) ** -2
    density = target.density_at(base)
    trust = np.ones(ours.size)
    most = 0
    for _ in range(_MAX_ROUNDS):
        offsets = target.points[theirs] - base[ours]
        fit = _fit_robustly(terms[:, ours], offsets, trust, prior, sigma)
        predicted = base + fit.coefficients @ terms
        variance = np.sum(terms * (fit.covariance @ terms), axis=0)
        # A star must not vouch for itself: predict those in the fit from the others.
        predicted[ours] = target.points[theirs] - fit.residuals
        variance[ours] /= 1 - fit.leverage
        variance += sigma**2

        distance, nearest = target.nearest(predicted)
        # Student's t with four degrees of freedom, since blends and faint stars stray.
        odds = (1 + distance**2 / (4 * variance)) ** -3 / (2 * np.pi * variance * density)
        likely = np.flatnonzero(odds > _ODDS)
        likely = likely[np.argsort(-odds[likely])]
        theirs, first = np.unique(nearest[likely], return_index=True)
        ours = likely[first]
        if ours.size < 3:
            return None
        trust = 1 / (1 + 3 * _ODDS / odds[ours])
        if ours.size <= most * 1.01:
            break
        most = ours.size

    offsets = target.points[theirs] - base[ours]
    fit = _fit_robustly(terms[:, ours], offsets, trust, prior, sigma)
    coefficients = (
        _likeliest(terms[:, ours] * prior[:, None] ** -0.5, offsets, fit.weight) * prior**-0.5
    )
    warp = Warp(similarity, center, radius, coefficients)
    return Match(ours, theirs, warp, float(fit.leverage.sum()))


class _WarpFit(NamedTuple):
    coefficients: Points
    covariance: Floats
    residuals: Points
    """Each from a fit to the other stars."""
    leverage: Floats
    weight: Floats


def _fit_robustly(
    terms: Floats, offsets: Points, trust: Floats, prior: Floats, sigma: float
) -> _WarpFit:
    weight = trust / sigma**2
    for remaining in (2, 1, 0):
        weighted = terms * weight
        covariance = np.linalg.inv(weighted @ terms.T + np.diag(prior))
        gain = covariance @ weighted
        leverage = np.minimum(np.sum(gain * terms, axis=0), 1 - 1e-9)
        coefficients = gain @ offsets
        residuals = (offsets - coefficients @ terms) / (1 - leverage)
        if remaining:
            variance = sigma**2 + leverage / (weight * (1 - leverage))
            # An outlier keeps a pull, as its own error would give it: it may be the fit that errs.
            squares = np.abs(residuals) ** 2
            weight = trust / (sigma**2 + squares * (1 - robust_weight(squares / variance)))
    return _WarpFit(coefficients, covariance, residuals, leverage, weight)


def _likeliest(terms: Floats, offsets: Points, weight: Floats) -> Points:
    """Coefficients under the likeliest amount of distortion, which is often none.

    Curved terms that are fitted to noise would bend the map beyond the overlap.
    """
    matrix, sides = (terms * weight) @ terms.T, to_real(terms @ (weight * offsets))
    prior = Prior.from_terms([(_ORDER > 1, -12, 10)])
    log_variance = maximize_evidence([(matrix, side) for side in sides], prior, prior.expected)[0]
    posterior = Posterior(matrix, prior.sigma(log_variance))
    return posterior.solve(sides[0]) + 1j * posterior.solve(sides[1])


def log_chance(
    source: Points, target: Cloud, match: Match, guess: Similarity, sigma: float
) -> float:
    """The log of the number of matches this good that unrelated patterns would give.

    Three maps are tried: a shift of ``guess``, a similarity and the full warp. Each gets as
    many stars for nothing as it can fit exactly, and pays for the ways of choosing them.
    """
    ours, theirs = source[match.source], target.points[match.target]
    similarity = Similarity.fit(ours, theirs, match.warp.similarity.flip, sigma)
    shifts = theirs - guess(ours)
    shifts -= complex(np.median(shifts.real), np.median(shifts.imag))
    # Density at the predicted places; in the matched ones it includes the counterpart.
    sample = source[:: source.size // 100 + 1]
    crowding = np.pi * source.size * target.density_at(match.warp(sample)).mean()
    choices = np.log(source.size * target.points.size)
    models = (
        (shifts, 1, choices),
        (theirs - similarity(ours), 2, 2 * choices),
        (theirs - match.warp(ours), int(np.ceil(match.n_fitted)), 2 * choices + match.n_fitted),
    )
    best = np.inf
    for residuals, n_free, cost in models:
        radii = np.maximum(np.sort(np.abs(residuals)), sigma)[n_free:]
        found, expected = np.arange(1, radii.size + 1), crowding * radii**2
        # Real patterns are not quite Poisson, so a slight excess among many is no evidence.
        clear = found > 3 * expected
        if clear.any():
            tail = scipy.special.gammainc(found[clear], expected[clear]).min()
            best = min(best, np.log(max(tail, 1e-300)) + cost + np.log(radii.size))
    return float(best)
