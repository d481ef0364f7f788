"""Fitting the throughput over each chip to the fluxes of the stars.

For star s at pixel p of exposure e, with a constant for each star and for each exposure,

    log flux = constants + flat(p) + cloud_e(p).

Both maps are polynomials with Gaussian priors. The evidence chooses those priors, and decides
whether there is a map at all.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.exposure.polynomial import term_powers
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.throughput import DEGREE, ThroughputMap, legendre_terms

# A map is used only if it raises the log evidence by this much.
_LEAST_EVIDENCE = 15

# A term of degree n has the prior rms amplitude * decay**(n - 1), for each pair of these.
_AMPLITUDES = np.geomspace(1e-5, 0.1, 17)
_DECAYS = (0.25, 0.5, 0.75)

# The residuals are taken to follow Student's distribution with so many degrees of freedom. Its long
# tails let the stars under a small cloud pull together, where clipping would drop them all.
_FREEDOM = 4

# Below this S/N the logarithm of a flux is biased.
_LOWEST_SNR = 10

# Fainter stars than an exposure's brightest so many add little.
_MOST_STARS = 600

_MOST_PASSES = 10


@dataclass(frozen=True)
class _Fluxes:
    """The measurements of one chip and filter. ``terms`` has shape (rows, polynomials)."""

    groups: StarGroups
    terms: Floats
    log_flux: Floats
    formal_variance: Floats
    variance: Floats


class _Maps(NamedTuple):
    """The amplitudes of the flat, and of each exposure's cloud, with the evidence for either."""

    flat: Floats
    clouds: Floats
    flat_evidence: float
    cloud_evidence: float
    expectation: int
    """Which of the expected flats the stars prefer."""


def fit_throughput_maps(scene: Scene, errors: Floats, clean: Bools) -> Scene:
    """Give each exposure the map that its ``clean`` observations show, or none.

    ``errors`` are the formal ones of the fluxes.
    """
    maps: dict[int, ThroughputMap | None] = dict.fromkeys(scene.exposures)
    for kind in range(len(scene.psfs.epsfs)):
        members = [k for k in scene.exposures if scene.psfs.kind[k] == kind]
        if len(members) > 1:
            maps |= _fit_chip(scene, members, errors, clean)
    return scene.with_each(throughput_map=maps)


def _fit_chip(
    scene: Scene, members: list[int], errors: Floats, clean: Bools
) -> dict[int, ThroughputMap]:
    own = replace(scene, exposures={k: scene.exposures[k] for k in members})
    bounds = own.lit_area(on_chip=True)
    fluxes = _bright_fluxes(own, bounds, errors, clean)
    if fluxes is None:
        return {}
    # Under close dithers, a slight tilt that follows the drift would pass for a huge flat field.
    has_flat = scene.frames.planes.wide
    if has_flat:
        expected = _expected_flats(scene, members[0], bounds)
        maps = _solve(fluxes, expected)
        has_flat = maps.flat_evidence > _LEAST_EVIDENCE
    if not has_flat:
        maps = _solve(fluxes, None)
    if not has_flat and maps.cloud_evidence < _LEAST_EVIDENCE:
        return {}

    made = {}
    flat_rms = float(np.linalg.norm(maps.flat - expected[maps.expectation])) if has_flat else 0.0
    for k, cloud in zip(members, maps.clouds, strict=True):
        corner = np.repeat(scene.exposures[k].frame.geometry.corner, 2)
        on_image = tuple((bounds - corner).tolist())
        amplitudes = maps.flat + cloud
        if has_flat and len(scene.chips()) == 1:
            amplitudes += _light_in_catalog(scene, k, on_image)
        made[k] = ThroughputMap(
            on_image,
            tuple(amplitudes.tolist()),
            cloud_rms=float(np.linalg.norm(cloud)),
            flat_rms=flat_rms,
            has_pixel_area=maps.expectation == 1,
        )
    return made


