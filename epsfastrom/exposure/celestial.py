"""The celestial system of a WCS, and the way from it to the ICRS."""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from epsfastrom._utils.arrays import Floats

Converter: TypeAlias = Callable[[Any], Floats]
"""Takes a WCS's world values to ICRS (ra, dec) in degrees."""

_FIXED_FRAME = re.compile(r"icrs|fk[45].*|(super)?galactic|barycentric.*ecliptic")
"""The frames that turn into the ICRS without a distance, a place or a time."""

_FIRST_FK5_YEAR = 1984
"""An equinox before this implies FK4 (Calabretta & Greisen 2002, section 3.1)."""


def read_equinox(value: Any) -> tuple[float, str] | None:
    """The year and the system that 2000.0, 'J2000' or 'B1950.0' stands for; None if neither."""
    match = re.fullmatch(r"([BJ]?) *((?:1[89]|2[01])\d\d(?:\.\d*)?)", str(value).strip().upper())
    if match is None:
        return None
    year = float(match[2])
    is_besselian = match[1] == "B" if match[1] else year < _FIRST_FK5_YEAR
    return year, "FK4" if is_besselian else "FK5"


def unsliced(wcs: Any) -> tuple[Any, Floats]:
    """The 2-D WCS inside astropy's wrappers, and where in it the image's first pixel lies."""
    from astropy.wcs import WCS
    from astropy.wcs.wcsapi import SlicedLowLevelWCS

    wcs, corner = getattr(wcs, "low_level_wcs", wcs), np.zeros(2)
    if isinstance(wcs, SlicedLowLevelWCS) and wcs.pixel_n_dim == 2:
        # The wrapper has no public way to what it wraps, and hides its distortion tables.
        whole, cuts = getattr(wcs, "_wcs", None), getattr(wcs, "_slices_pixel", [None])[:2]
        is_plane = isinstance(whole, WCS) or getattr(whole, "pixel_n_dim", None) == 2
        if is_plane and all(isinstance(cut, slice) for cut in cuts):
            wcs, corner = whole, np.array([cut.start or 0 for cut in cuts], dtype=float)
    if isinstance(wcs, WCS) and wcs.naxis > 2:
        is_sky = wcs.has_celestial and {wcs.wcs.lng, wcs.wcs.lat} == {0, 1}
        wcs = wcs.sub([1, 2]) if is_sky else WCS(naxis=2)
    return wcs, corner


def icrs_converter(wcs: Any) -> Converter | None:
    """The converter for a low-level WCS; None if it has no system that is fixed on the sky."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS
    from astropy.wcs.wcsapi.high_level_api import values_to_high_level_objects

    if wcs.pixel_n_dim != 2:
        return None
    if isinstance(wcs, WCS):
        frame = _fits_frame(wcs) if wcs.has_celestial else None
        if frame is None:
            return None
        axes, units = (wcs.wcs.lng, wcs.wcs.lat), wcs.world_axis_units

        def position(values: Any) -> Any:
            unit = [units[axis] for axis in axes]
            return SkyCoord(*(values[axis] for axis in axes), unit=unit, frame=frame)
    else:

        def position(values: Any) -> Any:
            return values_to_high_level_objects(*values, low_level_wcs=wcs)[0]

        sample = position(np.zeros(wcs.world_n_dim))
        if not (isinstance(sample, SkyCoord) and _FIXED_FRAME.fullmatch(sample.frame.name)):
            return None

    def convert(values: Any) -> Floats:
        icrs = position(values).icrs
        return np.array([icrs.ra.deg, icrs.dec.deg])

    return convert


def _fits_frame(wcs: Any) -> Any:
    """astropy takes ecliptic axes for equatorial ones, and does not know supergalactic ones."""
    from astropy import coordinates
    from astropy.time import Time

    longitude, system, year = wcs.wcs.lngtyp, wcs.wcs.radesys, wcs.wcs.equinox
    if longitude in ("GLON", "SLON"):
        return coordinates.Galactic() if longitude == "GLON" else coordinates.Supergalactic()
    frames = {
        "ICRS": coordinates.ICRS,
        "FK5": coordinates.FK5,
        "FK4": coordinates.FK4,
        "FK4-NO-E": coordinates.FK4NoETerms,
    }
    if longitude not in ("RA", "ELON") or system not in frames:
        return None
    equinox = {}
    if system != "ICRS" and np.isfinite(year):
        equinox["equinox"] = Time(year, format="jyear" if system == "FK5" else "byear")
    frame = frames[system] if longitude == "RA" else coordinates.BarycentricMeanEcliptic
    return frame(**equinox)
