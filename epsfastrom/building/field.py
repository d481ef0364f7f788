"""The stamps of every star in every exposure, and stages 2 and 3 on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.threads import thread_map
from epsfastrom.building.averages import Averages
from epsfastrom.building.options import Sizes
from epsfastrom.building.survey import Survey
from epsfastrom.frames import FrameSolution, Matching, Measurements, solve_frames
from epsfastrom.measuring.apertures import FitSetup
from epsfastrom.measuring.detection import duplicates
from epsfastrom.measuring.fits import Fits, blank_fits, fit_stamps, flag_fits, reject_wanderers
from epsfastrom.measuring.flags import StarFlag
from epsfastrom.measuring.neighbors import subtract_neighbors
from epsfastrom.measuring.stamps import Stamps
from epsfastrom.pixel_phase.error import Residuals

Setups = Mapping[int, FitSetup]
"""The ePSF of each kept exposure."""


@dataclass(frozen=True)
class View:
    """The stars of one exposure."""

    exposure: int
    rows: slice
    """Its part of the field's arrays."""
    star: Ints
    x: Floats
    y: Floats
    """Where the match put each star."""
    detection: Ints
    """Each star's row in the survey, or -1."""
    stamps: Stamps
    pairs: tuple[Ints, Ints]
    """Stars whose light reaches each other's stamps."""


@dataclass(frozen=True)
class State:
    """The outcome of stages 2 and 3: a row per star per exposure, and the means."""

    fits: Fits
    flags: Ints
    means: Averages
    dropped: Bools
    """Entries that have turned out to be no star, or the same as another."""

    def expected(self, view: View) -> tuple[Floats, Floats, Floats]:
        """The means in one exposure. A star without one is dark, and where the match put it."""
        x, y = self.means.x_mean[view.rows], self.means.y_mean[view.rows]
        known = np.isfinite(x)
        flux = np.nan_to_num(self.means.flux_mean[view.rows])
        return np.where(known, x, view.x), np.where(known, y, view.y), flux


