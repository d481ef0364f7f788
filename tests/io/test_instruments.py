"""Instrument files: small made-up ones, then the real ones."""

import gzip
import pickle
import sys
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure import BAD, SATURATED
from epsfastrom.io.images import list_chips, read_exposure
from epsfastrom.reading import load_image

OMEGA_CEN = "wfpc2_omegacen/u40x010hm_c0f.fits"
NIRCAM = "layouts/nircam_ngc346_f444w_cal_cutout.fits"
SKY_CARDS = {
    **{"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 420.0, "CRPIX2": 424.5},
    **{"CRVAL1": 10.0, "CRVAL2": 60.0, "CD1_1": -1e-5, "CD2_2": 1e-5},
}
UNCORRECTED = {"pixel_area": False, "row_correction": False}


def write_wfpc2(folder, *, shape=(800, 800), detectors=(1,), cards=None, **primary):
    """A c0m file of a uniform sky and its c1m file, whose row 100 holds each flag in turn."""
    primary = {"INSTRUME": "WFPC2", "ATODGAIN": 7.0, "FILTNAM1": "F555W", "FILTER1": 25} | primary
    sky = np.random.default_rng(0).normal(100, 3.8, shape).astype("f4")
    flags = np.zeros(shape, "i2")
    flags[100, 100:112] = 2 ** np.arange(12)
    for suffix, data in [("c1m", flags), ("c0m", sky)]:
        hdus = [fits.PrimaryHDU(header=fits.Header(primary))]
        for ver, detector in enumerate(detectors, 1):
            own = SKY_CARDS | {"DETECTOR": detector, "BUNIT": "COUNTS"} | (cards or {})
            hdus.append(fits.ImageHDU(data, fits.Header(own), "SCI", ver=ver))
        fits.HDUList(hdus).writeto(folder / f"u1_{suffix}.fits", overwrite=True)
    return folder / "u1_c0m.fits"


def write_small_wfpc2(folder, **options):
    cards = {"LTV1": 0, "LTV2": 0} | options.pop("cards", {})
    return write_wfpc2(folder, shape=(120, 120), cards=cards, **options)


def published_row_shift(y):
    """For y from 1."""
    p = (y + 3.70) % 34.1333
    return np.where(p <= 0.5, 0.06 * (0.25 - p), 0.000892 * (p - 17.3167))


def read_with_notes(path, chip=None, **overrides):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EPSFWarning)
        image = read_exposure(path, chip, **overrides)
    return image, " | ".join(str(warning.message) for warning in caught)


def test_wfpc2_distortion_gives_the_published_value(tmp_path):
    wcs = read_exposure(write_wfpc2(tmp_path)).wcs
    for copy in (wcs, pickle.loads(pickle.dumps(wcs)), WCS(wcs.to_header(relax=True))):
        assert_allclose(copy.pix2foc([[683.3, 235.2]], 1), [[682.120, 236.052]], atol=5e-4)
        assert_allclose(copy.all_world2pix(wcs.all_pix2world([[60, 790]], 0), 0), [[60, 790]], 1e-5)


def test_wfpc2_pixel_corrections(tmp_path):
    path = write_wfpc2(tmp_path)
    raw = read_exposure(path, **UNCORRECTED)
    assert_array_equal(raw.data, fits.getdata(path))
    assert "row_shift" not in raw.meta

    y, x = np.mgrid[0:800:57, 0:800:57].astype(float)
    (xx, yx), (xy, yy) = (
        np.subtract(raw.wcs.pix2foc(x + dx, y + dy, 0), raw.wcs.pix2foc(x - dx, y - dy, 0))
        for dx, dy in [(0.5, 0), (0, 0.5)]
    )
    areas = read_exposure(path, row_correction=False).data / raw.data
    assert_allclose(areas[::57, ::57], xx * yy - xy * yx, rtol=3e-4)
    assert 0.95 < areas[-1, -1] < 0.96

    rows = np.arange(1, 801)
    image = read_exposure(path, pixel_area=False)
    heights = 1 + published_row_shift(rows + 0.5) - published_row_shift(rows - 0.5)
    assert_allclose((image.data / raw.data)[:, 400], heights, atol=2e-5)
    y = np.linspace(-0.5, 799.5, 9001)
    assert_allclose(np.interp(y, *image.meta["row_shift"]), published_row_shift(y + 1), atol=2e-5)

    ramp = read_exposure(path, cte_ramp=(0.02, 0.04), **UNCORRECTED).data / raw.data
    assert_allclose(ramp[[399, 799], [799, 399]], [1.04, 1.05], rtol=1e-6)


