"""The date on one header card, with the precision to which it is written."""

import re
from datetime import date
from typing import NamedTuple

from epsfastrom._utils.ephemeris import SECONDS_PER_DAY
from epsfastrom.exposure.keywords import Keywords

JD_OF_MJD_ZERO = 2_400_000.5

_MJD_ZERO = date(1858, 11, 17)
_DAY = re.compile(r"(\d{4})([-/]?)(\d\d)\2(\d\d)(?:[T ] *(.+))?")
_DAY_BEFORE_1999 = re.compile(r"(\d\d?)/(\d\d)/(\d\d)")
_CLOCK = re.compile(
    r"(?P<h>\d\d?)[: ](?P<m>[0-5]?\d)(?:[: ](?P<s>[0-6]?\d(?:\.(?P<decimals>\d*))?))?"
    r" ?(?:Z|UTC?|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?"
)


class Stamp(NamedTuple):
    """A moment that the header states."""

    key: str
    mjd: float
    step: float
    """The value of its last digit, in days."""
    is_utc: bool = False
    """Whether the card itself says that it is in UTC, whatever TIMESYS is."""


def julian_stamp(header: Keywords, key: str) -> Stamp | None:
    """Read a Julian date or a modified one."""
    value = header.positive(key)[0]
    if value is None:
        return None
    return Stamp(key, value - JD_OF_MJD_ZERO if value > 2_400_000 else value, _last_digit(value))


def calendar_stamp(header: Keywords, key: str) -> Stamp | None:
    """Read a calendar date, which may include the time of day and a time zone."""
    text = header.text(key)
    if old := _DAY_BEFORE_1999.fullmatch(text):
        text = f"19{old[3]}-{old[2]}-{old[1]:0>2}"
    if not (parts := _DAY.fullmatch(text)):
        return None
    try:
        day = (date(int(parts[1]), int(parts[3]), int(parts[4])) - _MJD_ZERO).days
    except ValueError:
        return None
    return _at_clock(key, day, parts[5] or "") or Stamp(key, day, 1.0)


def clock_stamp(header: Keywords, key: str, day: int) -> Stamp | None:
    """Read a time on the ``day`` with that MJD: sexagesimal, or in decimal hours or seconds."""
    value = header.number(key)
    if value is None:
        return _at_clock(key, day, header.text(key))
    in_seconds = value > 24 or re.search(r"\[s\]|\bsec", header.comment(key), re.IGNORECASE)
    per_day = SECONDS_PER_DAY if in_seconds else 24
    if not 0 <= value <= per_day:
        return None
    return Stamp(key, day + value / per_day, _last_digit(value) / per_day, key.startswith("UT"))


def _at_clock(key: str, day: int, text: str) -> Stamp | None:
    clock = _CLOCK.fullmatch(text)
    if clock is None or int(clock["h"]) > 24:
        return None
    seconds = 3600 * int(clock["h"]) + 60 * int(clock["m"]) + float(clock["s"] or 0)
    if zone := clock["zone"]:
        seconds -= 3600 * int(zone) + 60 * int(zone[0] + (clock["zone_minutes"] or "0"))
    step = 10.0 ** -len(clock["decimals"] or "") if clock["s"] else 60.0
    is_utc = key.startswith("UT") or bool(zone) or text[-1].isalpha()
    return Stamp(key, day + seconds / SECONDS_PER_DAY, step / SECONDS_PER_DAY, is_utc)


def _last_digit(value: float) -> float:
    return 10.0 ** -len(f"{value!r}".partition(".")[2].rstrip("0"))
