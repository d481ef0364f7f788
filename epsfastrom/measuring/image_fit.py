"""Fitting a list of stars on one exposure, with their neighbours taken out.

A rough fit of each star alone tells which pixel it is in and what it adds to its neighbours. The
exact fit follows, and is repeated for stars whose neighbours have since changed. All stars of a
pass see the fits of the pass before, so neither order nor threads matter.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from epsfastrom._kernels import Outcome
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.threads import chunks, thread_map
from epsfastrom.exposure import ChipImage
from epsfastrom.measuring.apertures import FitSetup
from epsfastrom.measuring.fits import TOLERANCE, Fits, fit_stamps, reject_wanderers
from epsfastrom.measuring.neighbors import close_pairs, subtract_neighbors
from epsfastrom.measuring.noise import estimate_poisson
from epsfastrom.measuring.stamps import Stamps, measure_sky, nearest_pixel
from epsfastrom.model.conventions import table_offsets

# Stamp pixels in a strip. Threads want long strips, since each NumPy call makes them trade the GIL.
_FEWEST_PIXELS, _MOST_PIXELS = 200_000, 1_000_000
_ROUGH_TOLERANCE = 0.05
_MOST_PASSES = 10

# A star is refitted when its neighbours' models change by this fraction of its peak.
_NEGLIGIBLE = 1e-3


class _Strip(NamedTuple):
    """Stars that follow each other in y, with their fits and their neighbours."""

    rows: slice
    fits: Fits
    this: Ints
    """Of each pair: the star within the strip."""
    other: Ints
    """Its neighbour, among all stars."""
    overlap: Floats
    """The neighbour's ePSF at the star's flank, as a fraction of its peak."""


@dataclass(frozen=True)
class ImageFit:
    """The fit of the stars that start at (x, y), all on the exposure and sorted by y."""

    setup: FitSetup
    exposure: ChipImage
    x: Floats
    y: Floats
    n_threads: int
    poisson: float | None = None
    """Replaces the exposure's, if that is unknown."""

    def with_estimated_gain(self) -> "ImageFit":
        """The same fit, with the photon noise that the residuals of bright stars show."""
        x, y = (values[:: len(values) // 2000 + 1] for values in (self.x, self.y))
        stamps = self._stamps(nearest_pixel(x), nearest_pixel(y), None)
        flux = np.nan_to_num(fit_stamps(self.setup, stamps, x, y, 1e-3)["flux"])
        bright = np.argsort(-flux)[: max(30, len(x) // 2)]
        trial = (self.setup, stamps[bright], x[bright], y[bright])
        return replace(self, poisson=estimate_poisson([trial]))

    def run(self) -> list[tuple[slice, Fits]]:
        """The fits of each run of stars."""
        parts = chunks(len(self.x), self._strip_length)
        # Each star's x, y and flux, and how much its model changed in the last pass.
        latest = np.zeros((4, len(self.x)))
        strips = list(thread_map(partial(self._begin, latest=latest), parts, self.n_threads))
        for count in range(_MOST_PASSES):
            refit = partial(self._refit, known=latest.copy(), latest=latest, everyone=count == 0)
            if not sum(thread_map(refit, strips, self.n_threads)):
                break
        return [(strip.rows, strip.fits) for strip in strips]

    @property
    def _half(self) -> int:
        return int(np.ceil(self.setup.outer))

    @property
    def _strip_length(self) -> int:
        area = (2 * self._half + 1) ** 2
        share = len(self.x) * area / (2 * self.n_threads) if self.n_threads > 1 else 0
        return int(np.clip(share, _FEWEST_PIXELS, _MOST_PIXELS) / area) + 1

    @cached_property
    def _envelope(self) -> Floats:
        """The ePSF's highest value at or beyond each quarter pixel, as a fraction of its peak."""
        table = self.setup.epsf.data.mean(axis=(0, 1))
        distance = np.hypot(*table_offsets(table.shape, self.setup.epsf.oversampling))
        highest = np.zeros(int(4 * distance.max()) + 2)
        np.maximum.at(highest, (4 * distance).astype(int), table / table.max())
        return np.maximum.accumulate(highest[::-1])[::-1]

    def _begin(self, rows: slice, latest: Floats) -> _Strip:
        setup, x, y = self.setup, self.x[rows], self.y[rows]
        fits = self._fit(x, y, None, None, _ROUGH_TOLERANCE)
        reject_wanderers(setup, fits, x, y)
        latest[:3, rows] = _sources(fits, x, y)

        reach = min(setup.epsf.radius, 4 * setup.fwhm[1]) + setup.aperture
        low, high = np.searchsorted(self.y, [y[0] - reach - 1, y[-1] + reach + 1])
        this, other = (
            low + index for index in close_pairs(self.x[low:high], self.y[low:high], reach)
        )
        mine = (this >= rows.start) & (this < rows.stop)
        this, other = this[mine], other[mine]
        gap = np.hypot(self.x[this] - self.x[other], self.y[this] - self.y[other]) - setup.fwhm[1]
        overlap = self._envelope.take((4 * gap).astype(int), mode="clip")
        return _Strip(rows, fits, this - rows.start, other, overlap)

    def _refit(self, strip: _Strip, known: Floats, latest: Floats, everyone: bool) -> int:
        """Refit, in place, the strip's stars that need it, and count them."""
        rows, fits, this, other, overlap = strip
        x, y, flux, _ = known[:, rows]
        latest[3, rows] = 0
        stale = np.full(len(fits), everyone)
        stale[this[overlap * known[3, other] > _NEGLIGIBLE * flux[this]]] = True
        stars = np.flatnonzero(stale)
        if not stars.size:
            return 0

        pairs = np.flatnonzero(
            stale[this] & (overlap * known[2, other] > 0.3 * _NEGLIGIBLE * flux[this])
        )
        this, neighbors = this[pairs], known[:3, other[pairs]]
        # One source listed twice must not be subtracted from itself.
        apart = np.hypot(x[this] - neighbors[0], y[this] - neighbors[1]) > self.setup.resolution
        sources = ((np.cumsum(stale) - 1)[this[apart]], *neighbors[:, apart])
        new = self._fit(x[stars], y[stars], fits.take(stars), sources, TOLERANCE)
        x_start, y_start = self.x[rows][stars], self.y[rows][stars]
        reject_wanderers(self.setup, new, x_start, y_start)
        fits.put(stars, new)

        now, before = np.array(_sources(new, x_start, y_start)), known[:3, rows][:, stars]
        change = np.abs(now[2] - before[2]) + before[2] * np.hypot(*(now[:2] - before[:2]))
        latest[:, rows.start + stars] = *now, change
        return len(stars)

    def _stamps(self, column: Ints, row: Ints, earlier: Fits | None) -> Stamps:
        """The sky is measured anew only for a star that has changed pixel since ``earlier``."""
        annulus = self.setup.sky_annulus
        if earlier is None:
            sky, variance = measure_sky(self.exposure, column, row, annulus)
        else:
            sky, variance = earlier["sky"].copy(), earlier["sky_variance"].copy()
            moved = np.flatnonzero((earlier["column"] != column) | (earlier["row"] != row))
            sky[moved], variance[moved] = measure_sky(
                self.exposure, column[moved], row[moved], annulus
            )
        stamps = Stamps.cut(
            self.exposure, column, row, (sky, variance), half=self._half, core=self.setup.outer
        )
        return stamps if self.poisson is None else replace(stamps, poisson=self.poisson)

    def _fit(
        self,
        x: Floats,
        y: Floats,
        earlier: Fits | None,
        sources: Any,
        tolerance: float,
        moves: int = 2,
    ) -> Fits:
        """Fit from (x, y), less the ``sources`` (target, x, y, flux) if there are any.

        A star that ends in another pixel is measured again around that one, so that its sky, and
        hence its fit, do not depend on the start.
        """
        column, row = nearest_pixel(x), nearest_pixel(y)
        stamps = self._stamps(column, row, earlier)
        removed: Any = 0.0
        if sources is not None and len(sources[0]):
            removed = subtract_neighbors(self.setup, stamps, *sources)
        fits = fit_stamps(self.setup, stamps, x, y, tolerance)
        fits["removed"], fits["column"], fits["row"] = removed, column, row
        moved = fits["outcome"] == Outcome.LEFT_STAMP
        if tolerance < _ROUGH_TOLERANCE:
            moved |= np.maximum(np.abs(fits["x"] - column), np.abs(fits["y"] - row)) > 0.5
        again = np.flatnonzero(moved)
        if moves and again.size:
            if sources is not None:
                kept = moved[sources[0]]
                target = (np.cumsum(moved) - 1)[sources[0][kept]]
                sources = (target, *(values[kept] for values in sources[1:]))
            fits.put(
                again,
                self._fit(fits["x"][again], fits["y"][again], None, sources, tolerance, moves - 1),
            )
        return fits


def _sources(fits: Fits, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """The x, y and flux to model. A star that could not be fitted is dark, and at its start."""
    fitted = fits["outcome"] == Outcome.FITTED
    return (
        np.where(fitted, fits["x"], x),
        np.where(fitted, fits["y"], y),
        np.where(fitted, fits["flux"], 0),
    )
