"""The one fitting engine: the fluxes and positions of stars, on the pixels of one or more images.

A round subtracts every star, measures the sky on what is left, and fits each group of overlapping
stars with all others held. Groups are fitted again until the stars around them have stopped
changing. All groups of a round see the round before, so neither order nor threads matter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Outcome, StampColumn, StampIndex
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.threads import thread_map
from epsfastrom.exposure import Exposure
from epsfastrom.measuring.apertures import TAPER
from epsfastrom.measuring.neighbors import close_pairs, separations
from epsfastrom.measuring.psf import PSF
from epsfastrom.measuring.rendering import Residual
from epsfastrom.measuring.saturation import widened_apertures
from epsfastrom.measuring.stamps import cut_ragged, detector_offset, measure_sky, nearest_pixel

CLOSEST = 0.3
"""In FWHM. Two stars this close differ from one by under 1 % of its peak, as a real ePSF does."""

# A group's solve costs the cube of its size. A larger one is cut where its stars are farthest apart.
_LARGEST_GROUP = 48

# A change of a star shifts a neighbour's sky, and with it the neighbour's light, by this share at
# most: the aperture has a twentieth of the annulus's pixels, and a shift needs a lopsided aperture.
_COUPLING = 0.01

_STAMPS_PER_TASK = 4000


class Precision(NamedTuple):
    """When a fit ends: its last step is under ``pixels`` plus ``sigmas`` error bars."""

    pixels: float
    sigmas: float
    rounds: int


EXACT = Precision(1e-5, 3e-4, 8)
ROUGH = Precision(1e-3, 0.03, 1)


@dataclass(frozen=True)
class View:
    """Some of the stars, as one image shows them."""

    load: Callable[[], Exposure]
    psf: PSF
    star: Ints
    x: Floats
    y: Floats
    """Where the stars start, in the image's pixels."""
    ratio: Floats | None = None
    """A star's flux in this image over its own."""
    jacobian: Floats | None = None
    """d(pixel)/d(position), shape (n, 2, 2). Without the two, the image is the frame."""
    sky: Floats | None = None
    """Where it is finite, it serves in place of the annulus's."""
    inflation: float = 1.0
    """A factor on the image's variance."""


class JointFit(NamedTuple):
    """The first three have a row per star, and the columns flux, x, y."""

    value: Floats
    error: Floats
    outcome: Ints
    quality: Floats
    """A row for each star of each view in turn, with the columns `_kernels.QUALITY`."""
    sky: Floats
    saturated: Bools


class _Cut(NamedTuple):
    rows: Ints
    stamps: Floats
    indices: Ints
    values: Floats
    variances: Floats
    sky: Floats
    saturated: Bools
    poisson: float
    unit: float
    noise: float


def fit_jointly(
    views: Sequence[View],
    start: Floats,
    lower: Floats,
    upper: Floats,
    precision: Precision,
    n_threads: int,
) -> JointFit:
    """Fit from ``start`` (stars, 3), within bounds of that shape. Equal bounds fix a parameter.

    A flux of 0 stands for one that is unknown. Stars in order of y make the groups cheapest.
    """
    return _Fit(views, start, lower, upper, n_threads).run(precision)


