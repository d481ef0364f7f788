"""Stage 1 by each method: from stars at their mean positions and fluxes to better ePSFs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.epsf import anderson_king
from epsfastrom.epsf.first_epsf import Conventions
from epsfastrom.epsf.grids import Grid, place_fiducials
from epsfastrom.epsf.least_squares import solver
from epsfastrom.epsf.least_squares.perturbations import Perturbations
from epsfastrom.epsf.least_squares.uncertainty import aliasing_bias, implied_bias
from epsfastrom.epsf.phases import PhaseStatistic, equalize_phases
from epsfastrom.epsf.plan import FIXED, EPSFPlan
from epsfastrom.epsf.samplings import some_stars, splines_of, take_samplings
from epsfastrom.pixel_phase.error import Residuals, noise_in_harmonics
from epsfastrom.scene.scene import Scene

# A grid of side n may be refined given this many times n**3 stars: 1100 for 3x3, 5000 for 5x5.
_STARS_TO_REFINE = 40

# So many star images give an ePSF far better than the 1 % that selection and the search allow for.
_ROUGH_IMAGES = 12_000

# If a typical star's chi-square is below this, a finer grid could only add noise.
_MISFIT_TO_REFINE = 1.1

# The normal matrix is kept while the stars and the ePSF's peak change by under this share.
_LITTLE_CHANGE = 0.02

# A matrix that is wrong by this share leaves as much of each step to the next.
_ROUGH_MATRIX = 0.3


class FixedEPSF:
    """The method that solves for nothing, and what the others share with it."""

    flux_bias = 0.0
    """The rms by which the ePSF's noise makes a flux vary with phase, as a fraction."""

    def __init__(self, plan: EPSFPlan, conventions: Conventions) -> None:
        self.plan = plan
        self.conventions = conventions

    def of_chip(self, index: int) -> "FixedEPSF":
        """Give the method of one chip."""
        return self

    def solve(self, scene: Scene, stars: Bools, *, rough: bool = False) -> Scene:
        """Improve the ePSFs from these stars. A ``rough`` step is one that more will follow."""
        return scene

    def needs_finer_grid(self, scene: Scene, stars: Bools) -> bool:
        """Tell whether the next step would add fiducials, however little the last one changed."""
        return False

    def unseen_bias(self, scene: Scene, residuals: Residuals) -> Floats | None:
        """Draw the bias that the stars cannot show, since the ePSF has followed their noise."""
        return None

    def perturb(self, scene: Scene, training: Bools, reserved: Bools) -> Scene:
        """Give each exposure its own change to the ePSF, if the reserved stars gain by that."""
        return scene

    def _fiducials(self, scene: Scene, default: tuple[int, int]) -> tuple[Floats, Floats]:
        return place_fiducials(scene.lit_area(on_chip=True), self.plan.grid_shape or default)


def _with_grids(scene: Scene, grids: Sequence[Grid]) -> Scene:
    return replace(scene, psfs=replace(scene.psfs, epsfs=[grid.to_epsf() for grid in grids]))


class AndersonKing(FixedEPSF):
    """The paper's stage 1."""

    fiducials: tuple[Floats, Floats] | None = None

    def solve(self, scene: Scene, stars: Bools, *, rough: bool = False) -> Scene:
        """Adjust each table by the mean residuals of the stars around it."""
        samplings = take_samplings(scene, stars, self.plan.stamp_half)
        shape = anderson_king.default_grid_shape(samplings.n_stars)
        self.fiducials = self.fiducials or self._fiducials(scene, shape)
        centering, coverage = self.conventions
        grids = []
        for kind, epsf in enumerate(scene.psfs.epsfs):
            own = equalize_phases(samplings[samplings.kind == kind], coverage.waves)
            grid = Grid.from_epsf(epsf).at(*self.fiducials)
            grids.append(anderson_king.solve(own, grid, centering))
        return _with_grids(scene, grids)

    def unseen_bias(self, scene: Scene, residuals: Residuals) -> Floats | None:
        """Nothing restrains a table, so it takes up all the noise of the stars around it."""
        if len(self.conventions.coverage.waves):
            return None  # Uniformity, which the verdict weighs for itself, is then the limit.
        n_tables = scene.psfs.epsfs[0].data[..., 0, 0].size
        return noise_in_harmonics(residuals, scene.lit_area(), n_tables)


