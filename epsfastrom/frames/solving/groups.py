"""Sums and medians over the measurements of each star."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from epsfastrom._kernels import medians, order_rows
from epsfastrom._utils.arrays import Bools, Floats, Ints

_MAX_PAIRED_ROWS = 16_000
"""Enough to measure the noise to 1 %."""


class StarGroups:
    """Rows sorted by exposure, grouped by the star that they measure.

    The rows of exposure k lie between ``edges[k]`` and ``edges[k + 1]``. Those of star s are
    ``order[first[s]:first[s + 1]]``.
    """

    def __init__(self, edges: Ints, star: Ints, n_stars: int) -> None:
        self.edges, self.star, self.n_stars = edges, np.ascontiguousarray(star, np.intp), n_stars
        self.slices = [slice(start, stop) for start, stop in pairwise(edges.tolist())]
        self.count = np.bincount(star, minlength=n_stars)
        self.first = np.r_[0, np.cumsum(self.count)]
        self.order = order_rows(self.star, self.first)

    def sum(self, values: Floats) -> Floats:
        """Sums per star along the last axis of a 1-D or 2-D array."""
        if values.ndim == 1:
            return np.bincount(self.star, values, self.n_stars).astype(float, copy=False)
        return np.array([self.sum(row) for row in values])

    def sum_by_exposure(self, values: Floats) -> Floats:
        """Sums per exposure."""
        return np.array([values[rows].sum() for rows in self.slices])

    def by_exposure(self, per_exposure: NDArray[Any]) -> NDArray[Any]:
        """The value of each row's exposure."""
        return np.repeat(per_exposure, np.diff(self.edges), axis=0)

    def spread(self, per_star: NDArray[Any]) -> NDArray[Any]:
        """The value of each row's star."""
        return per_star.take(self.star, axis=-1)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Weighted means per star; NaN for a star without weight."""
        total = self.sum(weights)
        return self.sum(weights * values) / np.where(total > 0, total, np.nan)

    def less_exposure_means(self, values: Floats, weights: Floats) -> Floats:
        """Subtract each exposure's weighted mean from values of shape (rows,) or (rows, n)."""
        centered = values.copy()
        for rows in self.slices:
            centered[rows] -= weights[rows] @ values[rows] / max(weights[rows].sum(), 1e-300)
        return centered

    def less_constants(self, values: Floats, weights: Floats) -> Floats:
        """Subtract likewise the best sum of a constant for each star and one for each exposure.

        The two sets are solved together. Taken in turn, they would leave a part of a gradient over
        a mosaic, which is really such a sum.
        """
        shape = len(self.slices), self.n_stars
        coupling = scipy.sparse.csr_array((weights, self.star, self.edges), shape)
        shares = scipy.sparse.diags_array(1 / (self.sum(weights) + 1e-300))
        # The small excess on the diagonal fixes the constant that all the exposures share.
        own = scipy.sparse.diags_array(self.sum_by_exposure(weights) * (1 + 1e-10) + 1e-300)
        matrix = (own - coupling @ shares @ coupling.T).tocsc()

        def less_star_means(columns: Floats) -> Floats:
            return columns - self.spread(self.mean(columns.T, weights)).T

        centered = less_star_means(values)
        sides = np.array([weights[rows] @ centered[rows] for rows in self.slices])
        constants = scipy.sparse.linalg.splu(matrix).solve(sides)
        return less_star_means(values - self.by_exposure(constants))

    def median(self, values: Floats) -> Floats:
        """Medians per star; NaN for a star without rows."""
        return medians(values, self.order, self.first)

    def highest(self, values: Floats) -> Floats:
        """The highest value of each star, or 0 if that is more."""
        highest = np.zeros(self.n_stars)
        np.maximum.at(highest, self.star, values)
        return highest

    def second_highest(self, values: Floats) -> Floats:
        """The second highest likewise."""
        is_highest = values == self.spread(self.highest(values))
        is_tied = self.spread(self.sum(is_highest.astype(float)) > 1)
        return self.highest(np.where(is_highest & ~is_tied, 0, values))

    def median_by_exposure(self, values: Floats) -> Floats:
        """Medians per exposure, of the values that are not NaN."""
        return medians(values, None, self.edges)

    def pairs(
        self, values: Sequence[Floats] | Floats, successive: Bools | None = None
    ) -> tuple[Ints, Ints]:
        """Pairs of rows of the same star, from a sample of the stars if there are many.

        Partners are scrambled, because successive exposures often share a pixel phase. The star's
        place, in the first two ``values``, decides how; its number may change between calls. Rows
        with equal values are skipped: an exposure given twice says nothing about the noise. The
        stars that ``successive`` marks are paired in the order of the exposures.
        """
        column, row = np.floor(np.nan_to_num([self.median(v) / 8 for v in values[:2]])).astype(int)
        seed = (column * 40503 + row * 12347) % 65521
        sampled = seed % (self.star.size // _MAX_PAIRED_ROWS + 1) == 0
        order = self.order[np.repeat(sampled, self.count)].astype(np.intp)
        star, exposure = self.star[order], np.searchsorted(self.edges, order, side="right")
        scrambled = (exposure * (seed[star] + 1) % 65521) ** 2 % 65521
        if successive is not None:
            scrambled[successive[star]] = 0
        order = order[np.argsort(star * 65521 + scrambled, kind="stable")]
        same = np.flatnonzero(np.diff(star) == 0)
        first, second = order[same], order[same + 1]
        distinct = np.any([v[first] != v[second] for v in values], axis=0)
        return first[distinct], second[distinct]
