"""Calibrated images of LORRI, the telescope of New Horizons."""

from typing import Any

import astropy.units as u

from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.instruments.base import Instrument


class Lorri(Instrument):
    """The Long Range Reconnaissance Imager."""

    name = "LORRI"
    signature = (("INSTRU", "LOR"),)
    error_names = ("LORRI ERROR IMAGE",)
    quality_names = ("LORRI QUALITY FLAG IMAGE",)
    saturated_bits = 16
    bad_bits = 0xFFFF & ~saturated_bits

    def unit(self, chip: Chip) -> u.UnitBase:
        return super().unit(chip) or u.DN

    def facts(self, chip: Chip) -> dict[str, Any]:
        return {"detector": "LORRI 4x4" if chip.header.number("FORMAT") == 1 else "LORRI 1x1"}

    def has_true_errors(self, chip: Chip) -> bool:
        # They are 0 wherever a pixel is negative, which on a dark sky is a quarter of them.
        return False

    def is_flat_fielded(self, chip: Chip) -> bool:
        # Unlike Hubble's pipeline, this one leaves PERFORM on the steps that it has done.
        return chip.header.text("FLATCORR").upper() == "PERFORM"
