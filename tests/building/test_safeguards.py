"""Each of these fails if one guard of the build is switched off."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.nddata import NDData, VarianceUncertainty
from astropy.table import Table
from numpy.testing import assert_allclose

from epsfastrom import StarFlag
from epsfastrom._utils.robust import robust_rms
from epsfastrom.building import assembly
from epsfastrom.building.inputs import gather_inputs
from epsfastrom.building.options import Options
from epsfastrom.building.start import first_scene
from epsfastrom.datasets import simulate_exposures
from epsfastrom.epsf.least_squares import solver
from epsfastrom.epsf.least_squares.perturbations import Perturbations
from epsfastrom.epsf.phases import WAVES, PhaseCoverage
from epsfastrom.epsf.samplings import splines_of, take_samplings
from epsfastrom.finding.vetting import NO_LIGHT, vet
from epsfastrom.fitting.averaging import average
from epsfastrom.fitting.calibration import calibrate_noise
from epsfastrom.fitting.variability import has_events
from epsfastrom.scene.stars import Reason, Stars

from ..measuring.gaussians import NOISE, READ_NOISE, SKY, expose, light, share, spread_out
from ..search.scenes import FWHM, scene_of

DITHERS = np.array([(0, 0, 0), (0, 1.33, 2.67), (0, 2.67, 1.33)])


def observe(draw):
    """Three dithered exposures of ``draw(offset)``."""
    rng = np.random.default_rng(1)
    return [rng.normal(rng.poisson(SKY + draw(offset)), READ_NOISE) for offset in DITHERS]


def as_table(*stars):
    return Table(np.vstack(stars), names=("flux", "x", "y"))


def test_the_dispersion_is_the_excess_of_the_stars_scatter():
    design = np.random.default_rng(0).normal(size=(30, 8))
    matrix = design.T @ design
    found = [
        solver._dispersion(SimpleNamespace(matrix=matrix, scatter=k * matrix), np.ones(8))
        for k in (0.5, 4)
    ]
    assert_allclose(found, [1, 4])


def test_faint_companions_pass_less_for_a_change_over_the_field(build, monkeypatch):
    stars, shape = spread_out(12, 1e5, step=16)
    companions = stars * [0.02, 1, 1] + np.random.default_rng(0).normal(0, [0, 1.3, 1.3], (144, 3))
    images = observe(lambda d: light(np.vstack([stars, companions]) + d, shape, 2.0))

    def change():
        result = build(images, catalogs=as_table(stars), grid_shape=(3, 3), **NOISE)
        return result.epsf.data.var(axis=(0, 1)).mean()

    guarded = change()
    monkeypatch.setattr(solver, "_dispersion", lambda *_: 1.0)
    assert guarded < 0.9 * change()


@pytest.fixture(scope="module")
def contrasts(build):
    """Bright stars with a faint neighbour in their wings, and faint ones alone; and the scene."""
    bright, shape = spread_out(6, 1e5, step=36)
    angle = np.arange(36)
    near = bright / [100, 1, 1] + 6 * np.column_stack([0 * angle, np.cos(angle), np.sin(angle)])
    stars = as_table(bright, near, bright / [100, 1, 1] + [0, 18.2, 18.4])
    sim = simulate_exposures(stars=stars, shape=shape, dithers="2x2", cosmic_rays=0)
    flat = np.random.default_rng(0).uniform(0.95, 1.05, shape)
    images = [NDData(a, VarianceUncertainty(flat * (0.5 + np.abs(a) / 7))) for a in sim.images]
    scenes = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            assembly, "take_samplings", lambda *a: scenes.append(a[0]) or take_samplings(*a)
        )
        build(images, catalogs=stars, grid_shape=(1, 1), per_exposure=False)
    scene = scenes[0]
    distance = np.hypot(scene.stars.x[:, None] - stars["x"], scene.stars.y[:, None] - stars["y"])
    return SimpleNamespace(scene=scene, kind=distance.argmin(1) // 36)


@pytest.mark.parametrize("kind", range(3), ids=["bright", "in the wings", "alone"])
def test_the_variance_of_the_samplings_covers_their_residuals(contrasts, kind):
    """One table serves an ePSF that changes over the field, and it ends before the wings do."""
    s = take_samplings(contrasts.scene, contrasts.kind == kind, 3)
    model = s.flux[:, None, None] * s.render(splines_of(contrasts.scene))[:, 0]
    variance = s.base_variance + s.signal_variance[:, None, None] * np.abs(model)
    assert s.n_stars > 20
    assert s.base_variance.min() > 0
    assert np.mean((s.light - model) ** 2 / variance) < 1.5**2


def test_a_stars_samplings_do_not_depend_on_how_far_it_was_drawn(contrasts):
    scene = contrasts.scene.keeping(contrasts.kind == 2)
    scene = replace(scene, psfs=replace(scene.psfs, aperture=1.5))
    dimmed = replace(scene, stars=replace(scene.stars, flux=scene.stars.flux / 6000))
    far, near = (take_samplings(s, np.ones(len(s.stars), bool), 3).light for s in (scene, dimmed))
    # Only the skies differ. In the core, single precision would hide the rest.
    outer = np.abs(np.indices((7, 7)) - 3).max(axis=0) > 1
    assert np.ptp((far - near)[:, outer], axis=1).max() < 2e-5


def test_what_the_exposures_share_does_not_pile_up_in_their_corrections(contrasts):
    scene, shared = contrasts.scene, []
    samplings = take_samplings(scene, contrasts.kind == 0, 3)
    wrong = replace(samplings, light=samplings.light + 0.1 * np.roll(samplings.light, 1, axis=1))
    corrections = Perturbations(scene, 21, (np.array([0, 200]),) * 2, tapered=True)
    for _ in range(2):
        corrections.step(scene, wrong)
        shared.append(np.mean(list(corrections.amplitudes.values()), axis=0))
    assert_allclose(shared[1], shared[0], atol=1e-12)
    # Within a wider table, they must leave no step.
    change = corrections.applied(scene).psfs[0].table - scene.psfs[0].table
    edge = (len(change) - 21) // 2
    assert np.abs(change[edge]).max() < 1e-9 * np.abs(change).max()


def test_no_exposure_claims_a_better_epsf_than_all_together(contrasts):
    rows = contrasts.scene.observations
    lucky = replace(rows, reduced_chi2=np.where(rows.image == 0, 1, rows.reduced_chi2))
    scene = replace(contrasts.scene, observations=lucky[(rows.image > 0) | (rows.star % 9 == 0)])
    exposures = calibrate_noise(scene).exposures
    assert exposures[0].noise.model_error > 0.5 * exposures[1].noise.model_error > 0


def test_entries_that_repeat_another_or_come_and_go_are_removed(contrasts):
    rows, ids = contrasts.scene.observations, contrasts.scene.stars.id
    first, second, third = np.flatnonzero(contrasts.kind == 2)[:3]
    dark = np.isin(rows.star, [second, third]) & (rows.image < 2)
    poor = np.isin(rows.star, [second, third])
    flags = StarFlag.DUPLICATE * (rows.star == first) + StarFlag.POOR_FIT * poor
    # Rays leave residuals as large as their light. The third is a nova with a slight misfit.
    chi2 = np.where(rows.star == second, (rows.flux / rows.flux_err) ** 2 / 4, rows.reduced_chi2)
    rows = replace(rows, flux=rows.flux * ~dark, flags=flags, reduced_chi2=chi2)
    scene = vet(replace(contrasts.scene, observations=rows, rejected=()), NO_LIGHT)
    assert np.setdiff1d(ids, scene.stars.id).tolist() == sorted(ids[[first, second]])
    gone = Stars.stack(scene.rejected)
    assert dict(zip(gone.id, gone.reason, strict=True)) == {
        ids[first]: Reason.DUPLICATE,
        ids[second]: Reason.TRANSIENT,
    }


def test_the_error_of_a_neighbours_model_does_not_average_down(build, nearest):
    bright, shape = spread_out(10, 2e4, step=20)
    angle = np.arange(50)
    faint = bright[::2] / [10, 1, 1] + 3.2 * np.column_stack(
        [0 * angle, np.cos(angle), np.sin(angle)]
    )
    stars = as_table(bright, faint)
    sim = simulate_exposures(stars=stars, shape=shape, dithers=8, cosmic_rays=0)
    result = build(sim, catalogs=stars, grid_shape=(1, 1))
    found = nearest(result.catalog, *faint[:, 1:].T)
    assert 0.5 < robust_rms((found["flux"] - faint[:, 0]) / found["flux_err"]) < 2


@pytest.mark.slow
def test_a_thousand_bright_stars_get_a_finer_grid_that_helps(build):
    stars = as_table(spread_out(40, 6e4, step=11)[0])
    sim = simulate_exposures(stars=stars, shape=(450, 450), dithers=9, cosmic_rays=0)
    result = build(sim)
    assert result.epsf.data.shape[:2] == (5, 5)
    rows = result.measurements[result.measurements["selected"]]
    assert np.mean(rows["reduced_chi2"]) == pytest.approx(1, abs=0.1)
    # On a lattice the wings cannot be learnt, and their errors must still breed few false stars.
    assert len(result.catalog) < 1.01 * len(stars)


def test_blends_and_crowded_stars_do_not_shape_the_epsf(build, nearest):
    stars, shape = spread_out(11, np.geomspace(4e4, 2e4, 121))
    hidden = stars[3::20] * [0.2, 1, 1] + [0, 0.5, 0]
    neighbors = stars[7::20] * [2.5, 1, 1] + [0, 0, 3.0]
    images = observe(lambda d: light(np.vstack([stars, hidden, neighbors]) + d, shape, 2.0))
    result = build(images, catalogs=as_table(stars, neighbors), maxiters=4, **NOISE)
    rows = result.measurements
    selected = np.isin(nearest(result.catalog, *stars[:, 1:].T)["id"], rows["id"][rows["selected"]])
    assert not selected[3::20].any()
    assert not selected[7::20].any()
    assert selected.mean() > 0.8


def test_an_exposures_blur_may_change_across_the_chip(build):
    stars, shape = spread_out(12, 5e4)
    tilts, rng = [0.06, -0.06, 0.05, -0.05], np.random.default_rng(0)
    steps = [(0, 0, 0), (0, 0.5, 0), (0, 0, 0.5), (0, 0.5, 0.5)]

    def width(tilt, x):
        return 2.5 * (1 + tilt * (2 * x / shape[1] - 1))

    clean = [
        sum(light([star + step], shape, width(tilt, star[1])) for star in stars)
        for tilt, step in zip(tilts, steps, strict=True)
    ]
    result = build([rng.normal(rng.poisson(SKY + each), READ_NOISE) for each in clean], **NOISE)
    rows = result.measurements
    assert np.quantile(rows["reduced_chi2"], 0.75) < 1.5
    for k, tilt in enumerate(tilts):
        left, right = (result.exposure_epsfs[k].evaluate(x, 100, 1, x, 100) for x in (20, 220))
        expected = (share(0, width(tilt, 20)) / share(0, width(tilt, 220))) ** 2
        assert left / right == pytest.approx(expected, rel=0.03)


def test_an_exposure_that_misjudges_the_width_is_searched_again():
    sim = simulate_exposures(
        shape=(150, 150), n_stars=25, dithers=4, psf=2.0, widths=[2.5, 2.5, 2.5, 1]
    )
    options = Options(gain=7, read_noise=5)
    start, _ = first_scene(gather_inputs(sim.images, options), options)
    assert [each.fwhm for each in start.found] == pytest.approx([5] * 4, rel=0.15)


def test_without_dithers_the_verdict_allows_for_what_smoothness_cannot_tell(build):
    sim = simulate_exposures(shape=(300, 300), n_faint=0, dithers=1, psf=1.15, cosmic_rays=0)
    result = build(sim, grid_shape=(1, 1))
    assert 0.5 < result.pixel_phase.amplitude / sim.pixel_phase_error(result.epsf).max() < 2


@pytest.mark.slow
def test_without_dithers_least_squares_evens_out_the_phases(build, monkeypatch):
    """The stars are too sharp for smoothness alone to fix the ePSF."""
    sim = simulate_exposures(shape=(500, 500), n_stars=2500, n_faint=0, dithers=1, psf=1.0)

    def clustering():
        rows = build(sim, grid_shape=(1, 1)).measurements
        positions = [rows[name][rows["selected"]] for name in ("x_fit", "y_fit")]
        return np.sum(np.abs(np.exp(2j * np.pi * np.array(positions)).mean(axis=1)) ** 2)

    guarded = clustering()
    monkeypatch.setattr(PhaseCoverage, "waves", WAVES[:0])
    assert guarded < 0.95 * clustering()


@pytest.mark.parametrize(
    ("flag", "expected"),
    [(StarFlag.SATURATED, True), (StarFlag.SATURATED | StarFlag.CROWDED, False)],
)
def test_a_saturated_star_that_trades_light_is_not_variable(series, flag, expected):
    rows = series.observations
    star = int(np.argmax(series.stars.brightness))
    own = rows.star == star
    flux = np.where(own & (rows.image < 2), 0.2, 1) * rows.flux
    scene = replace(series, observations=replace(rows, flux=flux, flags=rows.flags | flag * own))
    assert has_events(scene)[star] == expected


@pytest.fixture(scope="module")
def series():
    stars, shape = spread_out(4, np.geomspace(3e3, 1e5, 16))
    return average(scene_of([expose(stars, shape, FWHM, seed) for seed in range(6)], stars))
