"""Fitting the terms of the ePSF in the colour and in the charge of a star.

Two more terms are fitted beside them, and never used. A constant one takes up the error of the
ePSF itself. One that goes as the inverse of the flux takes up what is added to a star whatever its
brightness, such as an error of the sky or a hidden neighbour. Either would pass for a real term.
"""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.priors import CONVINCING, Posterior, Prior, maximize_evidence, scatter_ratio
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.least_squares.basis import Basis
from epsfastrom.epsf.least_squares.term_basis import Cause, physical_basis, term_basis
from epsfastrom.epsf.least_squares.term_equations import Linearized, TermEquations, term_equations
from epsfastrom.epsf.plan import EPSFPlan
from epsfastrom.epsf.samplings import splines_of, take_samplings
from epsfastrom.epsf.widths import measure_widths, widths_can_help
from epsfastrom.model.tables import Tables
from epsfastrom.model.terms import WIDTH, StarTerm, Terms
from epsfastrom.scene.scene import Scene

# A term that is used anyway is put down to a cause at this log evidence, odds of 150 to 1.
_TELLING = 5.0

# The scatter between the stars is the yardstick of a term, and fewer stars cannot measure it.
FEWEST_STARS = 30

# A star that is too bright or too crowded to show the ePSF may have this many times the charge of
# those that do. The physics is linear well beyond that.
_EXTRAPOLATION = 2.0

# These are the log variances that are expected of the amplitudes, for a factor of unit rms. A
# cause that is absent is left to fall far below them.
_EXPECTED = {
    "color": {Cause.DILATION: -8, Cause.BLUR: -12, Cause.OTHER: -12},
    "charge": {Cause.BLUR: -16, Cause.NONLINEARITY: -12, Cause.REPULSION: -12, Cause.OTHER: -16},
    "constant": dict.fromkeys(Cause, -10),
    "faintness": dict.fromkeys(Cause, -14),
}
_SPREAD = 4.0


def fit_terms(scene: Scene, stars: Bools, plan: EPSFPlan) -> Scene:
    """Give each shared ePSF the terms that these stars ask for, in place of its present ones."""
    samplings = take_samplings(scene, stars, plan.stamp_half)
    splines = splines_of(scene)
    problems = {}
    for kind in np.unique(samplings.kind).tolist():
        own = samplings[samplings.kind == kind]
        if own.n_stars >= FEWEST_STARS:
            model = own.render({k: splines[k] for k in np.unique(own.exposure).tolist()})
            problems[kind] = _TermFit(scene, kind, Linearized.about(own, model, plan.radius), plan)
    if not problems:
        return scene

    catalog = scene.stars
    colors = {kind: catalog.color_index[p.samplings.star] for kind, p in problems.items()}
    if catalog.color_name in ("", WIDTH) and widths_can_help(scene):
        probes = [(p.stars, p.stars.residual + p.modelled, p.dilation) for p in problems.values()]
        catalog, predicted = measure_widths(catalog, probes)
        colors = dict(zip(problems, predicted, strict=True))
    solved = {kind: p.solve(colors[kind], catalog.color_name) for kind, p in problems.items()}
    terms = {kind: each for kind, each in solved.items() if each is not None}
    if catalog.color_name == WIDTH and not any(each.color for each in terms.values()):
        catalog = catalog.without_color_indices()
    return replace(scene, stars=catalog, psfs=replace(scene.psfs, terms=terms))