@dataclass(frozen=True)
class Field:
    """All that a build keeps of its exposures."""

    views: Sequence[View]
    surveys: Sequence[Survey]
    matching: Matching
    bands: Ints
    """The index of each exposure's filter."""
    n_stars: int
    sizes: Sizes
    n_threads: int

    @cached_property
    def exposure(self) -> Ints:
        """The exposure of each row."""
        return np.concatenate([np.full(len(view.star), view.exposure) for view in self.views])

    @cached_property
    def star(self) -> Ints:
        """The star of each row."""
        return np.concatenate([view.star for view in self.views])

    def bounds(self, *, on_chip: bool = False) -> tuple[float, float, float, float]:
        """The lit area as (x_min, x_max, y_min, y_max), in the images' pixels or the chip's."""
        surveys = [self.surveys[view.exposure] for view in self.views]
        edges = np.array([s.bounds + on_chip * np.repeat(s.offset, 2) for s in surveys])
        low, high = edges.min(axis=0).tolist(), edges.max(axis=0).tolist()
        return low[0], high[1], low[2], high[3]

    def star_mean(self, values: Floats, rows: Bools) -> Floats:
        """Each star's mean over some of its rows; NaN if it has none."""
        count = np.bincount(self.star[rows], minlength=self.n_stars)
        total = np.bincount(self.star[rows], values[rows], self.n_stars)
        return total / np.where(count > 0, count, np.nan)

    def with_poisson(self, poisson: Mapping[int, float]) -> "Field":
        """The same field, with the photon noise of some exposures replaced."""
        views = [
            replace(v, stamps=replace(v.stamps, poisson=poisson.get(v.exposure, v.stamps.poisson)))
            for v in self.views
        ]
        return replace(self, views=views)

    def centroid_state(self) -> State:
        """The start: the survey's centroids, with fluxes scaled to those in 5x5 pixels."""
        fits = blank_fits(len(self.star))
        flags = np.full(len(fits), StarFlag.NO_SOURCE, np.int32)
        for view in self.views:
            survey = self.surveys[view.exposure]
            seen = np.flatnonzero(view.detection >= 0)
            found, stamps = survey.sources.rows(view.detection[seen]), view.stamps
            core = slice(stamps.size // 2 - 2, stamps.size // 2 + 3)
            ratio = (
                stamps.data[seen, core, core].sum(axis=(1, 2)) - 25 * stamps.sky[seen]
            ) / found.flux
            ratio = ratio[np.isfinite(ratio) & (found.snr >= np.median(found.snr))]
            flux = found.flux * (np.median(ratio) if ratio.size else 1)
            rows = view.rows.start + seen
            error = np.hypot(0.7 * survey.fwhm / found.snr, 0.01)
            fits["x"][rows], fits["y"][rows], fits["flux"][rows] = found.x, found.y, flux
            fits["x_err"][rows] = fits["y_err"][rows] = error
            fits["flux_err"][rows] = flux * np.hypot(1 / found.snr, 0.01)
            fits["sharpness"][rows] = -np.log(found.minor * found.major)
            flags[rows] = found.saturated * StarFlag.SATURATED + found.thin * StarFlag.POOR_FIT
        means = self._means(fits, flags, FrameSolution.start(self.matching.transforms, self.bands))
        return State(fits, flags, means, np.zeros(self.n_stars, bool))

    def isolated_stamps(
        self, view: View, setup: FitSetup, state: State, chosen: Bools | None = None
    ) -> tuple[Stamps, Floats]:
        """The chosen stamps less their neighbours' mean models, and the light thus removed."""
        x, y, flux = state.expected(view)
        this, other = view.pairs
        # Two entries may have settled on one source, which must not be subtracted from itself.
        keep = np.hypot(x[this] - x[other], y[this] - y[other]) > setup.resolution
        if chosen is None:
            chosen = np.ones(len(view.stamps), bool)
        keep &= chosen[this]
        this, other = (np.cumsum(chosen) - 1)[this[keep]], other[keep]
        stamps = view.stamps[chosen]  # a copy, so the view keeps its pixels
        return stamps, subtract_neighbors(setup, stamps, this, x[other], y[other], flux[other])

    def fit_stars(self, setups: Setups, state: State) -> tuple[Fits, Ints]:
        """Stage 2: fit every star in every exposure, starting from its mean."""

        def fit(view: View) -> tuple[Fits, Ints]:
            setup = setups[view.exposure]
            stamps, removed = self.isolated_stamps(view, setup, state)
            x, y, _ = state.expected(view)
            fits = fit_stamps(setup, stamps, x, y, tolerance=2e-5)
            fits["removed"] = removed
            reject_wanderers(setup, fits, view.x, view.y)
            return fits, flag_fits(setup, fits, stamps.image_shape)

        fits, flags = zip(*thread_map(fit, self.views, self.n_threads), strict=True)
        return np.concatenate(fits), np.concatenate(flags)

    def average(self, fits: Fits, flags: Ints, state: State, resolution: float) -> State:
        """Stage 3: refit the transformations, average, and carry the means back."""
        fits[state.dropped[self.star]] = blank_fits(1)
        means = self._means(fits, flags, state.means.frames)
        # A saturated or blended star may have been detected as several.
        twins = duplicates(means.x, means.y, means.n_used.astype(float), resolution)
        return State(fits, flags, means, state.dropped | twins | self._phantoms(fits, flags, means))

    def _phantoms(self, fits: Fits, flags: Ints, means: Averages) -> Bools:
        """Chance meetings of cosmic rays or hot pixels: dark half the time, or else misshapen."""
        visible = flags & (StarFlag.SATURATED | StarFlag.TOO_FEW_PIXELS | StarFlag.NO_SKY) == 0
        lit = visible & (fits["flux"] > 0.3 * means.flux_mean)
        poor = flags & StarFlag.POOR_FIT != 0
        return (self.star_mean(lit, visible) <= 0.5) & (self.star_mean(poor, lit) > 0.5)

    def _means(self, fits: Fits, flags: Ints, frames: FrameSolution) -> Averages:
        fitted = np.isfinite(fits["x"] + fits["x_err"] + fits["y_err"] + fits["flux_err"])
        clean = fitted & (flags & (StarFlag.SATURATED | StarFlag.POOR_FIT) == 0)
        # A cosmic ray spoils one measurement; a blend spoils all, and still deserves a mean.
        usable = clean | (fitted & (self.star_mean(clean, fitted) < 0.5)[self.star])
        names = ("x", "y", "flux", "x_err", "y_err", "flux_err")
        columns = {name: fits[name].copy() for name in names}
        measurements = Measurements(
            self.exposure, self.star, usable=usable, forced=np.zeros_like(usable), **columns
        )
        return Averages(measurements, *solve_frames(measurements, frames, self.n_stars))

    def residuals(self, state: State, stars: Bools) -> tuple[Residuals, Ints]:
        """The averaged measurements of some stars against their means, and their rows."""
        rows = np.flatnonzero(state.means.used & stars[self.star])
        x, y, x_err, y_err = (state.fits[name][rows] for name in ("x", "y", "x_err", "y_err"))
        means = state.means
        dx, dy = x - means.x_mean[rows], y - means.y_mean[rows]
        x_err, y_err = (means.position_error(error, rows) for error in (x_err, y_err))
        exposure, star, jacobian = self.exposure[rows], self.star[rows], means.jacobian[rows]
        return Residuals(exposure, star, x, y, dx, dy, x_err, y_err, jacobian), rows
