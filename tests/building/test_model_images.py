"""Model and residual images, against the simulator's light and its noise."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import (
    BuildResult,
    EPSFGrid,
    EPSFWarning,
    InputError,
    IterativeEPSFBuilder,
    StarFitter,
    StarFlag,
    measure_exposures,
)
from epsfastrom._utils.robust import robust_rms
from epsfastrom.building.flux_messages import light_notes
from epsfastrom.datasets import simulate_exposures
from epsfastrom.io import write_stars
from epsfastrom.results.originals import row_of

from ..measuring.gaussians import light, spread_out

NOISE = {"gain": 7, "read_noise": 5}


def misfit(residual, model, sky=3, gain=7):
    """The scatter of the stars' bright pixels, in units of their noise."""
    lit = np.isfinite(residual) & (model > 10 * sky)
    return robust_rms((residual - sky)[lit] / np.sqrt((model[lit] + sky) / gain + (5 / gain) ** 2))


def test_every_exposure_is_left_with_its_noise(small, small_result):
    for k, image in enumerate(small.images):
        model = small_result.make_model_image(k)
        residual = small_result.make_residual_image(image, k)
        assert_allclose(residual, image - model)
        assert 0.8 < misfit(residual, model) < 1.2


def test_each_chip_and_filter_has_its_own_epsf_and_fluxes(two_by_two, tmp_path):
    exposures, result = two_by_two
    result.write(tmp_path / "result.fits")
    saved = BuildResult.read(tmp_path / "result.fits")
    for k, image in enumerate(chip for chips in exposures for chip in chips):
        model, gain = saved.make_model_image(k), image.meta["GAIN"]
        assert_allclose(model, result.make_model_image(k), atol=1e-3)
        assert misfit(saved.make_residual_image(image, k), model, 21 / gain, gain) < 1.2


def test_the_wings_are_drawn_and_saturated_pixels_left_out(cluster, cluster_result):
    image, model = cluster.images[3], cluster_result.make_model_image(3)
    residual = cluster_result.make_residual_image(image, 3)
    assert np.isnan(residual[image >= cluster.saturation]).all()
    # Without the wings a tenth of the light would be missing.
    good = np.isfinite(residual)
    assert abs(np.sum(residual[good] - cluster.sky)) < 0.05 * model.sum()
    assert np.nanmedian(residual) - cluster.sky < (np.median(image) - cluster.sky) / 2
    total = cluster_result.epsf.meta["total_flux"]
    assert 1 / total == pytest.approx(0.9, abs=0.02)
    assert any(f"multiply them by {total:.3f}" in note for note in cluster_result.notes)


def test_the_aperture_correction_evens_the_fluxes_out_where_the_psf_broadens():
    stars, shape = spread_out(12, 2e5, step=24)
    images = []
    for seed, step in enumerate([(0, 0, 0), (0, 2.5, 1), (0, 1, 3.5), (0, 3.5, 4.5)]):
        model = sum(light([star], shape, 3.5 + star[1] / 600) for star in stars + step)
        images.append(np.random.default_rng(seed).poisson(100 + model).astype(float))
    result = IterativeEPSFBuilder(gain=1, read_noise=0.1)(images)
    rows = result.catalog
    assert np.ptp(rows["flux"]) > 0.08 * np.mean(rows["flux"])
    assert_allclose(rows["flux"] * result.epsf.total_flux(rows["x"], rows["y"]), 2e5, rtol=0.01)
    assert any("total_flux(x, y)" in note for note in result.notes)
    # An ePSF that is not normalised in that box has no such fault, whatever its table cuts off.
    old = result.epsf
    other = EPSFGrid(
        0.8 * old.data,
        x_fiducials=old.x_fiducials,
        y_fiducials=old.y_fiducials,
        oversampling=old.oversampling,
    )
    assert not list(light_notes([other]))


def test_a_star_that_moves_or_varies_is_drawn_as_it_was(small):
    stars = [small.stars.copy() for _ in range(4)]
    inner = stars[0][(abs(stars[0]["x"] - 120) < 80) & (abs(stars[0]["y"] - 100) < 70)]
    moving, varying = (list(stars[0]["flux"]).index(f) for f in sorted(inner["flux"])[-2:])
    for k, table in enumerate(stars):
        table["x"][moving] += 0.1 * k
        table["flux"][varying] *= 1 - 0.1 * k
    sim = simulate_exposures(stars=stars, shape=small.shape, dithers="2x2", cosmic_rays=0)
    result = measure_exposures(sim.true_epsf(), sim.images, **NOISE)
    residual = result.make_residual_image(sim.images[0]) - sim.sky
    catalog = result.catalog.copy()
    catalog["flags"] &= ~int(StarFlag.MOVING | StarFlag.VARIABLE)
    as_mean = replace(result, catalog=catalog).make_residual_image(sim.images[0], 0) - sim.sky
    for x, y in np.rint(sim.positions(0)).astype(int).T[[moving, varying]]:
        core = np.s_[y - 1 : y + 2, x - 1 : x + 2]
        noise = np.sqrt(sim.images[0][core] / 7 + 0.5)
        assert np.abs(residual[core] / noise).max() < 4 < np.abs(as_mean[core] / noise).max()


