"""One Gauss-Newton step on the ePSF of every filter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from epsfastrom._kernels import Spline
from epsfastrom._utils import priors
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.priors import Posterior, Prior
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.least_squares.basis import Basis, Kind, blur_basis, mode_basis
from epsfastrom.epsf.least_squares.layout import Layout, field_degrees
from epsfastrom.epsf.least_squares.normal import Curvature, Problem
from epsfastrom.epsf.phases import WAVES, PhaseStatistic
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.model.conventions import convention_values, core_axes, table_offsets

# The conventions enter as measurements with this error.
_CONVENTION_ERROR = 1e-5

# Without dithers, a star's flux and the ePSF's sum at its phase cannot be told apart. Pixels tile
# the plane, so each harmonic of that sum is held at 0 to within this. The smoothest ePSF that fits
# would have a sum that varies by a sixth.
_FLUX_HARMONIC = 0.0004

# The first solve uses this many basis functions for the mean ePSF, and for its linear and higher
# changes over the field.
_FIRST_COUNTS = (160, 60, 30, 10)

# Each field mode keeps a few basis functions, or the data could never show that it needs more.
_FEWEST_FUNCTIONS = 8

# Factoring the matrix costs the cube of the number of unknowns, and with more it would take most of
# a build's time.
_MOST_UNKNOWNS = 2400

# An amplitude is left out when the data could remove less than this fraction of its prior variance.
_LEAST_LEARNT = 0.1

# A grid is too coarse when the stars determine this many shapes in each of its finest field modes.
_WELL_MEASURED = 50

# So many stars and images give the matrix to about a tenth, and it only sets the pace of the steps.
_STARS_FOR_MATRIX = 3000
_IMAGES_FOR_MATRIX = 24_000

# 25 posterior draws estimate an rms to 14 %.
_N_DRAWS = 25


def default_grid_side(n_stars: int) -> int:
    """Choose the number of fiducials along each axis.

    The prior keeps an unsupported fiducial at the mean, so few stars are needed for one.
    """
    return 1 if n_stars < 50 else 2 if n_stars < 120 else 3


def _amplitude_prior(basis: Basis, function: Ints, degree: Ints, *, departure: bool) -> Prior:
    """Return the prior of amplitudes of these basis functions, in field modes of these degrees.

    The mean ePSF and its changes over the field each have a size, and a tilt between coarse and
    fine modes. The changes weaken with their degree. The numbers are log variances and their
    spreads, which are wide enough to leave the choice to the data.
    """
    kind = basis.kind[function]
    depth = basis.depth[function] / 10
    mean = (kind == Kind.MODE) & (degree == 0)
    change = (kind == Kind.MODE) & (degree > 0)
    return Prior.from_terms(
        [
            (mean, -7 if departure else 0, 4),
            (mean * depth, 0 if departure else -2, 3),
            (change, -6, 3),
            (change * depth, 0, 2),
            (change & (degree > 1), -2, 2),
            (change * np.maximum(degree - 2, 0), -1.5, 1.5),
            (change * (degree > 1) * depth, 0, 1),
            ((kind == Kind.BLUR) & (degree == 0), -6, 2),
            ((kind == Kind.BLUR) & (degree > 0), -10, 3),
        ]
    )


def _flux_harmonics(tables: Floats, oversampling: int, fwhm: float) -> Floats:
    """Return each table's Fourier terms at whole cycles per pixel, which make its sum vary.

    They give the sum's change with pixel phase. They are taken over the core, so that the faint
    and poorly known rim cannot make up for it.
    """
    waves = WAVES[2 * np.abs(WAVES).max(axis=1) < oversampling]
    offsets = np.array(table_offsets(tables.shape, oversampling))
    window = np.clip(max(3, 2 * fwhm) - np.abs(offsets), 0, 1).prod(axis=0)
    phasors = window * np.exp(2j * np.pi * np.tensordot(waves, offsets, 1))
    return np.tensordot(tables, np.vstack([phasors.real, phasors.imag]), ((1, 2), (1, 2)))


def _dispersion(curvature: Curvature, sigma: Floats) -> float:
    """Return the ratio of the stars' scatter about the ePSF to that of independent noise.

    A faint companion, a star's colour or an error in its sky affects many pixels and exposures
    alike. Taken for independent evidence, they would pass for changes of the ePSF over the field.
    """
    count = len(curvature.scatter)
    matrix = curvature.matrix[:count, :count]
    return max(1.0, priors.scatter_ratio(matrix, curvature.scatter, sigma[:count]))


def _gradient_and_curvature(problem: Problem) -> tuple[Floats, Curvature]:
    """Sum the gradient over all the stars, and the curvature over as many as it needs."""
    s = problem.samplings
    step = min(s.n_stars // _STARS_FOR_MATRIX, len(s) // (_IMAGES_FOR_MATRIX * problem.n_bands))
    if step < 2:
        return problem.gradient_and_curvature()
    chosen = np.zeros(s.n_stars, bool)
    chosen[np.argsort(s.flux[s.first_rows], kind="stable")[step // 2 :: step]] = True
    part = replace(problem, samplings=s[chosen[s.star_index]])
    curvature = part.gradient_and_curvature()[1]
    return problem.gradient(), Curvature(*(step * each for each in curvature))


class Amplitudes:
    """The amplitudes of each filter's ePSF, or of its departure from a prior, and their solver."""

    def __init__(
        self,
        start: Sequence[Grid],
        fiducials: tuple[Floats, Floats],
        centering: Floats,
        prior: Grid | None,
        *,
        dithered: bool,
    ) -> None:
        self.prior = prior
        self.centering = centering
        table = start[0].mean_table()
        oversampling = start[0].oversampling
        basis = mode_basis(table, oversampling, tapered=prior is not None)
        if prior is not None:
            basis = blur_basis(table, oversampling, tapered=True) + basis
        counts = np.take(_FIRST_COUNTS, field_degrees(*fiducials).sum(axis=1), mode="clip")
        self.layout = Layout(basis, *fiducials, oversampling, np.minimum(counts, len(basis)))
        self.conditions = (
            convention_values(basis.tables, oversampling, centering) / _CONVENTION_ERROR
        )
        if not dithered:
            fwhm = core_axes(table, oversampling)[0][0]
            harmonics = _flux_harmonics(basis.tables, oversampling, fwhm) / table.sum()
            self.conditions = np.hstack([self.conditions, harmonics / _FLUX_HARMONIC])
        self.values = np.zeros((len(start), len(self.layout)))
        self.hyperparameters = self._amplitude_prior().expected
        self.frame_degree = -1
        self.gain = 1.0
        self.last_step: Floats | None = None
        self.kept: tuple[Curvature, Posterior] | None = None
        self.dispersion = 1.0
        self.image_information = 0.0
        self.wants_finer_grid = False
        if prior is None:
            # This is only the point about which the first step is taken, so it need not be close.
            shapes = basis.tables[: self.layout.counts[0]].reshape(-1, table.size)
            normal = shapes @ shapes.T + np.eye(len(shapes)) * (0.01 * table.max()) ** 2
            targets = np.array([grid.mean_table().ravel() for grid in start])
            self.values[:, : len(shapes)] = np.linalg.solve(normal, shapes @ targets.T).T

    def _amplitude_prior(self) -> Prior:
        layout = self.layout
        n_bands = len(self.values)
        function = np.tile(layout.function, n_bands)
        degree = np.tile(layout.degrees.sum(axis=1)[layout.mode], n_bands)
        return _amplitude_prior(layout.basis, function, degree, departure=self.prior is not None)

    def grids(self) -> list[Grid]:
        """Return the ePSF of each filter."""
        solved = [self.layout.to_grid(amplitudes) for amplitudes in self.values]
        return solved if self.prior is None else [self.prior.plus(grid) for grid in solved]

    def renew(self, fiducials: tuple[Floats, Floats], n_images: int) -> None:
        """Choose the unknowns anew, from what the last solve showed; the next one starts afresh."""
        old = self.layout
        degrees = field_degrees(*fiducials).sum(axis=1)
        counts = self._supported_counts(degrees, self.image_information * n_images)
        new = Layout(old.basis, *fiducials, old.oversampling, counts)
        y, x = (axis.ravel() for axis in np.meshgrid(new.y, new.x, indexing="ij"))
        # The new field modes are orthonormal over the new fiducials.
        transfer = new.modes_at(x, y).T @ old.modes_at(x, y) / len(x)
        self.values = (transfer @ old.unpack(self.values))[:, new.mode, new.function]
        self.layout = new
        self.kept = None
        self.last_step = None

    def _supported_counts(self, degrees: Ints, information: float) -> Ints:
        basis = self.layout.basis
        function = np.tile(np.arange(len(basis)), len(degrees))
        degree = np.repeat(degrees, len(basis))
        belief = _amplitude_prior(basis, function, degree, departure=self.prior is not None)
        sigma = belief.sigma(self.hyperparameters)
        learnt = sigma.reshape(len(degrees), -1) ** 2 * information * np.exp(-basis.depth)
        learnt[:, basis.kind != Kind.MODE] = np.inf
        learnt = np.minimum.accumulate(learnt, axis=1)
        # The mean costs least and matters most.
        learnt[0] *= 10
        most = _MOST_UNKNOWNS // len(self.values)
        least = max(_LEAST_LEARNT, np.sort(learnt, axis=None)[::-1][:most][-1])
        counts = np.sum(learnt > least, axis=1)
        return np.clip(counts, min(_FEWEST_FUNCTIONS, len(basis)), None)

    def step(
        self,
        samplings: Samplings,
        splines: Mapping[int, Spline],
        statistic: PhaseStatistic,
        n_threads: int,
        frame_degree: int = -1,
    ) -> None:
        """Improve the amplitudes; ``splines`` are the ePSFs that they give each exposure now.

        The solution is set by the gradient. The matrix, and the hyperparameters that come from it,
        take most of the time, and are reused until `renew` is called. So is ``frame_degree``, since
        the gradient must have the shifts that the matrix has.
        """
        if self.kept is None:
            self.frame_degree = frame_degree
        n_bands = len(self.values)
        problem = Problem(
            samplings, splines, self.layout, n_bands, statistic, n_threads, self.frame_degree
        )
        first = samplings.first_rows
        phases = statistic.values(samplings.x[first], samplings.y[first])
        if self.kept is None:
            gradient, curvature = _gradient_and_curvature(problem)
            self.kept = self._factor(gradient, curvature, phases, len(samplings))
        else:
            gradient = problem.gradient()
        curvature, posterior = self.kept
        solution = posterior.solve(self._right_side(gradient, curvature, phases))
        step = solution - self.values.ravel()
        # A step that undoes the one before has overshot, which the secant rule corrects.
        if self.last_step is not None:
            weighted = self.last_step / posterior.sigma**2
            ratio = float(step @ weighted) / max(float(self.last_step @ weighted), 1e-300)
            self.gain = float(np.clip(self.gain / max(1 - ratio, 0.8), 0.3, 1))
        self.values = self.values + self.gain * step.reshape(self.values.shape)
        self.last_step = step

    def _right_side(self, gradient: Floats, curvature: Curvature, phases: Floats) -> Floats:
        """Return the right side for the amplitudes, not for their step: the prior is on them."""
        current = self.values.ravel()
        slopes = curvature.phase_slopes
        rows, targets = self._conventions()
        gradient = curvature.gradient_without_shifts(gradient)
        pixels = (gradient + curvature.matrix @ current) / self.dispersion
        return pixels + slopes.T @ (slopes @ current - phases) + rows.T @ targets

    def _factor(
        self, gradient: Floats, curvature: Curvature, phases: Floats, n_images: int
    ) -> tuple[Curvature, Posterior]:
        """Choose the hyperparameters, and note how much the data tell, for `renew`."""
        layout = self.layout
        belief = self._amplitude_prior()
        conventions = self._conventions()
        self.dispersion = _dispersion(curvature, belief.sigma(self.hyperparameters))
        curvature = curvature.without_shifts()
        rows = np.vstack([conventions[0], curvature.phase_slopes])
        matrix = rows.T @ rows
        matrix += curvature.matrix / self.dispersion
        system = matrix, self._right_side(gradient, curvature, phases)
        self.hyperparameters, learnt = priors.maximize_evidence(
            [system], belief, self.hyperparameters, conventions
        )

        count = layout.counts[0]
        degree = layout.degrees.sum(axis=1)
        information = np.diag(curvature.matrix)[:count] * np.exp(layout.basis.depth[:count])
        self.image_information = float(np.median(information)) / (self.dispersion * n_images)
        # A grid that is too coarse raises the dispersion itself, which must not count against it.
        undispersed = learnt / (learnt + (1 - learnt) / self.dispersion)
        by_mode = np.bincount(layout.mode, undispersed[: len(layout)])
        self.wants_finer_grid = bool(
            by_mode[degree == min(len(layout.x), degree.max())].mean() > _WELL_MEASURED
        )
        return curvature, Posterior(matrix, belief.sigma(self.hyperparameters))

    def draw_errors(self) -> list[Grid]:
        """Draw errors of the first filter's ePSF from its posterior."""
        assert self.kept is not None
        errors = self.kept[1].draw_errors(_N_DRAWS)[:, : len(self.layout)]
        return [self.layout.to_grid(error) for error in errors]

    def _conventions(self) -> tuple[Floats, Floats]:
        """Return rows and targets that hold the centre and the 5x5 sum of every fiducial.

        A departure from a prior is to change neither, so that the prior keeps its own.
        """
        layout = self.layout
        n_bands = len(self.values)
        rows = np.zeros((len(layout.blocks), self.conditions.shape[1], len(layout)))
        rows[layout.mode, :, np.arange(len(layout))] = self.conditions[layout.function]
        targets = np.zeros(rows.shape[:2])
        targets[0, 0] = (self.prior is None) / _CONVENTION_ERROR
        repeated = np.kron(np.eye(n_bands), rows.reshape(-1, len(layout)))
        return repeated, np.tile(targets.ravel(), n_bands)
