"""What the builder takes, and what it does with bad input."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import EPSFWarning, InputError, IterativeEPSFBuilder
from epsfastrom.datasets import simulate_exposures

BLANK = np.random.default_rng(0).normal(3, 0.97, (200, 240))


def test_neither_threads_nor_earlier_calls_matter_and_the_input_is_kept(small, small_result):
    stack = np.array(small.images)
    stack.flags.writeable = False
    builder = IterativeEPSFBuilder(gain=7, read_noise=5, n_threads=3)
    state = pickle.dumps(builder)
    result = builder(stack)
    assert pickle.dumps(builder) == state
    assert_array_equal(result.epsf.data, small_result.epsf.data)
    assert_array_equal(result.catalog, small_result.catalog)


def test_the_tables_agree_with_each_other(small_result):
    rows = small_result.measurements[small_result.measurements["used"]]
    catalog = small_result.catalog
    assert_array_equal(catalog["id"], np.arange(1, len(catalog) + 1))
    assert_array_equal(np.bincount(rows["id"], minlength=len(catalog) + 1)[1:], catalog["n_used"])
    for k, transform in enumerate(small_result.transforms):
        mine = rows[rows["exposure"] == k]
        stars = catalog[mine["id"] - 1]
        assert_allclose(transform(mine["x_fit"], mine["y_fit"]), [mine["x_ref"], mine["y_ref"]])
        assert_allclose(
            transform.inverse(stars["x"], stars["y"])[0],
            mine["x_fit"] - mine["x_residual"],
            atol=1e-4,
        )


def test_units_and_uncertainties_are_honoured(small, small_result):
    images = [
        NDData(
            1e-20 * image.astype(float),
            StdDevUncertainty(1e-20 * np.sqrt(25 / 49 + np.maximum(image, 0.0) / 7).astype(float)),
            unit="Jy",
        )
        for image in small.images
    ]
    result = IterativeEPSFBuilder()(images)
    assert result.catalog["flux"].unit == result.measurements["flux_fit"].unit == u.Jy
    assert_allclose(result.epsf.data, small_result.epsf.data, atol=0.003)


def test_an_unknown_noise_is_estimated_and_said(small, small_result):
    with pytest.warns(EPSFWarning, match="exposure 0.*estimated"):
        result = IterativeEPSFBuilder()(small.images)
    ratio = np.median(result.catalog["x_err"][:80]) / np.median(small_result.catalog["x_err"][:80])
    assert ratio == pytest.approx(1, abs=0.15)


def test_given_stars_with_poor_positions_give_the_same_epsf(build, small):
    rng, results = np.random.default_rng(0), []
    for miss in (0, 0.7):
        catalogs = []
        for k in range(4):
            offset = miss * np.exp(2j * np.pi * rng.random(150))
            x, y = (axis[:150] for axis in small.positions(k))
            catalogs.append(
                Table({"x_centroid": x + offset.real, "y_centroid": y + offset.imag})[
                    rng.permutation(150)
                ]
            )
        results.append(build(small, catalogs=catalogs))
    assert 130 < len(results[1].catalog) <= 150
    assert_allclose(
        results[0].epsf.data.mean(axis=(0, 1)), results[1].epsf.data.mean(axis=(0, 1)), atol=0.002
    )


def test_a_photutils_finder_is_used(build, small):
    from photutils.detection import DAOStarFinder

    result = build(small, finder=DAOStarFinder(80, 1.6))
    assert 100 < len(result.catalog) < 190
    assert small.pixel_phase_error(result.epsf).max() < 0.005


def test_a_grid_keeps_its_axes(build, small):
    result = build(small, grid_shape=(2, 3))
    assert (result.epsf.x_fiducials.tolist(), result.epsf.y_fiducials.tolist()) == (
        [0, 120, 239],
        [0, 199],
    )
    assert small.pixel_phase_error(result.epsf).max() < 0.004


def test_empty_and_unrelated_exposures_are_named_and_left_out(build, small, small_result):
    stranger = simulate_exposures(shape=(200, 240), n_stars=150, dithers=1, seed=9).images[0]
    result = build([BLANK, *small.images, stranger])
    assert result.exposures["used"].tolist() == [False, True, True, True, True, False]
    assert [message[:23] for message in result.warnings] == [
        f"exposure {k} was left out" for k in (0, 5)
    ]
    assert_allclose(result.epsf.data, small_result.epsf.data, atol=1e-4)


def test_a_wcs_that_is_off_by_thirty_pixels_is_corrected(build, small, small_result):
    wcs = [small.wcs(k) for k in range(4)]
    wcs[2].wcs.crpix += 30
    result = build([NDData(image, wcs=w) for image, w in zip(small.images, wcs, strict=True)])
    assert_allclose(result.catalog["x"][:50], small_result.catalog["x"][:50], atol=1e-3)
    ra, _ = wcs[0].all_pix2world(result.catalog["x"], result.catalog["y"], 0)
    assert_allclose(result.catalog["ra"].value, ra, atol=1e-6, rtol=0)


def test_stopping_early_is_said(small):
    for maxiters in (1, 2, 3):
        with pytest.warns(EPSFWarning) as caught:
            result = IterativeEPSFBuilder(gain=7, read_noise=5, maxiters=maxiters)(small.images)
        assert any(f"not converged after {maxiters}" in str(w.message) for w in caught)
        assert not result.converged


def test_a_progress_bar_can_be_asked_for(build, small, capsys):
    pytest.importorskip("tqdm")
    build(small, progress_bar=True, maxiters=1)
    assert "finding stars" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (lambda good: [], "images is empty"),
        (lambda good: 5, "images must be"),
        (lambda good: [BLANK, BLANK], "no stars were found in exposure 0, exposure 1"),
        (lambda good: [good[0], np.full((200, 240), np.nan)], "exposure 1"),
        (lambda good: [good[0], good[1][0]], "exposure 1"),
        (lambda good: [good[0] * u.adu, good[1] * u.Jy], "exposure 1 has unit Jy"),
        (lambda good: [good[0][:100], good[0][100:]], "exposure 0.*exposure 1"),
    ],
)
def test_bad_images_are_named(build, small, images, message):
    with pytest.raises(InputError, match=message):
        build(images(small.images))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "fixed"}, "method must be"),
        ({"oversampling": 0}, "oversampling"),
        ({"oversampling": 2.5}, "oversampling"),
        ({"radius": 1}, "radius"),
        ({"radius": 30, "oversampling": 30}, "limits"),
        ({"radius": 3, "aperture": 3}, "within radius"),
        ({"grid_shape": 3}, "grid_shape"),
        ({"grid_shape": (60, 60)}, "3600 fiducials"),
        ({"sky_annulus": (1, 5)}, "overlaps the fitting aperture"),
        ({"maxiters": 0}, "maxiters"),
        ({"tolerance": -1}, "tolerance"),
        ({"prior": "library.fits"}, "prior must be an EPSFGrid"),
        ({"per_exposure": True, "method": "anderson_king"}, "least_squares"),
        ({"executor": 4}, "executor"),
    ],
)
def test_impossible_settings_are_refused_at_once(settings, message):
    with pytest.raises(InputError, match=message):
        IterativeEPSFBuilder(**settings)


def test_arguments_that_do_not_suit_the_images_are_named(build, small):
    with pytest.raises(InputError, match="catalogs needs one entry for each of the 4"):
        build(small, catalogs=[small.stars])
    with pytest.raises(InputError, match="filters needs one entry"):
        build(small, filters="F555W")
    with pytest.raises(InputError, match="too wide for images of 70x240"):
        build([image[:70] for image in small.images], radius=20)
