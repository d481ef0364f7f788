"""The times of a result's exposures, at the telescope and at the solar system's barycentre."""

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.ephemeris import SECONDS_PER_DAY, body_place, convert_scale, light_time
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.observer import FAR_FROM_EARTH
from epsfastrom.results.columns import column
from epsfastrom.results.headers import OBSERVER_COLUMNS

if TYPE_CHECKING:
    from astropy.time import Time

_ANY_MJD = 51544.5
"""What stands under the mask, since astropy takes only finite dates."""


def exposure_times(exposures: Table) -> "Time":
    """Return the middle of each exposure in UTC, masked where it is unknown."""
    return _masked_time(column(exposures, "mjd"), 0.0, "utc")


def barycentric_times(exposures: Table, index: Any, ra: Any, dec: Any) -> "Time | None":
    """Return the times in TDB at which the light of each observation passes the barycentre.

    Parameters
    ----------
    exposures : `~astropy.table.Table`
        That of a result.
    index : array of int
        The row of ``exposures`` for each observation.
    ra, dec : array, `~astropy.units.Quantity` or None
        The star's ICRS position for each observation; plain numbers are degrees.

    Returns
    -------
    `~astropy.time.Time` or None
        It is masked where the date, the star's position or the telescope's place is unknown, and
        is None if that holds for all. A header's own barycentric time needs no position.
    """
    index = np.asarray(index)
    if index.size and not 0 <= index.min() <= index.max() < len(exposures):
        raise InputError(f"index must hold rows of the {len(exposures)} exposures")
    mjd = column(exposures, "mjd")
    dated = np.isfinite(mjd)
    if not dated.any():
        return None
    tdb = np.full(len(mjd), np.nan)
    tdb[dated] = convert_scale(mjd[dated], "utc", "tdb")

    own = _optional(exposures, "barycorr")
    places = stated_places(exposures)
    on_earth = dated & np.isnan(places[:, 0]) & ~is_far_from_earth(exposures)
    places[on_earth] = body_place("earth", mjd[on_earth])
    # A correction of 0 marks a date from which the header's own could not be taken out.
    places[own == 0] = np.nan
    delay = light_time(places[index], _degrees(ra), _degrees(dec))
    delay = np.where(np.isnan(delay), own[index], delay)
    if np.isnan(tdb[index] + delay).all():
        return None
    return _masked_time(tdb[index], delay / SECONDS_PER_DAY, "tdb")


def stated_places(exposures: Table) -> Floats:
    """Return the barycentric places that the headers gave, in au: shape (n, 3), NaN for none."""
    return np.column_stack([_optional(exposures, name) for name in OBSERVER_COLUMNS])


def is_far_from_earth(exposures: Table) -> Bools:
    """Tell for each exposure whether its instrument is known not to follow Earth's orbit."""
    if "instrument" not in exposures.colnames:
        return np.zeros(len(exposures), bool)
    return np.isin(np.char.upper(np.asarray(exposures["instrument"], str)), FAR_FROM_EARTH)


def _optional(exposures: Table, name: str) -> Floats:
    is_there = name in exposures.colnames
    return column(exposures, name) if is_there else np.full(len(exposures), np.nan)


def _degrees(angle: Any) -> Any:
    if angle is None:
        return np.nan
    values = np.asarray(u.Quantity(angle, u.deg, dtype=float).value)
    return np.where(getattr(angle, "mask", False), np.nan, values)


def _masked_time(mjd: Floats, later: Any, scale: str) -> "Time":
    from astropy.time import Time

    unknown = np.isnan(mjd + later)
    whole = np.where(unknown, _ANY_MJD, mjd)
    time = Time(whole, np.where(unknown, 0, later), format="mjd", scale=scale)
    if unknown.any():
        time[unknown] = np.ma.masked
    return time
