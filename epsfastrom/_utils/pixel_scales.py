"""Pixel scales and offsets, given with or without units."""

from typing import Any

import astropy.units as u
import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError

_MAX_CAMERAS = 16


def check_pixel_scales(pixel_scales: Any) -> Floats | None:
    """The scales in arcseconds per pixel, as a 1-D array."""
    if pixel_scales is None:
        return None
    try:
        scales = u.Quantity(pixel_scales, dtype=float, ndmin=1)
        units = (u.arcsec / u.pix, u.arcsec, u.one)
        values = scales.to_value(next(filter(scales.unit.is_equivalent, units)))
    except (TypeError, ValueError, StopIteration):
        values = np.empty(0)
    usable = np.isfinite(values) & (values > 0)
    if values.ndim != 1 or not 1 <= len(values) <= _MAX_CAMERAS or not usable.all():
        raise InputError(
            f"pixel_scales must be 1 to {_MAX_CAMERAS} positive angles, or numbers in "
            f"arcseconds, not {pixel_scales!r}"
        )
    return values


def in_pixels(name: str, length: Any, scales: Floats | None) -> Any:
    """A length in pixels of the first camera; plain numbers are taken to be that already."""
    if getattr(length, "unit", None) is None:
        return length
    length = u.Quantity(length)
    if length.unit in (u.pix, u.one):
        return length.value
    if not length.unit.is_equivalent(u.arcsec):
        raise InputError(f"{name} must be in pixels or an angle, not in {length.unit}")
    if scales is None:
        raise InputError(f"{name} is an angle, so pixel_scales is needed")
    return length.to_value(u.arcsec) / scales[0]
