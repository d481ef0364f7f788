import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom.pixel_phase.error import (
    BRIGHTNESS_SPREAD,
    PixelPhaseError,
    pixel_phase_error,
)

BOUNDS = (0, 800, 0, 800)
SINE = np.array([1.0, 0, 0, 0])


def random_bias(rng, size):
    field = rng.normal(size=(2, 4))
    regional = rng.choice([0, 0.3, 1]) * rng.normal(size=(3, 3, 2, 4))
    return size * (field + regional) * [0.4, 0.4, 0.12, 0.12]


def test_truth_lies_within_the_uncertainty_at_the_right_rate(synthetic):
    rng = np.random.default_rng(0)
    pulls = []
    for dithers in ("15", "2x2", "uneven", "none"):
        for n_stars in (30, 300):
            for size in (0, 0.001, 0.003, 0.01, 0.02, 0.04):
                bias = random_bias(rng, size)
                residuals, truth = synthetic(bias, dithers, n_stars, seed=len(pulls))
                error = pixel_phase_error(residuals, BOUNDS)
                # This bias is the same at every brightness, so only the noise may excuse a miss.
                variance = error.uncertainty**2 - (BRIGHTNESS_SPREAD * error.amplitude) ** 2
                pulls.append((error.amplitude - truth) / np.sqrt(variance))
    assert 0.6 < np.mean(np.abs(pulls) < 1) < 0.92
    assert np.mean(np.abs(pulls) < 2) > 0.9


def test_noise_alone_is_not_reported_as_bias(synthetic):
    error = pixel_phase_error(synthetic(0.0, "15", 1000)[0], BOUNDS)
    noise_per_region = 0.02 * np.sqrt(2 / (15 * 1000 / 9))
    # The largest of the 18 raw amplitudes would be about 3.5 times that noise.
    assert error.amplitude < 1.5 * noise_per_region
    assert error.amplitude < 2 * error.uncertainty


@pytest.mark.parametrize("angles", [None, [0, 90, 180, 33]])
def test_bias_absorbed_by_the_means_is_recovered(synthetic, angles):
    bias = np.array([[0.01, 0, 0, 0.003], [0, -0.005, 0, 0]])
    residuals, _ = synthetic(bias, "uneven", 1000, noise=0.005, angles=angles)
    error = pixel_phase_error(residuals, BOUNDS)
    assert_allclose(error.region_coefficients.mean(axis=(0, 1)), bias, atol=6e-4)


def test_one_bad_corner_is_found_on_its_axis(synthetic):
    bias = np.zeros((3, 3, 2, 4))
    bias[0, 2, 1] = 0.01 * SINE
    error = pixel_phase_error(synthetic(bias, "15", 600)[0], BOUNDS)
    assert np.unravel_index(error.region_error.argmax(), (3, 3, 2)) == (0, 2, 1)
    assert error.amplitude == pytest.approx(0.01, abs=0.0015)
    assert error.field_amplitude < 0.002


def test_scatter_allows_for_the_mean_and_region_scatter_for_the_trend(synthetic):
    residuals, _ = synthetic(0.0, "2x2", 1500)
    assert pixel_phase_error(residuals, BOUNDS).scatter == pytest.approx(0.0193, rel=0.06)
    biased = pixel_phase_error(synthetic(0.04 * SINE, "2x2", 1500)[0], BOUNDS)
    assert biased.scatter > 0.03
    assert biased.region_scatter.mean() == pytest.approx(0.0193, rel=0.1)


def test_outliers_and_wrong_errors_change_little(synthetic):
    residuals, truth = synthetic(0.01 * SINE, "15", 300)
    hit = (np.arange(len(residuals)) % 40 == 0) & (residuals.x % 1 < 0.5)
    spoiled = replace(
        residuals,
        x=residuals.x + 0.5 * hit,
        dx=residuals.dx + 0.5 * hit,
        x_err=np.full(len(residuals), np.nan),
        y_err=residuals.y_err * 100,
    )
    assert pixel_phase_error(spoiled, BOUNDS).amplitude == pytest.approx(truth, abs=0.003)


@pytest.mark.parametrize(
    ("dithers", "expected"),
    [
        ("15", [[1, 1], [1, 1]]),
        ("2x2", [[1, 0], [1, 0]]),
        ("x only", [[1, 1], [0, 0]]),
        ("repeated", [[0, 0], [0, 0]]),
        ("none", [[0, 0], [0, 0]]),
    ],
)
def test_what_the_dithers_constrain(synthetic, dithers, expected):
    assert_array_equal(pixel_phase_error(synthetic(0.0, dithers)[0], BOUNDS).constrained, expected)


def test_undithered_bias_is_read_from_the_density_of_phases(synthetic):
    error = pixel_phase_error(synthetic(0.04 * SINE, "none", 5000)[0], BOUNDS)
    noise = np.sqrt(2 / 5000) / (2 * np.pi)
    assert_allclose(error.region_coefficients.mean(axis=(0, 1))[:, 0], 0.04, atol=3 * noise)
    assert np.isnan(error.scatter)


def test_flattened_phases_claim_no_more_than_their_number_allows(synthetic):
    n_stars = 900
    rng = np.random.default_rng(1)
    stars = rng.integers(0, 800, (n_stars, 2)) + (np.arange(n_stars) / n_stars)[:, None]
    error = pixel_phase_error(synthetic(0.0, "none", stars=stars, noise=1e-4)[0], BOUNDS)
    allowed = np.sqrt(2 / n_stars) / (2 * np.pi)
    assert allowed < error.field_amplitude + error.field_uncertainty < 2 * allowed
    assert error.amplitude > error.field_amplitude


def test_second_harmonic_hidden_from_a_half_pixel_dither(synthetic):
    clean = pixel_phase_error(synthetic(0.0, "2x2", 3000)[0], BOUNDS)
    assert clean.amplitude + clean.uncertainty < 0.002
    large = pixel_phase_error(synthetic(np.array([0.003, 0, 0.02, 0]), "2x2", 3000)[0], BOUNDS)
    assert large.amplitude > 0.015


@pytest.mark.parametrize("dithers", ["15", "2x2"])
@pytest.mark.parametrize("jitter", [0, 0.15])
def test_stars_on_a_lattice_do_not_pass_for_a_bias(synthetic, dithers, jitter):
    lattice = np.indices((20, 20)).reshape(2, -1).T * 40.0 + 20
    lattice += np.random.default_rng(0).uniform(-jitter, jitter, lattice.shape)
    error = pixel_phase_error(synthetic(0.0, dithers, stars=lattice)[0], BOUNDS)
    assert error.amplitude < 0.01  # their density alone would suggest 0.3 px
    assert error.amplitude < 2 * error.uncertainty


@given(st.sampled_from(["15", "2x2", "repeated", "none"]), st.integers(0, 8), st.booleans())
def test_tiny_input_survives_a_round_trip_through_json(synthetic, dithers, n_stars, exact):
    residuals, _ = synthetic(0.0, dithers, 8)
    residuals = residuals.subset(residuals.star < n_stars)
    if exact:
        residuals = replace(residuals, dx=0 * residuals.dx, dy=0 * residuals.dy)
    error = pixel_phase_error(residuals, BOUNDS)
    assert error.n_stars == n_stars
    assert np.isfinite(error.amplitude) == (n_stars > 0)

    copy = PixelPhaseError.from_dict(json.loads(json.dumps(error.to_dict(), allow_nan=False)))
    assert_array_equal(copy.region_scatter, error.region_scatter)
    assert copy.constrained.dtype == bool
    assert copy.to_dict() == pixel_phase_error(residuals, BOUNDS).to_dict()
