"""FITS images of no known instrument."""

import bz2
import dataclasses
import gzip
import inspect
import lzma
import re
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure import BAD, SATURATED
from epsfastrom.io.images import list_chips, read_exposure
from epsfastrom.reading import load_image
from epsfastrom.reading.fits_image.overrides import Overrides

PIXELS = np.random.default_rng(0).normal(100, 7.5, (40, 60)).round()
PIXELS[20, 30:32] = 40000, 52000
SKY_CARDS = {
    **{"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 30.0, "CRPIX2": 20.0},
    **{"CRVAL1": 10.0, "CRVAL2": 60.0, "CD1_1": -1e-4, "CD2_2": 1e-4},
}
SIP_CARDS = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
NOISE_CARDS = {"GAIN": 2.0, "RDNOISE": 5.0, "SATURATE": 50000}


def header(**cards):
    return fits.Header(NOISE_CARDS | SKY_CARDS | cards)


def write(path, *hdus):
    first = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*first, *hdus]).writeto(path)
    return path


def primary(data=PIXELS, **cards):
    return fits.PrimaryHDU(data, header(**cards))


def scaled(bitpix, scale, zero):
    hdu = primary(PIXELS.copy())
    hdu.scale(bitpix, bscale=scale, bzero=zero)
    return hdu


def with_card(content, card):
    """Put a card that astropy would not write in the place of the header's END."""
    end = content.index(b"END".ljust(80))
    return content[:end] + card.ljust(80) + b"END".ljust(80) + content[end + 160 :]


@pytest.fixture
def clean(tmp_path):
    return write(tmp_path / "clean.fits", primary())


def assert_as_clean(path):
    image = read_exposure(path)
    assert list_chips(path) == [1]
    assert_array_equal(image.data, PIXELS)
    assert_array_equal(image.mask, PIXELS > 50000)
    assert_array_equal(image.meta["saturated_pixels"], image.mask)
    assert_allclose(image.uncertainty.array**2, PIXELS / 2 + 2.5**2)
    assert_allclose(image.wcs.pixel_to_world_values(29, 19), (10, 60))


@pytest.mark.parametrize(
    "make",
    [
        lambda: [primary()],
        lambda: [primary(PIXELS.astype("u2"))],
        lambda: [primary(PIXELS.astype("u4"))],
        lambda: [primary(PIXELS.astype("u8"))],
        lambda: [scaled("int32", 0.25, 1000)],
        lambda: [primary(PIXELS[None])],
        lambda: [primary(PIXELS[None, None], CTYPE3="FREQ", CTYPE4="STOKES")],
        lambda: [fits.ImageHDU(PIXELS, header())],
        lambda: [primary(None), fits.ImageHDU(PIXELS)],
        lambda: [fits.BinTableHDU(Table({"a": [1]})), fits.ImageHDU(PIXELS, header(), "image")],
        lambda: [primary(), fits.ImageHDU(np.ones_like(PIXELS), name="WEIGHT")],
        lambda: [fits.CompImageHDU(PIXELS.astype("i4"), header())],
        lambda: [fits.CompImageHDU(PIXELS.astype("u2"), header())],
        lambda: [fits.CompImageHDU(PIXELS, header(), compression_type="GZIP_1", quantize_level=0)],
    ],
)
def test_layouts_read_as_a_clean_file(tmp_path, make):
    assert_as_clean(write(tmp_path / "image.fits", *make()))


@pytest.mark.parametrize(
    "change",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda content: gzip.compress(content) + b"junk",
        lambda content: content + b"\n",
        lambda content: content + b"junk" * 2000,
        lambda content: content + bytes(2880),
        lambda content: content.rstrip(b"\0") + bytes(6),
        lambda content: with_card(content, b"OBSERVER= 'Ren\xe9e'"),
        lambda content: with_card(content, b"EXPTIME = 1.2.3 seconds"),
        lambda content: with_card(content, b"FILTER  = 'unclosed"),
        lambda content: with_card(content, b"bad key!=3"),
        lambda content: with_card(content, b"DATE-OBS= 'yesterday'"),
        lambda content: content.replace(b"GAIN    =", b"gain    ="),
    ],
)
def test_quirks_read_as_a_clean_file(clean, change):
    clean.write_bytes(change(clean.read_bytes()))
    assert_as_clean(clean)


