"""Made-up files of each camera, laid out as its documents say, with stars of a known truth."""

import importlib.util
import pickle
import sys
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erf

from epsfastrom import (
    EPSFGrid,
    EPSFWarning,
    InputError,
    IterativeEPSFBuilder,
    StarFitter,
    read_exposure,
)
from epsfastrom.cli import main
from epsfastrom.io import list_chips, write_stdpsf

SIDE = 160
_NODES = np.reshape(np.meshgrid(*[np.arange(56.0, 150, 13)] * 2), (2, -1))
X, Y = _NODES + np.random.default_rng(0).uniform(-1, 1, _NODES.shape)
STARS = Table({"x": X, "y": Y})
FLUX = 3e4


def profile(offsets):
    """A Gaussian of FWHM 1.67 px, integrated over pixels."""
    return (erf(offsets + 0.5) - erf(offsets - 0.5)) / 2


def gaussian(**meta):
    line = profile(np.arange(-20, 21) / 4)
    return EPSFGrid(np.outer(line, line), meta=meta)


def electrons(read_noise=5.0, shift=0.0, seed=1, sky=200):
    """An image, and its true errors."""
    rows, columns = (profile(np.arange(SIDE)[:, None] - k - shift) for k in (Y, X))
    model, rng = sky + FLUX * rows @ columns.T, np.random.default_rng(seed)
    return rng.normal(rng.poisson(model), read_noise), np.sqrt(model + read_noise**2)


def save(path, primary, *extensions):
    """Each extension is a name, pixels and cards."""
    hdus = [fits.PrimaryHDU(header=fits.Header(primary))]
    hdus += [fits.ImageHDU(data, fits.Header(cards), name) for name, data, cards in extensions]
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return path


def cores(data, flag):
    return np.where(data > np.median(data) + 0.02 * np.ptp(data), flag, 0).astype("i4")


def hubble(path, primary, data, errors, unit="COUNTS", flags=0, **cards):
    science = ("SCI", data, {"BUNIT": unit} | cards)
    return save(path, primary, science, ("ERR", errors, {}), ("DQ", cores(data, flags), {}))


def nicmos(path, **options):
    data, errors = np.array(electrons(29, **options)) / 6.5 / 128
    primary = {"INSTRUME": "NICMOS", "CAMERA": 3, "ADCGAIN": 6.5, "EXPTIME": 128.0}
    primary |= {"FLATCORR": "PERFORM", "FLATDONE": "PERFORMED"}
    return hubble(path, primary, data, errors, "COUNTS/S", 512 | 1024 | 2048)


def stis(path, **options):
    primary = {"INSTRUME": "STIS", "DETECTOR": "CCD", "CCDGAIN": 4, "ATODGAIN": 4.015}
    return hubble(path, primary | {"READNSE": 8.0}, *np.array(electrons(8, **options)) / 4.015)


def wfpc2_flt(path, **options):
    data = electrons(5.22, **options)[0] / 6.9
    primary = {"INSTRUME": "WFPC2", "DETECTOR": "PC", "ATODGAIN": 7.0}
    return hubble(path, primary, data, np.sqrt(data), DETECTOR=3, LTV1=-300, LTV2=-300)


def kepler(path, channels=(41,), **options):
    seconds = 270 * 6.02
    cards = {"BUNIT": "electrons/s", "EXPOSURE": seconds / 86400, "NREADOUT": 270, "GAIN": 110.0}
    cards |= {"READNOIS": 2.0, "MODULE": 13}
    data = electrons(2 * np.sqrt(270), **options)[0] / seconds
    images = [
        (f"MOD.OUT 13.{n - 40}", data, cards | {"CHANNEL": n, "OUTPUT": n - 40}) for n in channels
    ]
    return save(path, {"TELESCOP": "Kepler", "INSTRUME": "Kepler Photometer"}, *images)


