"""Stage 1 by each method: from stars at their mean positions and fluxes to better ePSFs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.building.options import FIXED
from epsfastrom.building.start import Start
from epsfastrom.epsf import anderson_king
from epsfastrom.epsf.first_epsf import Conventions
from epsfastrom.epsf.grids import Grid, place_fiducials
from epsfastrom.epsf.least_squares import solver
from epsfastrom.epsf.least_squares.perturbations import Perturbations
from epsfastrom.epsf.least_squares.uncertainty import aliasing_bias, implied_bias
from epsfastrom.epsf.phases import PhaseStatistic, equalize_phases
from epsfastrom.epsf.samplings import some_stars, splines_of, take_samplings
from epsfastrom.pixel_phase.error import Residuals, noise_in_harmonics
from epsfastrom.scene.scene import Scene

# A grid of side n may be refined given this many times n**3 stars: 1100 for 3x3, 5000 for 5x5.
_STARS_TO_REFINE = 40

# So many star images give an ePSF far better than the 1 % that selection and the search allow for.
_ROUGH_IMAGES = 12_000

# If a typical star's chi-square is below this, a finer grid could only add noise.
_MISFIT_TO_REFINE = 1.1


class FixedEPSF:
    """The method that solves for nothing, and what the others share with it."""

    flux_bias = 0.0
    """The rms by which the ePSF's noise makes a flux vary with phase, as a fraction."""

    def __init__(self, start: Start, conventions: Conventions) -> None:
        self.start, self.conventions = start, conventions

    def of_chip(self, index: int) -> "FixedEPSF":
        """The method of one of the ``start.parts``."""
        return self

    def solve(self, scene: Scene, stars: Bools, *, settled: bool, rough: bool = False) -> Scene:
        """The scene with better ePSFs.

        ``settled`` says that little changed last time, and ``rough`` that more steps will follow.
        """
        return scene

    def needs_finer_grid(self, scene: Scene, stars: Bools) -> bool:
        """Whether the next step would add fiducials, however little the last one changed."""
        return False

    def unseen_bias(self, scene: Scene, residuals: Residuals) -> Floats | None:
        """Draws of the bias that the stars cannot show, since the ePSF followed their noise."""
        return None

    def perturb(self, scene: Scene, training: Bools, reserved: Bools) -> Scene:
        """Give each exposure its own change to the ePSF, if the reserved stars gain by that."""
        return scene

    def _fiducials(self, default: tuple[int, int]) -> tuple[Floats, Floats]:
        return place_fiducials(
            self.start.bounds(on_chip=True), self.start.options.grid_shape or default
        )


def _with_grids(scene: Scene, grids: Sequence[Grid]) -> Scene:
    return replace(scene, psfs=replace(scene.psfs, epsfs=[grid.to_epsf() for grid in grids]))


class AndersonKing(FixedEPSF):
    """The paper's stage 1."""

    fiducials: tuple[Floats, Floats] | None = None

    def solve(self, scene: Scene, stars: Bools, *, settled: bool, rough: bool = False) -> Scene:
        """Adjust each table by the mean residuals of the stars around it."""
        samplings = take_samplings(scene, stars, self.start.sizes.stamp_half)
        self.fiducials = self.fiducials or self._fiducials(
            anderson_king.default_grid_shape(samplings.n_stars)
        )
        centering, coverage = self.conventions
        grids = [
            anderson_king.solve(
                equalize_phases(samplings[samplings.kind == kind], coverage.waves),
                Grid.from_epsf(epsf).at(*self.fiducials),
                centering,
            )
            for kind, epsf in enumerate(scene.psfs.epsfs)
        ]
        return _with_grids(scene, grids)

    def unseen_bias(self, scene: Scene, residuals: Residuals) -> Floats | None:
        """Nothing restrains a table, so it takes up all the noise of the stars around it."""
        if len(self.conventions.coverage.waves):
            return None  # Uniformity, which the verdict weighs for itself, is then the limit.
        n_tables = scene.psfs.epsfs[0].data[..., 0, 0].size
        return noise_in_harmonics(residuals, self.start.bounds(), n_tables)


