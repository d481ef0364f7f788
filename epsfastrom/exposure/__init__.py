"""Pixels, noise, mask and WCS: the one place where an image is checked and converted."""

from epsfastrom.exposure.consistency import consistency_notes
from epsfastrom.exposure.container import BAD, SATURATED, ChipImage
from epsfastrom.exposure.loading import check_image
from epsfastrom.exposure.units import check_noise_settings

__all__ = [
    "BAD",
    "SATURATED",
    "ChipImage",
    "check_image",
    "check_noise_settings",
    "consistency_notes",
]