@pytest.mark.parametrize("name", ["A.FIT", "étoile nº 1 [a].fts", "no_suffix", "not_packed.gz"])
def test_the_name_does_not_matter(clean, name):
    assert_as_clean(str(clean.rename(clean.with_name(name))))


@pytest.mark.parametrize(("dtype", "value", "blank"), [("i4", -7, -7), ("u2", 0, -32768)])
@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.CompImageHDU])
def test_blank_pixels_are_bad(tmp_path, dtype, value, blank, kind):
    data = PIXELS.astype(dtype)
    data[3, 4] = value
    path = write(tmp_path / "a.fits", kind(data, header(BLANK=blank)))
    exposure = load_image(path, name="")
    assert_array_equal(np.argwhere(exposure.mask == BAD), [[3, 4]])
    assert_array_equal(exposure.data[4:], PIXELS[4:])


@pytest.mark.parametrize(
    ("kind", "value"), [(StdDevUncertainty, 2.0), (VarianceUncertainty, 4), (InverseVariance, 0.25)]
)
def test_ccddata_files(tmp_path, kind, value):
    errors = kind(np.full(PIXELS.shape, float(value)))
    CCDData(PIXELS, errors, mask=PIXELS < 90, unit="adu").write(tmp_path / "a.fits")
    exposure = load_image(tmp_path / "a.fits", name="")
    assert (exposure.name, exposure.unit, exposure.notes) == ("a.fits", u.adu, ())
    assert_allclose(exposure.variance, 4)
    assert_array_equal(exposure.mask, PIXELS < 90)


@pytest.mark.parametrize(
    ("text", "unit"),
    [("ADU", u.adu), ("e-/s", u.electron / u.s), ("Jy/beam", u.Jy / u.beam), ("Data Value", None)],
)
def test_units(tmp_path, text, unit):
    assert load_image(write(tmp_path / "a.fits", primary(BUNIT=text)), name="").unit == unit


def test_without_keywords_noise_and_saturation_are_estimated(tmp_path):
    data = PIXELS.copy()
    data[5:7, 5:8] = data[30, 40] = 60000
    path = write(tmp_path / "bare.fits", fits.PrimaryHDU(data))
    with pytest.warns(EPSFWarning) as caught:
        image = read_exposure(path)
    saturation, noise = (str(warning.message) for warning in caught)
    assert saturation.startswith("bare.fits: pixel values pile up")
    assert "noise was estimated" in noise
    assert_allclose(image.uncertainty.array, 7.5, rtol=0.1)
    assert_array_equal(image.mask, data == 60000)

    direct, indirect = load_image(path, name=""), load_image(image, name="")
    assert_array_equal(direct.mask, (data == 60000) * SATURATED)
    assert_array_equal(indirect.mask, direct.mask)
    assert indirect.base_variance == direct.base_variance


def test_a_derived_uncertainty_yields_to_settings_until_it_is_edited(clean):
    image = read_exposure(clean)
    assert load_image(image, name="", gain=2.5).poisson == 0.4
    image.uncertainty.array *= 10
    assert load_image(image, name="", gain=2.5).noise_source == "uncertainty"


def test_overrides(clean):
    wcs = WCS(naxis=2)
    given = {"gain": 2.2, "read_noise": 4, "saturation": 30000, "exptime": 3, "mjd": 6e4}
    given |= {"filter": "V", "detector_offset": (5, 6)}
    image = read_exposure(clean, unit="adu", wcs=wcs, **given)
    assert {key: image.meta[key] for key in given} == given
    assert (image.unit, image.wcs, image.mask.sum()) == (u.adu, wcs, 2)
    assert read_exposure(clean, wcs=False).wcs is None
    assert not read_exposure(clean, saturation=np.inf).mask.any()


@pytest.mark.parametrize(
    "override",
    [
        *({"chip": 0}, {"chip": "1"}, {"gain": -1}, {"unit": "furlongs?"}, {"wcs": "best"}),
        *({"cte_ramp": 0.04}, {"cte_ramp": (2, 4)}, {"bad_bits": -1}, {"pixel_area": "no"}),
        *({"instrument": "WFPC3"}, {"quality": 3}, {"row_correction": True}, {"use_errors": True}),
    ],
)
def test_impossible_overrides(clean, override):
    with pytest.raises(InputError, match=next(iter(override))):
        read_exposure(clean, **override)


def test_misspelt_override(clean):
    with pytest.raises(TypeError, match=r"no option 'readnoise'.*read_noise"):
        read_exposure(clean, readnoise=3)


