"""Units of pixel values, gain and read noise."""

import math
from typing import Any

import astropy.units as u

from epsfastrom._utils.checks import check_number
from epsfastrom.exceptions import InputError

_CHARGES = (u.electron, u.photon)
_COUNTS = (u.adu, u.DN, u.count)


def check_noise_settings(gain: Any, read_noise: Any) -> None:
    """Refuse a gain or read noise that no image could use. Either may be None or a Quantity."""
    if gain is not None:
        gain_value(gain, None)
    if read_noise is not None:
        read_noise_value(read_noise, 1.0)


def gain_value(gain: Any, unit: u.UnitBase | None) -> float:
    """The gain in electrons per unit of the data. A plain number is that already."""
    if not isinstance(gain, u.Quantity):
        return check_number("gain", gain)
    value = check_number("gain", gain.value)
    if gain.unit == u.one:
        return value
    for charge in _CHARGES:
        if unit is not None and (gain.unit * unit).is_equivalent(charge):
            return value * float((gain.unit * unit).to(charge))
        # ADU, DN and counts are one thing under three names that astropy does not convert.
        if unit in _COUNTS and any(gain.unit == charge / count for count in _COUNTS):
            return value
        if unit in (None, u.one) and (charge, 1) in zip(
            gain.unit.bases, gain.unit.powers, strict=True
        ):
            return value
    raise InputError(f"gain must be in electrons per {unit or 'DN'}, not in {gain.unit}")


def read_noise_value(read_noise: Any, gain: float | None) -> float | None:
    """The read noise in electrons; None if it is given in DN and the gain is unknown."""
    is_quantity = isinstance(read_noise, u.Quantity)
    unit = read_noise.unit if is_quantity else u.one
    value = check_number(
        "read_noise", read_noise.value if is_quantity else read_noise, allow_low=True
    )
    if unit in (u.one, *_CHARGES):
        return value
    if unit in _COUNTS:
        return None if gain is None else value * gain
    raise InputError(f"read_noise must be in electrons or DN, not in {unit}")


def in_data_unit(what: str, own: u.UnitBase | None, unit: u.UnitBase | None) -> float:
    """The factor that takes a value from its ``own`` unit, if it has one, to the data's."""
    if own in (None, u.one) or (own in _COUNTS and unit in _COUNTS):
        return 1.0
    if unit is None:
        raise InputError(f"{what} is in {own}, but the image has no unit; give both one or neither")
    try:
        return float(u.Unit(own).to(unit))
    except u.UnitsError:
        raise InputError(f"{what} is in {own}, which does not suit data in {unit}") from None


def saturation_value(level: Any, unit: u.UnitBase | None) -> float:
    """A saturation level in the unit of the data; infinity stands for none."""
    if isinstance(level, u.Quantity):
        level = level.value * in_data_unit("saturation", level.unit, unit or level.unit)
    is_infinite = isinstance(level, float) and level == math.inf
    return math.inf if is_infinite else check_number("saturation", level)


def electrons_per_unit(
    unit: u.UnitBase | None, detector_gain: float | None, exptime: float | None
) -> float | None:
    """The electrons that one unit of the data stands for, if the header allows it to be known.

    A header's gain describes the electronics. It has been applied already to data in electrons,
    needs the exposure time for a rate, and says nothing about data in physical units.
    """
    if unit in (None, u.one, *_COUNTS):
        return detector_gain
    if unit in _CHARGES:
        return 1.0
    if exptime and unit * u.s in (*_COUNTS, *_CHARGES):
        per_count = electrons_per_unit(unit * u.s, detector_gain, None)
        return None if per_count is None else per_count * exptime
    return None
