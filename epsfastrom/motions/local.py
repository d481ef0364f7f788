"""Local transformations: each star is placed by its neighbours, and never by itself.

A global polynomial comes first. Its residuals at the nearest reference stars are then fitted
with a plane, for each star anew. Both steps are linear in the reference stars' positions, so
leaving a star out and propagating the errors are exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exposure.polynomial import PolynomialMap
from epsfastrom.frames.matching.patterns import Cloud, to_complex
from epsfastrom.motions.surface import Surface, fit_surface

_CHOICES = (120, 60, 30, 15)
_TRIAL_STARS = 1500
_CHUNK = 2_000_000


class LocalFit(NamedTuple):
    """Positions (2, n) in the other frame, and how well the reference stars fix them."""

    points: Floats
    polynomial: PolynomialMap
    dilution: Floats
    """The variance of each star's transformation over that of a typical reference star."""

    weight: Floats
    """The weights by which that typical star is the mean of the reference stars."""

    n_neighbors: int


def transform_locally(
    points: Floats,
    shape: tuple[int, int],
    references: Ints,
    targets: Floats,
    variance: Floats,
    n_neighbors: int | None,
) -> LocalFit:
    """Place all ``points``, given that ``points[:, references]`` should land on ``targets``.

    ``variance`` is that of each reference star's displacement. By default the number of
    neighbours is the one that predicts the reference stars best.
    """
    surface = fit_surface(points[:, references], targets, variance, shape)
    smoother = _Smoother(surface, points, references, targets)
    if n_neighbors is None:
        n_neighbors = smoother.best_size()
    n_neighbors = min(n_neighbors, references.size - 1)
    chunks = np.array_split(np.arange(points.shape[1]), points.shape[1] * n_neighbors // _CHUNK + 1)
    placed, errors = zip(*(smoother.place(chunk, n_neighbors) for chunk in chunks), strict=True)
    dilution = np.concatenate(errors) * surface.weight.sum() / surface.keep.sum()
    return LocalFit(np.hstack(placed), surface.polynomial, dilution, surface.weight, n_neighbors)


class _Smoother:
    def __init__(self, surface: Surface, points: Floats, references: Ints, targets: Floats) -> None:
        self.surface, self.points, self.references, self.targets = (
            surface,
            points,
            references,
            targets,
        )
        self.cloud = Cloud(to_complex(points[:, references]))
        self.terms = surface.terms(points[:, references])
        self.residuals = targets - surface.polynomial.coefficients @ self.terms
        self.reference_of = np.full(points.shape[1], -1)
        self.reference_of[references] = np.arange(references.size)

    def best_size(self) -> int:
        """The number of neighbours that predicts a sample of the reference stars best."""
        sizes = [size for size in _CHOICES if size < self.references.size] or [
            self.references.size - 1
        ]
        sample = slice(None, None, self.references.size // _TRIAL_STARS + 1)
        losses = []
        for size in sizes:
            misses = self.place(self.references[sample], size)[0] - self.targets[:, sample]
            losses.append(self.surface.weight[sample] @ np.sum(misses**2, axis=0))
        return sizes[int(np.argmin(losses))]

    def place(self, stars: Ints, size: int) -> tuple[Floats, Floats]:
        """The transformed positions of some stars, and the variance of the transformation."""
        surface, own = self.surface, self.reference_of[stars]
        shares = self._shares(stars, own, size)
        terms = surface.terms(self.points[:, stars])
        seen = (shares @ self.terms.T).T
        placed = surface.polynomial.coefficients @ terms + (shares @ self.residuals.T).T

        # What the plane cannot see of the global terms still holds a reference star's own pull.
        weight = np.where(own >= 0, surface.weight[own], 0)
        pull = weight * np.sum((terms - seen) * (surface.covariance @ terms), axis=0)
        global_variance = surface.variance(terms)
        placed -= pull / np.maximum(1 - weight * global_variance, 1e-9) * self.residuals[:, own]
        variance = shares.power(2) @ (1 / surface.weight) + global_variance - surface.variance(seen)
        return placed, np.maximum(variance, global_variance)

    def _shares(self, stars: Ints, own: Ints, size: int) -> csr_array:
        """The matrix that takes values at the reference stars to the local planes' at these."""
        here = to_complex(self.points[:, stars])
        distance, near = self.cloud.nearest(here, size + 1)
        weight = self.surface.weight[near] * (near != own[:, None])
        if size < self.references.size - 1:
            weight[weight.all(axis=1), -1] = 0
        offsets = (self.cloud.points[near] - here[:, None]) / distance[:, -1:]
        design = np.stack([np.ones(near.shape), offsets.real, offsets.imag], axis=1)
        weighted = design * weight[:, None]
        normal = weighted @ design.swapaxes(1, 2)
        # The trace of damping keeps neighbours that lie in a line from breaking the solve.
        normal += 1e-9 * normal[:, :1, :1] * np.diag([0, 1, 1])
        shares = (np.linalg.inv(normal)[:, :1] @ weighted)[:, 0]
        starts = np.arange(stars.size + 1) * (size + 1)
        return csr_array((shares.ravel(), near.ravel(), starts), (stars.size, self.references.size))
