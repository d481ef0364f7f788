"""What users of photutils bring to the fitter is honoured, or named as unused."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import EPSFGrid, EPSFWarning, InputError, StarFitter, StarFlag

from .gaussians import NOISE, READ_NOISE, SKY, as_starts, expose, spread_out, true_epsf, values

FWHM = 1.8
STARS, SHAPE = spread_out(6, np.geomspace(3e3, 3e4, 36))
IMAGE, STARTS = expose(STARS, SHAPE, FWHM), as_starts(STARS)
FIT = StarFitter(true_epsf(FWHM), **NOISE)


def test_a_mask_adds_to_that_of_the_image():
    column, row = np.rint(STARS[:2, 1:]).astype(int).T
    own, given = np.zeros((2, *SHAPE), bool)
    own[row[0], column[0] + 1] = given[row[1], column[1] - 1] = True
    fits = FIT(np.ma.array(IMAGE + 5000 * (own | given), mask=own), STARTS, mask=given)
    assert fits["flags"].tolist() == [StarFlag.MASKED_PIXELS] * 2 + [0] * 34
    assert np.abs((values(fits) - STARS) / values(fits, "err")).max() < 4


def test_an_error_array_replaces_the_images_own_in_any_unit():
    error = np.sqrt(READ_NOISE**2 + IMAGE)
    image = NDData(IMAGE, StdDevUncertainty(error), unit="mJy")
    own, given = FIT(image, STARTS), FIT(image, STARTS, error=3e-3 * error * u.Jy)
    assert_allclose(given["x_err"], 3 * own["x_err"], rtol=0.01)
    assert_allclose(given["x_fit"], own["x_fit"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["mask", "error"])
def test_an_array_of_another_shape_is_named(name):
    with pytest.raises(InputError, match=f"{name}.* shape"):
        FIT(IMAGE, STARTS, **{name: np.ones((5, 5), bool if name == "mask" else float)})


def test_local_bkg_is_the_sky_where_it_is_a_number():
    sky = np.where(np.arange(36) % 2, SKY + 2, np.nan)
    measured, fits = FIT(IMAGE, STARTS), FIT(IMAGE, as_starts(STARS, local_bkg=sky))
    assert_allclose(fits["local_bkg"][1::2], SKY + 2)
    assert_allclose(fits["local_bkg"][::2], measured["local_bkg"][::2], atol=0.01)
    lower = FIT(IMAGE, as_starts(STARS, local_bkg=sky - 4))
    assert np.all(lower["flux_fit"][1::2] > fits["flux_fit"][1::2] + 4)


def test_a_local_bkg_far_from_the_sky_is_obeyed_and_pointed_out():
    with pytest.warns(EPSFWarning, match=r"local_bkg .* differs from it by \+(59|60)"):
        fits = FIT(IMAGE, as_starts(STARS, local_bkg=np.zeros(36)))
    assert_array_equal(fits["local_bkg"], 0)


def test_the_sky_of_an_earlier_fit_is_not_carried_to_another_image():
    first = FIT(IMAGE, STARTS)
    later = FIT(IMAGE + 5, first)
    assert_allclose(later["local_bkg"], first["local_bkg"] + 5, atol=0.1)


@pytest.mark.parametrize("ids", [np.arange(36)[::-1] + 2**60, [f"ω {k % 30}" for k in range(36)]])
def test_ids_stay_with_their_rows(ids):
    assert_array_equal(FIT(IMAGE, as_starts(STARS, id=ids))["id"], ids)


def test_oversampling_may_be_a_pair_of_equals():
    table = FIT.epsf.data
    assert EPSFGrid(table, oversampling=np.array([8, 8])).oversampling == 8
    with pytest.raises(InputError, match="oversampling must be the same along y and x"):
        EPSFGrid(table, oversampling=(4, 8))


@pytest.mark.parametrize("fwhm", [1.5, 2.5])
def test_a_psf_sampled_at_points_is_pointed_out(fwhm):
    sigma, offsets = fwhm / np.sqrt(8 * np.log(2)), np.arange(-48, 49) / 8
    line = np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    image = expose(STARS * [3, 1, 1], SHAPE, fwhm)
    with pytest.warns(EPSFWarning, match="sampled at points"):
        StarFitter(EPSFGrid(np.outer(line, line), oversampling=8), **NOISE)(image, STARTS)
    assert not StarFitter(true_epsf(fwhm), **NOISE)(image, STARTS)["flags"].any()


def test_settings_can_be_read_and_are_kept_with_the_table():
    fitter = StarFitter(FIT.epsf, aperture=2.0, **NOISE)
    meta = fitter(IMAGE, STARTS).meta
    assert "aperture=2.0" in repr(fitter)
    assert (fitter.aperture, meta["settings"]["aperture"]) == (2, 2)
    assert meta["inputs"] == ["the image"]
    assert meta["version"][0].isdigit()
