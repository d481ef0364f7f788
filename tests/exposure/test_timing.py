"""The middle of an exposure, against astropy's own reading of the same moments."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from epsfastrom.exposure.keywords import Keywords
from epsfastrom.exposure.timing import header_timing

START = Time("2023-02-25T03:30:00")


def timing(cards, exptime=60.0):
    return header_timing(Keywords(fits.Header(cards)), exptime)


def seconds_after_start(cards, exptime=60.0):
    return (timing(cards, exptime).mjd - START.mjd) * 86400


@pytest.mark.parametrize(
    "cards",
    [
        {"TIMESYS": "TAI", "MJD-OBS": START.tai.mjd},
        {"TIMESYS": "TT", "DATE-OBS": START.tt.isot},
        {"TIMESYS": "TDB", "JD": START.tdb.jd},
        {"TIMESYS": "GPS", "DATE-OBS": "2023-02-25T03:30:18"},
        {"TIMESYS": "TAI", "DATE-OBS": "2023-02-25", "UT": "03:30:00"},
        {"TIMESYS": "UTC approximate", "DATE-OBS": START.isot},
        {"DATE-OBS": "2023-02-25", "UT": 3.5},
        {"DATE-OBS": "2023-02-25", "UTC": 12600.0},
        {"DATE-OBS": "2023-02-25T00:00:00", "TIME-OBS": "03:30:00"},
        {"DATE-OBS": "2023-02-24T20:30:00.000-0700"},
        {"DATE-OBS": "2023-02-25T09:00:00+05:30"},
        {"DATE-OBS": START.isot, "MJD-OBS": 60000.146},
        {"DATE-OBS": START.isot, "MJD-OBS": 60000.0},
        {"DATE-OBS": START.isot, "MJD-AVG": 60000.146},
        {"DATE-OBS": "2023-02-25T03:30", "MJD-OBS": START.mjd},
        {"DATE-OBS": START.isot, "DATE-END": "2023-02-25T03:31:20"},
        {"DATE-END": "2023-02-25T03:31:00"},
        {"MJDREF": 60000.0, "TSTART": 12600.0, "TSTOP": 12660.0},
        {"MIDTJD": (START + 30 * u.s).tdb.jd - 2457000, "TJD_ZERO": 2457000.0},
        [("DATE-OBS", "2023-02-25T03:31:00", "UT at the end of the exposure")],
        [("JD", (START + 30 * u.s).jd, "mid-exposure (start + EXPTIME/2)")],
    ],
)
def test_every_spelling_gives_the_middle_in_utc(cards):
    assert seconds_after_start(cards) == pytest.approx(30, abs=1e-3)
    assert timing(cards).notes == ()


def test_an_interrupted_exposure_has_its_middle_between_its_ends():
    cards = {"EXPSTART": START.mjd, "EXPEND": (START + 200 * u.s).mjd}
    assert seconds_after_start(cards) == pytest.approx(100, abs=1e-3)


@given(
    mjd=st.floats(42000, 61000),
    scale=st.sampled_from(["utc", "tai", "tt", "tdb"]),
    digits=st.integers(0, 5),
    exptime=st.floats(0.1, 3000),
)
def test_a_rounded_card_never_spoils_a_precise_one(mjd, scale, digits, exptime):
    start = Time(mjd, format="mjd", scale=scale)
    cards = {"TIMESYS": scale.upper(), "MJD-OBS": round(mjd, digits), "DATE-OBS": start.isot}
    found = timing(cards, exptime)
    assert found.notes == ()
    assert (found.mjd - start.utc.mjd) * 86400 == pytest.approx(exptime / 2, abs=2e-3)


@given(
    st.dictionaries(
        st.sampled_from(
            [
                "DATE-OBS",
                "DATE-END",
                "UT",
                "JD",
                "MJD-AVG",
                "TIMESYS",
                "BJDREFI",
                "TSTART",
                "TSTOP",
                "TIMEUNIT",
                "MIDTJD",
                "BARYCORR",
            ]
        ),
        st.floats() | st.text("0123456789-:T ", max_size=20) | st.sampled_from([START.isot, "TAI"]),
    )
)
def test_any_cards_give_a_date_or_none(cards):
    mjd = header_timing(Keywords(cards), 60.0).mjd
    assert mjd is None or np.isfinite(mjd)


@pytest.mark.parametrize(
    ("cards", "exptime", "doubt"),
    [
        ({"DATE-OBS": "2023-02-25"}, 60, "no time of day"),
        ({"DATE-OBS": "2023-02-25", "UT": "late"}, 60, "no time of day"),
        ({"DATE-OBS": START.isot}, None, "the start and not the middle"),
        ({"DATE-OBS": START.isot, "MJD-OBS": START.mjd + 0.25}, 60, "MJD-OBS and DATE-OBS"),
        ({"DATE-OBS": START.isot, "TIMESYS": "LOCAL"}, 60, "TIMESYS"),
        ([("DATE-OBS", START.isot, "local time")], 60, "no zone"),
        ({"DATE-OBS": START.isot, "TREFPOS": "BARYCENTER"}, 60, "not corrected again"),
        ({"DATE-OBS": START.isot, "TREFPOS": "HELIOCENTER"}, 60, "heliocentric"),
        ({"BJD_TDB": START.jd}, 60, "not corrected again"),
        ({"MJD-OBS": 1e6}, 60, "not between"),
    ],
)
def test_doubts_are_named(cards, exptime, doubt):
    (note,) = timing(cards, exptime).notes
    assert doubt in note
