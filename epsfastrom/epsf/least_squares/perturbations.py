"""A small change to the ePSF for each exposure, for breathing, jitter or seeing."""

from dataclasses import replace

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.priors import Posterior, Prior, System, maximize_evidence
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.least_squares.bands import gather_bands, in_basis
from epsfastrom.epsf.least_squares.basis import (
    Kind,
    blur_basis,
    edge_taper,
    gauge_basis,
    mode_basis,
)
from epsfastrom.epsf.samplings import Samplings, splines_of
from epsfastrom.model.conventions import convention_values, table_radius
from epsfastrom.scene.scene import Scene

# One exposure of a few hundred stars determines about this many shapes.
_N_MODES = 50

# Perturbations are adopted when they improve the reserved stars by this many standard errors.
_CONVINCING = 3.0


class Perturbations:
    """The amplitudes of each exposure's perturbation, then the slopes of its blurs on the chip."""

    def __init__(
        self,
        scene: Scene,
        width: int,
        centering: Floats,
        corners: tuple[Floats, Floats],
        *,
        tapered: bool,
    ) -> None:
        """A ``tapered`` perturbation leaves no step in an ePSF that extends beyond ``width``."""
        self.corners = corners
        oversampling = scene.psfs.epsfs[0].oversampling
        self.oversampling, self.width = oversampling, width
        table = self._shared_table(scene, 0)
        taper = edge_taper(self.width, oversampling) if tapered else 1
        gauge = gauge_basis(table, oversampling)
        shapes = blur_basis(table, oversampling, tapered=tapered)
        shapes += mode_basis(table, oversampling, tapered=tapered, most=_N_MODES)
        # Take from each shape the scaling and shift that it implies, so the conventions hold.
        movers = gauge.tables * taper
        implied = convention_values(shapes.tables, oversampling, centering) @ np.linalg.inv(
            convention_values(movers, oversampling, centering)
        )
        self.basis = gauge + replace(
            shapes, tables=shapes.tables - np.tensordot(implied, movers, 1)
        )
        # A tilt of the focal plane, or the air, blurs one side of the chip more than the other.
        self.sloped = np.flatnonzero(self.basis.kind != Kind.MODE)
        self.shape = np.concatenate([np.arange(len(self.basis)), self.sloped, self.sloped])
        self.term = np.repeat([0, 1, 2], [len(self.basis), *[len(self.sloped)] * 2])
        self.kind = self.basis.kind[self.shape]
        mode, blur = self.kind == Kind.MODE, self.kind == Kind.BLUR
        self.prior = Prior.from_terms(
            [
                (self.kind == Kind.GAUGE, -5, 0.01),
                (blur & (self.term == 0), -9, 4),
                (blur & (self.term > 0), -14, 4),
                (mode, -10, 4),
                (mode * self.basis.depth[self.shape] / 10, 0, 2),
            ]
        )
        self.hyperparameters = self.prior.expected
        self.amplitudes: dict[int, Floats] = {}
        self.first_common: dict[int, Floats] = {}

    @property
    def radius(self) -> float:
        """The tables' half-width in pixels."""
        return table_radius(self.width, self.oversampling)

    def _shared_table(self, scene: Scene, kind: int) -> Floats:
        return Grid.from_epsf(scene.psfs.epsfs[kind]).resized(self.width).mean_table()

    def _terms(self, x: Floats, y: Floats) -> Floats:
        """Along a last axis: 1, then x and y from -1 to 1 over the chip."""
        u, v = (
            np.interp(a, ends[[0, -1]], [-1, 1])
            for a, ends in zip((x, y), self.corners, strict=True)
        )
        return np.stack([np.ones_like(u), u, v], axis=-1)

    def applied(self, scene: Scene, *, alike: bool = False) -> Scene:
        """The scene with each exposure's perturbation added, or if ``alike`` their mean."""
        perturbed = {}
        for k, amplitudes in self.amplitudes.items():
            shared = Grid.from_epsf(scene.psfs.epsfs[scene.psfs.kind[k]])
            amplitudes = self.first_common[scene.psfs.kind[k]] if alike else amplitudes
            at_corners = self._terms(*np.meshgrid(*self.corners))[..., self.term] * amplitudes
            tables = np.tensordot(at_corners, self.basis.tables[self.shape], 1)
            perturbed[k] = shared.plus(Grid(tables, *self.corners, self.oversampling)).to_epsf()
        return replace(scene, psfs=replace(scene.psfs, perturbed=perturbed))

    def step(self, scene: Scene, samplings: Samplings) -> None:
        """Improve the amplitudes; the scene's ePSFs include the present ones."""
        splines, seen = splines_of(scene), np.unique(samplings.exposure).tolist()

        def system(k: int) -> System:
            table = self._shared_table(scene, scene.psfs.kind[k])
            return self._system(k, samplings[samplings.exposure == k], table, splines[k])

        systems = dict(zip(seen, scene.each(system, seen), strict=True))
        self.hyperparameters = maximize_evidence(
            [*systems.values()], self.prior, self.hyperparameters
        )[0]
        sigma = self.prior.sigma(self.hyperparameters)
        for k, (matrix, side) in systems.items():
            self.amplitudes[k] = Posterior(matrix, sigma).solve(side) * (self.kind != Kind.GAUGE)
        # What all share belongs to the ePSF itself, whose solve lets the stars move and knows what
        # the dithers cannot see. Here it would grow unchecked, so it stays as it first was.
        for kind in np.unique(samplings.kind).tolist():
            members = np.unique(samplings.exposure[samplings.kind == kind]).tolist()
            common = np.mean([self.amplitudes[k] for k in members], axis=0)
            for k in members:
                self.amplitudes[k] -= common - self.first_common.setdefault(kind, common)

    def _system(self, exposure: int, s: Samplings, table: Floats, spline: Spline) -> System:
        residual, weight = s.weigh(s.render_with(spline)[:, 0], self.radius)
        flux, shape = s.flux[:, None, None], (self.width, self.oversampling)
        current = self.amplitudes.get(exposure, np.zeros(len(self.shape)))
        # The transformation takes up a shift or scaling of this exposure's own ePSF. With those of
        # the shared one, a much sharper exposure would overshoot.
        own = table + np.tensordot(current[self.term == 0], self.basis.tables, 1)
        coefficients = self.basis.coefficients.copy()
        coefficients[:, self.basis.kind == Kind.GAUGE] = gauge_basis(
            own, self.oversampling
        ).coefficients
        terms, pairs = self._terms(s.x, s.y), np.triu_indices(3)
        layers = terms[:, pairs[0]] * terms[:, pairs[1]]
        bands = gather_bands(weight * flux**2, s.dx, s.dy, layers, *shape)
        columns = [coefficients, *[coefficients[:, self.sloped].copy()] * 2]
        matrix = np.empty((len(current),) * 2)
        for layer, a, b in zip(bands, *pairs, strict=True):
            block = in_basis(layer, columns[a], columns[b])
            matrix[np.ix_(self.term == a, self.term == b)] = block
            matrix[np.ix_(self.term == b, self.term == a)] = block.T
        pulls = (weight * residual * flux)[:, None] * terms[:, :, None, None]
        (spread,) = _kernels.spread(pulls, s.dx, s.dy, np.zeros(len(s), np.intp), 1, *shape)
        gradient = np.concatenate([g.ravel() @ c for g, c in zip(spread, columns, strict=True)])
        return matrix, gradient + matrix @ current

    def helps(self, scene: Scene, reserved: Samplings) -> bool:
        """Whether their differences clearly lower the chi-square of these star images."""
        models = [
            reserved.render(splines_of(each))
            for each in (self.applied(scene, alike=True), self.applied(scene))
        ]
        (old, old_weight), (new, new_weight) = (
            reserved.weigh(m[:, 0], self.radius) for m in models
        )
        weight = np.maximum(old_weight, new_weight)
        gain = _refitted_chi2(old, weight, models[0]) - _refitted_chi2(new, weight, models[1])
        return len(gain) >= 8 and bool(gain.mean() * np.sqrt(len(gain)) > _CONVINCING * gain.std())


def _refitted_chi2(residual: Floats, weight: Floats, model: Floats) -> Floats:
    """That of each star image once its flux and position have answered the model."""
    pull = np.einsum("nkji,nji->nk", model, weight * residual)
    matrix = np.einsum("nkji,nlji->nkl", model * weight[:, None], model)
    gained = np.einsum("nk,nkl,nl->n", pull, np.linalg.pinv(matrix), pull)
    return np.sum(weight * residual**2, axis=(1, 2)) - gained