def tess(path, cards=None, **options):
    data, errors = np.array(electrons(np.sqrt(720), **options)) / 1425.6
    cards = {"BUNIT": "e-/s", "EXPOSURE": 0.0165, "NREADOUT": 720, "DQUALITY": 0} | (cards or {})
    cards |= {"DATE-OBS": "2019-05-11T00:00:00.000Z", "DATE-END": "2019-05-11T00:30:00.000Z"}
    cards["BARYCORR"] = 120 / 86400
    for output in "ABCD":
        cards |= {f"GAIN{output}": 5.2, f"READNOI{output}": 1.0}
    primary = {"TELESCOP": "TESS", "INSTRUME": "TESS Photometer", "CAMERA": 2, "CCD": 3}
    images = ("CAMERA.CCD 2.3 cal", data, cards), ("CAMERA.CCD 2.3 uncert", errors, cards)
    return save(path, primary, *images)


def euclid(path, **options):
    data, errors = np.array(electrons(**options)) / 3.5
    images = ("3-4.G.FLG", cores(data, 2**24), {}), ("3-4.G.RMS", errors, {})
    primary = {"TELESCOP": "Euclid", "INSTRUME": "VIS"}
    return save(path, primary, *images, ("3-4.G.SCI", data, {"GAIN": 3.5}))


def roman(path, meta=None, compression=None, tree=None, **options):
    asdf = pytest.importorskip("asdf")

    def tagged(name, node):
        return asdf.tagged.TaggedDict(node, f"asdf://stsci.edu/datamodels/roman/tags/{name}-1.0.0")

    data, errors = np.array(electrons(**options)) / 2 / 140
    start = Time("2027-03-01T00:00:00")
    times = {"start_time": start, "end_time": start + 144 * u.s, "effective_exposure_time": 140.0}
    instrument = {"name": "WFI", "detector": "WFI07", "optical_element": "F146"}
    meta = {
        "instrument": tagged("wfi_mode", instrument),
        "exposure": tagged("exposure", times),
        "wcs": None,
    } | (meta or {})
    arrays = {"data": data.astype("f4"), "err": errors.astype("f2")}
    arrays |= {"dq": cores(data, 4).astype("u4"), "meta": meta} | (tree or {})
    with warnings.catch_warnings(action="ignore", category=asdf.exceptions.AsdfWarning):
        file = asdf.AsdfFile({"roman": tagged("wfi_image", arrays)}, version="1.6.0")
        file.write_to(path, all_array_compression=compression)
    return path


CAMERAS = [
    (nicmos, "NICMOS", "NIC3", 3, 6.5 * 128),
    (stis, "STIS", "CCD", None, 4.015),
    (wfpc2_flt, "WFPC2", "WF3", 3, 6.9),
    (kepler, "Kepler", "MOD.OUT 13.1", 41, 270 * 6.02),
    (tess, "TESS", "CAMERA.CCD 2.3", 7, 1425.6),
    (euclid, "Euclid/VIS", "3-4.G", 63, 3.5),
    (roman, "Roman/WFI", "WFI07", 7, 280),
]


@pytest.mark.parametrize(("write", "name", "detector", "chip", "gain"), CAMERAS)
def test_stars_and_their_errors_are_right_without_a_warning(
    tmp_path, write, name, detector, chip, gain
):
    path = write(tmp_path / "image")
    assert list_chips(path) == [1]
    meta = read_exposure(path, instrument=name).meta
    assert [meta.get(key) for key in ("instrument", "detector", "chip")] == [name, detector, chip]
    fit = StarFitter(gaussian(instrument=name))(path, STARS)
    pulls = [(fit[f"{k}_fit"] - STARS[k]) / fit[f"{k}_err"] for k in "xy"]
    # Four times the scatter of an rms of 128 values.
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.25)
    assert np.median(np.asarray(fit["flux_fit"])) * gain == pytest.approx(FLUX, rel=0.01)
    assert not fit["flags"].any()


