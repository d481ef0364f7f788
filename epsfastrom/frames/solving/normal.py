"""The sums over the stars that make the normal equations of the terms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.terms import Design, FrameModel

_BLOCK = 500
"""Stars that are eliminated together: enough for the matrix products to run at full speed."""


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
    ) -> Iterator[tuple[slice, Design, Floats]]:
        """Per image: its rows, its design with columns among the wanted, and their gradient."""
        place = np.cumsum(wanted) - 1
        for image in images:
            rows = self.groups.slices[image]
            columns, mixing, functions = model.design(
                image, self.points[:, rows], self.positions[:, rows], self.flux[rows], wanted
            )
            sums = (self.weight[rows] * self.values[:, rows]) @ functions.T
            gradient = -np.einsum("taf,af->t", mixing, sums)
            yield rows, Design(place[columns], mixing, functions), gradient


class NormalEquations:
    """The ``direct`` matrix and the ``side`` of the wanted terms, if the stars' means are held.

    ``total`` is each star's weight. The functions of all the ``images`` are counted in one row,
    and ``mixing`` has a sparse matrix (terms, functions) for each axis.
    """

    def __init__(self, model: FrameModel, offsets: Offsets, images: Ints, wanted: Bools) -> None:
        groups, size = offsets.groups, np.count_nonzero(wanted)
        self.total = groups.sum(offsets.weight)
        self.side, self.direct = np.zeros(size), np.zeros((size, size))
        self.shares: list[tuple[Ints, Floats]] = []
        parts = []
        for rows, (columns, mixing, functions), gradient in offsets.designs(model, images, wanted):
            weight, star = offsets.weight[rows], groups.star[rows]
            weighted = functions * weight
            sums = weighted @ functions.T
            term, axis, function = np.unravel_index(np.flatnonzero(mixing != 0), mixing.shape)
            values = mixing[term, axis, function]
            at = 2 * columns[term] + axis, function
            parts.append(scipy.sparse.csr_array((values, at), (2 * size, len(functions))))
            moved = (parts[-1] @ sums).reshape(size, -1)
            self.direct[columns] += (
                scipy.sparse.csr_array(
                    (values, (term, axis * len(functions) + function)),
                    (columns.size, moved.shape[1]),
                )
                @ moved.T
            )
            self.side[columns] += gradient
            weighted /= np.where(weight > 0, self.total[star], 1)
            self.shares.append((star, weighted))
        joined = scipy.sparse.hstack(parts, format="csr")
        self.mixing = joined[::2], joined[1::2]

    def absorbed(self, stars: Ints) -> Floats:
        """The part of the direct matrix that these stars' means take up when they are free."""
        size, n_functions = self.mixing[0].shape
        # Polynomials have fewer functions than terms. Waves have more: all images share the terms.
        mix_first = n_functions**2 > 2 * size**2
        sums = np.zeros((size, size) if mix_first else (n_functions, n_functions))
        for near in np.array_split(stars, stars.size // _BLOCK + 1):
            index, shares = self._shares(near)
            shares *= np.sqrt(self.total[near])
            if mix_first:
                own = [axis[:, index] for axis in self.mixing]
                index = np.flatnonzero(np.diff(own[0].indptr + own[1].indptr))
                shares = np.hstack([axis[index] @ shares for axis in own])
            whole = index.size == len(sums)
            sums[... if whole else np.ix_(index, index)] += shares @ shares.T
        x, y = self.mixing
        return sums if mix_first else x @ (x @ sums).T + y @ (y @ sums).T

    def response(self, stars: Ints, kept: Bools) -> Floats:
        """How some of the terms move the means of some stars: shape (terms, 2, stars)."""
        index, shares = self._shares(stars)
        return np.stack([axis[kept][:, index] @ shares for axis in self.mixing], axis=1)

    def _shares(self, stars: Ints) -> tuple[Ints, Floats]:
        """The functions of the images that show some stars, and their parts in each one's mean."""
        index, shares, start = [], [], 0
        for star, values in self.shares:
            row = np.full(self.total.size, -1)
            row[star] = np.arange(star.size)
            if (shown := row[stars] >= 0).any():
                index.append(start + np.arange(len(values)))
                shares.append(values.take(row[stars], axis=1))
                shares[-1] *= shown
            start += len(values)
        return np.concatenate(index), np.vstack(shares)
