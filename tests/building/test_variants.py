"""Builds without dithers, with several filters, from a prior and with changing PSFs."""

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, IterativeEPSFBuilder
from epsfastrom.datasets import simulate_exposures

pytestmark = pytest.mark.slow


def mentions(messages, words):
    return any(words in message for message in messages)


def change_of_sum(epsf, x, y):
    """The range of a star's light in 5x5 pixels over its phases, as a fraction."""
    dy, dx = np.mgrid[-2:3, -2:3]
    phases = np.mgrid[-0.5:0.5:9j, -0.5:0.5:9j].reshape(2, -1).T
    sums = [epsf.evaluate(x + dx, y + dy, 1, x + a, y + b).sum() for a, b in phases]
    return np.ptp(sums) / np.mean(sums)


@pytest.mark.parametrize(("method", "limit"), [("least_squares", 0.007), ("anderson_king", 0.02)])
def test_one_exposure_uses_the_uniformity_of_phases(build, method, limit):
    sim = simulate_exposures(dithers=1)
    result = build(sim.images[0], method=method)
    assert mentions(result.warnings, "true phases being uniform")
    assert not result.pixel_phase.constrained.any()
    assert sim.pixel_phase_error(result.epsf).max() < limit
    if method == "least_squares":
        # Nothing measures the sum, so the prior must keep it below the true +/- 1.5 %.
        assert change_of_sum(result.epsf, 400, 400) < 0.03


def test_the_same_exposure_twice_is_no_dither(build, small):
    result = build([small.images[0]] * 2)
    assert mentions(result.warnings, "no pixel-phase coverage in x and y")
    assert np.median(result.catalog["x_err"][:50]) > 0.002


def test_stars_all_at_one_phase_are_pointed_out(build):
    y, x = np.mgrid[:11, :11].reshape(2, -1) * 16.0 + 14
    stars = Table({"x": x, "y": y, "flux": np.geomspace(500, 5000, x.size)})
    result = build(simulate_exposures(stars=stars, shape=(190, 190), dithers=1, cosmic_rays=0))
    assert mentions(result.warnings, "the stars too lie near one phase")


def test_two_filters_share_positions_but_not_shapes_or_fluxes(build, nearest):
    blue = simulate_exposures(shape=(400, 400), dithers=1)
    stars = blue.stars.copy()
    stars["flux"] *= np.random.default_rng(0).uniform(0.7, 1.4, len(stars))
    red = simulate_exposures(
        stars=stars, shape=(400, 400), dithers=1, scales=1.005, widths=1.15, seed=1
    )
    result = build([*blue.images, *red.images], filters=["blue", "red"])
    assert not mentions(result.warnings, "coverage")
    assert result.exposures["filter"].tolist() == ["blue", "red"]
    for sim, label in ((blue, "blue"), (red, "red")):
        assert sim.pixel_phase_error(result.filter_epsfs[label]).max() < 0.004
        found = nearest(result.catalog, stars["x"][:300], stars["y"][:300])
        assert np.nanmedian(np.abs(found[f"flux_{label}"] / sim.stars["flux"][:300] - 1)) < 0.02


def test_a_wrong_library_is_corrected_by_thirty_stars_and_keeps_its_wings(build):
    sim = simulate_exposures(shape=(300, 300), n_stars=30, n_faint=0, dithers="2x2")
    library = simulate_exposures(shape=(300, 300), n_stars=0, dithers=1, widths=0.9).true_epsf()
    tuned, alone = build(sim, prior=library), build(sim)
    error = sim.pixel_phase_error(tuned.epsf).max()
    assert error < sim.pixel_phase_error(library).max() / 2
    assert error < sim.pixel_phase_error(alone.epsf).max()
    assert_allclose(
        tuned.epsf.local_table(99, 40)[:30], library.local_table(99, 40)[:30], atol=1e-12
    )
    assert mentions(alone.warnings, "bright and isolated enough")
    assert mentions(alone.notes, "only 1x1 fiducials")


def test_breathing_is_corrected_for_each_exposure(build):
    sim = simulate_exposures(shape=(400, 400), dithers=6, widths=[0.95, 1.05, 1, 1.05, 0.95, 1])
    corrected, common = (build(sim, per_exposure=each, search=False) for each in (None, False))
    assert mentions(corrected.notes, "its own correction")
    assert common.exposure_epsfs == {}
    for k in (0, 1):
        before = sim.pixel_phase_error(common.epsf, k).max()
        assert sim.pixel_phase_error(corrected.exposure_epsfs[k], k).max() < before / 2


