"""The middle of an exposure in UTC, from the most precise cards of its header."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import astropy.units as u

from epsfastrom._utils.ephemeris import SECONDS_PER_DAY, convert_scale
from epsfastrom.exposure.dates import (
    JD_OF_MJD_ZERO,
    Stamp,
    calendar_stamp,
    clock_stamp,
    julian_stamp,
)
from epsfastrom.exposure.keywords import Keywords

TIME_SCALES = {
    **dict.fromkeys(("UTC", "UT", "UT1", "GMT"), "utc"),
    **dict.fromkeys(("TAI", "IAT", "GPS"), "tai"),
    **dict.fromkeys(("TT", "TDT", "ET"), "tt"),
    **{name: name.lower() for name in ("TDB", "TCG", "TCB")},
}
"""Astropy's scale for each of the FITS standard's. UT1 is within 0.9 s of UTC."""

_GPS_BEHIND_TAI = 19 / SECONDS_PER_DAY
_SECOND = 1 / SECONDS_PER_DAY
_PLAUSIBLE = (0, 200_000)
"""The modified Julian dates of 1858 and 2406."""

_JULIAN_MIDDLES = "MJD-AVG MJD-MID MJD_MID MJDMID EXPMID JD-AVG JD-MID"
_CALENDAR_MIDDLES = "DATE-AVG DATE-MID SPCUTCAL"
_JULIAN_STARTS = (
    "EXPSTART MJD-BEG MJD-OBS MJD_OBS MJDOBS MJDSTART MJD-STR OBSMJD MJDATE MJD JD JD-OBS JD_OBS "
    "OBSJD JULDATE"
)
_CALENDAR_STARTS = "DATE-BEG DATE-OBS DATE_OBS DATEOBS UT-OBS OBS-DATE OBSDATE UT-DATE UTDATE"
_CLOCKS = "TIME-OBS TIME_OBS TIMEOBS UT UTC UTC-OBS UT-OBS UTSTART UT-START UT-TIME UTTIME"
# These ends are those of the integration. The DATE-END beside a DATE-OBS may include the readout.
_END_OF = {"EXPSTART": "EXPEND", "MJD-BEG": "MJD-END", "MJDSTART": "MJDEND", "DATE-BEG": "DATE-END"}


class Timing(NamedTuple):
    """When an exposure was taken."""

    mjd: float | None = None
    """Its middle in UTC, at the telescope."""
    barycorr: float | None = None
    """The seconds that the header's barycentric times add to it, if the header has such times."""
    notes: tuple[str, ...] = ()


def header_timing(header: Keywords, exptime: float | None) -> Timing:
    """Find the middle of an exposure that lasts ``exptime`` seconds."""
    notes: list[str] = []
    if (tess_day := header.number("MIDTJD")) is not None:
        # TESS's quick-look frames count in TDB, but at the spacecraft.
        zero = (header.number("TJD_ZERO") or 2_457_000) - JD_OF_MJD_ZERO
        return Timing(in_utc(zero + tess_day, "TDB", notes), None, tuple(notes))
    is_barycentric = has_barycentric_times(header)
    mjd = _relative_middle(header, notes) if is_barycentric else None
    if mjd is None:
        mjd = _dated_middle(header, exptime, notes) or _relative_middle(header, notes)
    if mjd is None and (stamp := julian_stamp(header, "BJD_TDB")):
        mjd = in_utc(stamp.mjd, "TDB", notes)
        is_barycentric = True
    return at_telescope(header, mjd, notes, is_barycentric=is_barycentric)


def has_barycentric_times(header: Keywords) -> bool:
    """Tell whether the header says that its times are those at the solar system's barycentre."""
    place = header.text("TREFPOS TIMEREF").upper()
    return place.startswith(("BAR", "SOLARSYS")) or (not place and bool(header.number("BJDREFI")))


def at_telescope(
    header: Keywords, mjd: float | None, notes: list[str], *, is_barycentric: bool
) -> Timing:
    """Take a header's barycentric correction out of a date, so that it is never applied twice."""
    if mjd is not None and header.text("TREFPOS TIMEREF").upper().startswith("HELIO"):
        notes.append(
            "the header's times are heliocentric; they stand for barycentric ones, from which they "
            "differ by up to 5 s, and mjd is up to 8.3 min from the time at the telescope"
        )
        return Timing(mjd, 0.0, tuple(notes))
    if mjd is None or not is_barycentric:
        return Timing(mjd, None, tuple(notes))
    # Spectrographs write a velocity under this name, but Kepler's and TESS's pipelines write days.
    days = header.number("BARYCORR")
    if days is None or abs(days) > 0.01:
        notes.append(
            "the header's times are barycentric, and it has no BARYCORR to undo that, so they are "
            "not corrected again, and mjd is up to 8.3 min from the time at the telescope"
        )
        days = 0.0
    return Timing(mjd - days, days * SECONDS_PER_DAY, tuple(notes))


def in_utc(mjd: float, system: str, notes: list[str]) -> float | None:
    """Convert a date from a time scale of the FITS standard; a blank one is UTC."""
    if not _PLAUSIBLE[0] < mjd < _PLAUSIBLE[1]:
        notes.append("the header's date is not between 1858 and 2406, so it is not used; set mjd")
        return None
    name = re.split(r"[ (]", system.upper())[0] or "UTC"
    if name not in TIME_SCALES:
        notes.append(f"the time scale {system!r} (TIMESYS) is unknown, and is taken for UTC")
        return mjd
    return float(convert_scale(mjd + _GPS_BEHIND_TAI * (name == "GPS"), TIME_SCALES[name], "utc"))


