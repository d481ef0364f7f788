"""Times from the file to the barycentre, and cubes as series."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import QTable
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from epsfastrom import BuildResult, EPSFWarning, InputError, IterativeEPSFBuilder, read_exposure
from epsfastrom._utils.ephemeris import offline
from epsfastrom.cli import main
from epsfastrom.datasets import simulate_exposures
from epsfastrom.io import list_chips
from epsfastrom.results.headers import complete_older_table, header_columns
from epsfastrom.results.times import barycentric_times, exposure_times

SKY = np.random.default_rng(0).normal(100, 7.5, (5, 30, 30)).astype("f4")
NOISE = {"GAIN": 2.0, "RDNOISE": 5.0, "EXPTIME": 60.0}
GEOCENTER = EarthLocation.from_geocentric(0, 0, 0, u.m)


def write(path, data, cards, *extensions):
    fits.HDUList([fits.PrimaryHDU(data, fits.Header(NOISE | cards)), *extensions]).writeto(path)
    return path


def table_of(*paths, chip=None):
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        metas = [read_exposure(path, chip).meta for path in paths]
    return QTable({"mjd": [meta.get("mjd", np.nan) for meta in metas]} | header_columns(metas))


def bjd(table, ra, dec):
    return barycentric_times(table, [0], [ra], [dec])[0]


def by_astropy(mjd, ra, dec, site=GEOCENTER):
    with offline():
        time = Time(mjd, format="mjd", location=site)
        return time.tdb + time.light_travel_time(SkyCoord(ra, dec, unit="deg"))


def seconds(one, other):
    return (one.jd1 - other.jd1 + one.jd2 - other.jd2) * 86400


@given(mjd=st.floats(45000, 60000), ra=st.floats(0, 360), dec=st.floats(-90, 90))
def test_barycentric_times_are_astropys(mjd, ra, dec):
    found = bjd(QTable({"mjd": [mjd]}), ra, dec)
    assert found.scale == "tdb"
    assert abs(seconds(found, by_astropy(mjd, ra, dec))) < 1e-4


@pytest.mark.parametrize("form", ["XYZ", "LBH"])
def test_a_site_on_the_ground(tmp_path, form):
    site = EarthLocation.from_geodetic(-70.4, -24.6, 2600)
    values = u.Quantity(site.geocentric).value if form == "XYZ" else (-70.4, -24.6, 2600)
    cards = {f"OBSGEO-{axis}": value for axis, value in zip(form, values, strict=True)}
    table = table_of(write(tmp_path / "a.fits", SKY[0], cards | {"MJD-AVG": 59000.2}))
    expected = by_astropy(59000.2, 250, -25, site)
    assert abs(seconds(expected, by_astropy(59000.2, 250, -25))) > 0.015
    assert abs(seconds(bjd(table, 250, -25), expected)) < 3e-4


def test_what_is_unknown_is_masked():
    table = QTable({"mjd": [60000.5, np.nan, 60001.5], "instrument": ["", "", "Kepler"]})
    assert exposure_times(table).mask.tolist() == [False, True, False]
    assert exposure_times(table)[2].utc.isot == "2023-02-26T12:00:00.000"
    times = barycentric_times(table, [0, 1, 2, 0], [9, 9, 9, np.nan] * u.deg, [5] * 4 * u.deg)
    assert times.mask.tolist() == [False, True, True, True]
    assert barycentric_times(table, [1, 2], [9, 9], [5, 5]) is None
    assert barycentric_times(table, [0], None, None) is None
    with pytest.raises(InputError, match="index"):
        barycentric_times(table, [3], [9], [5])


@pytest.mark.parametrize(("telescope", "zero"), [("TESS", 2457000), ("Kepler", 2454833)])
def test_barycentric_headers_are_not_corrected_twice(tmp_path, telescope, zero):
    mjd = 58400.25
    middle = by_astropy(mjd, 40, 10) + 0.9 * u.s  # The spacecraft is not at Earth's centre.
    day = middle.jd1 - zero + middle.jd2
    cards = {"TELESCOP": telescope, "TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM", "TIMEUNIT": "d"}
    cards |= {"BJDREFI": zero, "TSTART": day - 0.01, "TSTOP": day + 0.01, "CRVAL1": 40}
    cards |= {"BARYCORR": middle.mjd - Time(mjd, format="mjd").tdb.mjd, "CRVAL2": 10}
    table = table_of(write(tmp_path / "a.fits", SKY[0], cards))
    assert (table["mjd"][0] - mjd) * 86400 == pytest.approx(0, abs=1e-3)
    assert abs(seconds(bjd(table, 40, 10), middle)) < 1e-3
    if telescope == "TESS":
        corner = by_astropy(mjd, 46, 16)
        assert abs(seconds(corner, middle)) > 10
        assert seconds(bjd(table, 46, 16), corner) == pytest.approx(0.9, abs=0.2)


def test_older_results_of_tess_and_kepler_are_not_given_earths_correction():
    tess = QTable({"mjd": [58400.25]})
    kepler = tess.copy()
    complete_older_table(tess, "TESS")
    complete_older_table(kepler, "Kepler")
    assert abs(seconds(bjd(tess, 40, 10), Time(58400.25, format="mjd").tdb)) < 1e-5
    assert barycentric_times(kepler, [0], [40], [10]) is None


@pytest.mark.parametrize("folder", ["irac_rich", "irac_sparse"])
def test_spitzer_against_its_own_barycentric_card(real_data, folder):
    path = min((real_data / folder).glob("*.fits"))
    header = fits.getheader(path)
    found = bjd(table_of(path), header["CRVAL1"], header["CRVAL2"])
    # The card is for the start, in UTC, and is written to 0.01 s or 0.1 s.
    stated = Time(header["BMJD_OBS"], format="mjd").tdb + header["FRAMTIME"] / 2 * u.s
    assert abs(seconds(found, stated)) < 0.2


def test_hubble_webb_new_horizons_and_an_amateur_telescope(real_data):
    table = table_of(real_data / "wfpc2_omegacen/u40x010hm_c0f.fits", chip=1)
    assert bjd(table, 201.7992917, -47.4985278).jd == pytest.approx(2450612.984166, abs=1e-6)

    def place(path):
        return np.array([table_of(path)[f"observer_{axis}"][0] for axis in "xyz"]) * u.au

    path = real_data / "layouts/nircam_ngc346_f444w_cal_cutout.fits"
    stated = [fits.getval(path, f"JWST_{axis}", "SCI") for axis in "XYZ"] * u.km
    assert np.linalg.norm(place(path) - stated) < 0.1 * u.lsec
    path = min((real_data / "lorri_proxima").glob("*.fits"))
    assert abs(np.linalg.norm(place(path)) - fits.getval(path, "SPCSSCRN") * u.km) < 0.01 * u.au
    path = min((real_data / "hat_p_32").glob("*.gz"))
    stated = Time(fits.getval(path, "UT-OBS").removesuffix("-0000")) + 30 * u.s
    assert table_of(path)["mjd"][0] == pytest.approx(stated.mjd, abs=1e-8)


def frame_seconds(path):
    metas = [read_exposure(path, number).meta for number in list_chips(path)]
    assert not any("chip" in meta for meta in metas)
    return [(meta["mjd"] - 60370) * 86400 for meta in metas], metas[0]["exptime"]


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE3": "UTC", "MJDREF": 60370.0, "CRVAL3": 30.0},
        {"CTYPE3": "TAI", "MJDREF": 60370.0, "CRVAL3": 67.0},
        {"CTYPE3": "TIME", "DATEREF": "2024-03-01", "CRVAL3": 0.0, "TIMEPIXR": 0.0},
        {"CTYPE3": "UTC", "JDREF": 2460370.5, "CRVAL3": 0.5, "CDELT3": 5 / 3, "CUNIT3": "min"},
        {"CTYPE3": "TIME", "DATE-BEG": "2024-03-01T00:00:00", "DATE-END": "2024-03-01T00:07:40"},
        {"CTYPE3": "UTC", "MJDREF": 60370.0, "CRVAL3": 30.0, "EXPTIME": 300.0},
    ],
)
def test_each_frame_of_a_cube_has_its_time_and_length(tmp_path, cards):
    path = write(tmp_path / "a.fits", SKY, {"CRPIX3": 1.0, "CDELT3": 100.0} | cards)
    times, length = frame_seconds(path)
    assert_allclose(times, 30 + 100 * np.arange(5), atol=1e-3)
    assert length == 60


def test_a_cube_without_a_time_axis_has_no_times(tmp_path):
    path = write(tmp_path / "a.fits", SKY, {"MJD-OBS": 60370.1})
    with pytest.warns(EPSFWarning, match="times of its frames are unknown"):
        assert "mjd" not in read_exposure(path, 2).meta
    assert read_exposure(path, 2, mjd=60370.2).meta["mjd"] == 60370.2
    with pytest.raises(InputError, match="5 frames of a series"):
        read_exposure(path)
    with pytest.raises(InputError, match="series, and no mosaic"):
        IterativeEPSFBuilder().build_mosaic([path])


@pytest.mark.parametrize("has_table", [True, False])
def test_the_integrations_of_a_jwst_segment(tmp_path, has_table):
    cards = {"TELESCOP": "JWST", "EFFINTTM": 8.0, "EFFEXPTM": 160.0, "NINTS": 20, "INTSTART": 11}
    cards |= {"EXPSTART": 60370.0, "EXPEND": 60370 + 200 / 86400, "S_FLAT": "COMPLETE"}
    planes = {"SCI": SKY[:3], "ERR": 0 * SKY[:3] + 7.5, "DQ": np.zeros((3, 30, 30), "i4")}
    planes["AREA"] = np.full((30, 30), 1.02)
    hdus = [fits.ImageHDU(data, name=name) for name, data in planes.items()]
    if has_table:
        number = np.arange(1, 21)
        rows = {"integration_number": number, "int_mid_MJD_UTC": 60370 + (10 * number - 4) / 86400}
        hdus.append(fits.BinTableHDU(QTable(rows), name="INT_TIMES"))
    path = tmp_path / "a_calints.fits"
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(path)
    times, length = frame_seconds(path)
    assert_allclose(times, np.array([105, 115, 125]) + has_table, atol=1e-3)
    assert length == 8
    assert_allclose(read_exposure(path, 2).data, 1.02 * SKY[1], rtol=1e-6)


def test_the_command_builds_a_cube_as_one_series(tmp_path, capsys):
    sim = simulate_exposures(n_stars=60, n_faint=0, shape=(120, 120), dithers=3)
    cards = {"GAIN": sim.gain, "RDNOISE": sim.read_noise, "CTYPE3": "UTC", "MJDREF": 60370.0}
    cards |= {"CRPIX3": 1.0, "CRVAL3": 30.0, "CDELT3": 100.0, "OBSGEO-L": 20.0, "OBSGEO-B": -32.0}
    path = write(tmp_path / "cube.fits", np.array(sim.images), cards)
    options = ["--residuals", "--no-search", "--maxiters", "2"]
    assert main(["build", str(path), "-o", str(tmp_path / "out"), *options]) == 0
    assert "mix chips" not in capsys.readouterr().out
    result = BuildResult.read(tmp_path / "out/result.fits")
    assert list(result.exposures["name"]) == [f"cube.fits (frame {n})" for n in (1, 2, 3)]
    assert_allclose((exposure_times(result.exposures).mjd - 60370) * 86400, [30, 130, 230])
    assert np.isfinite(result.exposures["observer_x"]).all()
    written = fits.getdata(tmp_path / "out/cube_frame3_residual.fits")
    assert_allclose(result.make_residual_image(path, chip=3), written, rtol=1e-5, atol=1e-3)
    assert np.nanstd(written) < 0.2 * np.std(sim.images[2])
