"""The times of build results, as Julian years."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.dates import year_of_mjd
from epsfastrom.exceptions import InputError

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

_LATEST_YEAR = 10_000
_SAME_TIME = 1e-7
"""Years: three seconds."""


def to_year(value: Any, name: str) -> float:
    """A number of years, a time quantity or an astropy Time, as a Julian year."""
    if hasattr(value, "jyear"):
        value = value.jyear
    try:
        year = float(u.Quantity(value, u.yr).value)
    except (TypeError, ValueError):
        year = np.nan
    if not np.isfinite(year):
        raise InputError(
            f"{name} must be a year, such as 2016.5, or an astropy Time, not {value!r}"
        )
    if abs(year) > _LATEST_YEAR:
        raise InputError(
            f"{name} is {year:g}, which is not a year: give an MJD as Time(value, format='mjd')"
        )
    return year


def exposure_years(result: "BuildResult", name: str, argument: str) -> Floats:
    """The known times of the exposures that a result used."""
    mjd = np.asarray(result.exposures["mjd"], dtype=float)[np.asarray(result.exposures["used"])]
    if not np.isfinite(mjd).any():
        raise InputError(f"the headers behind {name} give no date: pass {argument}")
    return year_of_mjd(mjd[np.isfinite(mjd)])


def resolve_epochs(results: Sequence["BuildResult"], epochs: Any) -> Floats:
    """A year per result, as given or else the mean time of its exposures."""
    spread = 0.0
    if epochs is None:
        times = [exposure_years(r, f"result {k}", "epochs=") for k, r in enumerate(results)]
        years = np.array([np.mean(own) for own in times])
        spread = max(float(np.ptp(own)) for own in times) / 2
    else:
        try:
            given = list(epochs)
        except TypeError:
            given = [epochs]
        if len(given) != len(results):
            raise InputError(f"epochs has {len(given)} entries for {len(results)} results")
        years = np.array([to_year(epoch, f"epochs[{k}]") for k, epoch in enumerate(given)])
    if np.ptp(years) <= max(spread, _SAME_TIME):
        raise InputError(
            f"the epochs are equal (year {years[0]:.4f}), so no motion can be measured: "
            "give results from different times, or correct them with epochs="
        )
    return years