def reference_date(header: Keywords) -> float | None:
    """Return the MJD from which the header's relative times count, in the header's own scale."""
    for stem, zero in (("MJDREF", 0), ("JDREF", JD_OF_MJD_ZERO), ("BJDREF", JD_OF_MJD_ZERO)):
        if whole := header.number(f"{stem}I"):
            return whole - zero + (header.number(f"{stem}F") or 0)
        if value := header.number(stem):
            return value - zero
    stamp = calendar_stamp(header, "DATEREF")
    return (stamp.mjd or None) if stamp else None


def days_per_unit(name: str) -> float | None:
    """Return the length of a FITS unit of time, or None if it is no such unit."""
    try:
        return float(u.Unit(name.lower()).to(u.day))
    except ValueError:
        return None


def _relative_middle(header: Keywords, notes: list[str]) -> float | None:
    """Return the middle of TSTART and TSTOP."""
    zero = reference_date(header)
    start = header.number("TSTART")
    stop = header.number("TSTOP")
    is_mission = bool(header.number("BJDREFI"))
    unit = days_per_unit(header.text("TIMEUNIT") or ("d" if is_mission else "s"))
    if zero is None or start is None or stop is None or unit is None:
        return None
    middle = (start + stop) / 2 + (header.number("TIMEOFFS TIMEZERO") or 0)
    return in_utc(zero + middle * unit, header.text("TIMESYS") or "TDB" * is_mission, notes)


def _dated_middle(header: Keywords, exptime: float | None, notes: list[str]) -> float | None:
    """Return the middle from the cards that hold whole dates."""
    length = (exptime or 0) / SECONDS_PER_DAY
    stated = _stamps(header, _JULIAN_MIDDLES, _CALENDAR_MIDDLES, notes)
    middle = _finest(stamp for stamp in stated if stamp.step < 1 or stamp.key[:4] != "DATE")
    julian = _finest(_stamps(header, _JULIAN_STARTS, "", notes))
    calendar = _calendar_start(header, notes)
    start = _finest([julian, calendar])
    end = _finest(_stamps(header, "EXPEND MJD-END MJDEND", "DATE-END", notes))
    if start is None:
        if middle is None and end is not None and end.step < 1 and exptime:
            return end.mjd - length / 2
        return middle and middle.mjd

    paired = [_END_OF[stamp.key] for stamp in (julian, calendar) if stamp and stamp.key in _END_OF]
    # An end that is written too coarsely, or is no later than the start, tells nothing.
    has_end = end is not None and end.step < 2 * _SECOND and 0 < end.mjd - start.mjd < 1
    if end is not None and has_end and (not exptime or any(map(header.get, paired))):
        length = end.mjd - start.mjd
    share = _share_to_middle(header, start.key)
    derived = start._replace(mjd=start.mjd + length * share)
    if middle is not None:
        return (_finest([middle, derived]) or middle).mjd

    if julian and calendar and not _agree(julian, calendar, length + _SECOND):
        notes.append(
            f"{julian.key} and {calendar.key} give different times, and the first is used; set mjd "
            "if it is the wrong one"
        )
    elif start.step == 1 and calendar is not None:
        notes.append(f"{calendar.key} has no time of day, so the time is known only to a day")
    elif share and not length:
        notes.append("the exposure time is unknown, so mjd is the start and not the middle")
    if not start.is_utc and re.search(r"\b(local|LT)\b", header.comment(start.key), re.IGNORECASE):
        notes.append(f"{start.key} is a local time with no zone, and is taken for UTC; set mjd")
    return derived.mjd


def _calendar_start(header: Keywords, notes: list[str]) -> Stamp | None:
    """Return the start from a calendar date, and from any card with the time of day."""
    dates = [stamp for key in _CALENDAR_STARTS.split() if (stamp := calendar_stamp(header, key))]
    if not dates:
        return None
    day = math.floor(dates[0].mjd)
    clocks = [stamp for key in _CLOCKS.split() if (stamp := clock_stamp(header, key, day))]
    if clocks and dates[0].mjd == day:
        # A date may be padded with a time of 00:00:00 that means nothing.
        dates[0] = dates[0]._replace(step=1.0)
    return _finest(_converted(header, stamp, notes) for stamp in dates + clocks)


def _stamps(header: Keywords, julian: str, calendar: str, notes: list[str]) -> list[Stamp]:
    """Read those of the space-separated cards that the header has, in UTC."""
    found = [julian_stamp(header, key) for key in julian.split()]
    found += [calendar_stamp(header, key) for key in calendar.split()]
    return [utc for stamp in found if stamp and (utc := _converted(header, stamp, notes))]


def _converted(header: Keywords, stamp: Stamp, notes: list[str]) -> Stamp | None:
    # Kepler and TESS have TIMESYS = TDB, and say in the comments which of their dates are in UTC.
    is_utc = stamp.is_utc or bool(re.search(r"\bUTC\b", header.comment(stamp.key)))
    mjd = in_utc(stamp.mjd, "" if is_utc else header.text("TIMESYS"), notes)
    return None if mjd is None else stamp._replace(mjd=mjd)


def _finest(stamps: Iterable[Stamp | None]) -> Stamp | None:
    """Return the first stamp, or a later one that gives the same moment with more digits."""
    best = None
    for stamp in filter(None, stamps):
        if best is None or (stamp.step < best.step and _agree(best, stamp)):
            best = stamp
    return best


def _agree(one: Stamp, other: Stamp, slack: float = 0.0) -> bool:
    return abs(one.mjd - other.mjd) <= one.step + other.step + slack


def _share_to_middle(header: Keywords, key: str) -> float:
    """Return the share of the exposure from a card's moment to the middle, by its comment."""
    word = re.search(r"start|\bbeg|\bopen|\bmid(?!night)|\bend\b", header.comment(key).lower())
    return {"mid": 0.0, "end": -0.5}.get(word[0] if word else "", 0.5)