class _Fit:
    """The state of `fit_jointly` between its rounds."""

    def __init__(
        self, views: Sequence[View], start: Floats, lower: Floats, upper: Floats, n_threads: int
    ) -> None:
        self.views, self.start, self.n_threads = views, start, n_threads
        self.psf = max((view.psf for view in views), key=lambda psf: psf.fwhm)
        self.lower, self.upper = lower, upper
        self.first_row = np.cumsum([0, *(len(view.star) for view in views)])
        n, n_rows = len(start), self.first_row[-1]
        self.result = JointFit(
            np.clip(start, lower, upper),
            np.full((n, 3), np.nan),
            np.zeros(n, np.uint8),
            np.full((n_rows, len(_kernels.QUALITY)), np.nan),
            np.full(n_rows, np.nan),
            np.zeros(n_rows, bool),
        )
        self.kept: tuple[Residual, Floats] | None = None
        self.noise = 0.0

    def run(self, precision: Precision) -> JointFit:
        stale = np.ones(len(self.start), bool)
        if not stale.size:
            return self.result
        if not self.start[:, 0].any():
            self._round(stale, ROUGH, summarize=False)
        for _ in range(precision.rounds):
            before = self.result.value.copy()
            self._round(stale, precision, summarize=True)
            if precision.rounds > 1:
                stale = self._disturbed(before, precision)
            if not stale.any():
                break
        return self.result

    def _floor(self, precision: Precision) -> float:
        """Flux times position error is about the same for all faint stars."""
        return precision.sigmas * self.noise * self.psf.fwhm / (2 * self.psf.peak)

    def _disturbed(self, before: Floats, precision: Precision) -> Bools:
        """The stars whose stamps are no longer those that they were fitted on."""
        flux, x, y = self.result.value.T
        moved = np.hypot(x - before[:, 1], y - before[:, 2])
        change = _COUPLING * (np.abs(flux - before[:, 0]) + np.abs(flux) * moved / self.psf.fwhm)
        allowed = precision.pixels * np.abs(flux) + self._floor(precision)
        reach = self.psf.sky_annulus[1] + self.psf.axes[1]
        source, target = close_pairs(x, y, np.where(change > 0.3 * allowed.min(), reach, -1))
        # A star's own wings have a tenth of its light, at most, to put into its annulus.
        stale = np.bincount(target, change[source], len(x)) + 0.1 * change > allowed
        if self.views[0].jacobian is None:
            stale |= (nearest_pixel(self.result.value[:, 1:]) != nearest_pixel(before[:, 1:])).any(1)
        else:
            stale |= moved > TAPER / 2
        return stale

    def _groups(self, stale: Bools) -> tuple[Ints, Ints]:
        """The stars of the groups that have a stale one, group by group, and where each begins."""
        _, x, y = self.result.value.T
        column, row = np.floor(x + 0.5), np.floor(y + 0.5)
        column[self.result.outcome == Outcome.MERGED] = np.nan
        first, second = close_pairs(column, row, 2 * self.psf.half)
        first, second = first[first < second], second[first < second]
        order = np.argsort(separations(x, y, first, second), kind="stable")
        group = _kernels.join_groups(first[order], second[order], len(x), _LARGEST_GROUP)
        wanted = np.zeros(len(x), bool)
        wanted[group[stale & np.isfinite(column)]] = True
        members = np.flatnonzero(wanted[group])
        members = members[np.argsort(group[members], kind="stable")]
        return members, np.flatnonzero(np.diff(group[members], prepend=-1, append=-1))

    def _stars_in(self, view: View, value: Floats) -> tuple[Floats, Floats, Floats]:
        flux, x, y = value[view.star].T
        if view.jacobian is None or view.ratio is None:
            return x, y, flux
        moves = np.einsum("nij,nj->in", view.jacobian, (value - self.start)[view.star, 1:])
        return view.x + moves[0], view.y + moves[1], flux * view.ratio

    def _residual(self, view: View) -> Residual:
        """The image less all stars. A lone image is kept, so that only changes are drawn."""
        value = self.result.value
        x, y, flux = self._stars_in(view, value)
        if self.kept is None or 2 * np.count_nonzero(changed := (value != self.kept[1]).any(1)) > len(x):
            residual = Residual(view.load(), view.psf).subtract(x, y, flux)
        else:
            rows = np.flatnonzero(changed[view.star])
            x_old, y_old, flux_old = self._stars_in(view, self.kept[1])
            residual = self.kept[0].subtract(x_old[rows], y_old[rows], -flux_old[rows])
            residual.subtract(x[rows], y[rows], flux[rows])
        if len(self.views) == 1:
            self.kept = residual, value.copy()
        return residual

    def _cut(self, k: int, residual: Residual, rows: Ints, x: Floats, y: Floats) -> _Cut:
        """The stamps of some rows of a view, whose stars lie at (x, y)."""
        view, image = self.views[k], residual.image
        column, row = nearest_pixel(x), nearest_pixel(y)
        sky, sky_variance = measure_sky(residual.pixels, column, row, view.psf.sky_annulus)
        if view.sky is not None:
            given = np.isfinite(view.sky[rows])
            sky[given], sky_variance[given] = view.sky[rows][given], 0
        aperture = widened_apertures(image, view.psf, column, row)
        half = np.ceil(aperture + TAPER).astype(np.intp)
        values, variances, saturated = cut_ragged(
            image, residual.pixels, column, row, sky, half, view.psf.outer
        )
        if view.inflation != 1:
            variances *= view.inflation
        x_offset, y_offset = detector_offset(image)
        stamps = np.empty((StampColumn.N_STAMP_COLUMNS, len(rows)))
        stamps[: StampColumn.RATIO] = (
            *(x + x_offset, y + y_offset, column - half + x_offset, row - half + y_offset),
            *(aperture, sky, sky_variance),
        )
        if view.jacobian is None or view.ratio is None:
            stamps[StampColumn.RATIO :] = np.array([[1], [1], [0], [0], [1]])
        else:
            stamps[StampColumn.RATIO :] = view.ratio[rows], *view.jacobian[rows].reshape(-1, 4).T
        areas = (2 * half + 1) ** 2
        indices = np.array([view.star[rows], np.full(len(rows), k), half, np.cumsum(areas) - areas])
        return _Cut(
            self.first_row[k] + rows,
            *(stamps, indices, values, variances, sky, saturated),
            *(image.poisson * view.inflation, np.sqrt(image.base_variance), residual.noise),
        )

    def _cut_view(self, k: int, place: Ints) -> _Cut:
        view = self.views[k]
        x, y, _ = self._stars_in(view, self.result.value)
        rows = np.flatnonzero(place[view.star] >= 0)
        return self._cut(k, self._residual(view), rows, x[rows], y[rows])

    def _round(self, stale: Bools, precision: Precision, *, summarize: bool) -> None:
        """Fit the groups that have a stale star, in place."""
        members, first_star = self._groups(stale)
        if not members.size:
            return
        result, place = self.result, np.full(len(stale), -1)
        place[members] = np.arange(len(members))
        cuts = list(
            thread_map(lambda k: self._cut_view(k, place), range(len(self.views)), self.n_threads)
        )
        self.noise = min(cut.noise for cut in cuts)
        for cut, before in zip(cuts, np.cumsum([0] + [cut.values.size for cut in cuts]), strict=False):
            cut.indices[StampIndex.FIRST_PIXEL] += before
            result.sky[cut.rows], result.saturated[cut.rows] = cut.sky, cut.saturated
        rows, stamps, indices, values, variances = (
            parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
            for parts in list(zip(*cuts, strict=True))[:5]
        )

        # In order of group, then image, then star. A stamp without a sky is of no use.
        star = indices[StampIndex.STAR] = place[indices[StampIndex.STAR]]
        group = np.repeat(np.arange(len(first_star) - 1), np.diff(first_star))[star]
        order = np.flatnonzero(np.isfinite(stamps[StampColumn.SKY]))
        key = (group * len(cuts) + indices[StampIndex.IMAGE]) * _LARGEST_GROUP + star - first_star[group]
        order = order[np.argsort(key[order])]
        first_stamp = np.cumsum(np.bincount(group[order] + 1, minlength=len(first_star)))
        stamps, indices, rows = stamps.T[order], indices.T[order], rows[order]

        # A stamp holds a star that moves by about its core. One that goes farther is cut anew.
        value, room = result.value[members], np.array([np.inf, *[max(1, 0.4 * self.psf.fwhm)] * 2])
        lower = np.maximum(self.lower[members], value - room)
        stars = np.hstack([value, lower, np.minimum(self.upper[members], value + room)])

        def solve(groups: slice) -> None:
            fitted = _kernels.fit_groups(
                [view.psf.packed for view in self.views],
                np.array([cut.poisson for cut in cuts]),
                *(stars, first_star[groups], stamps, indices, first_stamp[groups], values, variances),
                taper=TAPER,
                unit=cuts[0].unit,
                tolerance=precision.pixels / 2,
                floor=self._floor(precision) / 2,
                longest=self.psf.aperture / 3,
                closest=CLOSEST * self.psf.fwhm,
                summarize=summarize,
            )
            mine = members[first_star[groups.start] : first_star[groups.stop - 1]]
            result.value[mine], result.error[mine], result.outcome[mine] = fitted[:3]
            result.quality[rows[first_stamp[groups.start] : first_stamp[groups.stop - 1]]] = fitted[3]

        edges = np.searchsorted(first_stamp, np.arange(0, first_stamp[-1], _STAMPS_PER_TASK))
        edges = np.unique([0, *edges, len(first_star) - 1])
        list(thread_map(solve, [slice(a, b + 1) for a, b in pairwise(edges)], self.n_threads))
