"""Where the telescope was during an exposure, if the header says so."""

from typing import Any

import astropy.units as u
import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.ephemeris import LIGHT_SECONDS_PER_AU, body_place, from_ground, light_time
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.exposure.timing import Timing

FAR_FROM_EARTH = ("LORRI", "KEPLER", "IRAC", "MIPS")
"""The instruments for which Earth's orbit is the wrong one, in capitals."""

NEAR_EARTH = 0.05
"""In au. The telescopes at the second Lagrange point are within a quarter of this from Earth."""

_KM = u.km.to(u.au)
_HIGHEST_SITE = 6400 * _KM


def timing_meta(header: Keywords, timing: Timing) -> dict[str, Any]:
    """Return those of ``mjd``, ``observer_xyz`` and ``barycentric_delay`` that are known."""
    if timing.mjd is None:
        return {}
    place = _stated_place(header, timing.mjd)
    if place is None and timing.barycorr:
        place = _place_from_correction(header, timing.mjd, timing.barycorr)
    found = {
        "mjd": timing.mjd,
        "observer_xyz": None if place is None else tuple(place.tolist()),
        "barycentric_delay": timing.barycorr,
    }
    return {key: value for key, value in found.items() if value is not None}


def _stated_place(header: Keywords, mjd: float) -> Floats | None:
    """Return the barycentric place in au, along the axes of the ICRS."""
    if (spitzer := _vector(header, "SPTZR_", _KM)) is not None:
        return body_place("sun", mjd) + spitzer
    if (to_sun := _vector(header, "SPCSSC", _KM)) is not None:  # New Horizons.
        return body_place("sun", mjd) - to_sun
    site = _vector(header, "OBSGEO-", _KM / 1000)
    if site is None:
        site = _geodetic_site(header)
    if site is not None:
        # JWST gives a celestial vector under the name that a site on the ground has.
        is_on_ground = np.linalg.norm(site) < _HIGHEST_SITE
        return body_place("earth", mjd) + (from_ground(site, mjd) if is_on_ground else site)
    for stem in ("JWST_", "ROMAN_"):
        if (place := _vector(header, stem, _KM)) is not None:
            # These are counted from Earth in some files, and from the barycentre in others.
            is_geocentric = np.linalg.norm(place) < NEAR_EARTH
            return place + is_geocentric * body_place("earth", mjd)
    return None


def _vector(header: Keywords, stem: str, unit: float) -> Floats | None:
    values = [header.number(stem + axis) for axis in "XYZ"]
    # Three equal values, such as 0 or -999999, stand for an unknown place.
    return None if None in values or len(set(values)) == 1 else np.array(values, float) * unit


def _geodetic_site(header: Keywords) -> Floats | None:
    """Read the FITS standard's cards. Others do not say whether a longitude is east or west."""
    longitude = header.number("OBSGEO-L")
    latitude = header.number("OBSGEO-B")
    if longitude is None or latitude is None or abs(latitude) > 90:
        return None
    from astropy.coordinates import EarthLocation

    site = EarthLocation.from_geodetic(longitude, latitude, header.number("OBSGEO-H") or 0)
    return u.Quantity(site.geocentric).to_value(u.au)


def _place_from_correction(header: Keywords, mjd: float, barycorr: float) -> Floats | None:
    """Move Earth along the line of sight to where it gives TESS's correction for the CCD's centre.

    TESS is within 1.3 light seconds of Earth, and a CCD's corner is 8.5 degrees from its centre, so
    the unknown part of the place costs under 0.2 s.
    """
    ra = header.number("CRVAL1")
    dec = header.number("CRVAL2")
    if "TESS" not in header.text("TELESCOP INSTRUME").upper() or ra is None or dec is None:
        return None
    earth = body_place("earth", mjd)
    direction = light_time(np.eye(3), ra, dec) / LIGHT_SECONDS_PER_AU
    return earth + direction * (barycorr - light_time(earth, ra, dec)) / LIGHT_SECONDS_PER_AU
