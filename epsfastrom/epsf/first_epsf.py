"""The first iteration's stage 1, which also settles the conventions and the aperture."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.epsf import anderson_king
from epsfastrom.epsf.grids import Grid, place_fiducials
from epsfastrom.epsf.phases import PhaseCoverage, assess_phases
from epsfastrom.epsf.plan import EPSFPlan
from epsfastrom.epsf.samplings import some_stars, take_samplings
from epsfastrom.model.conventions import choose_centering, hold_conventions
from epsfastrom.scene.apertures import TAPER, default_aperture
from epsfastrom.scene.scene import Scene

# A rough table needs so many samplings at each point, and a few hundred stars to outvote blends.
_FEW_SAMPLINGS = 190
_FEW_IMAGES = 750


class Conventions(NamedTuple):
    """The choices that the first iteration makes for the whole build."""

    centering: Floats
    coverage: PhaseCoverage


def first_epsf(scene: Scene, stars: Bools, plan: EPSFPlan) -> tuple[Scene, Conventions]:
    """Make the first ePSF: without a prior, one table per filter, by the paper's method."""
    samplings = take_samplings(scene, some_stars(scene, stars), plan.stamp_half)
    coverage = assess_phases(samplings)
    oversampling = plan.oversampling
    grids = [Grid.from_epsf(epsf) for epsf in scene.psfs.epsfs]
    if (prior := plan.prior) is not None:
        chosen = choose_centering(grids[0].mean_table(), oversampling)
        return scene, Conventions(np.array(prior.meta.get("centering", chosen), float), coverage)

    tables = []
    for kind, grid in enumerate(grids):
        # The star images are drawn at random, so that no exposure is favoured.
        rows = np.random.default_rng(0).permutation(np.flatnonzero(samplings.kind == kind))
        drawn = samplings[np.sort(rows[: max(_FEW_IMAGES, _FEW_SAMPLINGS * oversampling**2)])]
        tables.append(anderson_king.solve(drawn, grid, None).mean_table())
    centering = choose_centering(np.mean(tables, axis=0), oversampling)
    tables = [hold_conventions(table, oversampling, centering) for table in tables]
    middle = place_fiducials(scene.chips()[0].lit_area(on_chip=True), (1, 1))
    epsfs = [Grid(table[None, None], *middle, oversampling).to_epsf() for table in tables]
    scene = replace(scene, psfs=replace(scene.psfs, epsfs=epsfs))
    return choose_aperture(scene, plan), Conventions(centering, coverage)


def choose_aperture(scene: Scene, plan: EPSFPlan) -> Scene:
    """Set the aperture that suits the ePSFs, unless a setting or a prior has fixed it."""
    if plan.prior is not None:
        return scene
    widest = min(plan.stamp_half, plan.sky_annulus[0]) - TAPER
    wanted = max(
        default_aperture(e.data.mean(axis=(0, 1)), e.oversampling) for e in scene.psfs.epsfs
    )
    aperture = plan.aperture or min(wanted, widest)
    return replace(scene, psfs=replace(scene.psfs, aperture=aperture))
