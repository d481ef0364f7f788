import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from epsfastrom.reading import load_image

from .scenes import (
    IMAGE,
    READ_NOISE,
    SKY,
    SKY_VARIANCE,
    STARS,
    TRUE,
    crowd,
    lattice,
    load,
    observe,
    variance_at,
)

CARDS = {"GAIN": 1.0, "RDNOISE": READ_NOISE}
VARIANCE = IMAGE + READ_NOISE**2
MEAN_OF_FOUR = np.mean([observe(STARS + SKY, seed) for seed in range(4)], axis=0)


def close(expected):
    """Four standard errors of a variance from 1200 blocks."""
    return pytest.approx(expected, rel=0.16)


def load_file(tmp_path, data, errors, cards):
    hdus = [fits.PrimaryHDU(data, fits.Header(cards)), fits.ImageHDU(errors, name="ERR")]
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    return load_image(tmp_path / "a.fits", name="")


@pytest.mark.parametrize(
    ("data", "cards", "scale", "cause"),
    [
        (IMAGE, {"GAIN": 120}, 1, "dial"),
        (IMAGE - SKY, {"GAIN": 120}, 1, "dial"),
        (IMAGE, {"GAIN": 30, "RDNOISE": 2}, 1, "dial"),
        (4 * IMAGE.round(), {"EGAIN": 1.0}, 16, "padded"),
        (IMAGE + 2000, CARDS, 1, "bias"),
        (MEAN_OF_FOUR, CARDS, 1 / 4, "averaged"),
        (IMAGE / 1600, CARDS, 1600**-2, "rate"),
        (IMAGE / 1600, {"GAIN": 110}, 1600**-2, "rate"),
    ],
)
def test_a_header_that_the_sky_contradicts_is_not_believed(data, cards, scale, cause):
    exposure = load(data, cards)
    assert exposure.base_variance == close(scale * SKY_VARIANCE)
    assert (exposure.poisson, exposure.variance, exposure.noise_source) == (0, None, "estimated")
    (note,) = exposure.notes
    assert cause in note
    assert "taken from the sky" in note


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-4, 4), st.floats(-2, 3), st.sampled_from([-SKY, 0, 1000]))
def test_no_header_spoils_the_variance_of_the_sky(log_scale, log_gain, offset):
    scale = 10**log_scale
    exposure = load(scale * (IMAGE + offset), CARDS | {"GAIN": 10**log_gain})
    ratio = variance_at(exposure, scale * (SKY + offset)) / (scale**2 * SKY_VARIANCE)
    assert 1 / 1.4**2 < ratio < 1.4**2


def test_a_crowded_rate_with_a_wrong_exposure_time():
    data = observe(100 * crowd(1500) + 100 * SKY) / 1600
    exposure = load(data, {"EXPTIME": 1600 / 86400, "RDNOISE": 80}, "electron/s")
    assert 0.8 < exposure.base_variance * 1600**2 / (100 * SKY) < 2


def test_padded_bits_divide_the_gain():
    exposure = load(16 * IMAGE.round().astype("i4"), CARDS)
    assert (exposure.poisson, exposure.base_variance) == (16, (16 * READ_NOISE) ** 2)
    assert "multiples of 16" in exposure.notes[0]
    assert load(16 * IMAGE.round(), CARDS | {"GAIN": 1 / 16}).notes == ()


@pytest.mark.parametrize("offset", [-SKY, -SKY / 2, 1000])
def test_a_gain_that_was_set_survives_an_offset(offset):
    exposure = load(IMAGE + offset, **TRUE)
    assert exposure.poisson == 1
    assert variance_at(exposure, SKY + offset) == close(SKY_VARIANCE)
    assert variance_at(exposure, SKY + offset + 1e4) == pytest.approx(SKY_VARIANCE + 1e4, rel=0.01)
    assert "with that gain" in exposure.notes[0]


def nebula(scale):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=IMAGE.shape), scale)
    return 130 * np.exp(field / field.std())


@pytest.mark.parametrize(
    "light",
    [crowd(4000, 0.4), crowd(4000, 2.0), nebula(1), nebula(6), np.linspace(0, 3e3, 200) + STARS],
)
def test_structure_does_not_discredit_a_right_header(light):
    exposure = load(observe(light + SKY), CARDS)
    assert (exposure.base_variance, exposure.poisson, exposure.notes) == (READ_NOISE**2, 1, ())


