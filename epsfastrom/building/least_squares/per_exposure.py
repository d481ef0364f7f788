"""A small correction to the ePSF for each exposure, for breathing, jitter or seeing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Spline
from epsfastrom._utils import priors
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.priors import Posterior, Prior, System
from epsfastrom.building.least_squares.bands import gather_bands, in_basis
from epsfastrom.building.least_squares.basis import (
    Kind,
    blur_basis,
    edge_taper,
    gauge_basis,
    mode_basis,
)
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
        self.penalty = Prior.from_terms(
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

    def step(
        self,
        samplings: Samplings,
        shared: Sequence[Floats],
        splines: Mapping[int, Spline],
        noises: Mapping[int, Noise],
    ) -> None:
        """Improve the amplitudes.

        ``shared`` is each filter's mean table, and ``splines`` include the present corrections.
        """
        systems = {}
        for k in np.unique(samplings.exposure).tolist():
            part = samplings[samplings.exposure == k]
            systems[k] = self._system(k, part, shared[part.band[0]], splines[k], noises[k])
        self.strengths = priors.maximize_evidence(
            list(systems.values()), self.penalty, self.strengths
        )[0]
        sigma = self.penalty.sigma(self.strengths)
        for k, (matrix, side) in systems.items():
            self.amplitudes[k] = Posterior(matrix, sigma).solve(side) * (
                self.basis.kind != Kind.GAUGE
            )
        # What all share belongs to the ePSF itself, whose solve lets the stars move and knows what
        # the dithers cannot see. Here it would grow unchecked.
        for band in np.unique(samplings.band):
            members = np.unique(samplings.exposure[samplings.band == band]).tolist()
            common = np.median([self.amplitudes[k] for k in members], axis=0)
            for k in members:
                self.amplitudes[k] -= common

    def _system(
        self, exposure: int, s: Samplings, table: Floats, spline: Spline, noise: Noise
    ) -> System:
        residual, weight = weigh(s, s.render_with(spline)[:, 0], noise, self.radius)
        flux, shape = s.flux[:, None, None], (self.width, self.oversampling)
        current = self.amplitudes.get(exposure, np.zeros(len(self.basis)))
        # The transformation takes up a shift or scaling of this exposure's own ePSF. With those of
        # the shared one, a much sharper exposure would overshoot.
        own = table + np.tensordot(current, self.basis.tables, 1)
        coefficients = self.basis.coefficients.copy()
        coefficients[:, self.basis.kind == Kind.GAUGE] = gauge_basis(
            own, self.oversampling
        ).coefficients
        bands = gather_bands(weight * flux**2, s.dx, s.dy, np.ones((len(s), 1)), *shape)
        matrix = in_basis(bands[0], coefficients, coefficients)
        target = np.zeros(len(s), np.intp)
        gradient = _kernels.spread(
            (weight * residual * flux)[:, None], s.dx, s.dy, target, 1, *shape
        )
        return matrix, gradient.ravel() @ coefficients + matrix @ current


def improvement(
    samplings: Samplings,
    before: Mapping[int, Spline],
    after: Mapping[int, Spline],
    noises: Mapping[int, Noise],
    radius: float,
) -> float:
    """By how many standard errors the star images' chi-square falls, on average."""
    if len(samplings) < 8:
        return 0.0
    gain = np.empty(len(samplings))
    for k in np.unique(samplings.exposure).tolist():
        rows = samplings.exposure == k
        part = samplings[rows]
        (old, old_weight), (new, new_weight) = (
            weigh(part, part.render_with(splines[k])[:, 0], noises[k], radius)
            for splines in (before, after)
        )
        gain[rows] = np.sum((old * old - new * new) * (old_weight + new_weight), axis=(1, 2))
    return float(gain.mean() / gain.std() * np.sqrt(len(gain))) if gain.std() > 0 else 0.0