def test_a_correction_forced_on_a_constant_psf_changes_little(build, small, small_result):
    forced = build(small, per_exposure=True)
    assert len(forced.exposure_epsfs) == 4
    assert np.abs(forced.exposure_epsfs[0].data - small_result.epsf.data).max() < 0.002


def test_wings_can_be_asked_for(build):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:8, :8].reshape(2, -1) * 36 + 20 + rng.uniform(-3, 3, (2, 64))
    stars = Table({"x": x, "y": y, "flux": rng.uniform(2e4, 5e4, 64)})
    sim = simulate_exposures(stars=stars, shape=(300, 300), dithers="2x2")
    result = build(sim, radius=12, grid_shape=(1, 1))
    dy, dx = np.mgrid[-12:13, -12:13]
    for inner, outer in ((3, 6), (6, 10)):
        ring = (np.hypot(dx, dy) > inner) & (np.hypot(dx, dy) <= outer)
        built, true = (
            e.evaluate(150 + dx[ring], 150 + dy[ring], 1, 150, 150).sum()
            for e in (result.epsf, sim.true_epsf())
        )
        assert built == pytest.approx(true, rel=0.05)


def test_wings_that_the_stars_cannot_show_get_a_warning(build):
    sim = simulate_exposures(shape=(200, 200), n_stars=0, n_faint=25, dithers="2x2")
    assert mentions(build(sim, radius=10, oversampling=2).warnings, "too faint to constrain")


def test_omega_centauri_from_one_exposure(real_data):
    path = real_data / "wfpc2_omegacen" / "u40x010hm_c0f.fits"
    with pytest.warns(EPSFWarning, match="chip [12]: the dithers give no"):
        results = IterativeEPSFBuilder().build_chips(path, [1, 2])
    pc, wf2 = (results[chip].epsf.evaluate(425, 425, 1, 425, 425) for chip in (1, 2))
    assert 0.25 < pc < 0.35 < wf2 < 0.52
    for result in results.values():
        rows = result.measurements[result.measurements["flags"] == 0]
        phasors = np.exp(2j * np.pi * np.array([rows["x_fit"], rows["y_fit"]]))
        assert result.converged
        assert change_of_sum(result.epsf, 425, 425) < 0.05
        assert np.abs(phasors.mean(axis=1)).max() * np.sqrt(2 * len(rows)) < 3.5


def test_a_constant_shift_between_filters_is_no_dither(build, small):
    result = build([small.images[0], small.images[3]], filters=["blue", "red"])
    assert mentions(result.warnings, "no pixel-phase coverage in x and y")


def test_selection_does_not_depend_on_phase(build):
    sim = simulate_exposures(shape=(600, 600), dithers=1)
    catalog = build(sim).measurements
    x, y = (np.asarray(sim.stars[axis][: len(sim.stars) // 2]) for axis in "xy")
    distance, row = KDTree(
        np.nan_to_num(np.column_stack([catalog["x_fit"], catalog["y_fit"]]))
    ).query(np.c_[x, y])
    selected = catalog["selected"][row] & (distance < 0.3)
    centred = np.hypot(x - np.round(x), y - np.round(y)) < 0.4
    assert selected.mean() > 0.75
    assert abs(selected[centred].mean() - selected[~centred].mean()) < 0.04


def test_settings_that_could_not_take_effect_are_said(build, small):
    result = build(small, maxiters=1, grid_shape=np.array([2, 3]), per_exposure=True)
    assert mentions(result.warnings, "grid_shape (2, 3) was not reached")
    assert mentions(result.warnings, "per_exposure had no effect")


def test_an_empty_corner_borrows_from_the_rest_or_is_pointed_out(build):
    sim = simulate_exposures(shape=(400, 400), dithers="2x2")
    corner = np.all(np.indices((400, 400)) < 150, axis=0)
    images = [np.ma.array(image, mask=corner) for image in sim.images]
    assert sim.pixel_phase_error(build(images, search=False).epsf)[0, 0].max() < 0.003
    assert mentions(
        build(images, method="anderson_king", grid_shape=(3, 3), search=False).warnings,
        "1 of the 9 table(s)",
    )
