"""Time scales and places in the solar system, from what astropy has without a network."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import astropy.units as u
import numpy as np

from epsfastrom._utils.arrays import Floats

LIGHT_SECONDS_PER_AU = 499.00478383615643
SECONDS_PER_DAY = 86400.0


@contextmanager
def offline() -> Iterator[None]:
    """Keep astropy to the leap seconds that it has, also for dates that lie beyond its table."""
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*dubious year")
        warnings.filterwarnings("ignore", category=iers.IERSStaleWarning)
        yield


def convert_scale(mjd: Any, scale: str, wanted: str) -> Any:
    """Convert modified Julian dates from one of astropy's time scales to another."""
    if scale == wanted:
        return mjd
    from astropy.time import Time

    with offline():
        return getattr(Time(mjd, format="mjd", scale=scale), wanted).mjd


def body_place(name: str, mjd: Any) -> Floats:
    """Return the barycentric place of "earth" or "sun" in au, of shape (..., 3), at UTC dates."""
    from astropy.coordinates import get_body_barycentric
    from astropy.time import Time

    with offline():
        # The series warns outside 1900 to 2100, where its error of a few km only slowly grows.
        warnings.filterwarnings("ignore", message=".*epv00")
        place = get_body_barycentric(name, Time(mjd, format="mjd", scale="utc"), "builtin")
    return np.moveaxis(place.xyz.to_value(u.au), 0, -1)


def from_ground(site: Floats, mjd: float) -> Floats:
    """Turn a site's terrestrial vector to the axes of the ICRS.

    Precession and the error of UTC as a measure of Earth's rotation are left out. They move a
    site by under 100 km, or 0.3 ms of light.
    """
    from astropy.time import Time

    with offline():
        angle = Time(mjd, format="mjd", scale="ut1").earth_rotation_angle("tio").radian
    turned = complex(site[0], site[1]) * np.exp(1j * angle)
    return np.array([turned.real, turned.imag, site[2]])


def light_time(place: Floats, ra: Any, dec: Any) -> Any:
    """Return the seconds by which a star's light reaches ``place`` before the barycentre.

    ``place`` is in au, with x, y and z along its last axis, and ``ra`` and ``dec`` are in degrees.
    """
    ra = np.radians(ra)
    dec = np.radians(dec)
    in_equator = place[..., 0] * np.cos(ra) + place[..., 1] * np.sin(ra)
    return LIGHT_SECONDS_PER_AU * (in_equator * np.cos(dec) + place[..., 2] * np.sin(dec))
