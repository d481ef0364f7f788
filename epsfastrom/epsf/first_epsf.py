"""The first iteration's stage 1, which also settles the conventions and the aperture."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.building.start import Start
from epsfastrom.epsf import anderson_king
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.phases import PhaseCoverage, assess_phases
from epsfastrom.epsf.samplings import some_stars, take_samplings
from epsfastrom.model.conventions import choose_centering, hold_conventions
from epsfastrom.scene.apertures import TAPER, default_aperture
from epsfastrom.scene.scene import Scene

# Star images that are enough for a rough table.
_FEW_IMAGES = 3000


class Conventions(NamedTuple):
    """What the first look at the stars decides for the whole build."""

    centering: Floats
    coverage: PhaseCoverage


def first_epsf(scene: Scene, stars: Bools, start: Start) -> tuple[Scene, Conventions]:
    """Without a prior, both methods start from one table per filter, made the paper's way."""
    samplings = take_samplings(scene, some_stars(scene, stars), start.sizes.stamp_half)
    coverage, oversampling = assess_phases(samplings), start.sizes.oversampling
    grids = [Grid.from_epsf(epsf) for epsf in scene.psfs.epsfs]
    if (prior := start.options.prior) is not None:
        chosen = choose_centering(grids[0].mean_table(), oversampling)
        return scene, Conventions(np.array(prior.meta.get("centering", chosen), float), coverage)

    tables = []
    for kind, grid in enumerate(grids):
        # Drawn at random, so that no exposure is favoured.
        rows = np.random.default_rng(0).permutation(np.flatnonzero(samplings.kind == kind))
        tables.append(
            anderson_king.solve(samplings[np.sort(rows[:_FEW_IMAGES])], grid, None).mean_table()
        )
    centering = choose_centering(tables[0], oversampling)
    tables = [hold_conventions(table, oversampling, centering) for table in tables]
    epsfs = [grids[0]._replace(tables=table[None, None]).to_epsf() for table in tables]
    scene = replace(scene, psfs=replace(scene.psfs, epsfs=epsfs))
    return choose_aperture(scene, start), Conventions(centering, coverage)


def choose_aperture(scene: Scene, start: Start) -> Scene:
    """With the aperture that suits the ePSFs, unless a setting or a prior has fixed it."""
    if start.options.prior is not None:
        return scene
    widest = min(start.sizes.stamp_half, start.sizes.sky_annulus[0]) - TAPER
    wanted = max(
        default_aperture(e.data.mean(axis=(0, 1)), e.oversampling) for e in scene.psfs.epsfs
    )
    aperture = start.options.aperture or min(wanted, widest)
    return replace(scene, psfs=replace(scene.psfs, aperture=aperture))