def _bright_fluxes(
    scene: Scene, bounds: tuple[float, ...], errors: Floats, clean: Bools
) -> _Fluxes | None:
    """Choose each exposure's brightest stars, by the catalogue, so that noise chooses none."""
    rows = scene.observations
    parts = []
    for k, exposure in scene.exposures.items():
        index = np.arange(len(rows))[scene.rows(k)]
        flux = scene.stars.flux[rows.star[index], exposure.band] * exposure.throughput
        good = clean[index] & (flux > _LOWEST_SNR * errors[index]) & (rows.flux[index] > 0)
        good &= ~scene.stars.has(StarFlag.EXTENDED)[rows.star[index]]
        parts.append(index[good][np.argsort(-flux[good], kind="stable")[:_MOST_STARS]])
    index = np.concatenate(parts)
    index = index[np.bincount(rows.star[index])[rows.star[index]] > 1]
    chosen = rows[index]
    present, star = np.unique(chosen.star, return_inverse=True)
    if len(chosen) <= len(present) + 2 * len(parts):
        return None
    groups = StarGroups(scene.edges(index), star, len(present))

    exposures = scene.exposures.values()
    left, low = np.hstack([exposure.frame.geometry.corner for exposure in exposures])
    x = chosen.x + groups.by_exposure(left)
    y = chosen.y + groups.by_exposure(low)
    scale = groups.by_exposure(np.array([exposure.throughput for exposure in exposures]))
    formal = (errors[index] / chosen.flux) ** 2
    variance = scene.frames.flux_scatter.variance(formal, 1)
    terms = legendre_terms(x, y, bounds)
    return _Fluxes(groups, terms, np.log(chosen.flux / scale), formal, variance)


def _solve(fluxes: _Fluxes, expected_flats: Floats | None) -> _Maps:
    """Reweigh and refit until the maps settle. Without ``expected_flats`` there is no flat."""
    groups = fluxes.groups
    n_terms = fluxes.terms.shape[1]
    maps = _Maps(np.zeros(n_terms), np.zeros((len(groups.slices), n_terms)), 0, 0, 0)
    weight: Floats = 1 / fluxes.variance
    model: Floats = np.zeros(len(weight))
    n_fitted = 0.0
    for _ in range(_MOST_PASSES):
        residual = groups.less_constants(fluxes.log_flux - model, weight)
        weight = _robust_weights(fluxes, residual, n_fitted)
        residual = groups.less_constants(residual, weight)
        maps, n_fitted = _step(fluxes, maps, residual, weight, expected_flats)
        before = model
        model = np.einsum("rt,rt->r", fluxes.terms, groups.by_exposure(maps.flat + maps.clouds))
        if np.mean(weight * groups.less_constants(model - before, weight) ** 2) < 0.1**2:
            break
    return maps


def _robust_weights(fluxes: _Fluxes, residual: Floats, n_fitted: float) -> Floats:
    """Scale the variances to the residuals, and raise those of outliers and of variable stars."""
    groups = fluxes.groups
    n_left = max(len(residual) - groups.n_stars - len(groups.slices) - n_fitted, 1)
    square = residual**2 * len(residual) / n_left
    scale = robust_rms(np.sqrt(square / fluxes.variance)) ** 2
    variance = np.maximum(scale * fluxes.variance, fluxes.formal_variance)
    # A star whose mean square is high weighs little even where it crosses its own mean.
    own = groups.spread(groups.mean(square, 1 / variance))
    return (_FREEDOM + 1) / (_FREEDOM * variance + np.maximum(square, own))


def _step(
    fluxes: _Fluxes, maps: _Maps, residual: Floats, weight: Floats, expected_flats: Floats | None
) -> tuple[_Maps, float]:
    """Solve the linear problem, and count the amplitudes that the stars have determined."""
    groups = fluxes.groups
    terms = groups.less_exposure_means(fluxes.terms, weight)
    weighted = terms * weight[:, None]
    matrices = np.array([weighted[rows].T @ terms[rows] for rows in groups.slices])
    sides = np.array([residual[rows] @ weighted[rows] for rows in groups.slices])
    sides += np.einsum("eij,ej->ei", matrices, maps.clouds)
    prior, evidence = _choose_priors(matrices, sides)
    covariances = _covariances(matrices, prior)
    maps = maps._replace(cloud_evidence=evidence)

    if expected_flats is not None:
        # The flat is solved with the stars' fluxes and with all the clouds eliminated.
        shared = groups.less_constants(fluxes.terms, weight)
        cross = np.array([weighted[rows].T @ shared[rows] for rows in groups.slices])
        taken = covariances @ cross
        matrix = (shared.T * weight) @ shared - np.einsum("eij,eik->jk", cross, taken)
        side = (weight * residual) @ shared + np.einsum("eij,ei->j", cross, maps.clouds)
        side += matrix @ maps.flat - np.einsum("eij,ei->j", taken, sides)
        flat, evidence, choice = _solve_flat(matrix, side, expected_flats)
        sides -= cross @ (flat - maps.flat)
        maps = maps._replace(flat=flat, flat_evidence=evidence, expectation=choice)
    clouds = np.einsum("eij,ej->ei", covariances, sides)
    return maps._replace(clouds=clouds), float(np.sum(covariances * matrices))


