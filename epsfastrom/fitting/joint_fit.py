"""The one fitting engine: the fluxes and positions of stars, on the pixels of one or more images.

A round subtracts the sky and every star, and fits each group of overlapping stars with all others
held. Groups are fitted again until the stars around them have stopped changing. All groups of a
round see the round before, so neither order nor threads matter.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Outcome, StampColumn, StampIndex
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.threads import thread_map
from epsfastrom.fitting.views import Cut, Subtraction, View, cut_view, subtract_all
from epsfastrom.frames import same_star_radius
from epsfastrom.scene.apertures import TAPER, stamp_half
from epsfastrom.scene.neighbors import close_pairs, separations
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import pixel_noise

CLOSEST = 0.3
"""Two stars this many FWHM apart differ from one by under 1 % of its peak, as a real ePSF does."""

# A solve costs the cube of a group's size. A larger one is cut where its stars are farthest apart.
_LARGEST_GROUP = 48

# This share of a star's change reaches a neighbour's position through its sky: the aperture has a
# twentieth of the annulus's pixels, and is lopsided by about a twentieth.
_SKY_COUPLING = 0.002

# A start is taken to be on a star within this share of the radius that makes two detections one.
_START_ERROR = 0.7

# With this many stamps in a task, NumPy's overhead does not matter.
_STAMPS_PER_TASK = 3000

# A batch of this many pixels takes a quarter of a gigabyte.
_PIXELS_PER_BATCH = 2**23

# A residual is made in bands of about this size. Whole ones are kept from round to round if they
# are no larger than that or than a kilobyte for each stamp, up to a quarter of a gigabyte.
_BAND_PIXELS = 2**21
_KEPT_PER_STAMP = 256
_MOST_KEPT = 2**26


class Precision(NamedTuple):
    """The rule that ends a fit: its last step is under ``pixels`` plus ``sigmas`` error bars.

    Stamps reach ``margin`` pixels beyond the apertures, where a star still lights its neighbours.
    ``only_cores`` narrows the apertures to about a FWHM, which holds all that a faint star shows.
    """

    pixels: float
    sigmas: float
    rounds: int
    margin: float = 0.0
    only_cores: bool = False

    def aperture(self, psf: PSF) -> float:
        """Give the radius within which a star is fitted."""
        return min(psf.aperture, np.ceil(psf.fwhm)) if self.only_cores else psf.aperture


EXACT = Precision(1e-5, 5e-3, 6, 0.5)
QUICK = Precision(1e-4, 0.1, 1)
"""The precision for a start that is already close; the sky and other groups stay as they start."""
ROUGH = Precision(0.02, 0.2, 1)


class JointFit(NamedTuple):
    """A fit's result. The first four have a row per star; value and error are (flux, x, y)."""

    value: Floats
    error: Floats
    outcome: Ints
    original: Ints
    """The star itself or, if it has been merged, the one that has its light."""
    quality: Floats
    """A row for each star of each view in turn, with the columns `_kernels.QUALITY`."""
    sky: Floats
    saturated: Bools


def fit_jointly(
    views: Sequence[View],
    start: Floats,
    lower: Floats,
    upper: Floats,
    precision: Precision,
    n_threads: int,
    wanted: Bools | None = None,
) -> JointFit:
    """Fit from ``start`` (stars, 3), within bounds of that shape. Equal bounds fix a parameter.

    A flux of 0 stands for one that is unknown. Stars in order of y make the groups cheapest.
    Those that are not ``wanted`` are only subtracted, and must be fixed.
    """
    wanted = np.ones(len(start), bool) if wanted is None else wanted
    return _Fit(views, start, lower, upper, wanted, n_threads).run(precision)


def _floor(psf: PSF, noise: float, precision: Precision) -> float:
    """Return the tolerance on flux times position, which is about equal for all faint stars."""
    return precision.sigmas * noise * psf.fwhm / (2 * psf.peak)


