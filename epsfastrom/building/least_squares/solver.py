"""One Gauss-Newton step on the ePSF of every filter."""

from collections.abc import Mapping, Sequence

import numpy as np

from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Floats
from epsfastrom.building.grids import Grid
from epsfastrom.building.least_squares import strengths
from epsfastrom.building.least_squares.basis import (
    Kind,
    Layout,
    blur_basis,
    cosine_basis,
    edge_taper,
    envelope,
)
from epsfastrom.building.least_squares.normal import Equations, Problem
from epsfastrom.building.least_squares.strengths import Penalty
from epsfastrom.building.least_squares.weights import Noise
from epsfastrom.building.phases import PhaseStatistic
from epsfastrom.building.samplings import Samplings
from epsfastrom.model.conventions import convention_values, core_axes

# The conventions enter as measurements with this error.
_CONVENTION_ERROR = 1e-5

import os


def default_grid_shape(n_stars: int) -> tuple[int, int]:
    """The penalty keeps an unsupported fiducial at the mean, so few stars are needed for one."""
    side = 1 if n_stars < 60 else 2 if n_stars < 200 else 3
    return side, side


class Amplitudes:
    """The amplitudes of each filter's ePSF, or of its departure from a prior, and their solver."""

    def __init__(
        self,
        start: Sequence[Grid],
        fiducials: tuple[Floats, Floats],
        centering: Floats,
        prior: Grid | None,
    ) -> None:
        self.prior, self.centering = prior, centering
        table, oversampling = start[0].mean_table(), start[0].oversampling
        self.fwhm = core_axes(table, oversampling)[0]
        window = table.max() * envelope(len(table), oversampling, self.fwhm)
        if prior is not None:
            window *= edge_taper(len(table), oversampling)
        basis = cosine_basis(window, oversampling, self.fwhm, most=900)
        if prior is not None:
            basis = blur_basis(table, oversampling, self.fwhm[0]) + basis
        self.layout = Layout(basis, *fiducials, oversampling)
        self.penalty = self._penalty(len(start))
        self.strengths = self.penalty.expected
        self.amplitudes = np.zeros((len(start), len(self.layout)))
        if prior is None:
            # Only the point about which the first step is taken: it need not be close.
            shapes = (basis.tables / window).reshape(len(basis), -1)
            normal = shapes @ shapes.T + np.diag(1e-2 * np.exp(5 * basis.frequency))
            targets = np.array([(grid.mean_table() / window).ravel() for grid in start])
            self.amplitudes[:, self.layout.blocks[0]] = np.linalg.solve(normal, shapes @ targets.T).T
        self.kept: Equations | None = None

    def _penalty(self, n_bands: int) -> Penalty:
        layout = self.layout
        kind, frequency = (
            layout.basis.kind[layout.function],
            layout.basis.frequency[layout.function],
        )
        degree = layout.degrees.sum(axis=1)[layout.mode]
        cosine, varying = kind == Kind.COSINE, degree > 0
        terms = [
            (cosine & ~varying, -3 if self.prior is None else -10, 4),
            (cosine * ~varying * frequency, -9, 3),
            (cosine * ~varying * frequency**2, 0, float(os.environ.get("Q", 1))),
            (cosine & varying, -10, 4),
            (cosine * varying * frequency, -6, 2),
            (cosine & (degree > 1), -1, 2),
            (cosine * np.maximum(degree - 2, 0), -1.5, 1.5),
            ((kind == Kind.BLUR) & ~varying, -6, 2),
            ((kind == Kind.BLUR) & varying, -10, 3),
        ]
        return Penalty.from_terms([(np.tile(f, n_bands), *belief) for f, *belief in terms])  # type: ignore[misc]

    def grids(self) -> list[Grid]:
        """The ePSF of each filter."""
        solved = [self.layout.to_grid(amplitudes) for amplitudes in self.amplitudes]
        return solved if self.prior is None else [self.prior.plus(grid) for grid in solved]

    def step(
        self,
        samplings: Samplings,
        splines: Mapping[int, Spline],
        noise: Noise,
        statistic: PhaseStatistic,
        *,
        refresh: bool,
        n_threads: int,
    ) -> None:
        """Improve the amplitudes; ``splines`` are the ePSFs that they give each exposure now.

        The solution is set by the gradient. The matrix, and the strengths that come from it,
        take most of the time, and are reused unless ``refresh`` is set.
        """
        refresh = refresh or self.kept is None
        problem = Problem(
            samplings, splines, self.layout, len(self.amplitudes), noise, statistic, n_threads
        )
        now = problem.equations(with_matrix=refresh)
        self.kept = kept = now if refresh or self.kept is None else self.kept
        assert kept.matrix is not None
        assert kept.phase_slopes is not None

        current = self.amplitudes.ravel()
        slopes, (rows, targets) = kept.phase_slopes, self._conventions()
        rows, targets = (
            np.vstack([rows, slopes]),
            np.concatenate([targets, slopes @ current - now.phases]),
        )
        system = (
            kept.matrix + rows.T @ rows,
            now.gradient + kept.matrix @ current + rows.T @ targets,
        )
        if refresh:
            self.strengths, self.determined = strengths.tune([system], self.penalty, self.strengths)
        solution = strengths.solve(system, self.penalty.sigma(self.strengths))
        self.amplitudes = solution.reshape(self.amplitudes.shape)

    def _conventions(self) -> tuple[Floats, Floats]:
        """Rows and targets that hold the centre and the 5x5 sum of every fiducial.

        A departure from a prior is to change neither, so that the prior keeps its own.
        """
        layout = self.layout
        values = convention_values(layout.basis.tables, layout.oversampling, self.centering)
        rows = np.zeros((len(layout.blocks), 3, len(layout)))
        rows[layout.mode, :, np.arange(len(layout))] = values[layout.function]
        targets = np.zeros(rows.shape[:2])
        targets[0, 0] = self.prior is None
        n_bands = len(self.amplitudes)
        rows = np.kron(np.eye(n_bands), rows.reshape(-1, len(layout)))
        return rows / _CONVENTION_ERROR, np.tile(targets.ravel(), n_bands) / _CONVENTION_ERROR