def test_wfpc2_flags_and_border(tmp_path):
    path = write_wfpc2(tmp_path, detectors=(3,), ATODGAIN=15.0)
    with fits.open(path, mode="update") as hdus:
        hdus[1].data[790, 790] = 3510  # Saturated, though the pixel area takes it below 3500.
    exposure = load_image(path, name="")
    expected = np.full((800, 800), BAD)
    expected[44:797, 29:797] = 0
    expected[100, 100:112] = 1, 1, 1, SATURATED, 1, 1, 0, 0, 1, 1, 0, 1
    expected[790, 790] = SATURATED
    assert_array_equal(exposure.mask, expected)
    facts = [exposure.meta[key] for key in ("detector", "chip", "filter", "gain", "read_noise")]
    assert facts == ["WF3", 3, "F555W", 13.95, 6.99]
    assert exposure.unit == u.DN

    options = {"mask_border": False, "saturation": np.inf, "gain": 7}
    chosen = read_exposure(path, bad_bits=1024, saturated_bits=0, **options)
    assert_array_equal(np.argwhere(chosen.mask), [[100, 110]])
    assert not read_exposure(path, quality=False, **options).mask.any()


def test_wfpc2_cutout_and_binned_image_agree_with_the_whole_chip(tmp_path):
    whole = read_exposure(write_wfpc2(tmp_path))
    moved = {"LTV1": -20, "LTV2": -30, "CRPIX1": 400.0, "CRPIX2": 394.5}
    cutout = read_exposure(write_small_wfpc2(tmp_path, cards=moved), quality=False)
    assert cutout.meta["detector_offset"] == (20, 30)
    assert_array_equal(cutout.mask[:60, :60], whole.mask[30:90, 20:80])
    assert_allclose(cutout.meta["row_shift"][0], whole.meta["row_shift"][0] - 30)
    sky = whole.wcs.pixel_to_world_values(100.5, 110.5)
    assert_allclose(cutout.wcs.world_to_pixel_values(*sky), (80.5, 80.5), atol=1e-3)

    halved = {"CRPIX1": 210.25, "CRPIX2": 212.5, "CD1_1": -2e-5, "CD2_2": 2e-5}
    binned = read_exposure(write_wfpc2(tmp_path, shape=(400, 400), cards=halved, MODE="AREA"))
    assert_allclose(binned.wcs.world_to_pixel_values(*sky), (50, 55), atol=1e-3)


def test_an_image_cut_after_reading_loses_its_place_on_the_detector(tmp_path):
    image = read_exposure(write_small_wfpc2(tmp_path))
    cut = load_image(NDData(image.data[60:], mask=image.mask[60:], meta=image.meta), name="")
    assert "row_shift" not in cut.meta
    assert "cut after it was read" in cut.notes[0]


def test_wfpc2_header_distortion_is_kept(tmp_path):
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    wcs = read_exposure(write_small_wfpc2(tmp_path, cards=sip | {"A_2_0": 1e-6})).wcs
    assert_allclose(wcs.pix2foc([[520, 1]], 1), [[520.01, 1]])


def test_wfpc2_without_a_wcs_still_has_its_distortion(tmp_path, capsys):
    path = write_small_wfpc2(tmp_path)
    for key in SKY_CARDS:
        fits.delval(path, key, ext=1)
    image = read_exposure(path)
    assert_allclose(image.data, fits.getdata(path), rtol=0.05)
    wcs = pickle.loads(pickle.dumps(image.wcs))
    assert not wcs.has_celestial
    assert_allclose(wcs.pix2foc([[683.3, 235.2]], 1), [[682.120, 236.052]], atol=5e-4)
    assert capsys.readouterr() == ("", "")


