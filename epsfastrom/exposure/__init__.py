"""Pixels, noise, mask and WCS: the one place where an image is checked and converted."""

from epsfastrom.exposure.consistency import consistency_notes
from epsfastrom.exposure.container import BAD, SATURATED, Exposure
from epsfastrom.exposure.loading import load_exposure
from epsfastrom.exposure.units import check_noise_settings

__all__ = [
    "BAD",
    "SATURATED",
    "Exposure",
    "check_noise_settings",
    "consistency_notes",
    "load_exposure",
]
