"""The stars check the noise that the image claims, and add what it lacks."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from epsfastrom import EPSFWarning, IterativeEPSFBuilder, StarFitter, StarFlag
from epsfastrom.datasets import simulate_exposures

from .gaussians import NOISE, SKY, as_starts, expose, light, spread_out, true_epsf, values

FWHM = 1.8
EPSF = true_epsf(FWHM)
STARS, SHAPE = spread_out(18, np.random.default_rng(0).permutation(np.geomspace(2e3, 2e5, 324)))


def on_dark_sky(stars, seed=0):
    """With a gain of 1, which a sky of read noise alone cannot show."""
    rng = np.random.default_rng(seed)
    return rng.normal(rng.poisson(light(stars, SHAPE, FWHM)), 5)


def pulls(fits, stars=STARS):
    return (values(fits) - stars) / values(fits, "err")


def shown_gain(warnings):
    (gain,) = re.findall(
        r"stars show a gain of ([\d.]+)", " ".join(str(w.message) for w in warnings)
    )
    return float(gain)


@pytest.mark.parametrize("gain", [0.2, 5])
def test_the_stars_overrule_a_wrong_gain_in_either_direction(gain):
    with pytest.warns(EPSFWarning) as caught:
        fits = StarFitter(EPSF, gain=gain, read_noise=5 * gain)(
            on_dark_sky(STARS), as_starts(STARS)
        )
    assert shown_gain(caught) == pytest.approx(1, rel=0.25)
    assert_allclose(pulls(fits).std(axis=0), 1, atol=0.15)


@pytest.mark.parametrize("gain", [0.2, 5])
def test_a_build_overrules_a_wrong_gain_too(gain):
    dithers = [(0, 0, 0), (0, 1.33, 2.67), (0, 2.67, 1.33)]
    images = [on_dark_sky(STARS + dither, k) for k, dither in enumerate(dithers)]
    with pytest.warns(EPSFWarning) as caught:
        IterativeEPSFBuilder(gain=gain, read_noise=5 * gain, grid_shape=(1, 1))(images)
    assert shown_gain(caught) == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_an_imperfect_epsf_is_not_taken_for_a_wrong_gain(seed):
    """One table stands for an ePSF that changes over the field. A warning would be an error."""
    sim = simulate_exposures(n_stars=50, n_faint=0, shape=(140, 140), dithers=1, seed=seed)
    fitter = StarFitter(sim.true_epsf(grid_shape=(1, 1), radius=4), gain=7, read_noise=5)
    assert np.median(fitter(sim.images[0])["reduced_chi2"]) > 2


def test_a_model_image_keeps_the_errors_that_its_gain_predicts():
    fitter, starts = StarFitter(EPSF, **NOISE), as_starts(STARS)
    noisy = fitter(expose(STARS, SHAPE, FWHM), starts)
    clean = fitter(SKY + light(STARS, SHAPE, FWHM), starts)
    assert np.median(clean["x_err"] / noisy["x_err"]) == pytest.approx(1, abs=0.02)
    # Nor do the small residuals of a slightly different PSF pass for a high gain.
    for width in (1.003, 1.005, 1.008):
        other = fitter(SKY + light(STARS, SHAPE, width * FWHM), starts)
        assert np.median(other["x_err"] / noisy["x_err"]) > 0.98


def test_the_error_of_the_epsf_enters_those_of_bright_stars_without_flagging_them():
    fitter, starts = StarFitter(EPSF, **NOISE), as_starts(STARS)
    exact, off = (fitter(expose(STARS, SHAPE, k * FWHM), starts) for k in (1, 1.03))
    ratio = np.asarray(off["x_err"] / exact["x_err"])
    assert np.median(ratio[STARS[:, 0] > 1e5]) > 1.5
    assert np.median(ratio[STARS[:, 0] < 4e3]) < 1.15
    assert not np.any(off["flags"] & StarFlag.POOR_FIT)


def test_a_few_stars_do_not_enlarge_true_errors_by_chance():
    stars, shape = spread_out(3, 2e4)
    fitter = StarFitter(EPSF, **NOISE)
    errors = [fitter(expose(stars, shape, FWHM, k), as_starts(stars))["x_err"] for k in range(20)]
    ratio = np.mean(errors / np.min(errors, axis=0), axis=1)
    assert np.count_nonzero(ratio > 1.05) <= 2


def test_noise_that_only_the_faint_stars_show_enters_their_errors():
    stars, shape = spread_out(20, np.where(np.arange(400) % 4, 600, 1e5))
    near = light(stars[stars[:, 0] < 1000], shape, 2 * FWHM) > 1
    image = expose(stars, shape, FWHM) + near * np.random.default_rng(1).normal(0, 9, shape)
    error = np.sqrt(NOISE["read_noise"] ** 2 + SKY + light(stars, shape, FWHM))
    fits = StarFitter(EPSF)(image, as_starts(stars), error=error)
    assert np.std(pulls(fits, stars)[stars[:, 0] < 1000, 1:]) == pytest.approx(1, abs=0.15)