def test_wfpc2_quality_file_is_found_or_missed(tmp_path):
    path = write_small_wfpc2(tmp_path, detectors=(1, 2), ROOTNAME="u1")
    quality = tmp_path / "u1_c1m.fits"
    (tmp_path / "U1_C1M.FITS.gz").write_bytes(gzip.compress(quality.read_bytes()))
    quality = quality.rename(tmp_path / "flags")
    assert read_exposure(path, 2).mask[100, 100]
    path = path.rename(tmp_path / "renamed.fits")
    assert read_exposure(path, 2).mask[100, 100]

    (tmp_path / "U1_C1M.FITS.gz").unlink()
    with pytest.warns(EPSFWarning, match="no quality flags"):
        assert not read_exposure(path, 2).mask[100, 100]
    assert read_exposure(path, 2, quality=quality).mask[100, 100]
    fits.setval(quality, "ROOTNAME", value="u2")
    with pytest.raises(InputError, match=r"quality file flags .* exposure u2"):
        read_exposure(path, 2, quality=quality)


def test_a_drizzled_wfpc2_image_gets_no_detector_corrections(tmp_path):
    path = write_small_wfpc2(tmp_path, NDRIZIM=4)
    with pytest.warns(EPSFWarning, match="drizzled"):
        image = read_exposure(path)
    assert_array_equal(image.data, fits.getdata(path))
    assert not image.mask.any()
    assert image.wcs.sip is None


@pytest.mark.parametrize(
    ("primary", "bad", "saturated"),
    [
        (
            {"INSTRUME": "ACS", "DETECTOR": "WFC"},
            {1, 2, 4, 8, 16, 32, 128, 512, 1024, 4096, 8192},
            {256, 2048},
        ),
        (
            {"INSTRUME": "WFC3", "DETECTOR": "UVIS"},
            {1, 2, 4, 8, 16, 32, 128, 512, 1024, 4096, 8192},
            {256, 2048},
        ),
        ({"INSTRUME": "WFC3", "DETECTOR": "IR"}, {1, 2, 4, 8, 16, 32, 512}, {256}),
        ({"INSTRUME": "NICMOS"}, {1, 16, 32, 128, 256}, {64}),
        ({"INSTRUME": "STIS", "DETECTOR": "CCD"}, {1, 2, 4, 8, 16, 32, 512, 8192}, {256}),
        ({"TELESCOP": "JWST", "SUBSTRT1": 1, "SUBSTRT2": 1}, {1, 512}, {3}),
    ],
)
def test_flags_and_subarrays(tmp_path, primary, bad, saturated):
    flags = np.zeros((10, 16), "i2")
    flags[0] = [*2 ** np.arange(15), 3]
    cards = fits.Header({"CCDCHIP": 1, "LTV1": -512.0, "LTV2": -100.0})
    arrays = {"SCI": np.random.default_rng(0).normal(size=flags.shape), "DQ": flags}
    hdus = [fits.ImageHDU(data, cards, name) for name, data in arrays.items()]
    constant = fits.Header({"NPIX1": 16, "NPIX2": 10, "PIXVALUE": 3.0})
    hdus = [
        fits.PrimaryHDU(header=fits.Header(primary)),
        *hdus,
        fits.ImageHDU(None, constant, "ERR"),
    ]
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    exposure = load_image(tmp_path / "a.fits", name="")
    assert set(flags[exposure.mask == BAD]) - {3} == bad
    assert set(flags[exposure.mask == SATURATED]) == saturated
    assert exposure.meta["detector_offset"] == (512, 100)
    assert exposure.meta.get("chip") == {"WFC": 2, "UVIS": 2, "IR": 1}.get(primary.get("DETECTOR"))
    assert_array_equal(exposure.variance, 9)