class _Fit:
    """The state of `fit_jointly` between its rounds."""

    def __init__(
        self,
        views: Sequence[View],
        start: Floats,
        lower: Floats,
        upper: Floats,
        wanted: Bools,
        n_threads: int,
    ) -> None:
        self.wanted = wanted
        self.views = views
        self.start = start
        self.n_threads = n_threads
        self.psf = max((view.psf for view in views), key=lambda psf: psf.fwhm)
        self.lower = np.ascontiguousarray(lower)
        self.upper = np.ascontiguousarray(upper)
        self.first_row = np.cumsum([0, *(len(view.star) for view in views)])
        n = len(start)
        n_rows = self.first_row[-1]
        self.result = JointFit(
            np.ascontiguousarray(np.clip(start, lower, upper)),
            np.full((n, 3), np.nan),
            np.zeros(n, np.uint8),
            np.arange(n),
            np.full((n_rows, len(_kernels.QUALITY)), np.nan),
            np.full(n_rows, np.nan),
            np.zeros(n_rows, bool),
        )
        self.group = np.arange(n)
        image = views[0].load()
        self.n_bands = image.data.size // _BAND_PIXELS + 1
        allowed = max(len(views) * _BAND_PIXELS, _KEPT_PER_STAMP * n_rows)
        self.keeps = len(views) * image.data.size <= min(allowed, _MOST_KEPT)
        self.residuals: list[Subtraction | None] = [None] * len(views)
        self.free = (lower[:, 0] != upper[:, 0]) & (lower[:, 1] != upper[:, 1])
        self.noise = pixel_noise(image)
        # Many images place a star as much better, and the tolerance is a share of its errors.
        self.joint_noise = self.noise / np.sqrt(max(n_rows / max(n, 1), 1))
        self.unit = self.noise or np.sqrt(image.base_variance)
        # The steps then do not depend on the scale of an uncertainty array; only the errors do.
        self.variance_unit = 1.0 if image.variance is None else image.base_variance / self.unit**2

    def run(self, precision: Precision) -> JointFit:
        stale = np.ones(len(self.start), bool)
        self._merge_repeats()
        if not self.start[:, 0].any():
            distinct = self.result.outcome != Outcome.MERGED
            first = self._round(stale, ROUGH, summarize=False)
            # From poor starts, both stars of a pair may run to the brighter. With that one in its
            # place, the other gets a second chance.
            met = distinct & (self.result.outcome == Outcome.MERGED)
            self.result.value[met] = first[met]
            self.result.outcome[met] = Outcome.FITTED
        for count in range(1, precision.rounds + 1):
            before = self._round(stale, precision, summarize=True)
            merged_into = self._merge_duplicates()
            if count == precision.rounds:
                break
            # In a crowd the groups never quite come to rest, so each round asks for less.
            precision = precision._replace(sigmas=precision.sigmas * (2 if count > 1 else 1))
            # A star on the edge of a pixel may fit best on one side when its stamp is on the other.
            stale = merged_into | self._disturbed(before, precision, 0 if count < 3 else TAPER / 2)
            if not stale.any():
                break
        self.result.error[:] *= np.sqrt(self.variance_unit)
        for name in ("reduced_chi2", "sensitivity"):
            self.result.quality[:, _kernels.QUALITY.index(name)] /= self.variance_unit
        return self.result

    def _merge_repeats(self) -> None:
        """Merge each star that starts exactly on the one before; if fixed, no fit would do so."""
        flux, x, y = self.result.value.T
        original = self.result.original
        repeats = 1 + np.flatnonzero((x[1:] == x[:-1]) & (y[1:] == y[:-1]))
        flux[repeats] = 0
        self.result.outcome[repeats] = Outcome.MERGED
        original[repeats] = 0
        np.maximum.accumulate(original, out=original)

    def _merge_duplicates(self) -> Bools:
        """Merge each star that began on a brighter one, and has no light of its own to show.

        Two entries that share one star's light are each uncertain by as much as they hold. An entry
        that has moved far has fitted another star's light. The result marks the stars that have
        just gained an entry, and so shared their light or their sky with it.
        """
        flux, x, y = self.result.value.T
        outcome = self.result.outcome
        original = self.result.original
        met = (outcome == Outcome.MERGED) & (original == np.arange(len(x)))
        dim = ~(flux > 3 * self.result.error[:, 0] * np.sqrt(self.variance_unit))
        dim |= (x - self.start[:, 1]) ** 2 + (y - self.start[:, 2]) ** 2 > self.psf.farthest_move**2
        dim &= self.free & (outcome != Outcome.MERGED) & (outcome != Outcome.TOO_FEW_PIXELS)
        gained = np.zeros(len(x), bool)
        if not (met | dim).any():
            return gained
        x = np.where(dim, self.start[:, 1], x)
        y = np.where(dim, self.start[:, 2], y)
        reach = np.where(met | dim, _START_ERROR * same_star_radius(self.psf.fwhm), -1)
        copy, other = close_pairs(x, y, reach)
        order = np.flatnonzero(flux[other] > np.maximum(flux[copy], 0))
        order = order[np.argsort(-separations(x, y, copy[order], other[order]), kind="stable")]
        copy = copy[order]
        if not copy.size:
            return gained
        original[copy] = other[order]
        while np.any(original[original] != original):
            original[:] = original[original]
        gained[original[copy]] = True
        flux[copy] = 0
        outcome[copy] = Outcome.MERGED
        return gained

    def _disturbed(self, before: Floats, precision: Precision, leeway: float) -> Bools:
        """Mark the stars whose stamps are no longer those that they were fitted on."""
        psf = self.psf
        flux, x, y = self.result.value.T
        moved = np.sqrt((x - before[:, 1]) ** 2 + (y - before[:, 2]) ** 2)
        change = np.abs(flux - before[:, 0]) + np.abs(flux) * moved / psf.fwhm
        floor = _floor(psf, self.joint_noise, precision)
        coupling = _SKY_COUPLING * self.views[0].uses_annulus
        reach = np.where(change * coupling > 0.1 * floor, psf.sky_annulus[1] + psf.axes[1], -1)
        source, target = close_pairs(
            x, y, np.where(change > floor, np.maximum(reach, 2 * psf.fwhm), reach)
        )
        flank = np.maximum(separations(x, y, source, target) - psf.fwhm, 0)
        apart = self.group[source] != self.group[target]
        overlap = np.interp(flank, psf.radii, psf.profile / psf.peak) * apart
        felt = np.bincount(target, change[source] * (coupling + overlap), len(x))
        felt = felt + change * (0.5 * coupling + self._term_share())
        stale = felt > precision.pixels * np.abs(flux) + floor
        if self.views[0].jacobian is not None:
            return stale | (moved > TAPER / 2)
        for now, then in ((x, before[:, 1]), (y, before[:, 2])):
            stale |= np.abs(now - np.floor(then + 0.5)) > 0.5 + leeway
        return stale

    def _term_share(self) -> Floats | float:
        """Give the share of each star's peak that its terms hold. They stay put in a round."""
        view = self.views[0]
        if view.psf.terms is None:
            return 0.0
        flux = self.result.value[view.star, 0] * (1 if view.ratio is None else view.ratio)
        share = np.zeros(len(self.start))
        for term, weight in view.psf.weighted_terms(flux, view.traits):
            share[view.star] += np.abs(weight) * term.height / view.psf.peak
        return share

    def _round(self, stale: Bools, precision: Precision, *, summarize: bool) -> Floats:
        """Fit the groups that have a stale star, in place, and give the values from before."""
        _, x, y = self.result.value.T
        absent = (self.result.outcome == Outcome.MERGED) | ~self.wanted
        half = int(stamp_half(precision.aperture(self.psf), precision.margin))
        members, first_star = _kernels.regroup(
            x, y, absent, stale, 2 * half, _LARGEST_GROUP, self.group
        )
        before = self.result.value.copy()
        lone = len(self.views) == 1
        shown = [view.showing(before - self.start, before[:, 0]) for view in self.views]

        outer, inner = (self.n_threads, 1) if lone else (1, self.n_threads)
        if self.keeps:

            def subtract(k: int) -> Subtraction:
                return subtract_all(shown[k], self.residuals[k], outer)

            self.residuals = list(thread_map(subtract, range(len(shown)), inner))

        def fit(groups: slice) -> None:
            first = first_star[groups]
            stars = members[first[0] : first[-1]]

            def cut(k: int) -> Cut:
                return self._cut(k, shown[k], stars, precision)

            cuts = thread_map(cut, range(len(shown)), inner)
            self._solve(list(cuts), stars, first - first[0], precision, summarize, inner)

        if lone:
            per_band = len(members) if self.keeps else len(members) // self.n_bands
            size = min(_STAMPS_PER_TASK, per_band)
        else:
            # Many images are read once for each batch, so that is as large as memory allows.
            size = _PIXELS_PER_BATCH // (len(shown) * (2 * half + 1) ** 2)
        list(thread_map(fit, _batches(first_star, max(size, 1)), outer))
        return before

    def _cut(self, k: int, view: View, stars: Ints, precision: Precision) -> Cut:
        rows = stars
        place = np.arange(len(stars))
        if view.jacobian is not None:
            row = np.full(len(self.start), -1)
            row[view.star] = np.arange(len(view.star))
            place = np.flatnonzero(row[stars] >= 0)
            rows = row[stars[place]]
        scale = 1 / (self.unit**2 * self.variance_unit)
        sizes = precision.aperture(view.psf), precision.margin
        cut = cut_view(view, rows, self.residuals[k], scale, *sizes)
        rows = rows + self.first_row[k]
        cut.indices[:, StampIndex.STAR] = place
        cut.indices[:, StampIndex.IMAGE] = k
        cut.indices[:, StampIndex.ROW] = rows
        cut.stamps[:, StampColumn.SKY_VARIANCE] /= self.variance_unit
        self.result.sky[rows] = cut.sky
        self.result.saturated[rows] = cut.saturated
        return cut

    def _solve(
        self,
        cuts: list[Cut],
        members: Ints,
        first_star: Ints,
        precision: Precision,
        summarize: bool,
        n_threads: int,
    ) -> None:
        value, error, outcome, _, quality, *_ = self.result
        stamps, indices = cuts[0][:2]
        if len(cuts) > 1:
            stamps = np.concatenate([cut.stamps for cut in cuts])
            indices = np.concatenate([cut.indices for cut in cuts])
        images = [
            (cut.spline, cut.poisson / self.variance_unit, cut.values, cut.variances)
            for cut in cuts
        ]
        # A stamp without a sky is of no use.
        order = np.flatnonzero(np.isfinite(stamps[:, StampColumn.SKY]))
        star = indices[order, StampIndex.STAR]
        if len(cuts) > 1:
            order = order[np.argsort(star, kind="stable")]
        first_stamp = np.cumsum(np.bincount(star + 1, minlength=len(members) + 1))[first_star]

        def solve(groups: slice) -> None:
            _kernels.fit_groups(
                images,
                *(members, first_star[groups], stamps, indices, order, first_stamp[groups]),
                *(self.lower, self.upper, value, error, outcome, quality),
                taper=TAPER,
                unit=self.unit,
                tolerance=precision.pixels,
                floor=_floor(self.psf, self.joint_noise, precision) / 4,
                longest=self.psf.aperture / 3,
                # A stamp holds a star that moves by about its core; beyond, it is cut anew.
                room=max(1, 0.4 * self.psf.fwhm),
                closest=CLOSEST * self.psf.fwhm,
                summarize=summarize,
            )

        list(thread_map(solve, _batches(first_stamp, 2 * _STAMPS_PER_TASK), n_threads))


def _batches(first: Ints, size: int) -> list[slice]:
    """Split the groups into slices of ``first``, ends included, of about ``size`` items each."""
    count = round(first[-1] / size) if len(first) > 1 else 0
    if count < 2:
        return [slice(None)] if len(first) > 1 else []
    edges = np.searchsorted(first, np.arange(1, count) * first[-1:] / count)
    edges = np.unique([0, *edges, len(first) - 1])
    return [slice(a, b + 1) for a, b in pairwise(edges)]
