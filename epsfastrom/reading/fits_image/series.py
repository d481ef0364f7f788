"""The frames of a cube: whether they are a series, and the time and length of each."""

import math
from typing import Any

from epsfastrom._utils.ephemeris import SECONDS_PER_DAY
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.exposure.timing import (
    TIME_SCALES,
    Timing,
    at_telescope,
    days_per_unit,
    has_barycentric_times,
    header_timing,
    in_utc,
    reference_date,
)

_MOST_COLORS = 4
_FIRST_MJD = 15_000
"""A time axis that gives a date before 1900 counts from the start of the observation."""


def is_series(hdu: Any) -> bool:
    """Tell whether a cube has a time axis, or a nameless axis that is too long for colours."""
    axis = _long_axis(hdu)
    if axis is None:
        return False
    kind = Keywords(hdu.header).text(f"CTYPE{axis}").upper()
    is_nameless = kind in ("", "LINEAR", "PIXEL", "FRAME")
    return _is_time(kind) or (is_nameless and math.prod(hdu.shape[:-2]) > _MOST_COLORS)


def frame_length(header: Keywords, hdu: Any, exptime: float | None) -> float | None:
    """Return the seconds that each frame lasts, also if EXPTIME is the sum over all of them."""
    step = _step(header, hdu)
    if exptime is None or step is None:
        return exptime
    # A frame cannot last longer than the step between frames, apart from the cards' rounding.
    longest = 1.01 * abs(step) * SECONDS_PER_DAY
    lengths = exptime, exptime / math.prod(hdu.shape[:-2])
    return next((length for length in lengths if length <= longest), None)


def frame_timing(header: Keywords, hdu: Any, frame: int, length: float | None) -> Timing:
    """Find the middle of a frame, numbered from 1, by the time axis of the FITS standard."""
    step = _step(header, hdu)
    if step is None:
        note = (
            "the cube has no linear time axis (CTYPE3, CDELT3, CUNIT3), so the times of its frames "
            "are unknown; set mjd for each in read_exposure"
        )
        return Timing(notes=(note,))
    axis = _long_axis(hdu)
    unit = _unit(header, axis) or 0.0
    mjd = (reference_date(header) or 0) + (header.number(f"CRVAL{axis}") or 0) * unit
    mjd += (frame - (header.number(f"CRPIX{axis}") or 0)) * step
    if mjd < _FIRST_MJD:
        # Cards that give the middle or the end are those of the whole cube.
        starts = header.without("MJD-AVG DATE-AVG EXPMID MJD-END DATE-END EXPEND TSTOP")
        first = header_timing(starts, length)
        return first._replace(mjd=first.mjd and first.mjd + (frame - 1) * step)
    if (position := header.number("TIMEPIXR")) is not None:
        mjd += (0.5 - position) * (length or 0) / SECONDS_PER_DAY
    kind = header.text(f"CTYPE{axis}").upper()
    notes: list[str] = []
    utc = in_utc(mjd, header.text("TIMESYS") if kind == "TIME" else kind, notes)
    return at_telescope(header, utc, notes, is_barycentric=has_barycentric_times(header))


def _long_axis(hdu: Any) -> int | None:
    """Return the FITS number of the one axis beyond x and y that is longer than 1."""
    axes = [number for number, size in enumerate(hdu.shape[::-1], 1) if number > 2 and size > 1]
    return axes[0] if len(axes) == 1 else None


def _is_time(kind: str) -> bool:
    return kind.partition("-")[0].partition("(")[0] in ("TIME", *TIME_SCALES)


def _unit(header: Keywords, axis: int | None) -> float | None:
    return days_per_unit(header.text(f"CUNIT{axis} TIMEUNIT") or "s")


def _step(header: Keywords, hdu: Any) -> float | None:
    """Return the days from one frame to the next, if a linear time axis gives them."""
    axis = _long_axis(hdu)
    kind = header.text(f"CTYPE{axis}").upper()
    if not _is_time(kind) or "-" in kind:
        return None
    step = header.number(f"CD{axis}_{axis}")
    if step is None:
        factors = [n for key in (f"CDELT{axis}", f"PC{axis}_{axis}") if (n := header.number(key))]
        step = math.prod(factors) if factors else None
    unit = _unit(header, axis)
    return step * unit if step and unit else None
