"""Stars on a sky that slopes and curves, against their true places."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from epsfastrom import IterativeEPSFBuilder, StarFitter
from epsfastrom.fitting import joint_fit
from epsfastrom.fitting.sky_gradient import fit_gradient

from .gaussians import NOISE, READ_NOISE, as_starts, light, spread_out, true_epsf, values


def vignetted(x, y):
    return 3000 + 4 * x - 0.01 * (y - 60) ** 2


def expose(stars, shape, fwhm, seed):
    rng, mean = np.random.default_rng(seed), light(stars, shape, fwhm)
    mean += vignetted(*np.indices(shape)[::-1])
    return rng.poisson(mean) + rng.normal(0, READ_NOISE, shape)


@pytest.mark.parametrize("in_bands", [False, True])
def test_stars_are_not_pulled_uphill(monkeypatch, in_bands):
    if in_bands:
        monkeypatch.setattr(joint_fit, "_BAND_PIXELS", 20_000)
        monkeypatch.setattr(joint_fit, "_MOST_KEPT", 0)
    stars, shape = spread_out(14, 3e4, step=30)
    table = StarFitter(true_epsf(5), **NOISE)(expose(stars, shape, 5, 0), as_starts(stars))
    pulls = (values(table) - stars) / values(table, "err")
    # The slope alone would give 1.5 in x.
    assert_allclose(pulls.mean(axis=0), 0, atol=4 / np.sqrt(len(stars)))
    assert_allclose(pulls.std(axis=0), 1, atol=4 / np.sqrt(2 * len(stars)))
    assert_allclose(table["local_bkg"], vignetted(*stars[:, 1:].T), rtol=0.01)


def test_a_built_epsf_does_not_take_up_the_slope():
    stars, shape = spread_out(12, 8e3, step=24)
    steps = [(0, 0, 0), (0, 2.5, 1), (0, 1, 3.5), (0, 3.5, 4.5)]
    images = [expose(stars + step, shape, 3.5, seed) for seed, step in enumerate(steps)]
    result = IterativeEPSFBuilder(**NOISE)(images)
    table = result.epsf.data.mean(axis=(0, 1))
    # The slope would give the rims 0.006 of the flux between them.
    assert abs(table[:, -1].mean() - table[:, 0].mean()) < 0.001
    rows = np.c_[result.catalog["x"], result.catalog["y"]]
    offsets = rows - stars[KDTree(stars[:, 1:]).query(rows)[1], 1:]
    assert len(rows) == len(stars)
    # The frame is the first exposure's, so the mean has the error of that one alone.
    error = np.median(result.catalog["x_err"]) * np.sqrt(len(images) / len(stars))
    assert_allclose(offsets.mean(axis=0), 0, atol=4 * error)


@given(st.integers(0, 2**32 - 1), st.integers(60, 900), st.integers(0, 50))
def test_a_cubic_is_removed_whatever_some_skies_say(seed, n, low):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, n))
    sky = vignetted(x, y) + 1e-4 * x * y**2
    sky = np.where(np.arange(n) % 31, sky, [[np.nan, 3600][n % 2]])
    gradient = fit_gradient(x, y, sky, 2, 5, (100, 100))
    y, x = np.mgrid[low:100, :100]
    level = (
        vignetted(x, y)
        + 1e-4 * x * y**2
        - gradient.cropped(slice(low, 100), slice(0, 100)).draw(x.shape)
    )
    assert np.ptp(level) < 0.5


def test_noise_a_cluster_and_a_few_stars_give_no_gradient():
    rng = np.random.default_rng(0)
    x, y = rng.normal(0, 40, (2, 500))
    assert fit_gradient(x, y, rng.normal(0, 10, 500), 5, 1, (300, 300)).is_constant
    assert fit_gradient(x, y, 1e3 / (1 + (x**2 + y**2) / 10**2), 5, 1, (300, 300)).is_constant
    assert fit_gradient(x[:14], y[:14], x[:14], 5, 1, (300, 300)).is_constant


@given(st.integers(0, 2**32 - 1))
def test_a_step_between_amplifiers_is_no_gradient(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(20, 150, 120) * np.repeat([-1, 1], 60), rng.uniform(0, 300, 120)
    assert fit_gradient(x, y, 500 * (x > 0) + rng.normal(0, 1, 120), 4, 10, (300, 300)).is_constant


@pytest.mark.parametrize("subtracted", [0, 3500])
def test_the_gradient_adds_no_noise_to_a_given_error(subtracted):
    stars, shape = spread_out(14, 3e4, step=30)
    error = np.sqrt(light(stars, shape, 4) + vignetted(*np.indices(shape)[::-1]) + READ_NOISE**2)
    image = expose(stars, shape, 4, 0) - subtracted
    table = StarFitter(true_epsf(4))(image, as_starts(stars), error=error)
    assert np.median(table["reduced_chi2"]) == pytest.approx(1, abs=0.05)


def test_stars_in_a_line_give_no_slope_across_it():
    rng = np.random.default_rng(0)
    x, y = np.arange(0.0, 600, 10), 40 + rng.random(60)
    gradient = fit_gradient(x, y, x + rng.normal(0, 3, 60), 3, 20, (80, 600))
    assert_allclose(gradient.at(x + 1, y) - gradient.at(x, y), 1, atol=0.1)
    assert_allclose(gradient.at(x, y + 1) - gradient.at(x, y), 0, atol=0.01)


def test_far_from_the_stars_it_goes_on_as_a_plane():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(900, 1000, (2, 100))
    gradient = fit_gradient(x, y, 2 * x + rng.normal(0, 1, 100), 3, 10, (1000, 1000))
    level = 2 * np.indices((3, 800))[1] - gradient.draw((3, 800))
    assert_allclose(np.diff(level), 0, atol=0.1)
