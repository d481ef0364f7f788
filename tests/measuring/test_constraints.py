"""Fixed and bounded parameters, and forced photometry."""

from itertools import product

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import EPSFWarning, InputError, StarFitter, StarFlag

from .gaussians import NOISE, SKY, as_starts, expose, light, spread_out, true_epsf, values
from .test_joint_fit import APERTURE, FWHM, SHAPE, dense_twin, shot

NAMES = ("flux", "x_0", "y_0")
STAR = np.array([[9000, 18.3, 16.2]])
IMAGE = expose(STAR, SHAPE, FWHM)
# Several error bars from the truth, yet too near for the fit to be poor.
WRONG = STAR + np.array([600, -0.06, 0.06])


@pytest.mark.parametrize("kinds", list(product(["free", "fixed", "tight", "loose"], repeat=3)))
def test_every_combination_gives_the_best_fit_that_it_allows(kinds):
    epsf = true_epsf(FWHM)
    for name, kind, true, wrong in zip(NAMES, kinds, STAR[0], WRONG[0], strict=True):
        parameter = getattr(epsf, name)
        parameter.fixed = kind == "fixed"
        if kind == "tight":
            parameter.bounds = (wrong, None) if wrong > true else (None, wrong)
        elif kind == "loose":
            parameter.bounds = 0.9 * true, 1.1 * true
    start = np.where(np.equal(kinds, "fixed"), WRONG, STAR)
    starts = as_starts(start, flux=start[:, 0], local_bkg=[SKY])
    fit = StarFitter(epsf, aperture=APERTURE, **NOISE)(IMAGE, starts)

    free = np.isin([kinds], ["free", "loose"])
    assert_array_equal(values(fit)[~free], WRONG[~free])
    if free.any():
        twin, errors = dense_twin([IMAGE], [shot()], WRONG, free)
        assert np.all(np.abs(values(fit) - twin)[free] < 0.02 * errors[free])
        # The misfit of a wrong constraint may enlarge the errors.
        assert np.all(values(fit, "err")[free] > 0.98 * errors[free])
    assert bool(fit["flags"][0] & StarFlag.AT_BOUND) == ("tight" in kinds)
    assert bool(fit["flags"][0] & StarFlag.FORCED) == (kinds[1:] == ("fixed", "fixed"))


@pytest.mark.parametrize("flux", [0, 30])
def test_forced_fluxes_near_zero_are_unbiased_and_may_be_negative(flux):
    stars, shape = spread_out(40, flux, step=12)
    fitter = StarFitter(true_epsf(FWHM, fixed={"x_0": True, "y_0": True}), **NOISE)
    fits = fitter(expose(stars, shape, FWHM), as_starts(stars))
    pulls = (fits["flux_fit"] - flux) / fits["flux_err"]
    assert_array_equal(values(fits)[:, 1:], stars[:, 1:])
    assert abs(np.mean(fits["flux_fit"] - flux)) < 4 * np.mean(fits["flux_err"]) / 40
    assert np.std(pulls) == pytest.approx(1, abs=0.1)
    assert np.mean(fits["flux_fit"] < 0) > 0.1
    assert np.all(fits["flags"] & StarFlag.FORCED)


def test_a_flux_held_positive_ends_on_its_bound_on_blank_sky():
    stars, shape = spread_out(10, 0, step=12)
    image, epsf = expose(stars, shape, FWHM), true_epsf(FWHM, fixed={"x_0": True, "y_0": True})
    free = StarFitter(epsf, **NOISE)(image, as_starts(stars))
    epsf.flux.min = 0
    held = StarFitter(epsf, **NOISE)(image, as_starts(stars))
    assert_allclose(held["flux_fit"], np.maximum(free["flux_fit"], 0), atol=0.5)
    assert_array_equal(held["flags"] & StarFlag.AT_BOUND != 0, held["flux_fit"] == 0)


def test_forced_photometry_separates_stars_too_close_to_be_placed():
    stars = np.array([[9000, 18.3, 16.2], [3000, 18.3, 16.6], [5000, 18.7, 16.2]])
    fitter = StarFitter(true_epsf(FWHM, fixed={"x_0": True, "y_0": True}), **NOISE)
    fits = fitter(SKY + light(stars, SHAPE, FWHM), as_starts(stars))
    assert_allclose(fits["flux_fit"], stars[:, 0], rtol=0.002)


def test_a_fixed_flux_and_its_bounds_take_the_unit_of_the_image():
    image, starts = IMAGE * u.mJy, as_starts(STAR)
    fixed = true_epsf(FWHM, flux=9.1 * u.Jy, fixed={"flux": True})
    bounded = true_epsf(FWHM, flux=1 * u.Jy, bounds={"flux": (9.5, 20)})
    for epsf, expected in ((fixed, 9100), (bounded, 9500)):
        flux = StarFitter(epsf, **NOISE)(image, starts)["flux_fit"][0]
        assert flux.to_value(u.mJy) == pytest.approx(expected)


def test_bounds_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match=r"bounds of the model's y_0"):
        StarFitter(true_epsf(FWHM, bounds={"y_0": (20, 10)}), **NOISE)(IMAGE, as_starts(STAR))


def test_a_tie_is_named_as_unused():
    epsf = true_epsf(FWHM, tied={"y_0": lambda model: model.x_0})
    with pytest.warns(EPSFWarning, match=r"y_0\.tied is not used"):
        fit = StarFitter(epsf, **NOISE)(IMAGE, as_starts(STAR))
    assert np.all(np.abs(values(fit) - STAR) < 4 * values(fit, "err"))
