"""What the fitter takes, and what it does with bad input."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.table import Table, vstack
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import EPSFGrid, EPSFWarning, InputError, StarFitter, StarFlag


def variance_of(image):
    return (5 / 7) ** 2 + np.maximum(image, 0) / 7


def peak_of(star):
    return round(star["y"]), round(star["x"])


def test_every_kind_of_uncertainty_gives_the_same_and_wins_over_the_gain(field):
    variance, expected = variance_of(field.image), field.fit(field.image, field.stars)
    fitter = StarFitter(field.epsf, gain=1000, read_noise=0.1)
    kinds = (
        StdDevUncertainty(variance**0.5),
        VarianceUncertainty(variance),
        InverseVariance(1 / variance),
    )
    first, *others = (fitter(NDData(field.image, uncertainty=kind), field.stars) for kind in kinds)
    for fits in others:
        assert_allclose([fits["x_fit"], fits["x_err"]], [first["x_fit"], first["x_err"]], rtol=1e-8)
    assert_allclose(first["x_err"], expected["x_err"], rtol=0.01)


def test_errors_scaled_by_ten_leave_qfit_alone(field):
    error = np.sqrt(variance_of(field.image))
    plain, scaled = (
        field.fit(NDData(field.image, StdDevUncertainty(k * error)), field.stars) for k in (1, 10)
    )
    assert_allclose(scaled["qfit"], plain["qfit"], rtol=1e-6)
    assert_allclose(scaled["x_err"], 10 * plain["x_err"], rtol=1e-3)
    assert_allclose(scaled["flux_err"], 10 * plain["flux_err"], rtol=1e-2)


@pytest.mark.parametrize("scale", [1e-22, 1e15])
def test_units_carry_over_at_any_scale(field, scale):
    error = StdDevUncertainty(np.sqrt(variance_of(field.image)) * scale)
    fits = field.fit(CCDData(field.image * scale, uncertainty=error, unit="Jy"))
    plain = field.fit(field.image)
    assert fits["flux_fit"].unit == fits["flux_err"].unit == fits["local_bkg"].unit == u.Jy
    assert_allclose(fits["flux_fit"].value / scale, plain["flux_fit"], rtol=1e-3)


def test_an_unknown_gain_is_estimated_and_said(lattice):
    big = lattice(3000, side=25)
    with pytest.warns(EPSFWarning, match="the image.*estimated"):
        fits = StarFitter(big.epsf)(big.image, big.stars)
    assert_allclose(np.median(fits["x_err"] / big.fit(big.image, big.stars)["x_err"]), 1, atol=0.1)


def test_bad_pixels_and_bad_rows_touch_no_other_row(field):
    image, stars = field.image.copy(), field.stars
    mask = np.zeros(image.shape, bool)
    image[peak_of(stars[0])] = np.nan
    (y1, x1), (y2, x2) = peak_of(stars[1]), peak_of(stars[2])
    mask[y1 - 3 : y1 + 4, x1 - 3 : x1 + 4] = mask[y2 - 3 : y2 + 4, x2 - 3 : x2 + 4] = True
    mask[y2, x2 : x2 + 2] = False
    image[peak_of(stars[3])] += 400
    extra = Table({"x": [102.0, -30, np.nan], "y": [102.0, 5, 5]})
    fits = field.fit(np.ma.array(image, mask=mask), vstack([stars["x", "y"], extra]))

    flags = [StarFlag(int(flag)) for flag in fits["flags"]]
    assert flags[0] == StarFlag.MASKED_PIXELS
    assert abs(fits["x_fit"][0] - stars["x"][0]) < 4 * fits["x_err"][0]
    assert flags[1] == flags[2] == StarFlag.TOO_FEW_PIXELS
    assert flags[3] == StarFlag.POOR_FIT
    assert flags[-3] & (StarFlag.LOW_SNR | StarFlag.NO_SOURCE | StarFlag.WANDERED)
    assert flags[-2] == flags[-1] == StarFlag.OUTSIDE
    assert np.isnan(fits["x_fit"][[1, 2, -2, -1]]).all()
    assert_array_equal(fits[4:100], field.fit(field.image, stars)[4:])


def test_values_under_the_mask_change_nothing(field):
    mask = np.random.default_rng(0).random(field.image.shape) < 0.02
    plain, spoilt = (
        field.fit(np.ma.array(np.where(mask, v, field.image), mask=mask)) for v in (0, 1e9)
    )
    assert_array_equal(plain, spoilt)


def test_edges_and_saturation_are_flagged(field):
    x = peak_of(field.stars[0])[1]
    start = Table({"x": [field.stars["x"][0] - x], "y": [field.stars["y"][0]]})
    assert field.fit(field.image[:, x:], start)["flags"][0] == StarFlag.EDGE
    fits = field.fit(NDData(np.minimum(field.image, 380), meta={"SATURATE": 380}), field.stars)
    clipped = [field.image[peak_of(star)] >= 380 for star in field.stars]
    assert 0 < sum(clipped) < 100
    assert np.all(fits["flags"][clipped] & StarFlag.SATURATED)


def test_a_subarray_uses_the_epsf_of_its_place_on_the_chip(field):
    stars = field.stars[(field.stars["x"] > 110) & (field.stars["y"] > 70)]
    start = Table({"x": stars["x"] - 100, "y": stars["y"] - 60})
    fits = field.fit(NDData(field.image[60:, 100:], meta={"detector_offset": (100, 60)}), start)
    assert_allclose(fits["x_fit"] + 100, field.fit(field.image, stars)["x_fit"], atol=1e-5, rtol=0)


def test_photutils_finders_and_tables_are_taken_and_the_input_is_kept(field):
    from photutils.detection import DAOStarFinder

    finder, image = DAOStarFinder(30, 1.6), field.image.copy()
    sources = finder(image - 3)[::-1]
    kept = sources.copy()
    fits = field.fit(image, sources)
    assert_array_equal(fits["id"], sources["id"])
    assert_array_equal(sources, kept)
    assert_array_equal(image, field.image)
    found = StarFitter(field.epsf, gain=7, read_noise=5, finder=finder)(image)
    assert_allclose(found["x_fit"][::-1], fits["x_fit"], atol=1e-5)


def test_no_stars_give_an_empty_table(field):
    assert len(field.fit(field.image, field.stars[:0])) == 0
    with pytest.warns(EPSFWarning, match="no stars"):
        assert len(field.fit(np.random.default_rng(0).normal(3, 0.97, (60, 60)))) == 0


def test_an_epsf_of_another_filter_is_pointed_out(field):
    epsf = EPSFGrid(field.epsf.data[0, 0], meta={"filter": "F814W"})
    with pytest.warns(EPSFWarning, match="filter is F555W, but the ePSF is for F814W"):
        StarFitter(epsf, gain=7, read_noise=5)(NDData(field.image, meta={"FILTER": "F555W"}))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"aperture": 0.3}, "aperture must be"),
        ({"aperture": 20}, "reaches beyond the ePSF"),
        ({"sky_annulus": (7, 4)}, "outer radius of sky_annulus"),
        ({"aperture": 3, "sky_annulus": (2, 5)}, "overlaps the fitting aperture"),
        ({"sky_annulus": 5}, "sky_annulus must be"),
        ({"n_threads": 0}, "n_threads"),
        ({"finder": "dao"}, "finder"),
        ({"gain": 0}, "gain"),
    ],
)
def test_impossible_settings_are_named(field, settings, message):
    with pytest.raises(InputError, match=message):
        StarFitter(field.epsf, **settings)


def test_a_table_is_no_epsf(field):
    with pytest.raises(InputError, match="epsf must be an EPSFGrid"):
        StarFitter(field.epsf.data[0, 0])