class LeastSquares(FixedEPSF):
    """Stage 1 as a Gauss-Newton step, with the stars eliminated."""

    amplitudes: solver.Amplitudes | None = None
    perturbations: Perturbations | None = None
    bias: Floats | None = None
    was_rough = False
    n_stars = 0
    """Those behind the normal matrix, which is kept while they and the ePSF hardly change."""

    def solve(self, scene: Scene, stars: Bools, *, settled: bool, rough: bool = False) -> Scene:
        """One step on the shared ePSFs, then one on any perturbations."""
        start, waves, sizes = self.start, self.conventions.coverage.waves, self.start.sizes
        side = solver.default_grid_side(int(stars.sum()))
        coarse = self._may_be_too_coarse(scene, stars)
        refine = self.needs_finer_grid(scene, stars)
        if self.amplitudes is None:
            # The first step is far from the solution, so a part of the stars will do.
            stars = some_stars(scene, stars)
        elif rough:
            fewest = _STARS_TO_REFINE * max(side, len(self.amplitudes.layout.x) + 2 * refine) ** 3
            stars = some_stars(scene, stars, fewest, _ROUGH_IMAGES * len(scene.psfs.epsfs))
        samplings = take_samplings(scene, stars, sizes.stamp_half)
        # Even stars that have settled may show that the grid is too coarse.
        fresh = refine or not settled or samplings.n_stars > 1.02 * self.n_stars
        # A matrix from before the search, with its wings and neighbours unknown, shows too little.
        fresh, self.was_rough = fresh or (coarse and self.was_rough), rough
        if self.amplitudes is None:
            grids = [Grid.from_epsf(epsf) for epsf in scene.psfs.epsfs]
            self.amplitudes = solver.Amplitudes(
                [grid.resized(sizes.width) for grid in grids],
                self._fiducials((side, side)),
                self.conventions.centering,
                None if start.options.prior is None else grids[0],
                dithered=self.conventions.coverage.fluxes_dithered,
            )
        elif fresh:
            side = max(side, len(self.amplitudes.layout.x) + 2 * refine)
            self.amplitudes.renew(self._fiducials((side, side)), len(samplings))
        self.n_stars = samplings.n_stars if fresh else self.n_stars

        bounds = start.bounds(on_chip=True)
        splines = splines_of(self._applied(scene))
        statistic, degree = PhaseStatistic(waves, bounds, self.n_stars), scene.frames.solved_degree
        self.amplitudes.step(samplings, splines, statistic, scene.n_threads, degree)
        if fresh:
            self.bias, self.flux_bias = implied_bias(
                self.amplitudes.grids()[0],
                self.amplitudes.draw_errors(),
                samplings,
                bounds,
                scene.psfs.aperture,
                scene.images.noise_terms(scene.exposures[0])[0],
            )
        if self.perturbations is not None:
            self.perturbations.step(self._applied(scene), samplings)
        return self._applied(scene)

    def needs_finer_grid(self, scene: Scene, stars: Bools) -> bool:
        """Whether the stars fit poorly, and have measured the finest field modes well."""
        wanted = self.amplitudes is not None and self.amplitudes.wants_finer_grid
        return wanted and self._may_be_too_coarse(scene, stars)

    def _may_be_too_coarse(self, scene: Scene, stars: Bools) -> bool:
        if self.amplitudes is None or self.start.options.grid_shape is not None:
            return False
        side, rows = len(self.amplitudes.layout.x), scene.observations
        return bool(
            side >= 3
            and stars.sum() > _STARS_TO_REFINE * side**3
            and np.nanmedian(rows.reduced_chi2[stars[rows.star]]) > _MISFIT_TO_REFINE
        )

    def _applied(self, scene: Scene) -> Scene:
        assert self.amplitudes is not None
        scene = _with_grids(scene, self.amplitudes.grids())
        return scene if self.perturbations is None else self.perturbations.applied(scene)

    def unseen_bias(self, scene: Scene, residuals: Residuals) -> Floats | None:
        """From the posterior of the solve, which without dithers trusts smoothness too far."""
        coverage = self.conventions.coverage
        if self.bias is None or coverage.dithered[:2].all() or self.start.options.prior is not None:
            return self.bias
        psf = scene.psfs[scene.exposures[0]]
        n_stars = self.n_stars if coverage.uniform else 0
        return (
            self.bias
            + aliasing_bias(psf.table, psf.epsf.oversampling, n_stars, len(self.bias))
            * ~coverage.dithered[:2, None]
        )

    def perturb(self, scene: Scene, training: Bools, reserved: Bools) -> Scene:
        """Solve for the perturbations from the training stars, and test them on the reserved."""
        wanted, sizes = self.start.options.per_exposure, self.start.sizes
        if (
            wanted is False
            or self.amplitudes is None
            or len(scene.exposures) <= len(scene.psfs.epsfs)
        ):
            return scene
        trial = Perturbations(
            scene,
            sizes.width,
            self.conventions.centering,
            place_fiducials(self.start.bounds(on_chip=True), (2, 2)),
            tapered=self.start.options.prior is not None,
        )
        trial.step(scene, take_samplings(scene, some_stars(scene, training), sizes.stamp_half))
        if wanted or trial.helps(
            scene, take_samplings(scene, some_stars(scene, reserved), sizes.stamp_half)
        ):
            self.perturbations = trial
            return trial.applied(scene)
        return scene


METHOD_CLASSES = {"least_squares": LeastSquares, "anderson_king": AndersonKing, FIXED: FixedEPSF}