def test_a_subarray_is_drawn_with_the_epsf_of_its_place(small):
    part = NDData(small.images[1][100:, 130:], meta={"detector_offset": (130, 100)})
    epsf = small.true_epsf()
    result = measure_exposures(epsf, [small.images[0], part, *small.images[2:]], **NOISE)
    x, y = result.transforms[1].inverse(result.catalog["x"], result.catalog["y"])
    flux = result.catalog["flux"] * result.transforms[1].flux_scale
    rows, columns = np.mgrid[100:200, 130:240]
    stars = zip(flux, x + 130, y + 100, strict=True)
    expected = sum(epsf.evaluate(columns, rows, *star) for star in stars)
    assert_allclose(result.make_model_image(1), expected, atol=1e-6)


def test_a_result_of_the_first_release_can_be_drawn():
    result = BuildResult.read(Path(__file__).parents[1] / "data" / "result_v1.fits.gz")
    model, rows = result.make_model_image(1), result.measurements
    own = rows[(rows["exposure"] == 1) & rows["used"]]
    measured = StarFitter(result.epsf, aperture=1.5).make_model_image(own, model.shape)
    peaks = measured > 0.2 * measured.max()
    assert np.median(np.abs(model[peaks] / measured[peaks] - 1)) < 0.05


def test_the_wrong_image_or_exposure_is_named(small, small_result):
    with pytest.raises(InputError, match="exposure must be a whole number from 0 to 3"):
        small_result.make_model_image(4)
    with pytest.raises(InputError, match="exposure 0 was left out"):
        replace(small_result, transforms=[None]).make_model_image(0)
    with pytest.raises(InputError, match=r"has shape \(199, 240\)"):
        small_result.make_residual_image(small.images[0][1:], 0)
    with pytest.warns(EPSFWarning, match="does not show the stars as exposure 0"):
        small_result.make_residual_image(small.images[1], 0)


def test_a_file_is_known_by_its_name(small, small_result, two_by_two, tmp_path):
    paths, exposures = small.write(tmp_path), small_result.exposures.copy()
    exposures["name"] = [Path(path).name for path in paths]
    result = replace(small_result, exposures=exposures)
    expected = small.images[2] - result.make_model_image(2)
    assert_allclose(np.asarray(result.make_residual_image(paths[2])), expected, atol=1e-3)
    with pytest.warns(EPSFWarning, match="as exposure 0"):
        result.make_residual_image(paths[2], 0)
    exposures = two_by_two[1].exposures.copy()
    exposures["name"] = [f"{k}.fits" for k in exposures["file"]]
    mosaic = replace(two_by_two[1], exposures=exposures)
    assert [row_of(mosaic, "visit/1.fits", None, chip) for chip in (None, 1, 2)] == [2, 2, 3]


def test_the_fitter_draws_the_wings_that_it_has_learnt(cluster, cluster_result, tmp_path):
    epsf = cluster_result.epsf.copy()
    epsf._wings = None
    fitter, image = StarFitter(epsf, saturation=cluster.saturation, **NOISE), cluster.images[0]
    stars = fitter(image)
    model = fitter.make_model_image(stars, image.shape)
    for same in (stars[::-1], stars.copy(), pickle.loads(pickle.dumps(stars))):
        assert_allclose(fitter.make_model_image(same, image.shape), model, rtol=1e-4, atol=1e-3)
    stars.write(tmp_path / "stars.ecsv")
    write_stars(stars, tmp_path / "stars.fits")
    saved = QTable.read(tmp_path / "stars.ecsv")
    assert saved.meta == stars.meta
    with pytest.warns(EPSFWarning, match="wings .* are not saved"):
        cores = fitter.make_model_image(saved, image.shape)
    assert model.sum() > 1.02 * cores.sum()
    assert np.median(np.abs(image - cluster.sky - model)) < np.median(image - cluster.sky - cores)


def test_the_fitter_draws_the_wings_of_its_epsf(cluster_result):
    star = QTable({"x_fit": [80.3], "y_fit": [79.6], "flux_fit": [1.0]})
    model = StarFitter(cluster_result.epsf).make_model_image(star, (160, 160))
    assert model.sum() == pytest.approx(cluster_result.epsf.meta["total_flux"], rel=0.02)


def test_the_plot_shows_those_images_on_one_stretch(cluster, cluster_result):
    pytest.importorskip("matplotlib")
    from epsfastrom.diagnostics import plot_residuals

    image, region = cluster.images[1], (20, 99, 50, 500)
    figure = plot_residuals(cluster_result, image, 1, region=region, mark_stars=True)
    data, model, residual = (ax.images[0] for ax in figure.axes)
    assert data.norm is model.norm is residual.norm
    assert_array_equal(data.get_extent(), [19.5, 99.5, 49.5, 139.5])
    expected = cluster_result.make_residual_image(image, 1)[50:, 20:100]
    level = np.nanmedian(expected)
    assert_allclose(data.get_array(), image[50:, 20:100] - level, atol=0.01)
    assert_allclose(residual.get_array().filled(np.nan), expected - level, atol=0.01)
    assert len(figure.axes[2].lines[0].get_xdata()) > 0.9 * len(cluster_result.catalog)
    with pytest.raises(InputError, match="region must be"):
        plot_residuals(cluster_result, image, 1, region=(300, 400, 0, 50))


def test_files_of_one_name_are_told_apart_by_their_stars(small, small_result, tmp_path):
    exposures = small_result.exposures.copy()
    exposures["name"] = "image.fits"
    path = small.write(tmp_path)[2].rename(tmp_path / "image.fits")
    assert row_of(replace(small_result, exposures=exposures), path, None, None) == 2