class _TermFit:
    """The samplings of one shared ePSF, and the shapes that its terms may have."""

    def __init__(self, scene: Scene, kind: int, stars: Linearized, plan: EPSFPlan) -> None:
        self.stars = stars
        self.samplings = s = stars.samplings
        psf = scene.psfs.shared[kind]
        self.grid = Grid.from_epsf(psf.epsf).resized(plan.width)
        self.tapered = plan.prior is not None
        self.basis = term_basis(
            self.grid.mean_table(), self.grid.oversampling, tapered=self.tapered
        )

        exposures, row_exposure = np.unique(s.exposure, return_inverse=True)
        exposures = exposures.tolist()
        self.row_exposure = row_exposure
        peaks = np.array([scene.psfs[k].peak for k in exposures])[row_exposure]
        traits = np.empty((len(s), 2))
        for k in exposures:
            traits[s.exposure == k] = scene.traits(k, s.star[s.exposure == k])
        gains = traits[np.isfinite(traits[:, 1]), 1]
        self.blank = Terms(gain=float(np.median(gains)) if gains.size else None)
        self.charge = self.blank.charges(s.flux * peaks, traits, 1)

        self.modelled = np.zeros(s.light.shape)
        present = psf.terms or self.blank
        for term, weight in present.weighted(s.flux * peaks, traits, 1):
            light = weight[:, None, None] * self._drawn(term.tables)
            if present.color_name == WIDTH and term is present.color:
                # The widths stay in the scatter between the stars, or a few bright stars that are
                # wide by chance would pass for a term in the charge.
                self.stars = stars._replace(residual=stars.residual + light)
            else:
                self.modelled += light

    def _drawn(self, tables: Tables) -> Floats:
        s = self.samplings
        return s.flux[:, None, None] * s.render_with(tables.spline)[:, 0]

    def _tables(self, amplitudes: Floats) -> Tables:
        """Sum the shapes. The physical ones are made anew from the ePSF of each fiducial."""
        grid = self.grid
        peak = grid.mean_table().max()
        is_other = self.basis.kind == Cause.OTHER
        tables = np.empty_like(grid.tables)
        tables[:] = np.tensordot(amplitudes[is_other], self.basis.tables[is_other], 1)
        for node in np.ndindex(tables.shape[:2]):
            local = physical_basis(grid.tables[node], peak, grid.oversampling, tapered=self.tapered)
            tables[node] += np.tensordot(amplitudes[~is_other], local.tables, 1)
        return Tables(tables, grid.x, grid.y, grid.oversampling)

    @property
    def dilation(self) -> Floats:
        """The light that each star would gain in each pixel, for each unit of dilation."""
        return self._drawn(self._tables(1.0 * (self.basis.kind == Cause.DILATION)))

    def solve(self, color: Floats, color_name: str) -> Terms | None:
        """Fit the terms for these colours of the rows, and keep those that the evidence wants."""
        s = self.samplings
        known = color[np.isfinite(color)]
        values = {"charge": self.charge, "faintness": 1 / s.flux}
        typical = float(known.mean()) if known.size else 0.0
        if len(np.unique(s.star[np.isfinite(color)])) >= FEWEST_STARS and np.ptp(known) > 0:
            values["color"] = np.nan_to_num(color, nan=typical)
        factors = {name: self._centered(each) for name, each in values.items()}
        units = {name: float(each.std()) for name, each in factors.items()}
        factors = {name: each / units[name] for name, each in factors.items() if units[name] > 0}
        factors["constant"] = np.ones(len(s))
        equations = term_equations(
            self.stars,
            self.modelled,
            np.column_stack([*factors.values()]),
            self.basis,
            self.grid.oversampling,
        )
        amplitudes = _convincing_amplitudes(equations, [*factors], self.basis)
        tables = {name: self._tables(each / units[name]) for name, each in amplitudes.items()}

        terms = self.blank
        if "color" in tables:
            limits = float(known.min()), float(known.max())
            term = StarTerm(tables["color"], typical, *limits)
            terms = replace(
                terms, color=term, color_name=color_name, color_spread=float(known.std())
            )
        if "charge" in tables:
            fullest = float(self.charge.max())
            term = StarTerm(tables["charge"], 0, 0, _EXTRAPOLATION * fullest)
            (loss,) = amplitudes["charge"][self.basis.kind == Cause.NONLINEARITY] / units["charge"]
            terms = replace(terms, charge=term, nonlinearity=float(loss * fullest))
        return terms if tables else None

    def _centered(self, values: Floats) -> Floats:
        """Take off each exposure's mean, which its throughput or its own ePSF may have taken."""
        weight = self.samplings.flux * self.stars.weight.sum(axis=(1, 2)) ** 0.5 + 1e-300
        total = np.bincount(self.row_exposure, weight)
        return values - (np.bincount(self.row_exposure, weight * values) / total)[self.row_exposure]


def _convincing_amplitudes(
    equations: TermEquations, names: list[str], basis: Basis
) -> dict[str, Floats]:
    """Give the amplitudes of the terms that earn their place."""
    name = np.repeat(names, len(basis))
    cause = np.tile(basis.kind, len(names))
    depth = np.tile(basis.depth, len(names))
    groups = [
        ((name == each) & (cause == kind), expected, _SPREAD)
        for each in names
        for kind, expected in _EXPECTED[each].items()
    ]
    allowed = np.any([members for members, *_ in groups], axis=0)
    prior = Prior.from_terms([*groups, (~allowed, -60, 0.01), (depth / 10, 0, 2)])

    candidates: list[str] = [each for each in ("color", "charge") if each in names]
    sigma = prior.sigma(prior.expected)
    dispersion = max([1.0, *(_dispersion(equations, sigma, name == each) for each in candidates)])
    matrix = equations.matrix / dispersion
    side = equations.side / dispersion
    hyperparameters = maximize_evidence([(matrix, side)], prior, prior.expected)[0]
    sigma = prior.sigma(hyperparameters)

    def evidence(widths: Floats) -> float:
        return Posterior(matrix, widths).log_evidence(side)

    whole = evidence(sigma)
    wanted = [each for each in candidates if whole - evidence(sigma * (name != each)) > CONVINCING]
    # Non-linearity alone changes the fluxes, so it must show beside its rivals. If it does, they
    # must show in their turn, or they would take a part of it.
    nonlinear = (name == "charge") & (cause == Cause.NONLINEARITY)
    if whole - evidence(sigma * ~nonlinear) < _TELLING:
        sigma = sigma * ~nonlinear
    else:
        kept = (name != "charge") | (cause != Cause.REPULSION)
        system = matrix * np.outer(kept, kept), side * kept
        alone = prior.sigma(maximize_evidence([system], prior, hyperparameters)[0]) * kept
        sigma = alone if whole - evidence(alone) < _TELLING else sigma
    solution = Posterior(matrix, sigma).solve(side)
    return {each: solution[name == each] for each in wanted}


def _dispersion(equations: TermEquations, sigma: Floats, members: Bools) -> float:
    """Give the ratio of the stars' scatter in some amplitudes to that of independent noise.

    The few brightest stars say most about the charge, so one close pair among them must not pass
    for a term.
    """
    block = np.ix_(members, members)
    return scatter_ratio(equations.matrix[block], equations.scatter[block], sigma[members])
