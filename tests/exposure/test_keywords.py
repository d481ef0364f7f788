import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDDataRef
from astropy.time import Time
from astropy.wcs import WCS

from .scenes import load

BLANK = np.zeros((20, 30))


@pytest.mark.parametrize(
    "cards",
    [
        [("EXPOSURE", 90 / 86400, "[d] time on source")],
        [("EXPOSURE", 90 / 86400), ("TIMEUNIT", "d")],
        [("EXPTIME", 90), ("TIMEUNIT", "d")],
        [("EXPTIME", 0.5 * 180, "[s]"), ("TIMEUNIT", "min")],
        [("EXPTIME", 90_000, "Exposure time (ms)")],
        [("EXPTIME", 9e7, "exposure in microseconds")],
        [("ITIME", 1.5, "Integration time, minutes")],
        [("XPOSURE", 0.025), ("TIMEUNIT", "h")],
        [("EXPTIME", 90, "commanded (30 min at most)")],
    ],
)
def test_exposure_times_are_in_seconds(cards):
    assert load(BLANK, cards).meta["exptime"] == pytest.approx(90)


@pytest.mark.parametrize(
    ("cards", "name"),
    [
        ({"FILTERS": 58}, "58"),
        ({"FILTER1": "CLEAR1L", "FILTER2": "F814W"}, "F814W"),
        ({"FILTER1": "V", "FILTER2": "ND2"}, "V+ND2"),
        ({"FILTER1": "Open", "FILTER2": "Open"}, "Open"),
        ({"HIERARCH ESO INS FILT1 NAME": "Ks"}, "Ks"),
    ],
)
def test_filters(cards, name):
    assert load(BLANK, cards).meta["filter"] == name


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-AVG": "2020-03-04T05:06:30", "DATE-OBS": "2020-03-04"},
        {"DATE-OBS": "2020/03/04", "UTSTART": "5:06:00"},
        {"JD-MID": Time("2020-03-04T05:06:30").jd},
        {"OBSJD": Time("2020-03-04T05:06:00").jd},
    ],
)
def test_dates(cards):
    mjd = load(BLANK, cards | {"EXPTIME": 60}).meta["mjd"]
    assert mjd == pytest.approx(Time("2020-03-04T05:06:30").mjd, rel=0, abs=1e-7)


@pytest.mark.parametrize("cards", [{"LTV1": -100, "LTV2": -40}, {"SUBSTRT1": 101, "SUBSTRT2": 41}])
def test_the_place_on_the_detector_follows_a_slice(cards):
    header = fits.Header(cards | {"NAXIS1": 30, "NAXIS2": 20})
    whole = NDDataRef(BLANK, meta=header, wcs=WCS(naxis=2))
    assert load(whole).meta["detector_offset"] == (100, 40)
    assert load(whole[3:, 7:][2:, 1:]).meta["detector_offset"] == (108, 45)
    lost = load(NDDataRef(BLANK, meta=header)[3:, 7:])
    assert "detector_offset" not in lost.meta
    assert "was cut" in lost.notes[0]