def test_pixel_areas_on_request(tmp_path, capsys):
    path = write(tmp_path / "a.fits", primary(**SIP_CARDS, A_2_0=1e-4, B_0_2=-2e-4))
    assert_array_equal(read_exposure(path).data, PIXELS)
    y, x = np.indices(PIXELS.shape)
    expected = (1 + 2e-4 * (x - 29)) * (1 - 4e-4 * (y - 19))
    expected /= (1 + 2e-4 * 0.5) * (1 - 4e-4 * 0.5)
    assert_allclose(read_exposure(path, pixel_area=True).data / PIXELS, expected, rtol=1e-6)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "cards",
    [{"CD1_1": 0.0, "CD2_2": 0.0}, {"CTYPE2": "DEC--XYZ"}, {"A_ORDER": 10**5, "B_ORDER": 2}],
)
def test_a_broken_wcs_is_dropped_with_a_warning(tmp_path, cards):
    with pytest.warns(EPSFWarning, match="WCS is not used"):
        assert read_exposure(write(tmp_path / "a.fits", primary(**cards))).wcs is None


@pytest.mark.parametrize(
    "cards", [{"NDRIZIM": 4}, {"S_RESAMP": "COMPLETE"}, {"RESAMPT1": "LANCZOS3"}]
)
def test_resampled_images_are_warned_of(tmp_path, cards):
    path = write(tmp_path / "a.fits", primary(**cards))
    with pytest.warns(EPSFWarning, match="drizzled.*correlated"):
        read_exposure(path)
    image = CCDData(PIXELS, unit="adu", meta=header(**cards))
    assert "drizzled" in load_image(image, name="").notes[0]


def test_chips_are_sci_versions(tmp_path):
    hdus = [
        fits.ImageHDU(data, header(), name, ver=ver)
        for ver in (4, 2)
        for name, data in [("SCI", PIXELS + ver), ("ERR", np.full(PIXELS.shape, ver, float))]
    ]
    path = write(tmp_path / "a.fits", *hdus)
    assert list_chips(path) == [4, 2]
    image = read_exposure(path, 2)
    assert_array_equal(image.data, PIXELS + 2)
    assert_array_equal(image.uncertainty.array, 2)
    for chip, problem in [(None, "holds 2 chips"), (1, "no chip 1")]:
        with pytest.raises(InputError, match=rf"{problem}; choose chip 4 \(SCI,4\), 2 \(SCI,2\)"):
            read_exposure(path, chip)


@pytest.mark.parametrize(
    ("make", "choices"),
    [
        (lambda: [primary(np.stack([PIXELS * 0, PIXELS, PIXELS * 0]))], "cube.*3 .plane 3"),
        (lambda: [primary(PIXELS * 0), fits.ImageHDU(PIXELS, header(), "B")], r"HDU\), 2 \(B\)"),
        (lambda: [primary(np.kron(PIXELS, [[0, 1], [0, 0]]), BAYERPAT="RGGB")], "Bayer.*4 .the B"),
    ],
)
def test_ambiguous_files_name_the_choices(tmp_path, make, choices):
    path = write(tmp_path / "a.fits", *make())
    for read in (read_exposure, list_chips):
        with pytest.raises(InputError, match=f"^a.fits: .*{choices}"):
            read(path)
    assert_array_equal(read_exposure(path, chip=2).data, PIXELS)


