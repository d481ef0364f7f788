"""The normal equations for changes of the ePSF that go with some numbers of each star image.

    change of the ePSF in row i = sum over t and j of factor(i, t) * amplitude(t, j) * shape(j)

Each star's position and flux are eliminated, as in ``normal.py``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.threads import chunks
from epsfastrom.epsf.least_squares.bands import gather_bands, in_basis
from epsfastrom.epsf.least_squares.basis import Basis
from epsfastrom.epsf.least_squares.normal import star_directions
from epsfastrom.epsf.samplings import Samplings

# The tables of a chunk of stars have about this many values, which take 16 MB.
_CHUNK_VALUES = 2**21


class Linearized(NamedTuple):
    """The samplings of one ePSF about the present model. Each array has their stamps' shape.

    Attributes
    ----------
    weight : ndarray
        The inverse variance of each pixel.
    directions : ndarray
        It has a second axis, for the changes that a star's flux and position make, orthonormal.
    residual : ndarray
        What the present model leaves.
    """

    samplings: Samplings
    weight: Floats
    directions: Floats
    residual: Floats

    @classmethod
    def about(cls, samplings: Samplings, model: Floats, radius: float) -> "Linearized":
        """Start from `Samplings.render`, and use the pixels within ``radius``."""
        residual, weight = samplings.weigh(model[:, 0], radius)
        one_filter = replace(samplings, kind=np.zeros_like(samplings.kind))
        flat = weight.reshape(len(samplings), 1, -1)
        directions = star_directions(one_filter, model, flat, 1)[0].reshape(model.shape)
        return cls(samplings, weight, directions, residual)

    def unabsorbed(self, light: Floats) -> Floats:
        """Give the part of some light that no change of the stars' fluxes and places explains."""
        s = self.samplings
        pulls = np.einsum("nkji,nji->nk", self.directions, self.weight * light)
        answer = np.add.reduceat(pulls, s.first_rows)[s.star_index]
        return light - np.einsum("nk,nkji->nji", answer, self.directions)


class TermEquations(NamedTuple):
    """The equations for the amplitudes, which are in the order of the factors.

    Attributes
    ----------
    scatter : ndarray
        The sum of each star's gradient times itself. Independent noise makes it equal the matrix.
    """

    matrix: Floats
    side: Floats
    scatter: Floats


def term_equations(
    stars: Linearized, modelled: Floats, factors: Floats, basis: Basis, oversampling: int
) -> TermEquations:
    """Make the equations for ``factors`` of shape (rows, terms).

    ``modelled`` is the light of the terms that the model has now, which the new ones will replace.
    """
    s = stars.samplings
    width = basis.tables.shape[-1]
    coefficients = basis.coefficients
    flux = s.flux[:, None, None]
    n_terms = factors.shape[1]

    first, second = np.triu_indices(n_terms)
    layers = factors[:, first] * factors[:, second]
    bands = gather_bands(stars.weight * flux**2, s.dx, s.dy, layers, width, oversampling)
    blocks = np.empty((n_terms, len(basis), n_terms, len(basis)))
    for layer, a, b in zip(bands, first, second, strict=True):
        blocks[a, :, b] = blocks[b, :, a] = in_basis(layer, coefficients, coefficients)
    matrix = blocks.reshape(n_terms * len(basis), -1)

    lights = [stars.unabsorbed(stars.residual), stars.unabsorbed(modelled)]
    planes = np.concatenate([np.stack(lights, axis=1), stars.directions], axis=1)
    planes *= (stars.weight * flux)[:, None]
    side = np.zeros(len(matrix))
    scatter = np.zeros_like(matrix)
    edges = np.append(s.first_rows, len(s))
    stars_at_once = _CHUNK_VALUES * s.n_stars // (planes.shape[1] * width**2 * len(s)) + 1
    for part in chunks(s.n_stars, stars_at_once):
        starts = s.first_rows[part]
        rows = slice(starts[0], edges[s.star_index[starts[-1]] + 1])
        count = rows.stop - rows.start
        tables = _kernels.spread(
            planes[rows], s.dx[rows], s.dy[rows], np.arange(count), count, width, oversampling
        )
        pulls = (tables.reshape(-1, len(coefficients)) @ coefficients).reshape(
            count, -1, len(basis)
        )
        pulls = np.add.reduceat(
            factors[rows, None, :, None] * pulls[:, :, None], starts - starts[0]
        )
        pulls = pulls.reshape(len(starts), -1, len(matrix))
        absorbed = pulls[:, 2:].reshape(-1, len(matrix))
        matrix -= absorbed.T @ absorbed
        side += pulls[:, :2].sum(axis=(0, 1))
        scatter += pulls[:, 0].T @ pulls[:, 0]
    return TermEquations(matrix, side, scatter)
