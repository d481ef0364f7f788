"""What the measurements say about the pixel-phase bias.

The bias has 72 coefficients: 9 regions x 2 axes x (sin, cos) of 2 harmonics, in that order. Each
source of evidence is a Gaussian likelihood for them, so that sources add.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.robust import robust_rms
from epsfastrom.pixel_phase.residuals import HARMONICS, N_REGIONS, Residuals, renumber

N_COEFFICIENTS = N_REGIONS * 2 * 4
HUBER_LIMIT = 2.0  # sigma; 99 % efficient for Gaussian noise
MANY_STARS = 600  # per exposure: a linear map then absorbs under 0.5 % of a bias
SMALLEST_NOISE = 1e-6  # px; keeps noise-free input finite


class Evidence(NamedTuple):
    """The log-likelihood ``score @ c - c @ precision @ c / 2`` of coefficients ``c``."""

    precision: Floats
    score: Floats

    @classmethod
    def none(cls) -> "Evidence":
        return cls(np.zeros((N_COEFFICIENTS, N_COEFFICIENTS)), np.zeros(N_COEFFICIENTS))

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(self.precision + other.precision, self.score + other.score)


class DitherRegression:
    """The regression of residuals on the harmonics of the phase.

    The stars' means and the exposures' linear transformations were fitted to the same positions
    and have absorbed part of the bias, so both are projected out of the regressors too.
    ``harmonics`` (2, 2) says which [axis, harmonic] to fit. Every star needs two rows or more.
    """

    def __init__(self, residuals: Residuals, regions: Ints, harmonics: Bools) -> None:
        root = np.sqrt(residuals.weights)
        self._root = root.ravel()
        self._star = np.tile(residuals.star_index, 2)
        values = residuals.waves * _blur(residuals)
        values *= root[..., None] * harmonics[:, None, HARMONICS - 1]
        self._design = _block_rows(values, 2 * regions + np.arange(2)[:, None])
        self._design.resize(self._root.size, N_COEFFICIENTS)
        columns = self._design.T.tocsr()
        self._unprojected = (columns @ self._design).toarray()

        stars = _star_basis(residuals, root)
        in_stars = (columns @ stars).toarray()
        self._normal = self._unprojected - in_stars @ in_stars.T
        self._bases = [stars]
        n_exposures = np.count_nonzero(np.bincount(residuals.exposure))
        if len(residuals) < MANY_STARS * n_exposures or not phases_look_random(residuals).all():
            frames = _frame_basis(residuals, root)
            in_frames = (columns @ frames).toarray() - in_stars @ (stars.T @ frames)
            self._normal -= in_frames @ in_frames.T
            self._bases = [stars, frames, stars]
        self._data = self._project(self._root * residuals.offsets.ravel())
        # A motion of all stars is both a change of their means and one of every frame.
        self._freedom = self._root.size - stars.shape[1] - 6 * (n_exposures - 1)

    def surviving_fraction(self) -> Floats:
        """How much of a field-wide bias [axis, harmonic] is left in the residuals."""
        left, whole = (
            np.einsum("aibi->i", matrix.reshape(N_REGIONS, 8, N_REGIONS, 8)).reshape(2, 2, 2)
            for matrix in (self._normal, self._unprojected)
        )
        return left.sum(axis=-1) / np.maximum(whole.sum(axis=-1), np.finfo(float).tiny)

    def evidence(self) -> Evidence:
        """Fit with Huber's loss; the noise level comes from the scatter about the fit."""
        if self._freedom < 4:
            return Evidence.none()
        eigenvalues, modes = np.linalg.eigh(self._normal)
        seen = eigenvalues > 1e-5 * self._unprojected.max()
        eigenvalues, modes = eigenvalues[seen], modes[:, seen]
        normal = (modes * eigenvalues) @ modes.T
        # With too few measurements to tell bias from noise, all the scatter counts as noise.
        n_fitted = len(eigenvalues) if self._freedom - len(eigenvalues) >= 10 else 0
        inflation = self._root.size / (self._freedom - n_fitted)
        least = SMALLEST_NOISE * float(np.median(self._root))

        model, cleaned = np.zeros_like(self._data), self._data
        for _ in range(3):
            if n_fitted:
                coefficients = modes @ (modes.T @ (self._design.T @ cleaned) / eigenvalues)
                model = self._project(self._design @ coefficients)
            misfit = self._data - model
            limit = HUBER_LIMIT * max(robust_rms(misfit) * np.sqrt(inflation), least)
            clipped = np.clip(misfit, -limit, limit)
            cleaned = model + self._project(clipped)

        # Huber's variance, averaged with the weights in case they misjudge bright or faint stars.
        weights = self._root**2
        variance = inflation * np.average(clipped**2, weights=weights)
        variance /= np.average(np.abs(misfit) < limit, weights=weights) ** 2
        variance = max(variance, least**2)
        if n_fitted and clipped.any():
            variance *= self._clustering(self._project(clipped))
        score = modes @ (modes.T @ (self._design.T @ cleaned))
        return Evidence(normal / variance, score / variance)

    def _clustering(self, misfit: Floats) -> float:
        """Give the factor by which a star's errors at equal phases add up beyond independent ones.

        A hidden neighbour gives one star a bias of its own, which each further exposure repeats.
        So a long series tells no more about the other stars than a short one does.
        """
        stars = self._bases[0]
        design = self._design - stars @ (stars.T @ self._design)
        pulls = design.multiply(misfit[:, None]).tocsr()
        by_star = sparse.csr_array((np.ones(len(misfit)), (self._star, np.arange(len(misfit)))))
        together = (by_star @ pulls).power(2).sum(axis=0)
        apart = pulls.power(2).sum(axis=0)
        # A star's mean has taken up one of its rows, and a region's coefficients one of its stars.
        n_stars = by_star.shape[0]
        freedom = (1 - 2 * n_stars / len(misfit)) * n_stars / max(n_stars - N_REGIONS, 1)
        return max(1.0, freedom * float(np.mean(together[apart > 0] / apart[apart > 0])))

    def _project(self, vector: Floats) -> Floats:
        for basis in self._bases:
            vector = vector - basis @ (basis.T @ vector)
        return vector


