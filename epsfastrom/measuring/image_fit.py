"""Fitting a list of stars on one exposure, with their neighbours taken out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epsfastrom._kernels import Outcome
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.threads import chunks, thread_map
from epsfastrom.exposure import Exposure
from epsfastrom.measuring.apertures import FitSetup
from epsfastrom.measuring.fits import Fits, blank_fits, fit_stamps, reject_wanderers
from epsfastrom.measuring.neighbors import close_pairs, subtract_neighbors
from epsfastrom.measuring.noise import estimate_poisson
from epsfastrom.measuring.stamps import Stamps, measure_sky, nearest_pixel
from epsfastrom.model.conventions import table_offsets

_CHUNK = 2048
_DEBLENDING_PASSES = 8

# A star is refitted when its neighbours' models change by this fraction of its peak.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class ImageFit:
    """The fit of the stars that start at (x, y), all of which lie on the exposure."""

    setup: FitSetup
    exposure: Exposure
    x: Floats
    y: Floats
    n_threads: int
    poisson: float | None = None
    """Replaces the exposure's, if that is unknown."""

    def with_estimated_gain(self) -> "ImageFit":
        """The same fit, with the photon noise that the residuals of bright stars show."""
        rows = np.arange(0, len(self.x), len(self.x) // 2000 + 1)
        x, y = self.x[rows], self.y[rows]
        stamps = self._stamps(nearest_pixel(x), nearest_pixel(y))
        flux = np.nan_to_num(fit_stamps(self.setup, stamps, x, y, 1e-3)["flux"])
        bright = np.argsort(-flux)[: max(30, len(rows) // 4)]
        trial = (self.setup, stamps[bright], x[bright], y[bright])
        return replace(self, poisson=estimate_poisson([trial]))

    def run(self) -> Fits:
        """Fit every star alone, then refit those that their neighbours disturb."""
        fits = blank_fits(len(self.x))

        def fit_alone(rows: slice) -> None:
            fits[rows] = self._fit(rows, self.x[rows], self.y[rows])

        for _ in thread_map(fit_alone, chunks(len(fits), _CHUNK), self.n_threads):
            pass
        self._deblend(fits)
        return fits

    def _stamps(self, column: Ints, row: Ints, sky: tuple[Floats, Floats] | None = None) -> Stamps:
        sky = sky or measure_sky(self.exposure, column, row, self.setup.sky_annulus)
        half = int(np.ceil(self.setup.outer + 0.2))
        stamps = Stamps.cut(self.exposure, column, row, sky, half=half, core=self.setup.outer)
        return stamps if self.poisson is None else replace(stamps, poisson=self.poisson)

    def _fit(
        self,
        rows: Any,
        x: Floats,
        y: Floats,
        sky: tuple[Floats, Floats] | None = None,
        sources: tuple[Any, ...] | None = None,
        moves: int = 2,
    ) -> Fits:
        """Fit from (x, y), less the ``sources`` (target, x, y, flux).

        A star that ends in another pixel is measured again around that one, so that its sky, and
        hence its fit, do not depend on the start.
        """
        column, row = nearest_pixel(x), nearest_pixel(y)
        stamps = self._stamps(column, row, sky)
        removed: Any = 0.0
        if sources is not None:
            stamps, removed = subtract_neighbors(self.setup, stamps, *sources)
        fits = fit_stamps(self.setup, stamps, x, y)
        fits["removed"] = removed
        x_start, y_start = self.x[rows], self.y[rows]
        moved = np.maximum(np.abs(fits["x"] - column), np.abs(fits["y"] - row)) > 0.5
        again = np.flatnonzero(moved)
        if moves and again.size:
            if sources is not None:
                kept = moved[sources[0]]
                target = (np.cumsum(moved) - 1)[sources[0][kept]]
                sources = (target, *(values[kept] for values in sources[1:]))
            stars = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
            fits[again] = self._fit(
                stars[again], fits["x"][again], fits["y"][again], None, sources, moves - 1
            )
        reject_wanderers(self.setup, fits, x_start, y_start)
        return fits

    @cached_property
    def _envelope(self) -> tuple[Floats, Floats]:
        """The ePSF's highest value at or beyond each distance, as a fraction of its peak."""
        table = self.setup.epsf.data.mean(axis=(0, 1))
        distance = np.hypot(*table_offsets(table.shape, self.setup.epsf.oversampling))
        highest = np.zeros(int(4 * distance.max()) + 2)
        np.maximum.at(highest, (4 * distance).astype(int), table / table.max())
        return np.arange(len(highest)) / 4, np.maximum.accumulate(highest[::-1])[::-1]

    def _deblend(self, fits: Fits) -> None:
        """Jacobi iteration: all stars of a pass see the neighbours' fits of the pass before."""
        setup = self.setup
        reach = min(setup.epsf.radius, 4 * setup.fwhm[1]) + setup.aperture
        this, other = close_pairs(self.x, self.y, reach)
        distance = np.hypot(self.x[this] - self.x[other], self.y[this] - self.y[other])
        overlap = np.interp(distance - setup.fwhm[1], *self._envelope, right=0)
        known = np.zeros((3, len(fits)))
        for _ in range(_DEBLENDING_PASSES):
            fitted = fits["outcome"] == Outcome.FITTED
            x, y = np.where(fitted, fits["x"], self.x), np.where(fitted, fits["y"], self.y)
            flux = np.where(fitted, fits["flux"], 0)
            change = np.abs(flux - known[2]) + known[2] * np.hypot(x - known[0], y - known[1])
            # One source listed twice must not be subtracted from itself.
            apart = np.hypot(x[this] - x[other], y[this] - y[other]) > setup.resolution
            stale = apart & (overlap * change[other] > _NEGLIGIBLE * flux[this])
            stars = np.flatnonzero(np.bincount(this[stale], minlength=len(fits)))
            if not stars.size:
                break
            known = np.stack([x, y, flux])
            bright = apart & (overlap * flux[other] > 0.1 * _NEGLIGIBLE * flux[this])
            self._refit(fits, stars, known, this[bright], other[bright])

    def _refit(self, fits: Fits, stars: Ints, known: Floats, this: Ints, other: Ints) -> None:
        """Fit ``stars`` again, in place, without the light of the pairs' other members."""
        place = np.full(len(fits), -1)
        place[stars] = np.arange(len(stars))
        target = place[this]
        order = np.flatnonzero(target >= 0)
        order = order[np.argsort(target[order], kind="stable")]
        target, other = target[order], other[order]

        def refit(part: slice) -> None:
            rows = stars[part]
            pairs = slice(*np.searchsorted(target, [part.start, part.stop]))
            sources = (target[pairs] - part.start, *known[:, other[pairs]])
            sky = fits["sky"][rows], fits["sky_variance"][rows]
            fits[rows] = self._fit(rows, known[0, rows], known[1, rows], sky, sources)

        for _ in thread_map(refit, chunks(len(stars), _CHUNK), self.n_threads):
            pass
