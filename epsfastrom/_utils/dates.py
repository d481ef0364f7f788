"""Converting between modified Julian dates and Julian years."""

from typing import Any

_MJD_2000 = 51544.5
_DAYS_PER_YEAR = 365.25


def year_of_mjd(mjd: Any) -> Any:
    """Return the Julian year of a modified Julian date, or of an array of them."""
    return 2000 + (mjd - _MJD_2000) / _DAYS_PER_YEAR


def to_mjd(year: float) -> float:
    """Return a Julian year as a modified Julian date."""
    return _MJD_2000 + (year - 2000) * _DAYS_PER_YEAR
