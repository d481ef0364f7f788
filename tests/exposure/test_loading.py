import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    Cutout2D,
    InverseVariance,
    NDData,
    NDDataRef,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import read_exposure
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import (
    BAD,
    SATURATED,
    check_noise_settings,
    consistency_notes,
)
from epsfastrom.reading import load_image

GAIN, READ_NOISE, SKY = 4.0, 10.0, 50.0
BASE = (READ_NOISE / GAIN) ** 2
SKY_VARIANCE = BASE + SKY / GAIN


def load(image, **settings):
    return load_image(image, name="frame", **settings)


def stars(n_stars, sigma=0.6, *, seed=0, size=200, flux=None, phase=None):
    """Gaussians without noise; the fluxes follow a power law unless given."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(8, size - 8, (2, n_stars))
    if phase is not None:
        x, y = np.array(divmod(np.arange(n_stars), 6)) * 30 + 20 + phase
    flux = 300 / rng.uniform(0.002, 1, n_stars) if flux is None else np.full(n_stars, flux)
    along_x, along_y = (
        np.exp(-0.5 * ((np.arange(size) - c[:, None]) / sigma) ** 2) for c in (x, y)
    )
    return along_y.T * flux @ along_x / (2 * np.pi * sigma**2)


def observe(model, seed=1):
    rng = np.random.default_rng(seed)
    return (rng.poisson((model + SKY) * GAIN) + rng.normal(0, READ_NOISE, model.shape)) / GAIN


FIELD = observe(stars(150))


@pytest.mark.parametrize("dtype", [">f4", ">f8", "f2", ">i2", "u2", "i4", "u8", np.longdouble])
def test_any_real_array_becomes_native_and_contiguous(dtype):
    array = np.arange(240).reshape(12, 20).astype(dtype)[::-1, ::2].T
    data = load(array).data
    assert data.dtype in (np.float32, np.float64)
    assert data.flags.c_contiguous
    assert_array_equal(data, array)


def test_input_is_neither_copied_nor_changed():
    data, mask, meta = FIELD.copy(), FIELD > 500, {"saturation": 300.0}
    data.flags.writeable = mask.flags.writeable = False
    exposure = load(NDData(data, mask=mask, meta=meta), gain=GAIN)
    assert np.shares_memory(exposure.data, data)
    assert meta == {"saturation": 300.0}
    assert_array_equal(exposure.mask == BAD, mask)
    assert_array_equal(exposure.mask == SATURATED, (data >= 300) & ~mask)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda data, mask: np.ma.array(data * u.adu, mask=mask),
        lambda data, mask: Masked(data * u.adu, mask=mask),
        lambda data, mask: CCDData(data, mask=mask, unit="adu"),
        lambda data, mask: NDData(data, mask=mask * 4, unit="adu"),
        lambda data, mask: NDData(np.ma.array(data, mask=mask), unit="adu"),
        lambda data, mask: np.where(mask, np.nan, data) * u.adu,
    ],
)
def test_masks_and_units_of_every_container(wrap):
    mask = np.random.default_rng(0).random(FIELD.shape) < 0.05
    exposure = load(wrap(np.where(mask, 1e9, FIELD), mask))
    assert_array_equal(exposure.mask, mask * BAD)
    assert exposure.unit == u.adu
    assert exposure.base_variance == load(np.ma.array(FIELD, mask=mask)).base_variance


@pytest.mark.parametrize(
    "make",
    [
        lambda variance: StdDevUncertainty(np.sqrt(variance)),
        lambda variance: StdDevUncertainty(np.sqrt(variance) * 1000, unit=u.mJy),
        VarianceUncertainty,
        lambda variance: InverseVariance(1e-6 / variance, unit=u.mJy**-2),
    ],
)
def test_every_uncertainty_type_wins_over_settings(make):
    variance = BASE + FIELD / GAIN
    exposure = load(NDData(FIELD, uncertainty=make(variance), unit=u.Jy), gain=99, read_noise=1)
    assert exposure.noise_source == "uncertainty"
    assert_allclose(exposure.variance, variance)
    assert exposure.poisson == pytest.approx(1 / GAIN, rel=0.01)
    assert exposure.base_variance == pytest.approx(SKY_VARIANCE, rel=0.02)


def test_mask_error_and_saturation_at_the_call():
    own, extra = np.random.default_rng(0).random((2, *FIELD.shape)) < 0.02
    errors = np.sqrt(BASE + FIELD / GAIN)
    image = NDData(FIELD, StdDevUncertainty(3 * errors), own, unit="Jy", meta={"SATURATE": 200})
    exposure = load(image, mask=extra, error=1000 * errors * u.mJy, saturation=0.4 * u.kJy)
    assert_array_equal(exposure.mask == BAD, own | extra)
    assert_array_equal(exposure.mask == SATURATED, (FIELD >= 400) & ~own & ~extra)
    assert_allclose(exposure.variance, errors**2)
    assert not load(FIELD.clip(max=300), saturation=np.inf).mask.any()


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"mask": np.zeros((3, 3))}, "mask has shape"),
        ({"mask": "all"}, "mask must be an array"),
        ({"error": np.ones(200)}, "error has shape"),
        ({"error": np.ones(FIELD.shape) * u.m}, "error is in m"),
        ({"error": StdDevUncertainty(FIELD)}, "standard deviations"),
        ({"saturation": -1}, "saturation must be"),
        ({"saturation": 3 * u.s}, "saturation is in s"),
    ],
)
def test_bad_arguments_are_named(setting, cause):
    with pytest.raises(InputError, match=f"^frame: .*{cause}"):
        load(FIELD * u.adu, **setting)


def test_unusable_uncertainties_mark_bad_pixels():
    errors = np.full(FIELD.shape, SKY_VARIANCE**0.5)
    errors[0, :4] = 0, -1, np.nan, np.inf
    exposure = load(NDData(FIELD, uncertainty=StdDevUncertainty(errors)))
    assert_array_equal(np.flatnonzero(exposure.mask), range(4))
    assert (exposure.poisson, exposure.notes) == (0, ())
    errors[FIELD < SKY] = 0
    assert "a tenth" in load(NDData(FIELD, uncertainty=StdDevUncertainty(errors))).notes[0]


@pytest.mark.parametrize(
    ("gain", "read_noise"),
    [
        (GAIN, READ_NOISE),
        (GAIN * u.electron / u.adu, READ_NOISE * u.electron),
        (GAIN * u.electron / u.DN, READ_NOISE / GAIN * u.DN),
    ],
)
@pytest.mark.parametrize("unit", [None, u.adu])
def test_settings_win_over_the_header(gain, read_noise, unit):
    image = NDData(FIELD, meta=fits.Header({"GAIN": 1, "RDNOISE": 1}), unit=unit)
    exposure = load(image, gain=gain, read_noise=read_noise)
    assert (exposure.base_variance, exposure.poisson) == (BASE, 1 / GAIN)
    assert (exposure.noise_source, exposure.notes) == ("settings", ())


@pytest.mark.parametrize(
    "meta",
    [
        {"gain": GAIN, "read_noise": READ_NOISE},
        {"Gain": "4.0", "readnois": 10},
        fits.Header({"GAIN": 120, "EGAIN": GAIN, "RON": READ_NOISE}),
        fits.Header({"GAIN": "high", "CCDGAIN": GAIN, "RDNOISE": -1, "READNOIS": READ_NOISE}),
        fits.Header([("GAIN", 0.25, "[ADU/e-]"), ("RDNOISE", 2.5, "Read noise, units=DN")]),
        fits.Header([("GAIN", 4, "e-/ADU"), ("RDNOISE", 10, "e- (2.5 ADU)")]),
    ],
)
def test_header_spellings(meta):
    exposure = load(NDData(FIELD, meta=meta))
    assert (exposure.base_variance, exposure.poisson) == (BASE, 1 / GAIN)
    assert (exposure.noise_source, exposure.notes) == ("header", ())


@pytest.mark.parametrize(
    ("unit", "poisson"),
    [("electron", 1), ("electron/s", 1 / 20), ("adu/s", 1 / 80), ("MJy/sr", 0)],
)
def test_the_unit_decides_what_the_headers_gain_means(unit, poisson):
    data = FIELD * GAIN * (poisson or 1)
    image = NDData(data, unit=unit, meta=fits.Header({"GAIN": 4, "EXPTIME": 20}))
    assert load(image).poisson == poisson


@pytest.mark.parametrize(
    "cards",
    [
        {"MJD-OBS": 49491.5},
        {"JD": 2449492.0},
        {"DATE-OBS": "1994-05-19T12:00:00"},
        {"DATE-OBS": "19/05/94", "TIME-OBS": "12:00:00"},
    ],
)
def test_epoch_is_the_middle_of_the_exposure(cards):
    meta = load(NDData(FIELD, meta=fits.Header(cards | {"EXPTIME": 864}))).meta
    assert meta["mjd"] == pytest.approx(49491.505, abs=1e-8)


def test_half_a_noise_model():
    gain_only = load(FIELD, gain=GAIN)
    assert gain_only.base_variance + SKY / GAIN == pytest.approx(SKY_VARIANCE, rel=0.08)
    assert "read noise is unknown" in gain_only.notes[0]
    noise_only = load(FIELD, read_noise=READ_NOISE)
    assert (noise_only.noise_source, noise_only.poisson) == ("estimated", 0)
    assert "no gain to go with" in noise_only.notes[0]


@pytest.mark.parametrize("n_stars", [0, 150, 600])
def test_estimated_noise_ignores_stars_and_gradients(n_stars):
    exposure = load(observe(stars(n_stars)) + np.linspace(0, 30, 200))
    assert np.sqrt(exposure.base_variance / SKY_VARIANCE) == pytest.approx(1, abs=0.08)
    assert len(exposure.notes) == 1
    assert "frame" not in exposure.notes[0]


def test_estimated_noise_of_coarsely_rounded_pixels():
    data = np.random.default_rng(0).normal(3.3, 0.6, (200, 200)).round()
    assert load(data).base_variance == pytest.approx(data.var(), rel=0.1)


def test_background_that_contradicts_the_gain():
    subtracted = load(FIELD - SKY, gain=GAIN, read_noise=READ_NOISE)
    assert subtracted.base_variance == pytest.approx(SKY_VARIANCE, rel=0.08)
    assert "noisier" in subtracted.notes[0]
    assert "quieter" in load(FIELD + 1000, gain=GAIN, read_noise=READ_NOISE).notes[0]
    assert load(stars(20) + SKY, gain=GAIN, read_noise=READ_NOISE).notes == ()


@pytest.mark.parametrize("sigma", [0.5, 2.5])
def test_clipping_is_found(sigma):
    clipped = observe(stars(150, sigma) * sigma**2).clip(max=1234.5)
    exposure = load(clipped, gain=GAIN, read_noise=READ_NOISE)
    assert_array_equal(exposure.mask == SATURATED, clipped == 1234.5)
    (note,) = (note for note in exposure.notes if "saturation level was estimated" in note)
    assert note.endswith("the level is 1234.5")
    assert not load(NDData(clipped, meta={"saturation": np.inf})).mask.any()


def test_clipping_is_found_after_flat_fielding():
    clipped = observe(stars(60, 2.0) * 30).clip(max=5000)
    flat = np.random.default_rng(2).normal(1, 0.005, clipped.shape)
    saturated = load(clipped / flat).mask == SATURATED
    assert saturated[clipped == 5000].all()
    assert not saturated[clipped < 4700].any()


@pytest.mark.parametrize("phase", [None, 0.0, 0.5])
@pytest.mark.parametrize("sigma", [0.4, 1.0, 6.0])
@pytest.mark.parametrize("process", [np.asarray, np.round, observe, lambda m: observe(m).round()])
def test_unsaturated_stars_raise_no_alarm(phase, sigma, process):
    for n_stars in (1, 36):
        model = stars(n_stars, sigma, flux=5000 * sigma**2, phase=phase)
        assert not load(process(model)).mask.any()


@given(arrays(float, (7, 9), elements=st.floats(-1e12, 1e12) | st.just(np.nan)))
def test_the_noise_model_is_always_usable(data):
    data[3, 3] = 1
    for settings in ({}, {"gain": 2, "read_noise": 0}):
        exposure = load(data, **settings)
        assert 0 < exposure.base_variance < np.inf
        assert_array_equal(exposure.mask & BAD, np.isnan(data))


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.full((9, 9), np.nan), "every pixel is NaN"),
        (np.ma.array(FIELD, mask=True), "every pixel is masked"),
        (np.ones(50), "2 dimensions, not 1"),
        (np.ones((3, 9, 9)), "2 dimensions, not 3"),
        (np.ones((2, 50)), "too small"),
        (np.broadcast_to(np.int8(1), (10**6, 10**6)), "too large"),
        (np.ones((9, 9), complex), "real numbers"),
        (None, "not NoneType"),
        ([[1, 2], [3]], "not a rectangular array"),
        (fits.PrimaryHDU(FIELD), "path"),
        (NDData(FIELD, mask=np.zeros((9, 9), bool)), "mask has shape"),
        (NDData(FIELD, uncertainty=StdDevUncertainty(FIELD * 0)), "positive uncertainty"),
        (NDData(FIELD, uncertainty=UnknownUncertainty(FIELD)), "StdDevUncertainty"),
        (NDData(FIELD, meta={"saturation": 3}), "below the background"),
    ],
)
def test_bad_images_are_named_with_the_cause(image, cause):
    with pytest.raises(InputError, match=f"^frame: .*{cause}"):
        load(image)


@pytest.mark.parametrize(
    ("gain", "read_noise"), [(0, 1), (np.nan, 1), ("7", 1), (7 * u.m, 1), (7, -1), (7, 5 * u.s)]
)
def test_impossible_noise_settings(gain, read_noise):
    with pytest.raises(InputError, match=r"^(gain|read_noise) must be"):
        check_noise_settings(gain, read_noise)


def test_mixed_exposures_are_explained():
    metas = [
        {"detector": "WF2", "chip": 2, "filter": "F555W"},
        {"detector": "WF2", "chip": 2, "filter": "f555w"},
        {"detector": "WF3", "chip": 3, "filter": "F814W"},
        {},
    ]
    detectors, filters = consistency_notes(metas, "abcd")
    assert "WF2 in a and 1 more, WF3 in c" in detectors
    assert "wavelength" in filters
    assert consistency_notes(metas, "abcd", per_filter=True) == [detectors]
    assert consistency_notes([*metas[:2], {}], "abd") == []


def test_a_cutout_keeps_its_place_and_a_slice_without_one_says_so(tmp_path):
    data = np.random.default_rng(0).normal(100, 10, (100, 120))
    cutout = load_image(Cutout2D(data, (70, 60), (41, 61)), name="cut")
    assert cutout.meta["detector_offset"] == (40, 40)
    assert_array_equal(cutout.data, data[40:81, 40:101])

    fits.writeto(tmp_path / "a.fits", data, fits.Header({"GAIN": 1, "RDNOISE": 1}))
    for whole in (
        CCDData.read(tmp_path / "a.fits", unit="adu"),
        read_exposure(tmp_path / "a.fits"),
    ):
        part = NDDataRef(whole)[30:, 40:]
        assert "place on the detector is unknown" in "".join(load_image(part, name="cut").notes)
    part.meta |= {"detector_offset": (40, 30), "saturated_pixels": None}
    assert load_image(part, name="cut").meta["detector_offset"] == (40, 30)