@pytest.mark.parametrize("chip", [1, 2, 3, 4])
def test_omega_cen(real_data, chip):
    path = real_data / OMEGA_CEN
    image = read_exposure(path, chip)
    raw = fits.getdata(path)[chip - 1]
    flags = fits.getdata(str(path).replace("c0f", "c1f"))[chip - 1]
    lit = np.s_[60:797, 60:797]
    assert list_chips(path) == [1, 2, 3, 4]
    assert_allclose(image.data[lit], raw[lit], rtol=0.075)
    assert image.meta["saturated_pixels"][lit][flags[lit] & 8 != 0].all()
    assert not image.mask[lit][np.isin(flags[lit], (0, 1024)) & (raw[lit] < 3500)].any()
    assert (image.meta["filter"], image.meta["exptime"]) == ("F555W", 100)
    assert image.meta["mjd"] == pytest.approx((50612.47933522 + 50612.48049263) / 2, abs=1e-6)

    estimated = load_image(np.ma.array(image.data, mask=image.mask), name="").base_variance
    assert np.sqrt(estimated) == pytest.approx(np.median(image.uncertainty.array[lit]), rel=0.08)

    # The table's matrix has the published skew already, so near the centre nothing may move.
    with warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        row = fits.getdata(path, 1)[chip - 1]
    plain = WCS({key: row[key] for key in (*SKY_CARDS, "CD1_2", "CD2_1")})
    near = np.array([[404.0, 404], [444, 404], [424, 444]])
    assert_allclose(plain.all_world2pix(image.wcs.all_pix2world(near, 0), 0), near, atol=0.008)


def test_the_flat_field_shows_the_narrow_rows(real_data):
    """Saturated pixels all had one raw value, so their calibrated values trace the flat field."""
    path = real_data / OMEGA_CEN
    raw, flags = fits.getdata(path), fits.getdata(str(path).replace("c0f", "c1f"))
    table = read_exposure(path, 2).meta["row_shift"]
    brightening = -np.diff(np.interp(np.arange(801) - 0.5, *table))
    full = (flags == 8) & (raw > 3400)
    chip, row, column = np.nonzero(full[:, :-2] & full[:, 1:-1] & full[:, 2:])
    rows = row[:, None] + np.arange(3)
    seen = np.log(raw[chip[:, None], rows, column[:, None]]) @ [-0.5, 1, -0.5]
    predicted = brightening[rows] @ [-0.5, 1, -0.5]
    seen, predicted = seen[abs(seen) < 0.08], predicted[abs(seen) < 0.08]
    slope = seen @ predicted / (predicted @ predicted)
    error = seen.std() / np.linalg.norm(predicted)
    assert slope > 4 * error
    assert slope == pytest.approx(1, abs=2 * error)


def test_lorri(real_data):
    paths = sorted((real_data / "lorri_proxima").glob("*.fits"))
    assert len(paths) == 6
    for path in paths:
        image = read_exposure(path)
        raw, errors, flags = (fits.getdata(path, index) for index in range(3))
        assert_array_equal(image.mask, flags != 0)
        assert_allclose(image.data, raw, rtol=0.02)
        faint = (raw > 0) & (raw < 100)
        assert np.median(image.uncertainty.array[faint] / errors[faint]) == pytest.approx(
            1, abs=0.01
        )
        julian_date = float(fits.getval(path, "SPCUTCJD")[2:])
        assert image.meta["mjd"] == pytest.approx(julian_date - 2400000.5, abs=1e-6)
        assert (image.unit, image.wcs.sip.a_order) == (u.DN, 3)


