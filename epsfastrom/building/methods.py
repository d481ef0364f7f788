"""Stage 1 as the loop sees it: from star images at their mean positions to each exposure's ePSF."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.building import anderson_king
from epsfastrom.building.calibration import Allowances
from epsfastrom.building.field import Field, Setups, State
from epsfastrom.building.grids import Grid, place_fiducials
from epsfastrom.building.least_squares import per_exposure, solver
from epsfastrom.building.least_squares.uncertainty import implied_bias
from epsfastrom.building.least_squares.weights import Noise, calibrate_noise
from epsfastrom.building.options import FIXED, Options
from epsfastrom.building.phases import PhaseCoverage, PhaseStatistic, assess_phases, flatten_phases
from epsfastrom.building.samplings import Samplings, take_samplings
from epsfastrom.building.selection import Selection
from epsfastrom.measuring.apertures import PAPER_APERTURE, TAPER, FitSetup, default_aperture
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import choose_centering, hold_conventions, table_offsets
from epsfastrom.pixel_phase.error import Residuals, noise_in_harmonics

# Star images that are enough for a rough table, or for two numbers that describe the noise.
_FEW_IMAGES = 3000

# Corrections are adopted when they improve the reserved stars by this many standard errors.
_CONVINCING = 3.0

# A grid of side n may be refined given this many times n**3 stars: 1100 for 3x3, 5000 for 5x5.
_STARS_TO_REFINE = 40


class Method:
    """What the methods share: the first guess, the conventions and the aperture."""

    centering: Floats
    coverage: PhaseCoverage
    rough_iterations = 1
    """These are far from the solution, so a part of the stars will do."""

    def __init__(self, field: Field, options: Options) -> None:
        self.options, self.sizes, self.bands = options, field.sizes, field.bands
        self.exposures = [view.exposure for view in field.views]
        self.bounds = field.bounds(on_chip=True)
        self.n_bands = int(field.bands[self.exposures].max()) + 1
        self.iteration = self.n_available = 0
        self.aperture = options.aperture or PAPER_APERTURE
        self.allowances = Allowances(0.05, {})
        self.flux_bias = 0.0
        self.corrections: dict[int, Floats] = {}
        if options.prior is None:
            self.grids = [self._moffat()] * self.n_bands
        else:
            self.grids = [Grid.from_epsf(options.prior)] * self.n_bands
            self.aperture = FitSetup.from_epsf(options.prior, options.aperture).aperture

    def _moffat(self) -> Grid:
        sizes = self.sizes
        distance = np.hypot(*table_offsets((sizes.width, sizes.width), sizes.oversampling))
        table = (1 + distance**2 / (sizes.fwhm[0] * sizes.fwhm[1])) ** -3.0
        table = hold_conventions(
            table, sizes.oversampling, choose_centering(table, sizes.oversampling)
        )
        return Grid(table[None, None], *place_fiducials(self.bounds, (1, 1)), sizes.oversampling)

    def solve(self, field: Field, state: State, stars: Bools, *, settled: bool) -> None:
        """Improve the ePSFs from these stars. ``settled`` says that little changed last time."""
        self.iteration += 1
        self.n_available = int(stars.sum())
        if self.iteration <= self.rough_iterations:
            stars = _some(field, stars)
        samplings = take_samplings(field, self.setups(), state, stars)
        if self.iteration == 1:
            self._begin(samplings)
        else:
            self._improve(samplings, settled=settled)
        if self.iteration <= 2 and self.options.aperture is None and self.options.prior is None:
            widest = min(self.sizes.stamp_half, self.sizes.sky_annulus[0]) - TAPER
            wanted = max(default_aperture(g.mean_table(), g.oversampling) for g in self.grids)
            self.aperture = min(wanted, widest)

    def _begin(self, samplings: Samplings) -> None:
        """Without a prior, both methods start from one table per filter, made the paper's way."""
        self.coverage = assess_phases(samplings)
        oversampling = self.sizes.oversampling
        if self.options.prior is not None:
            recorded = self.options.prior.meta.get("centering")
            chosen = choose_centering(self.grids[0].mean_table(), oversampling)
            self.centering = chosen if recorded is None else np.array(recorded, float)
            return
        rough = [
            anderson_king.solve(_thinned(samplings[samplings.band == band]), grid, None)
            for band, grid in enumerate(self.grids)
        ]
        self.centering = choose_centering(rough[0].mean_table(), oversampling)
        self.grids = [
            grid._replace(
                tables=hold_conventions(grid.tables[0, 0], oversampling, self.centering)[None, None]
            )
            for grid in rough
        ]

    def _improve(self, samplings: Samplings, *, settled: bool) -> None:
        """A fixed ePSF has nothing to improve."""

    def unseen_bias(self, residuals: Residuals, bounds: Sequence[float]) -> Floats | None:
        """Draws of the bias that the stars cannot show, since the ePSF followed their noise."""
        return None

    def consider_corrections(self, field: Field, state: State, selection: Selection) -> None:
        """Only least squares can correct each exposure."""

    def epsf(
        self, band: int, exposure: int | None = None, meta: dict[str, Any] | None = None
    ) -> EPSFGrid:
        """A filter's ePSF, with an exposure's correction if there is one."""
        prior = self.options.prior
        if self.options.method == FIXED and prior is not None:
            return prior
        grid = self.grids[band]
        if exposure in self.corrections:
            grid = grid.plus(
                Grid(
                    self.corrections[exposure][None, None],
                    grid.x[:1],
                    grid.y[:1],
                    grid.oversampling,
                )
            )
        return grid.to_epsf("5x5" if prior is None else prior.normalization, meta)

    def setups(self) -> Setups:
        """What stage 2 needs for each exposure. Those with equal ePSFs share one `EPSFGrid`."""
        keys = {
            k: (int(self.bands[k]), k if k in self.corrections else None) for k in self.exposures
        }
        distinct = {
            key: FitSetup.from_epsf(self.epsf(*key), self.aperture, self.sizes.sky_annulus)
            for key in set(keys.values())
        }
        common, own = self.allowances
        return {
            k: replace(distinct[key], model_error=own.get(k, common)) for k, key in keys.items()
        }

    def _fiducials(self, default: tuple[int, int]) -> tuple[Floats, Floats]:
        return place_fiducials(self.bounds, self.options.grid_shape or default)


