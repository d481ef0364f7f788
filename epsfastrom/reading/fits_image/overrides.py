"""The choices of `read_exposure` that a user can make instead."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import astropy.units as u
import numpy as np

from epsfastrom._utils.checks import check_integer, check_number
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import check_noise_settings

_SWITCHES = ("use_errors", "mask_border", "pixel_area", "row_correction", "bayer")


@dataclass
class Overrides:
    """Checked keyword arguments of `read_exposure`. None leaves the choice to the header."""

    instrument: str | None = None
    unit: Any = None
    gain: Any = None
    read_noise: Any = None
    saturation: float | None = None
    exptime: float | None = None
    mjd: float | None = None
    filter: str | None = None
    detector_offset: tuple[float, float] | None = None
    use_errors: bool | None = None
    quality: Any = None
    bad_bits: int | None = None
    saturated_bits: int | None = None
    mask_border: bool | None = None
    wcs: Any = None
    pixel_area: bool | None = None
    row_correction: bool | None = None
    cte_ramp: tuple[float, float] | None = None
    bayer: bool | None = None

    @classmethod
    def refuse_unknown(cls, keywords: Iterable[str]) -> None:
        """Refuse a misspelt name with the list of the right ones."""
        if unknown := sorted(keywords):
            names = ", ".join(field.name for field in fields(cls))
            raise TypeError(f"read_exposure has no option {unknown[0]!r}; it has {names}")

    def __post_init__(self) -> None:
        check_noise_settings(self.gain, self.read_noise)
        if isinstance(self.exptime, u.Quantity):
            self.exptime = self.exptime.to_value(u.s)
        for name in ("exptime", "mjd", "saturation"):
            value = getattr(self, name)
            if value is not None and (name, value) != ("saturation", math.inf):
                setattr(self, name, check_number(name, value))
        for name in ("bad_bits", "saturated_bits"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, check_integer(name, value, low=0, high=2**63 - 1))
        for name in _SWITCHES:
            if not isinstance(value := getattr(self, name), bool | np.bool_ | None):
                raise InputError(f"{name} must be True or False, not {value!r}")
        self.detector_offset = _pair("detector_offset", self.detector_offset, 1e6)
        self.cte_ramp = _pair("cte_ramp", self.cte_ramp, 0.4)
        if not isinstance(self.quality, str | os.PathLike | None) and self.quality is not False:
            raise InputError(f"quality must be a path or False, not {self.quality!r}")
        is_choice = (
            self.wcs is None
            or self.wcs is False
            or (isinstance(self.wcs, str) and self.wcs == "header")
        )
        if not is_choice and getattr(self.wcs, "pixel_n_dim", None) != 2:
            raise InputError(f'wcs must be a 2-D WCS, "header" or False, not {self.wcs!r}')
        try:
            self.unit = None if self.unit is None else u.Unit(self.unit)
        except (ValueError, TypeError):
            raise InputError(f"unit must be an astropy unit, not {self.unit!r}") from None


def _pair(name: str, value: Any, limit: float) -> tuple[float, float] | None:
    if value is None:
        return None
    if np.shape(value) != (2,):
        raise InputError(f"{name} must be a pair of numbers, for x and y, not {value!r}")
    x, y = (check_number(name, part, low=-limit, high=limit) for part in value)
    return x, y