@pytest.mark.parametrize("write", [kepler, roman])
def test_building_and_the_command_take_the_path(tmp_path, write):
    paths = [write(tmp_path / f"{k}.dat", shift=k / 3, seed=k) for k in range(3)]
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):  # Of the few dithers.
        epsf = IterativeEPSFBuilder()(paths).epsf
    assert epsf.meta["instrument"] == read_exposure(paths[0]).meta["instrument"]
    epsf.write(tmp_path / "epsf.fits")
    options = ["--epsf", str(tmp_path / "epsf.fits"), "-o", str(tmp_path / "out")]
    assert main(["fit", str(paths[0]), *options]) == 0
    assert len(Table.read(next((tmp_path / "out").glob("*_stars.ecsv")))) == len(STARS)


@pytest.mark.parametrize(
    ("write", "gain", "read_noise"),
    [(nicmos, 6.5 * 128, 29), (stis, 4.015, 8), (tess, 1425.6, np.sqrt(720))],
)
def test_the_noise_model_can_stand_in_for_the_errors(tmp_path, write, gain, read_noise):
    path = write(tmp_path / "a.fits")
    modelled = read_exposure(path, use_errors=False)
    assert_allclose([modelled.meta["gain"], modelled.meta["read_noise"]], [gain, read_noise])
    assert_array_equal(read_exposure(path).uncertainty.array, fits.getdata(path, 2))


def test_stis_exposures_share_a_detector_and_a_mama_counts_photons(tmp_path):
    counts = np.random.default_rng(0).poisson(0.5, (60, 60)).astype("f4")
    arrays = {"SCI": counts, "ERR": np.sqrt(counts), "DQ": np.zeros(counts.shape, "i2")}
    images = [
        (name, data, {"EXTVER": ver, "EXPTIME": 10.0 * ver, "BUNIT": "COUNTS"})
        for ver in (1, 2)
        for name, data in arrays.items()
    ]
    path = save(tmp_path / "a.fits", {"INSTRUME": "STIS", "DETECTOR": "FUV-MAMA"}, *images)
    assert list_chips(path) == [1, 2]
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):  # Of the dark sky.
        image = read_exposure(path, 2)
    assert (image.meta["exptime"], image.meta["gain"], image.meta.get("chip")) == (20, 1, None)
    assert not image.mask.any()


def test_a_real_stis_header():
    path = Path(fits.__file__).parent / "tests/data/o4sp040b0_raw.fits"
    if not path.exists():
        pytest.skip("astropy is installed without its test data")
    with pytest.warns(EPSFWarning) as caught:
        meta = read_exposure(path, 2).meta
    notes = " ".join(str(warning.message) for warning in caught)
    assert all(part in notes for part in ("spectrum", "not flat-fielded"))
    assert [meta[key] for key in ("instrument", "filter", "exptime")] == ["STIS", "CLEAR", 30]


@pytest.mark.parametrize(
    ("telescope", "shape", "lit", "level"),
    [
        ("Kepler", (1070, 1132), np.s_[20:1044, 12:1112], 1.6e5),
        ("Kepler", (1024, 1100), np.s_[:, :], 1.6e5),
        ("TESS", (2078, 2136), np.s_[:2048, 44:2092], 1.1e5),
    ],
)
def test_collateral_pixels_and_full_wells_are_masked(tmp_path, telescope, shape, lit, level):
    data = np.random.default_rng(0).standard_normal(shape, "f4") + 1000
    data[500, 600] = level
    cards = {"EXPOSURE": 1000 / 86400, "READNOIS": 1.0, "NREADOUT": 100}
    image = read_exposure(save(tmp_path / "a.fits", {"TELESCOP": telescope}, ("", data, cards)))
    expected = np.ones(shape, bool)
    expected[lit] = False
    expected[500, 600] = True
    assert_array_equal(image.mask, expected)
    assert np.argwhere(image.meta["saturated_pixels"]).tolist() == [[500, 600]]


