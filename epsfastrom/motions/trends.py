"""Shifts between two epochs that go with the colour or the brightness of a star.

Refraction moves a star by its colour, and lost charge moves it by its brightness. No build can see
the part that all its exposures share. The reference stars are at rest whatever their colour and
brightness, so they show how that part differs between the epochs.
"""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.priors import CONVINCING, Posterior, Prior, maximize_evidence
from epsfastrom._utils.robust import robust_rms, robust_weight

# A trait has a dozen unknowns, and fewer stars could not tell its outliers.
_FEWEST_STARS = 40


class Trend(NamedTuple):
    """Each star's shift (2, n), its variance where a colour is unknown, and the traits it has."""

    shift: Floats
    variance: Floats
    names: list[str]


def fit_trend(
    points: Floats, traits: dict[str, Floats], references: Ints, misses: Floats, weight: Floats
) -> Trend:
    """Fit the ``misses`` (2, references) by each trait times a plane over the field.

    A trait is used if the evidence asks for it.
    """
    trend = Trend(np.zeros(points.shape), np.zeros(points.shape), [])
    offsets = points - points[:, references].mean(axis=1, keepdims=True)
    plane = np.column_stack([np.ones(points.shape[1]), *offsets / offsets[:, references].std()])
    scaled = {
        name: _standardized(values, references, extrapolate=name == "color")
        for name, values in traits.items()
        if len(np.unique(values[references][np.isfinite(values[references])])) >= _FEWEST_STARS
    }
    if not scaled or not robust_rms(misses) > 0:
        return trend
    # The shift of lost charge is far from straight in the magnitude.
    factors = list(scaled.items())
    factors += [(name, values**2) for name, values in factors if name == "brightness"]
    design = np.hstack([np.nan_to_num(values)[:, None] * plane for _, values in factors])
    owner = np.repeat([name for name, _ in factors], 3)

    root = np.sqrt(weight)[:, None]
    # The transformation between the epochs takes up any plane.
    centered = (
        design - plane @ np.linalg.lstsq(plane[references] * root, design[references] * root)[0]
    )
    known = centered[references]
    solution: Floats = np.zeros((2, len(owner)))
    # A strong trend would pass for noise, so the weights are taken again from the residuals.
    for _ in range(2):
        pulls = (misses - solution @ known.T) * root.T
        noise = robust_rms(pulls)
        kept = weight / noise**2 * robust_weight(np.mean(pulls**2, axis=0) / noise**2)
        weighted = known.T * kept
        solution = _convincing(weighted @ known, misses @ weighted.T, kept, owner)

    for name, values in scaled.items():
        if solution[:, owner == name].any():
            slope = solution[:, owner == name][:, :3] @ plane.T
            trend.variance[:] += np.isnan(values) * slope**2
            trend.names.append(name)
    return trend._replace(shift=solution @ centered.T)


def _standardized(values: Floats, references: Ints, *, extrapolate: bool) -> Floats:
    """Scale a trait, and hold it within the reference stars' range unless it may be extrapolated.

    Refraction is straight in the colour. It also spreads the clump of motions, so that the first
    reference stars have only a narrow range of colours.
    """
    known = values[references][np.isfinite(values[references])]
    allowed = np.append(known, np.nanquantile(values, [0.01, 0.99])) if extrapolate else known
    return (np.clip(values, allowed.min(), allowed.max()) - known.mean()) / known.std()


def _convincing(matrix: Floats, sides: Floats, weight: Floats, owner: np.ndarray) -> Floats:
    """Solve for x and for y, with 0 for each trait that does not earn its place."""
    is_slope = np.arange(len(owner)) % 3 > 0
    typical = -np.log(np.mean(weight))
    groups = [
        ((owner == name) & (is_slope == slope), typical - 2 * slope, 4)
        for name in np.unique(owner)
        for slope in (False, True)
    ]
    prior = Prior.from_terms(groups)
    sigma = prior.sigma(maximize_evidence([(matrix, s) for s in sides], prior, prior.expected)[0])

    def evidence(used: Bools) -> float:
        return sum(map(Posterior(matrix, sigma * used).log_evidence, sides))

    whole = evidence(np.ones(len(owner), bool))
    wanted = [name for name in np.unique(owner) if whole - evidence(owner != name) > CONVINCING]
    posterior = Posterior(matrix, sigma * np.isin(owner, wanted))
    return np.array([posterior.solve(side) for side in sides])