@pytest.mark.parametrize("light", [STARS, crowd(1000), crowd(1000, 2.0), nebula(6)])
@pytest.mark.parametrize("sky", [0, SKY])
@pytest.mark.parametrize("process", [np.float64, np.float32, np.round])
def test_models_keep_their_predicted_errors(light, sky, process):
    exposure = load(process(light + sky), **TRUE)
    assert (exposure.base_variance, exposure.poisson, exposure.notes) == (READ_NOISE**2, 1, ())
    assert not exposure.mask.any()


@pytest.mark.parametrize(
    "data",
    [ndimage.shift(IMAGE, 0.5, order=1, mode="nearest"), ndimage.gaussian_filter(IMAGE, 0.8)],
)
def test_resampling_leaves_the_noise_of_a_sum(data):
    exposure = load(data, CARDS)
    assert (exposure.base_variance, exposure.poisson) == (READ_NOISE**2, 1)
    assert "correlated" in exposure.notes[0]
    assert 0.5 < load(data).base_variance / SKY_VARIANCE < 2


@pytest.mark.parametrize("sky", [0.01, 0.1, 0.5, 1.0])
@pytest.mark.parametrize("known", [{}, {"gain": 0.4}, {"gain": 0.4, "read_noise": 0}])
def test_a_sky_of_single_photons(sky, known):
    exposure = load(2.5 * np.random.default_rng(0).poisson(lattice(300) + sky), **known)
    assert (exposure.poisson, exposure.base_variance) == (2.5, 2.5**2)
    assert not exposure.mask.any()


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        (VARIANCE, "holds variances"),
        (1 / VARIANCE, "holds weights"),
        (40 / VARIANCE, "too small|too large"),
        (VARIANCE**-0.5, "holds inverse errors"),
        (3 * VARIANCE**0.5, "too large"),
        (VARIANCE**0.5 / 3, "too small"),
    ],
)
@pytest.mark.parametrize("cards", [{}, CARDS])
def test_an_error_extension_is_mended(tmp_path, errors, cause, cards):
    exposure = load_file(tmp_path, IMAGE, errors, cards)
    assert variance_at(exposure, SKY) == close(SKY_VARIANCE)
    assert exposure.poisson == close(1)
    assert any(part in " ".join(exposure.notes) for part in cause.split("|"))


def test_errors_that_are_the_root_of_the_data(tmp_path):
    data = (IMAGE - 95) / 7
    with np.errstate(invalid="ignore"):
        exposure = load_file(tmp_path, data, np.sqrt(data), {"GAIN": 7})
    assert "square root" in exposure.notes[0]
    assert not exposure.mask.any()
    assert variance_at(exposure, 5 / 7) == close(SKY_VARIANCE / 49)


@pytest.mark.parametrize(("cards", "poisson"), [(CARDS, 1), ({}, 0)])
def test_errors_of_the_sky_alone(tmp_path, cards, poisson):
    exposure = load_file(tmp_path, IMAGE, np.full(IMAGE.shape, SKY_VARIANCE**0.5), cards)
    assert "photon noise" in exposure.notes[0]
    assert (exposure.poisson, exposure.variance is None) == (poisson, not poisson)
    assert variance_at(exposure, SKY) == close(SKY_VARIANCE)


@pytest.mark.parametrize("flat_error", [0, 0.03])
def test_right_errors_are_left_alone(tmp_path, flat_error):
    errors = np.hypot(VARIANCE**0.5, flat_error * IMAGE)
    exposure = load_file(tmp_path, IMAGE, errors, {})
    assert exposure.notes == ()
    assert np.allclose(exposure.variance, errors**2)


def test_the_users_errors_may_be_too_large_but_not_too_small():
    large = load(NDData(IMAGE, StdDevUncertainty(11 * VARIANCE**0.5)))
    assert large.notes == ()
    assert np.allclose(large.variance, 121 * VARIANCE)
    small = load(IMAGE, error=VARIANCE**0.5 / 11)
    assert "scaled to match the sky" in small.notes[0]
    assert small.base_variance == close(SKY_VARIANCE)