def test_a_tess_frame_has_its_time_its_own_border_and_its_doubts(tmp_path):
    cards = {"SCCSA": 11, "SCCED": 155, "SCIROWS": 1, "SCIROWE": 152, "DQUALITY": 32}
    with pytest.warns(EPSFWarning, match="DQUALITY is 32"):
        image = read_exposure(tess(tmp_path / "a.fits", cards))
    assert image.meta["mjd"] == pytest.approx(Time("2019-05-11T00:13:00").mjd, abs=1e-8)
    assert image.meta["exptime"] == pytest.approx(1425.6)
    assert (np.count_nonzero(~image.mask), image.mask[:152, 10:155].any()) == (145 * 152, False)


def test_kepler_channels_and_other_products(tmp_path):
    path = kepler(tmp_path / "a.fits", channels=(41, 42, 44))
    assert [read_exposure(path, n).meta["chip"] for n in list_chips(path)] == [41, 42, 44]
    fits.setval(path, "IMAGTYPE", value="SocUnc")
    with pytest.raises(InputError, match="uncertainties"):
        read_exposure(path, 1)
    save(path, {"TELESCOP": "Kepler"}, ("APERTURE", np.ones((9, 9), "i4"), {}))
    with pytest.raises(InputError, match="target pixel file"):
        read_exposure(path)


def test_euclid_quadrants_in_any_order(tmp_path):
    names = [f"{row}-{col}.{part}" for row in range(1, 7) for col in range(1, 7) for part in "EFGH"]
    rng = np.random.default_rng(0)
    noise, images = rng.normal(size=(12, 12)), []
    for number, name in enumerate(names, 1):
        flags = np.zeros((12, 12), "i4")
        flags[number % 12, :5] = 1, 16, 1 | 8, 2**18, 2**24
        arrays = {"SCI": number + noise, "RMS": np.full((12, 12), 1 + number / 1e3), "FLG": flags}
        images += [(f"{name}.{kind}", data, {}) for kind, data in arrays.items()]
    path = save(tmp_path / "a.fits", {}, *(images[k] for k in rng.permutation(432)))
    assert list_chips(path) == list(range(1, 145))
    for number in (2, 143):
        image = read_exposure(path, number)
        assert (image.meta["chip"], image.meta["detector"]) == (number, names[number - 1])
        assert_allclose(image.data, number + noise)
        assert_allclose(image.uncertainty.array, 1 + number / 1e3)
        assert np.argwhere(image.mask).tolist() == [[number % 12, k] for k in range(3)]
        assert np.argwhere(image.meta["saturated_pixels"]).tolist() == [[number % 12, 2]]


def roman_wcs():
    """0.11 arcsec pixels, whose width grows by 0.01 % per column."""
    gwcs = pytest.importorskip("gwcs")
    from astropy.coordinates import ICRS
    from astropy.modeling import models

    scale = 0.11 / 3600
    plane = models.Polynomial1D(2, c1=scale, c2=5e-5 * scale) & models.Scale(scale)
    sky = models.Pix2Sky_TAN() | models.RotateNative2Celestial(268.0, -29.0, 180.0)
    frames = gwcs.coordinate_frames
    world = frames.CelestialFrame(reference_frame=ICRS(), name="world")
    wcs = gwcs.WCS([(frames.Frame2D(name="detector"), plane | sky), (world, None)])
    wcs.bounding_box = ((-0.5, SIDE - 0.5),) * 2
    return wcs