class LeastSquares(FixedEPSF):
    """Stage 1 as a Gauss-Newton step, with the stars eliminated.

    Attributes
    ----------
    matrix_stars : ndarray
        The ids of the stars behind the normal matrix, which takes most of a step's time.
    matrix_weight : float
        Their `Samplings.total_weight` when the matrix was made.
    last_change : float
        The largest change that the last step made to a mean table, as a share of its peak.
    """

    amplitudes: solver.Amplitudes | None = None
    perturbations: Perturbations | None = None
    bias: Floats | None = None
    matrix_stars: Ints = np.empty(0, np.intp)
    matrix_weight = np.nan
    last_change = np.inf

    def solve(self, scene: Scene, stars: Bools, *, rough: bool = False) -> Scene:
        """Make one step on the shared ePSFs, and then one on any perturbations."""
        if rough:
            fewest = _STARS_TO_REFINE * self._grid_side(scene, stars) ** 3
            stars = some_stars(scene, stars, fewest, _ROUGH_IMAGES * len(scene.psfs.epsfs))
        side = self._grid_side(scene, stars)
        fiducials = self._fiducials(scene, (side, side))
        if self.amplitudes is None:
            # The first step is far from the solution, so a part of the stars will do.
            stars = some_stars(scene, stars)
        samplings = take_samplings(scene, stars, self.plan.stamp_half)
        ids = scene.stars.id[samplings.star[samplings.first_rows]]
        weight = samplings.total_weight(scene.typical_psf.peak)
        if self.amplitudes is None:
            self.amplitudes = self._first_amplitudes(scene, fiducials)
        elif self._matrix_is_stale(ids, weight, rough) or self.needs_finer_grid(scene, stars):
            self.amplitudes.renew(fiducials, len(samplings))
        makes_matrix = self.amplitudes.kept is None
        if makes_matrix:
            self.matrix_stars = ids
            # The first matrix has too few unknowns to tell how many the stars support.
            self.matrix_weight = weight if np.isfinite(self.last_change) else np.inf

        bounds = scene.lit_area(on_chip=True)
        statistic = PhaseStatistic(self.conventions.coverage.waves, bounds, len(self.matrix_stars))
        splines = splines_of(self._applied(scene))
        before = np.array([grid.mean_table() for grid in self.amplitudes.grids()])
        degree = scene.frames.solved_degree
        self.amplitudes.step(samplings, splines, statistic, scene.n_threads, degree)
        grids = self.amplitudes.grids()
        after = np.array([grid.mean_table() for grid in grids])
        self.last_change = float(np.abs(after - before).max() / after.max())
        if makes_matrix:
            poisson = float(np.median([each.noise.poisson for each in scene.exposures.values()]))
            errors = self.amplitudes.draw_errors()
            self.bias, self.flux_bias = implied_bias(
                grids[0], errors, samplings, bounds, scene.psfs.aperture, poisson
            )
        scene = self._applied(scene)
        return scene if self.perturbations is None else self.perturbations.step(scene, samplings)

    def _first_amplitudes(
        self, scene: Scene, fiducials: tuple[Floats, Floats]
    ) -> solver.Amplitudes:
        grids = [Grid.from_epsf(epsf) for epsf in scene.psfs.epsfs]
        return solver.Amplitudes(
            [grid.resized(self.plan.width) for grid in grids],
            fiducials,
            self.conventions.centering,
            None if self.plan.prior is None else grids[0],
            dithered=self.conventions.coverage.fluxes_dithered,
        )

    def _matrix_is_stale(self, ids: Ints, weight: float, rough: bool) -> bool:
        n_changed = len(np.setxor1d(ids, self.matrix_stars))
        if rough:
            # Other stars of the same kind change the matrix at each of 9 fiducials only by chance.
            error = abs(weight / self.matrix_weight - 1) + np.sqrt(9 * n_changed) / len(ids)
            return max(error, 4 * self.last_change) > _ROUGH_MATRIX
        return max(n_changed / len(ids), self.last_change) > _LITTLE_CHANGE

    def _grid_side(self, scene: Scene, stars: Bools) -> int:
        side = solver.default_grid_side(int(stars.sum()))
        if self.amplitudes is None:
            return side
        return max(side, len(self.amplitudes.layout.x) + 2 * self.needs_finer_grid(scene, stars))

    def needs_finer_grid(self, scene: Scene, stars: Bools) -> bool:
        """Tell whether the stars fit poorly, and have measured the finest field modes well."""
        if self.amplitudes is None or self.plan.grid_shape is not None:
            return False
        side = len(self.amplitudes.layout.x)
        rows = scene.observations
        return bool(
            self.amplitudes.wants_finer_grid
            and side >= 3
            and stars.sum() > _STARS_TO_REFINE * side**3
            and np.nanmedian(rows.reduced_chi2[stars[rows.star]]) > _MISFIT_TO_REFINE
        )

    def _applied(self, scene: Scene) -> Scene:
        assert self.amplitudes is not None
        scene = _with_grids(scene, self.amplitudes.grids())
        return scene if self.perturbations is None else self.perturbations.applied(scene)

    def unseen_bias(self, scene: Scene, residuals: Residuals) -> Floats | None:
        """Draw it from the posterior, which without dithers trusts smoothness too far."""
        coverage = self.conventions.coverage
        if self.bias is None or coverage.dithered[:2].all() or self.plan.prior is not None:
            return self.bias
        psf = scene.typical_psf
        n_stars = len(self.matrix_stars) if coverage.uniform else 0
        aliased = aliasing_bias(psf.table, psf.epsf.oversampling, n_stars, len(self.bias))
        return self.bias + aliased * ~coverage.dithered[:2, None]

    def perturb(self, scene: Scene, training: Bools, reserved: Bools) -> Scene:
        """Solve for the perturbations from the training stars, and test them on the reserved."""
        plan = self.plan
        has_series = len(scene.exposures) > len(scene.psfs.epsfs)
        if plan.per_exposure is False or self.amplitudes is None or not has_series:
            return scene
        corners = place_fiducials(scene.lit_area(on_chip=True), (2, 2))
        trial = Perturbations(scene, plan.width, corners, tapered=plan.prior is not None)
        samplings = take_samplings(scene, some_stars(scene, training), plan.stamp_half)
        perturbed = trial.step(scene, samplings)
        if not (plan.per_exposure or scene.unmodelled):
            tested = take_samplings(scene, some_stars(scene, reserved), plan.stamp_half)
            if not trial.helps(scene, tested):
                return scene
        self.perturbations = trial
        return perturbed


METHOD_CLASSES = {"least_squares": LeastSquares, "anderson_king": AndersonKing, FIXED: FixedEPSF}