def uniformity_evidence(residuals: Residuals, regions: Ints, harmonics: Bools) -> Evidence:
    """The evidence of the stars' mean phases, given that the true phases are uniform.

    A bias b(phase) makes the density of fitted phases 1 - b'(phase). So for harmonic k the mean
    of cos is -pi k times the coefficient of sin, and the mean of sin is pi k times that of cos,
    each with a variance of 1 / (2 N) for N stars. This holds for the ``harmonics`` [axis,
    harmonic] at which all exposures of a star agree in phase.
    """
    if not harmonics.any():
        return Evidence.none()
    gain = np.pi * HARMONICS * _blur(residuals) * harmonics[:, None, HARMONICS - 1]
    signal = residuals.waves[..., [1, 0, 3, 2]] * [-1, 1, -1, 1]
    shares = (regions == np.arange(N_REGIONS)[:, None]) / residuals.n_measured
    precision, score = (
        2 * (shares @ terms).transpose(1, 0, 2).ravel() for terms in (gain**2, gain * signal)
    )
    return Evidence(np.diag(precision), score)


def phases_look_random(residuals: Residuals) -> Bools:
    """For each axis of dithered data, whether the stars are not laid out at chosen phases."""
    fullest = residuals.exposure == np.bincount(residuals.exposure).argmax()
    phasors = np.exp(2j * np.pi * residuals.means[:, fullest, None])
    bunching = np.abs((phasors ** np.arange(1, 5)).mean(axis=1))
    # The dithers have cleared the first harmonic of bias; no bias takes the others beyond 0.5.
    chance = 3 / np.sqrt(fullest.sum())
    return (bunching[:, 0] < min(chance, 0.7)) & (bunching.max(axis=1) < min(0.5 + chance, 0.8))


def _blur(residuals: Residuals) -> Floats:
    """The factors (2, n, 4) by which the noise of the mean positions damps each harmonic."""
    star, errors = residuals.star_index, residuals.errors
    variance = np.array([1 / np.bincount(star, error**-2) for error in errors])
    # Errors are trusted only as far as the residuals bear them out.
    variance *= np.fmin(robust_rms(residuals.deviations / errors), 1) ** 2
    factors = np.exp(-2 * (np.pi * HARMONICS) ** 2 * np.minimum(variance, 0.01)[..., None])
    return factors.take(star, axis=1)


def _block_rows(values: Floats, block: Ints) -> sparse.csr_array:
    """A sparse matrix whose rows hold ``values`` (2, n, k) in the given blocks of k columns."""
    width = values.shape[-1]
    columns = (width * block.astype(np.int32)[..., None] + np.arange(width, dtype=np.int32)).ravel()
    starts = np.arange(0, values.size + 1, width, dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns, starts))


def _orthonormal_blocks(values: Floats, block: Ints) -> sparse.csr_array:
    """As `_block_rows`, with the columns of each block made orthonormal."""
    width, flat = values.shape[-1], block.ravel()
    rows = values.reshape(-1, width)
    gram = np.empty((flat.max() + 1, width, width))
    for i, j in zip(*np.tril_indices(width), strict=True):
        gram[:, i, j] = gram[:, j, i] = np.bincount(flat, rows[:, i] * rows[:, j])
    ridge = 1e-12 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(width)
    whitening = np.linalg.inv(np.linalg.cholesky(gram + ridge))
    whitened = np.einsum("nij,nj->ni", whitening.take(flat, axis=0), rows)
    return _block_rows(whitened.reshape(values.shape), block)


def _star_basis(residuals: Residuals, root: Floats) -> sparse.csr_array:
    """The changes of the weighted residuals that moving the stars' means can make."""
    values = np.asarray(residuals.jacobian).transpose(1, 0, 2) * root[..., None]
    return _orthonormal_blocks(values, np.tile(residuals.star_index, (2, 1)))


def _frame_basis(residuals: Residuals, root: Floats) -> sparse.csr_array:
    """The changes of the weighted residuals that the exposures' linear terms can make."""
    centered = residuals.means - residuals.means.mean(axis=1, keepdims=True)
    terms = np.column_stack([np.ones(len(residuals)), *centered / max(centered.std(), 1.0)])
    exposure = renumber(residuals.exposure)
    return _orthonormal_blocks(terms * root[..., None], 2 * exposure + np.arange(2)[:, None])
