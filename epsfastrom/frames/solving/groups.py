"""Sums and medians over the measurements of each star."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epsfastrom._utils.arrays import Floats, Ints

_MAX_PAIRED_ROWS = 16_000
"""Enough to measure the noise to 1 %."""


class StarGroups:
    """Rows sorted by exposure, grouped by the star that they measure."""

    def __init__(self, exposure: Ints, star: Ints, n_exposures: int, n_stars: int) -> None:
        self.exposure, self.star, self.n_stars = exposure, star, n_stars
        self.count = np.bincount(star, minlength=n_stars)
        edges = np.searchsorted(exposure, np.arange(n_exposures + 1))
        self.slices = [slice(start, stop) for start, stop in pairwise(edges.tolist())]

    def sum(self, values: Floats) -> Floats:
        """Sums per star along the last axis of a 1-D or 2-D array."""
        if values.ndim == 1:
            return np.bincount(self.star, values, self.n_stars).astype(float, copy=False)
        return np.array([self.sum(row) for row in values])

    def sum_by_exposure(self, values: Floats) -> Floats:
        """Sums per exposure."""
        return np.bincount(self.exposure, values, len(self.slices)).astype(float, copy=False)

    def spread(self, per_star: NDArray[Any]) -> NDArray[Any]:
        """The value of each row's star."""
        return per_star.take(self.star, axis=-1)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Weighted means per star; NaN for a star without weight."""
        total = self.sum(weights)
        return self.sum(weights * values) / np.where(total > 0, total, np.nan)

    def median(self, values: Floats) -> Floats:
        """Medians per star along the last axis; NaN for a star without rows."""
        medians = np.full((*values.shape[:-1], self.n_stars), np.nan)
        for stars, rows in self._blocks:
            ordered = np.sort(values.take(rows, axis=-1), axis=-1)
            n = rows.shape[1]
            medians[..., stars] = (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2
        return medians

    @cached_property
    def _blocks(self) -> list[tuple[Ints, Ints]]:
        """For each number n of rows per star: those stars, and their rows as (stars, n)."""
        order = np.argsort(self.star, kind="stable")
        first = np.cumsum(self.count) - self.count
        blocks: list[tuple[Ints, Ints]] = []
        for n in np.flatnonzero(np.bincount(self.count)[1:]) + 1:
            stars = np.flatnonzero(self.count == n)
            blocks.append((stars, order[first[stars, None] + np.arange(n)]))
        return blocks

    def pairs(self, values: Floats) -> tuple[Ints, Ints]:
        """Pairs of rows of the same star, from a sample of the stars if there are many.

        Partners are scrambled, because successive exposures often share a pixel phase. The star's
        place, in the first two ``values``, decides how; its number may change between calls. Rows
        with equal values are skipped: an exposure given twice says nothing about the noise.
        """
        column, row = np.nan_to_num(self.median(values[:2]) // 8).astype(np.int64)
        seed = self.spread((column * 40503 + row * 12347) % 65521)
        order = np.flatnonzero(seed % (self.star.size // _MAX_PAIRED_ROWS + 1) == 0)
        scrambled = ((self.exposure[order] + 1) * (seed[order] + 1) % 65521) ** 2 % 65521
        order = order[np.lexsort((scrambled, self.star[order]))]
        same = np.flatnonzero(np.diff(self.star[order]) == 0)
        first, second = order[same], order[same + 1]
        distinct = np.any(values[:, first] != values[:, second], axis=0)
        return first[distinct], second[distinct]
