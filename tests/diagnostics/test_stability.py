from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from epsfastrom.pixel_phase.stability import exposure_stability


def columns_for(residuals, excess, seed=0):
    noise = 0.02 * np.random.default_rng(seed).standard_t(3, len(residuals))
    sharpness = [value + noise[residuals.exposure == k] for k, value in enumerate(excess)]
    return exposure_stability(residuals, sharpness)


@pytest.mark.parametrize(("dithers", "n_exposures"), [("15", 15), ("2x2", 4)])
def test_only_the_broader_exposure_is_named(synthetic, dithers, n_exposures):
    excess = np.where(np.arange(n_exposures) == 2, -0.1, 0)
    excess -= excess.mean()  # the ePSF is the average of all
    columns = columns_for(synthetic(0.0, dithers)[0], excess)
    assert np.flatnonzero(columns["differs"]).tolist() == [2]
    assert np.all(np.abs(columns["sharpness"] - excess) < 4 * columns["sharpness_err"])


@pytest.mark.parametrize("n_stars", [8, 30, 1000])
def test_constant_or_barely_changing_psf_names_none(synthetic, n_stars):
    residuals, _ = synthetic(0.0, "15", n_stars)
    for seed, spread in enumerate([0, 0, 0.007]):
        excess = 0.05 + spread * np.sin(np.arange(15))
        assert not columns_for(residuals, excess, seed)["differs"].any()


def test_trend_and_scatter_of_each_exposure(synthetic):
    residuals, _ = synthetic(0.0, "15", 2000)
    bias = 0.02 * np.sin(2 * np.pi * (residuals.y - residuals.dy)) * (residuals.exposure == 4)
    columns = columns_for(
        replace(residuals, y=residuals.y + bias, dy=residuals.dy + bias), np.zeros(15)
    )
    assert_allclose(columns["pixel_phase_error"], 0.02 * (np.arange(15) == 4), atol=0.003)
    assert_allclose(np.delete(columns["scatter"], 4), 0.0193, rtol=0.1)


@pytest.mark.parametrize("n_stars", [0, 1, 3])
def test_too_few_stars_give_nan(synthetic, n_stars):
    residuals, _ = synthetic(0.0, "2x2")
    columns = columns_for(residuals.subset(residuals.star < n_stars), np.zeros(5))
    assert np.isnan(columns["sharpness"]).all()
    assert np.isnan(columns["pixel_phase_error"]).all()
    assert columns["differs"].tolist() == [False] * 5
