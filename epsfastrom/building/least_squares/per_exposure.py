"""A small correction to the ePSF for each exposure, for breathing, jitter or seeing."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Floats
from epsfastrom.building.least_squares import strengths
from epsfastrom.building.least_squares.bands import gather_bands, in_basis
from epsfastrom.building.least_squares.basis import (
    Kind,
    blur_basis,
    edge_taper,
    gauge_basis,
    mode_basis,
)
from epsfastrom.building.least_squares.strengths import Penalty, Posterior, System
from epsfastrom.building.least_squares.weights import Noise, weigh
from epsfastrom.building.samplings import Samplings
from epsfastrom.model.conventions import convention_values, table_radius

_N_MODES = 50


class Corrections:
    """The amplitudes of each exposure's correction, which is the same all over the chip."""

    def __init__(self, table: Floats, oversampling: int, centering: Floats) -> None:
        self.oversampling, self.width = oversampling, len(table)
        taper = edge_taper(self.width, oversampling)
        gauge = gauge_basis(table, oversampling)
        shapes = blur_basis(table, oversampling)
        shapes += mode_basis(table, oversampling, tapered=True, most=_N_MODES)
        # Take from each shape the scaling and shift that it implies, so the conventions hold.
        movers = gauge.tables * taper
        implied = convention_values(shapes.tables, oversampling, centering) @ np.linalg.inv(
            convention_values(movers, oversampling, centering)
        )
        self.basis = gauge + replace(
            shapes, tables=shapes.tables - np.tensordot(implied, movers, 1)
        )
        mode = self.basis.kind == Kind.MODE
        self.penalty = Penalty.from_terms(
            [
                (self.basis.kind == Kind.GAUGE, -5, 0.01),
                (self.basis.kind == Kind.BLUR, -9, 4),
                (mode, -10, 4),
                (mode * self.basis.depth / 10, 0, 2),
            ]
        )
        self.strengths = self.penalty.expected
        self.amplitudes: dict[int, Floats] = {}

    def tables(self) -> dict[int, Floats]:
        """What to add to each exposure's ePSF."""
        return {k: np.tensordot(a, self.basis.tables, 1) for k, a in self.amplitudes.items()}

    @property
    def radius(self) -> float:
        """The tables' half-width in pixels."""
        return table_radius(self.width, self.oversampling)

    def step(self, samplings: Samplings, splines: Mapping[int, Spline], noise: Noise) -> None:
        """Improve the amplitudes; ``splines`` include the corrections as they are now."""
        systems = {
            k: self._system(k, samplings[samplings.exposure == k], splines[k], noise)
            for k in np.unique(samplings.exposure).tolist()
        }
        self.strengths = strengths.tune(list(systems.values()), self.penalty, self.strengths)[0]
        sigma = self.penalty.sigma(self.strengths)
        for k, (matrix, side) in systems.items():
            self.amplitudes[k] = Posterior(matrix, sigma).solve(side) * (
                self.basis.kind != Kind.GAUGE
            )

    def _system(self, exposure: int, s: Samplings, spline: Spline, noise: Noise) -> System:
        residual, weight = weigh(s, s.render_with(spline)[:, 0], noise, self.radius)
        flux, shape = s.flux[:, None, None], (self.width, self.oversampling)
        coefficients = self.basis.coefficients
        bands = gather_bands(weight * flux**2, s.dx, s.dy, np.ones((len(s), 1)), *shape)
        matrix = in_basis(bands[0], coefficients, coefficients)
        target = np.zeros(len(s), np.intp)
        gradient = _kernels.spread(
            (weight * residual * flux)[:, None], s.dx, s.dy, target, 1, *shape
        )
        current = self.amplitudes.get(exposure, np.zeros(len(self.basis)))
        return matrix, gradient.ravel() @ coefficients + matrix @ current


def improvement(
    samplings: Samplings,
    before: Mapping[int, Spline],
    after: Mapping[int, Spline],
    noise: Noise,
    radius: float,
) -> float:
    """By how many standard errors the star images' chi-square falls, on average."""
    if len(samplings) < 8:
        return 0.0
    (old, old_weight), (new, new_weight) = (
        weigh(samplings, samplings.render(splines)[:, 0], noise, radius)
        for splines in (before, after)
    )
    gain = np.sum((old * old - new * new) * (old_weight + new_weight), axis=(1, 2))
    return float(gain.mean() / gain.std() * np.sqrt(len(gain))) if gain.std() > 0 else 0.0
