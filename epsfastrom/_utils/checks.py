"""Checks of scalar settings, with messages that name the setting."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from epsfastrom.exceptions import InputError


def check_number(
    name: str, value: Any, *, low: float = 0, high: float = math.inf, allow_low: bool = False
) -> float:
    """Return ``value`` as a float if it is finite, above ``low`` and at most ``high``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (
            math.isfinite(number)
            and number <= high
            and (number > low or (allow_low and number == low))
        ):
            return number
    wanted = f"of at least {low:g}" if allow_low else f"above {low:g}"
    if math.isfinite(high):
        wanted += f" and at most {high:g}"
    raise InputError(f"{name} must be a finite number {wanted}, not {value!r}")


def check_integer(name: str, value: Any, *, low: int = 1, high: int | None = None) -> int:
    """Return ``value`` as an int if it is a whole number from ``low`` to ``high``."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    wanted = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise InputError(f"{name} must be a whole number {wanted}, not {value!r}")


def check_switch(name: str, value: object) -> None:
    """Refuse a setting that is neither on, off, nor left to the data."""
    if not (value is None or (isinstance(value, int | np.bool_) and value in (0, 1))):
        raise InputError(f"{name} must be True, False or None, not {value!r}")