def test_a_bayer_colour_keeps_its_place_on_the_sky(tmp_path):
    path = write(tmp_path / "a.fits", primary(BAYERPAT="GRBG", **SIP_CARDS, A_2_0=1e-3))
    whole, blue = read_exposure(path, bayer=False), read_exposure(path, chip=3)
    assert blue.data[7, 9] == whole.data[15, 18]
    expected = whole.wcs.pixel_to_world_values(18, 15)
    assert_allclose(blue.wcs.pixel_to_world_values(9, 7), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("length", [3, 100, 2884, 3000, 5760, 6000])
def test_truncated_files_are_named_as_such(tmp_path, pack, kind, length):
    path = write(tmp_path / "a.fits", kind(PIXELS.astype("i4"), header()))
    path.write_bytes(pack(path.read_bytes()[:length]))
    with pytest.raises(InputError, match=r"^a\.fits: .*truncated"):
        read_exposure(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content: b"", "empty"),
        (lambda content: gzip.compress(content)[:-40], "truncated"),
        (lambda content: gzip.compress(content)[:-8] + bytes(8), "damaged"),
        (lambda content: b"x,y\n1,2\n", "text"),
        (lambda content: b"\x89PNG\r\n", "PNG"),
        (lambda content: bytes(5000), "not a FITS file"),
        (lambda content: content.replace(b"  60", b" -60", 1), "damaged"),
        (lambda content: content.replace(b"-64", b"-65", 1), "damaged"),
    ],
)
def test_other_files_are_refused_with_the_cause(clean, change, cause):
    clean.write_bytes(change(clean.read_bytes()))
    with pytest.raises(InputError, match=f"^clean.fits: .*{cause}"):
        read_exposure(clean)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fits.BinTableHDU(Table({"x": [1.0]})), "tables only"),
        (fits.PrimaryHDU, "no pixels"),
        (lambda: primary(PIXELS[0]), "1 dimension"),
        (lambda: primary(np.zeros((40, 60, 3))), "colours along the last axis"),
        (lambda: primary(PIXELS * np.nan), "every pixel is NaN"),
        (lambda: primary(np.ones((4, 9, 9)), OVERSAMP=4, DET_YX0="(0, 0)"), "ePSF"),
        (lambda: primary(np.ones((1, 1, 9, 9)), EPSFVER=1), "saved ePSF"),
    ],
)
def test_fits_files_without_an_exposure(tmp_path, make, cause):
    with pytest.raises(InputError, match=f"^a.fits: .*{cause}"):
        read_exposure(write(tmp_path / "a.fits", make()))


def test_a_huge_header_is_refused_before_memory_is_taken(tmp_path):
    cards = primary().header
    cards["NAXIS1"] = cards["NAXIS2"] = 200_000
    cards.tofile(tmp_path / "a.fits")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="too large"):
            read_exposure(tmp_path / "a.fits")
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@settings(max_examples=100)
@given(
    st.integers(0, 1400), st.binary(min_size=1, max_size=3) | st.sampled_from([b"9", b"-", b"'"])
)
def test_a_damaged_header_gives_an_image_or_an_input_error(tmp_path_factory, place, noise):
    path = write(tmp_path_factory.mktemp("damaged") / "a.fits", primary())
    content = path.read_bytes()
    path.write_bytes(content[:place] + noise + content[place + len(noise) :])
    try:
        outcome = load_image(path, name="").name
    except InputError as error:
        outcome = str(error)
    assert outcome.startswith("a.fits")


def test_threads_leave_the_warning_filters_alone(clean):
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(image.data[20, 30] == 40000 for image in pool.map(read_exposure, [clean] * 12))
    assert warnings.filters == before


@pytest.mark.parametrize(
    ("cards", "colours"),
    [
        ({"FILTER": "rggb"}, "RGGB"),
        ({"BAYER": True, "COLORTYP": "GBRG"}, "GBRG"),
        ({"CFA": "BayerBG"}, "BGGR"),
        ({"HIERARCH CFA_PATTERN": "GR/BG"}, "GRBG"),
        ({"BAYERPAT": "RGGB", "XBAYROFF": 1}, "GRBG"),
        ({"BAYERPAT": "RGGB", "YBAYROFF": 1}, "GBRG"),
        ({"BAYERPAT": "CMYG"}, "CMYG"),
        ({"BAYERPAT": "VALID", "COLORTYP": 2}, r"\?\?\?\?"),
        ({"BAYERPAT": "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"}, "larger than 2x2"),
    ],
)
def test_other_spellings_of_a_colour_mosaic(tmp_path, cards, colours):
    path = write(tmp_path / "a.fits", primary(**cards))
    with pytest.raises(InputError, match=f"mosaic.*{colours}"):
        read_exposure(path)
    assert_array_equal(read_exposure(path, bayer=False).data, PIXELS)


@pytest.mark.parametrize(
    "cards", [{"FILTER": "RG610"}, {"FILTER": "RGB"}, {"BAYER": False}, {"BAYERPAT": "INVALID"}]
)
def test_cards_that_name_no_mosaic(tmp_path, cards):
    assert list_chips(write(tmp_path / "a.fits", primary(**cards))) == [1]


def test_every_override_is_a_documented_keyword():
    parameters = inspect.signature(read_exposure).parameters.values()
    names = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    assert names == [field.name for field in dataclasses.fields(Overrides)]
    headings = re.findall(r"^ *([\w, ]+) : ", read_exposure.__doc__, re.MULTILINE)
    assert set(names) <= set(", ".join(headings).split(", "))