@pytest.mark.parametrize(
    ("name", "chip", "unit", "band", "exptime"),
    [
        ("sample_ipppssoot_flc.fits", 1, "electron", "F555W", 1),
        ("sample_ipppssoot_flc.fits", 2, "electron", "F555W", 1),
        ("sample_ipppssoot_flt.fits", 1, "electron/s", "F110W", 699.232483),
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_wfc3(real_data, name, chip, unit, band, exptime):
    path = real_data / "layouts" / name
    image = read_exposure(path, chip)
    assert (image.unit, image.meta["filter"], image.meta["exptime"]) == (unit, band, exptime)
    assert image.meta["gain"] == pytest.approx(exptime)
    with fits.open(path) as hdus:
        science = hdus["SCI", chip]
        wcs = WCS(science.header, hdus)
        areas = image.data / science.data
        assert_allclose(image.uncertainty.array, hdus["ERR", chip].data * areas, rtol=1e-5)
    corners = [[3.0, 4], [4, 4], [3, 5]]
    assert_array_equal(image.wcs.all_pix2world(corners, 0), wcs.all_pix2world(corners, 0))
    sides = np.diff(wcs.sip_pix2foc(np.array(corners)[[1, 0, 2]], 0), axis=0)
    area = abs(np.linalg.det(sides)) * proj_plane_pixel_area(wcs) * 3600**2
    assert areas[4, 3] == pytest.approx(area / science.header["IDCSCALE"] ** 2, rel=2e-3)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_look_up_table_distortion(real_data):
    path = real_data / "layouts/dist_lookup.fits.gz"
    image, notes = read_with_notes(path)
    assert "read noise is unknown" in notes
    assert image.wcs.cpdis1 is not None
    with fits.open(path) as hdus:
        expected = WCS(hdus[1].header, hdus).all_pix2world([[50, 60]], 0)
    assert_array_equal(image.wcs.all_pix2world([[50, 60]], 0), expected)


def test_blank_acs_file(real_data):
    image, notes = read_with_notes(real_data / "layouts/j94f05bgq_flt.fits.gz", 2)
    assert "blank" in notes
    assert "ERR extension is not used" in notes
    assert (image.unit, image.meta["filter"], image.meta["gain"]) == (u.electron, "F606W", 1)


@pytest.mark.parametrize("chip", [1, 2, 3, 4])
def test_raw_binned_wfpc2_file(real_data, chip):
    path = real_data / "layouts/wfpc2_mef_test0.fits"
    image, notes = read_with_notes(path, chip)
    assert_array_equal(image.data, fits.getdata(path, chip))
    assert all(part in notes for part in ("not flat-fielded", "no quality flags", "bias level"))
    assert image.wcs.has_celestial
    assert (image.meta["filter"], image.meta["chip"]) == ("F673N", chip)


def test_nircam_cutout_with_its_gwcs(real_data):
    gwcs = pytest.importorskip("gwcs")
    image = read_exposure(real_data / NIRCAM)
    with fits.open(real_data / NIRCAM) as hdus:
        assert_allclose(image.data, hdus["SCI"].data * hdus["AREA"].data)
        assert_array_equal(image.mask, hdus["DQ"].data & 1)
    assert (image.unit, image.meta["filter"], image.meta["exptime"]) == ("MJy/sr", "F444W", 42.947)
    # The cutout's header has CRPIX = (624.5, 924.5), where the whole detector's has 1024.5.
    assert image.meta["detector_offset"] == (400, 100)
    assert isinstance(image.wcs, gwcs.WCS)
    fitted = read_exposure(real_data / NIRCAM, wcs="header").wcs
    sky = pickle.loads(pickle.dumps(image.wcs)).pixel_to_world_values(30, 70)
    assert_allclose(fitted.world_to_pixel_values(*sky), (30, 70), atol=0.15)


def test_nircam_cutout_without_the_extra(real_data, monkeypatch):
    monkeypatch.setitem(sys.modules, "gwcs", None)
    image, notes = read_with_notes(real_data / NIRCAM)
    assert image.wcs.sip is not None
    assert all(part in notes for part in ("SIP approximation", "[jwst]", "set detector_offset"))


@pytest.mark.parametrize(
    ("pattern", "count", "cause"),
    [
        ("layouts/sample_flc_header.fits", 1, "no pixels"),
        ("wfpc2_omegacen/*c1f.fits", 1, "data-quality file"),
        ("stdpsf/*", 6, "ePSF"),
        ("hst1pass/*", 5, "star list"),
    ],
)
def test_real_files_that_are_no_exposures(real_data, pattern, count, cause):
    paths = list(real_data.glob(pattern))
    assert len(paths) == count
    for path in paths:
        with pytest.raises(InputError, match=f"^{path.name}: .*{cause}"):
            read_exposure(path, chip=1)