class AndersonKing(Method):
    """The paper's stage 1."""

    def unseen_bias(self, residuals: Residuals, bounds: Sequence[float]) -> Floats | None:
        """Nothing restrains a table, so it takes up all the noise of the stars around it."""
        if len(self.coverage.waves):
            return None  # Uniformity, which the verdict weighs for itself, is then the limit.
        return noise_in_harmonics(residuals, bounds, self.grids[0].tables[..., 0, 0].size)

    def _improve(self, samplings: Samplings, *, settled: bool) -> None:
        if self.iteration == 2:
            fiducials = self._fiducials(anderson_king.default_grid_shape(samplings.n_stars))
            self.grids = [grid.at(*fiducials) for grid in self.grids]
        self.grids = [
            anderson_king.solve(
                flatten_phases(samplings[samplings.band == band], self.coverage.waves),
                grid,
                self.centering,
            )
            for band, grid in enumerate(self.grids)
        ]


class LeastSquares(Method):
    """Stage 1 as a least-squares step, and the optional corrections per exposure."""

    amplitudes: solver.Amplitudes
    noise: Noise
    corrector: per_exposure.Corrections | None = None
    rough_iterations = 2
    n_stars = 0
    bias: Floats | None = None

    def unseen_bias(self, residuals: Residuals, bounds: Sequence[float]) -> Floats | None:
        """From the posterior of the solve."""
        return self.bias

    def _next_grid_shape(self, n_stars: int) -> tuple[int, int]:
        side = max(len(self.amplitudes.layout.x), solver.default_grid_shape(n_stars)[0])
        if self.amplitudes.wants_finer_grid and side >= 3 and n_stars > _STARS_TO_REFINE * side**3:
            side += 2
        return side, side

    def _splines(self) -> dict[int, Spline]:
        return {k: setup.epsf._spline for k, setup in self.setups().items()}

    def _tables(self) -> list[Floats]:
        return [grid.resized(self.sizes.width).mean_table() for grid in self.grids]

    def _noises(self) -> dict[int, Noise]:
        """Where the PSF differs, its pixels are evidence for a correction, not outliers."""
        own = self.allowances.own
        return {
            k: self.noise._replace(model_error=max(self.noise.model_error, own.get(k, 0) / 2))
            for k in self.exposures
        }

    def _improve(self, samplings: Samplings, *, settled: bool) -> None:
        if self.iteration == 2:
            prior = None if self.options.prior is None else self.grids[0]
            start = [grid.resized(self.sizes.width) for grid in self.grids]
            fiducials = self._fiducials(solver.default_grid_shape(self.n_available))
            self.amplitudes = solver.Amplitudes(start, fiducials, self.centering, prior)
        fresh = not settled or samplings.n_stars > 1.02 * self.n_stars
        if fresh:
            if self.iteration > 2:
                self.amplitudes.renew(
                    self._fiducials(self._next_grid_shape(samplings.n_stars)), len(samplings)
                )
            self.grids, self.n_stars = self.amplitudes.grids(), samplings.n_stars
            few = _thinned(samplings)
            self.noise = calibrate_noise(
                few, few.render(self._splines())[:, 0], self.allowances.common / 2
            )
        statistic = PhaseStatistic(self.coverage.waves, self.bounds, self.n_stars)
        self.amplitudes.step(
            samplings, self._splines(), self.noise, statistic, self.options.threads
        )
        self.grids = self.amplitudes.grids()
        if fresh:
            changes = self.amplitudes.perturbations()
            self.bias, self.flux_bias = implied_bias(
                self.grids[0], changes, samplings, self.bounds, self.aperture
            )
        if self.corrector is not None:
            self.corrector.step(samplings, self._tables(), self._splines(), self._noises())
            self.corrections = self.corrector.tables()

    def consider_corrections(self, field: Field, state: State, selection: Selection) -> None:
        """Solve for them from the training stars, and keep them if the reserved stars gain."""
        wanted = self.options.per_exposure
        if wanted is False or self.iteration < 2 or len(self.exposures) <= self.n_bands:
            return
        setups, before = self.setups(), self._splines()
        tables = self._tables()
        corrector = per_exposure.Corrections(tables[0], self.sizes.oversampling, self.centering)
        corrector.step(
            take_samplings(field, setups, state, _some(field, selection.training)),
            tables,
            before,
            self._noises(),
        )
        self.corrections = corrector.tables()
        reserved = take_samplings(
            field, setups, state, _some(field, selection.selected & selection.reserved)
        )
        gain = per_exposure.improvement(
            reserved, before, self._splines(), self._noises(), self.sizes.radius
        )
        if wanted or gain > _CONVINCING:
            self.corrector = corrector
        else:
            self.corrections = {}


def _some(field: Field, stars: Bools) -> Bools:
    """Every so many of the stars, which leaves at least 400 of them and 6000 of their images."""
    index = np.flatnonzero(stars)
    step = max(1, min(len(index) // 400, np.count_nonzero(stars[field.star]) // 6000))
    chosen = np.zeros_like(stars)
    chosen[index[::step]] = True
    return chosen


def _thinned(samplings: Samplings) -> Samplings:
    """About `_FEW_IMAGES` rows, drawn at random so that no exposure is favoured."""
    if len(samplings) <= _FEW_IMAGES:
        return samplings
    return samplings[
        np.sort(np.random.default_rng(0).choice(len(samplings), _FEW_IMAGES, replace=False))
    ]


def make_method(field: Field, options: Options) -> Method:
    """The one that the options name."""
    classes = {"least_squares": LeastSquares, "anderson_king": AndersonKing, FIXED: Method}
    return classes[options.method](field, options)