@pytest.mark.parametrize("compression", [None, "zlib", "lz4"])
def test_roman_with_its_gwcs(tmp_path, compression):
    if compression == "lz4":
        pytest.importorskip("lz4")
    wcs, area = roman_wcs(), ((0.11 * u.arcsec) ** 2).to_value(u.sr)
    steps = {"flat_field": "COMPLETE", "flux": "COMPLETE"}
    meta = {"wcs": wcs, "cal_step": steps, "photometry": {"pixel_area": area}}
    flags = np.zeros((SIDE, SIDE), "u4")
    flags[3, :5] = 1, 512, 2, 4, 2**31
    path = roman(tmp_path / "a.asdf", meta, compression, {"dq": flags})
    image, plain = read_exposure(path), read_exposure(path, pixel_area=False)
    assert (image.unit, image.meta["filter"], image.meta["exptime"]) == ("MJy/sr", "F146", 140)
    assert image.meta["mjd"] == pytest.approx(Time("2027-03-01T00:01:12").mjd, abs=1e-8)
    assert np.argwhere(image.mask).tolist() == [[3, 0], [3, 1], [3, 2]]
    assert np.argwhere(image.meta["saturated_pixels"]).tolist() == [[3, 2]]
    assert_allclose((image.data / plain.data)[80], 1 + 1e-4 * np.arange(SIDE), rtol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(image.wcs))(7, 9), wcs(7, 9), rtol=1e-14)
    fit = StarFitter(gaussian())(path, STARS)
    expected = wcs(*(np.asarray(fit[k]) for k in ("x_fit", "y_fit")))
    assert_allclose([fit["ra"].value, fit["dec"].value], expected, rtol=0, atol=1e-8)


def test_early_roman_files_hold_quantities(tmp_path):
    pytest.importorskip("asdf_astropy")
    data, errors = electrons() * (u.electron / u.s)
    image = read_exposure(roman(tmp_path / "a.asdf", tree={"data": data, "err": errors}))
    assert image.unit == data.unit
    assert_array_equal(image.uncertainty.array, errors.value)


@pytest.mark.parametrize(
    ("tree", "cause"),
    [
        ({"data": None}, "no Roman image"),
        ({"data": np.zeros((3, 9, 9))}, "ramp"),
        ({"weight": np.ones((9, 9))}, "resampled"),
        ({"meta": {"reftype": "FLAT"}}, "reference file .FLAT"),
        ({"data": np.zeros((9, 9), "u4")}, "segmentation map"),
    ],
)
def test_other_asdf_files_are_refused(tmp_path, tree, cause):
    with pytest.raises(InputError, match=rf"^a\.asdf: .*{cause}"):
        list_chips(roman(tmp_path / "a.asdf", tree=tree))


def test_roman_without_the_extra(tmp_path, monkeypatch):
    (tmp_path / "a.asdf").write_bytes(b"#ASDF 1.0.0\n")
    monkeypatch.setitem(sys.modules, "asdf", None)
    with pytest.raises(InputError, match=r"ASDF.*\[roman\]"):
        read_exposure(tmp_path / "a.asdf")


@pytest.fixture(scope="module")
def roman_file(tmp_path_factory):
    return roman(tmp_path_factory.mktemp("roman") / "whole.asdf", compression="zlib")


@pytest.mark.skipif(not importlib.util.find_spec("asdf"), reason="needs the roman extra")
@pytest.mark.filterwarnings("ignore")
@given(st.integers(5, 2500), st.binary(max_size=4), st.none() | st.integers(5, 100_000))
def test_a_damaged_roman_file_is_read_or_refused(roman_file, place, patch, length):
    content = bytearray(roman_file.read_bytes())
    content[place : place + len(patch)] = patch
    path = roman_file.with_name("damaged.asdf")
    path.write_bytes(content[:length])
    try:
        outcome = read_exposure(path).data.ndim
    except InputError as error:
        outcome = str(error).partition(":")[0]
    assert outcome in (2, "damaged.asdf")