def _solve_flat(matrix: Floats, side: Floats, expected: Floats) -> tuple[Floats, float, int]:
    """Give the flat, its evidence over none at all, and which of the ``expected`` it is near."""
    solutions = []
    for choice, mean in enumerate(expected):
        left = side - matrix @ mean
        prior, evidence = _choose_priors(matrix[None], left[None])
        evidence += mean @ (side + left) / 2
        solutions.append((mean + _covariances(matrix[None], prior)[0] @ left, evidence, choice))
    # The second expectation is the less likely one beforehand, and must be 100 times as good.
    return max(solutions, key=lambda each: each[1] - np.log(100) * each[2])


def _choose_priors(matrices: Floats, sides: Floats) -> tuple[Floats, float]:
    """Give each system the prior rms of its terms, and all of them their log evidence over no map.

    Each system is drawn from a mixture of priors, whose shares all the systems teach. So one cloudy
    exposure among many is found, and so is a weak effect that all of them have.
    """
    degree = term_powers(DEGREE)[:, 1:].sum(axis=0)
    log_sigmas = []
    evidences = []
    for decay in _DECAYS:
        shape = decay ** (degree - 1)
        values, vectors = np.linalg.eigh(matrices * np.outer(shape, shape))
        gain = _AMPLITUDES[:, None, None] ** 2 * np.maximum(values, 0)
        pull = _AMPLITUDES[:, None, None] * np.einsum("eij,ei->ej", vectors, sides * shape)
        evidences.append(np.sum(pull**2 / (1 + gain) - np.log1p(gain), axis=2) / 2)
        log_sigmas.append(np.log(np.outer(_AMPLITUDES, shape)))
    evidence = np.vstack(evidences)
    likelihood = np.exp(evidence - evidence.max(axis=0))
    shares = np.full(len(evidence), 1 / len(evidence))
    for _ in range(20):
        membership = shares[:, None] * likelihood / (shares @ likelihood)
        shares = membership.mean(axis=1) + 1e-12
    total = scipy.special.logsumexp(evidence, b=shares[:, None], axis=0).sum()
    return np.exp(membership.T @ np.vstack(log_sigmas)), float(total)


def _covariances(matrices: Floats, prior: Floats) -> Floats:
    scale = prior[:, :, None] * prior[:, None, :]
    return scale * np.linalg.inv(matrices * scale + np.eye(prior.shape[1]))


def _expected_flats(scene: Scene, k: int, bounds: tuple[float, ...]) -> Floats:
    """Give the amplitudes that a perfect chip would have, without and with its pixel areas.

    A flux is lower where the ePSF has more light beyond its 5x5 pixels. After a flat field from an
    evenly lit sky, it is also lower where the pixels are larger.
    """
    frame = scene.exposures[k].frame
    x, y = _grid(bounds)
    left, low = frame.geometry.corner
    light = scene.psfs.shared[scene.psfs.kind[k]].epsf.total_flux(x, y)
    area = np.abs(np.linalg.det(frame.jacobian(x - left, y - low)))
    return -_amplitudes(np.log([light, light * area]), bounds)


def _light_in_catalog(scene: Scene, k: int, bounds: tuple[float, ...]) -> Floats:
    """Give the amplitudes that keep a flux times ``total_flux(x, y)`` all of the star's light."""
    x, y = scene.exposures[k].frame(*_grid(bounds))
    light = scene.psfs.shared[scene.psfs.kind[k]].epsf.total_flux(x, y)
    return _amplitudes(np.log(light), bounds)


def _grid(bounds: tuple[float, ...]) -> tuple[Floats, Floats]:
    left, right, low, high = bounds
    x, y = np.meshgrid(np.linspace(left, right, 3 * DEGREE), np.linspace(low, high, 3 * DEGREE))
    return x.ravel(), y.ravel()


def _amplitudes(values: Floats, bounds: tuple[float, ...]) -> Floats:
    """Fit the polynomials and a constant to values (..., points) on the `_grid`."""
    terms = legendre_terms(*_grid(bounds), bounds)
    terms -= terms.mean(axis=0)
    return np.linalg.lstsq(terms, values.T, rcond=None)[0].T
