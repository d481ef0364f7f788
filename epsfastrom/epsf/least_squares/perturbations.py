"""A small change to the ePSF for each exposure, for breathing, jitter or seeing."""

from dataclasses import replace

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.priors import Posterior, Prior, System, maximize_evidence
from epsfastrom._utils.threads import thread_map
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
from epsfastrom.model.conventions import (
    sample_table,
    table_offsets,
    table_radius,
)
from epsfastrom.scene.scene import Scene

# One exposure of a few hundred stars determines about this many shapes.
_N_MODES = 50

# An exposure that the shared ePSF cannot describe is about this many times as wide.
_ODD_WIDTH = 2.5

# So many shapes follow a ring or a trail to about this share of its peak.
_ODD_MISFIT = 0.05

# The centre of light is taken in a Gaussian window whose sigma is so many FWHM.
_CENTERING_WINDOW = 1.0

# Perturbations are adopted when they improve the reserved stars by this many standard errors.
_CONVINCING = 3.0

# A matrix whose weights are off by this share leaves as much of each step to the next.
_STALE = 0.15


class Perturbations:
    """The amplitudes of each exposure's perturbation, then the slopes of its blurs on the chip."""

    def __init__(
        self,
        scene: Scene,
        width: int,
        corners: tuple[Floats, Floats],
        *,
        tapered: bool,
    ) -> None:
        """Set up the basis. If ``tapered``, it leaves no step in an ePSF wider than ``width``."""
        self.corners = corners
        self.odd = scene.unmodelled
        oversampling = scene.psfs.epsfs[0].oversampling
        self.oversampling = oversampling
        self.width = width
        table = Grid.from_epsf(scene.typical_psf.epsf).resized(width).mean_table()
        taper = edge_taper(self.width, oversampling) if tapered else 1
        gauge = gauge_basis(table, oversampling)
        shapes = blur_basis(table, oversampling, tapered=tapered)
        shapes += mode_basis(table, oversampling, tapered=tapered, most=_N_MODES)
        if self.odd:
            # A ring or a trail has its light where the modes of the usual ePSF have none.
            offsets = np.divide(table_offsets(table.shape, oversampling), _ODD_WIDTH)
            wide = sample_table(table, oversampling, *offsets)[0]
            shapes += mode_basis(wide, oversampling, tapered=tapered, most=_N_MODES)
        # Take from each shape the light and the shift that it implies. Seeing changes neither.
        # The centre is that of the light. The paper's, where the core is level, is anywhere along
        # a trail, and the exposure would swing between the ends at every step.
        movers = gauge.tables * taper
        dx, dy = table_offsets(table.shape, oversampling)
        window = np.exp(-0.5 * (dx**2 + dy**2) / (_CENTERING_WINDOW * scene.typical_psf.fwhm) ** 2)
        moments = np.array([np.ones_like(table), window * dx, window * dy])

        def conserved(tables: Floats) -> Floats:
            return np.tensordot(tables, moments, ((1, 2), (1, 2)))

        implied = conserved(shapes.tables) @ np.linalg.inv(conserved(movers))
        tables = shapes.tables - np.tensordot(implied, movers, 1)
        self.basis = gauge + replace(shapes, tables=tables)
        # A tilt of the focal plane, or the air, blurs one side of the chip more than the other.
        self.sloped = np.flatnonzero(self.basis.kind != Kind.MODE)
        self.shape = np.concatenate([np.arange(len(self.basis)), self.sloped, self.sloped])
        self.term = np.repeat([0, 1, 2], [len(self.basis), len(self.sloped), len(self.sloped)])
        self.kind = self.basis.kind[self.shape]
        mode = self.kind == Kind.MODE
        blur = self.kind == Kind.BLUR
        # The frame and the throughput take up the gauge.
        self.kept = self.kind != Kind.GAUGE
        self.prior = Prior.from_terms(
            [
                (~self.kept, -5, 0.01),
                (blur & (self.term == 0), -9, 4),
                (blur & (self.term > 0), -14, 4),
                (mode, -10, 4),
                (mode * self.basis.depth[self.shape] / 10, 0, 2),
            ]
        )
        self.hyperparameters = self.prior.expected
        self.amplitudes: dict[int, Floats] = {}
        self.matrices: dict[int, tuple[Floats, Floats]] = {}
        self.first_common: dict[int, Floats] = {}

    @property
    def radius(self) -> float:
        """The tables' half-width in pixels."""
        return table_radius(self.width, self.oversampling)

    def _own_table(self, scene: Scene, k: int, amplitudes: Floats) -> Floats:
        """Give an exposure's ePSF as its mean over the chip."""
        shared = Grid.from_epsf(scene.psfs.epsfs[scene.psfs.kind[k]]).resized(self.width)
        return shared.mean_table() + np.tensordot(amplitudes[self.term == 0], self.basis.tables, 1)

    def _terms(self, x: Floats, y: Floats) -> Floats:
        """Return 1, x and y along a last axis, with x and y from -1 to 1 over the chip."""
        u = np.interp(x, self.corners[0][[0, -1]], [-1, 1])
        v = np.interp(y, self.corners[1][[0, -1]], [-1, 1])
        return np.stack([np.ones_like(u), u, v], axis=-1)

    def applied(self, scene: Scene, *, alike: bool = False) -> Scene:
        """Add each exposure's perturbation to the scene or, if ``alike``, their mean."""
        perturbed = {}
        for k, amplitudes in self.amplitudes.items():
            shared = Grid.from_epsf(scene.psfs.epsfs[scene.psfs.kind[k]])
            amplitudes = self.first_common[scene.psfs.kind[k]] if alike else amplitudes
            at_corners = self._terms(*np.meshgrid(*self.corners))[..., self.term] * amplitudes
            tables = np.tensordot(at_corners, self.basis.tables[self.shape], 1)
            perturbed[k] = shared.plus(Grid(tables, *self.corners, self.oversampling)).to_epsf()
        return replace(scene, psfs=replace(scene.psfs, perturbed=perturbed))

    def step(self, scene: Scene, samplings: Samplings) -> Scene:
        """Improve the amplitudes, which the scene's ePSFs include, and the throughputs."""
        splines = splines_of(scene)
        seen = np.unique(samplings.exposure).tolist()

        def system(k: int) -> System:
            return self._system(scene, k, samplings[samplings.exposure == k], splines[k])

        systems = dict(zip(seen, thread_map(system, seen, scene.n_threads), strict=True))
        self.hyperparameters = maximize_evidence(
            [*systems.values()], self.prior, self.hyperparameters
        )[0]
        sigma = self.prior.sigma(self.hyperparameters)
        throughput = {}
        for k, (matrix, side) in systems.items():
            solved = Posterior(matrix, sigma).solve(side)
            current = self.amplitudes.get(k, np.zeros(len(solved)))
            # The first shape is the exposure's own ePSF, so its amplitude scales the stars.
            scale = float(max(1 + solved[0], 0.5))
            self.amplitudes[k] = (current + (solved - current) / scale) * self.kept
            throughput[k] = scale * scene.exposures[k].throughput
        # The part that all exposures share belongs to the ePSF itself, whose solve lets the stars
        # move and allows for what the dithers cannot constrain. Here it would grow unchecked, so it
        # keeps its first value. An exposure that starts far from its solution has no say in it.
        for kind in np.unique(samplings.kind).tolist():
            members = np.unique(samplings.exposure[samplings.kind == kind]).tolist()
            usual = [k for k in members if k not in self.odd] or members
            common = np.mean([self.amplitudes[k] for k in usual], axis=0)
            for k in members:
                self.amplitudes[k] -= common - self.first_common.setdefault(kind, common)
        return self.applied(scene.with_each(throughput=throughput))

    def _system(self, scene: Scene, k: int, s: Samplings, spline: Spline) -> System:
        residual, weight = s.weigh(s.render_with(spline)[:, 0], self.radius)
        if k in self.odd and scene.exposures[k].noise.model_error > 2 * _ODD_MISFIT:
            # The model's error does not follow the model, which may lack this exposure's light.
            misfit = _ODD_MISFIT * np.abs(s.light).max(axis=(1, 2), keepdims=True)
            weight = s.within(self.radius) / (s.base_variance + misfit**2)
        flux = s.flux[:, None, None]
        shape = self.width, self.oversampling
        current = self.amplitudes.get(k, np.zeros(len(self.shape)))
        # The transformation takes up a shift or scaling of this exposure's own ePSF. With those of
        # the shared one, a much sharper exposure would overshoot.
        own = self._own_table(scene, k, current)
        coefficients = self.basis.coefficients.copy()
        gauge = gauge_basis(own, self.oversampling)
        coefficients[:, self.basis.kind == Kind.GAUGE] = gauge.coefficients
        terms = self._terms(s.x, s.y)
        sloped = coefficients[:, self.sloped].copy()
        columns = [coefficients, sloped, sloped]
        # The gradient sets the solution, so the matrix serves while the weights hardly change.
        on_table = weight * flux**2
        totals = np.einsum("nji,na->a", on_table, terms**2)
        matrix, then = self.matrices.get(k, (np.empty(0), np.inf * totals))
        if k in self.odd or np.abs(totals / then - 1).max() > _STALE:
            matrix = self._matrix(s, on_table, terms, columns)
            self.matrices[k] = matrix, totals
        pulls = (weight * residual * flux)[:, None] * terms[:, :, None, None]
        (spread,) = _kernels.spread(pulls, s.dx, s.dy, np.zeros(len(s), np.intp), 1, *shape)
        gradient = np.concatenate([g.ravel() @ c for g, c in zip(spread, columns, strict=True)])
        return matrix, gradient + matrix @ current

    def _matrix(self, s: Samplings, weight: Floats, terms: Floats, columns: list[Floats]) -> Floats:
        """Sum the normal matrix of the shapes in ``columns``, each times one of the ``terms``."""
        pairs = np.triu_indices(3)
        layers = terms[:, pairs[0]] * terms[:, pairs[1]]
        bands = gather_bands(weight, s.dx, s.dy, layers, self.width, self.oversampling)
        matrix = np.empty((len(self.shape),) * 2)
        for layer, a, b in zip(bands, *pairs, strict=True):
            block = in_basis(layer, columns[a], columns[b])
            matrix[np.ix_(self.term == a, self.term == b)] = block
            matrix[np.ix_(self.term == b, self.term == a)] = block.T
        return matrix

    def helps(self, scene: Scene, reserved: Samplings) -> bool:
        """Tell whether the perturbations' differences clearly lower these stars' chi-square."""
        old_model = reserved.render(splines_of(self.applied(scene, alike=True)))
        new_model = reserved.render(splines_of(self.applied(scene)))
        old, old_weight = reserved.weigh(old_model[:, 0], self.radius)
        new, new_weight = reserved.weigh(new_model[:, 0], self.radius)
        weight = np.maximum(old_weight, new_weight)
        gain = _refitted_chi2(old, weight, old_model) - _refitted_chi2(new, weight, new_model)
        return len(gain) >= 8 and bool(gain.mean() * np.sqrt(len(gain)) > _CONVINCING * gain.std())


def _refitted_chi2(residual: Floats, weight: Floats, model: Floats) -> Floats:
    """Return the chi-square of each star image after a linear refit of its flux and position."""
    pull = np.einsum("nkji,nji->nk", model, weight * residual)
    matrix = np.einsum("nkji,nlji->nkl", model * weight[:, None], model)
    gained = np.einsum("nk,nkl,nl->n", pull, np.linalg.pinv(matrix), pull)
    return np.sum(weight * residual**2, axis=(1, 2)) - gained