@pytest.mark.parametrize(
    ("recorded", "header", "name"),
    [
        ({"instrument": "WFC3", "detector": "UVIS 2x2"}, ("WFC3", "UVIS"), "WFC3/UVIS"),
        ({"instrument": "WFC3", "detector": "IR"}, ("WFC3", "IR"), "WFC3/IR"),
        ({"instrument": "ACS", "detector": "WFC"}, ("ACS", "WFC"), "ACS/WFC"),
        ({"instrument": "ACS", "detector": "HRC"}, ("ACS", "HRC"), "ACS/HRC"),
        ({"instrument": "JWST", "detector": "NRCA5"}, ("NIRCAM", "NRCALONG"), "NIRCAM"),
        ({"instrument": "JWST", "chip": 3}, ("NIRCAM", "NRCA3"), "NIRCAM"),
        ({"instrument": "JWST", "detector": "MIRIM"}, ("MIRI", "MIRIMAGE"), "MIRI"),
        ({"instrument": "TESS Photometer"}, ("TESS Photometer", ""), "TESS"),
        ({"instrument": "WFI", "detector": "SCA07"}, ("WFI", "WFI07"), "Roman/WFI"),
        ({"instrument": "WFI"}, ("WFI", ""), "WFI"),
    ],
)
@pytest.mark.filterwarnings("ignore::epsfastrom.EPSFWarning")
def test_files_with_older_names_match_their_images(tmp_path, recorded, header, name):
    gaussian(**recorded).write(tmp_path / "epsf.fits")
    primary = dict(zip(("INSTRUME", "DETECTOR"), header, strict=True))
    image = read_exposure(hubble(tmp_path / "a.fits", primary, *electrons()))
    epsf = EPSFGrid.read(tmp_path / "epsf.fits")
    assert epsf.meta["instrument"] == image.meta["instrument"] == name


def test_older_names_stack_and_other_cameras_are_still_told_apart(tmp_path):
    epsf = gaussian(instrument="ACS", detector="WFC")
    write_stdpsf({1: epsf, 2: gaussian(instrument="acs/wfc")}, tmp_path / "a.fits")
    library = EPSFGrid.read(tmp_path / "a.fits", chip=1)
    with pytest.warns(EPSFWarning, match="STIS, but the ePSF is for ACS/WFC"):
        StarFitter(library)(stis(tmp_path / "b.fits"), STARS)


def unknown_camera(path, data, flags):
    errors = np.sqrt(np.abs(data) + 25)
    return save(path, {}, ("SCI", data, {}), ("ERR", errors, {}), ("DQ", flags, {}))


@pytest.mark.parametrize("flag", [1, 32, 2**20])
def test_an_unknown_flag_on_all_stars_is_a_mark_of_sources(tmp_path, flag):
    data = electrons()[0]
    flags = cores(data, flag)
    data[5:45:4, 9], flags[5:45:4, 9] = 9000, 4
    with pytest.warns(EPSFWarning, match=f"{flag} is set on the cores.*sources"):
        image = read_exposure(unknown_camera(tmp_path / "a.fits", data, flags))
    assert_array_equal(image.mask, flags == 4)


def test_unknown_flags_of_saturation_and_of_many_hot_pixels_stay_masked(tmp_path):
    data = np.minimum(electrons()[0], 4000)
    flags = np.where(data == 4000, 2, 0).astype("i2")
    data[5:45:2, 5:45:2], flags[5:45:2, 5:45:2] = 3000, 16
    with pytest.warns(EPSFWarning, match="2 is set on the cores.*saturation"):
        image = read_exposure(unknown_camera(tmp_path / "a.fits", data, flags))
    assert_array_equal(image.mask, flags != 0)
    assert_array_equal(image.meta["saturated_pixels"], flags == 2)


@pytest.mark.parametrize("value", [1, 255])
def test_a_plain_mask_on_all_stars_is_kept_and_queried(tmp_path, value):
    data = electrons()[0]
    flags = cores(data, value).astype("u1")
    with pytest.warns(EPSFWarning, match="covers the cores of most stars"):
        image = read_exposure(unknown_camera(tmp_path / "a.fits", data, flags))
    assert_array_equal(image.mask, flags != 0)


def test_a_damaged_block_of_a_roman_file_is_noticed(tmp_path):
    path = roman(tmp_path / "cal.asdf")
    content = bytearray(path.read_bytes())
    content[content.index(b"\xd3BLK") + 1000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"cal\.asdf.*checksum"):
        read_exposure(path)
