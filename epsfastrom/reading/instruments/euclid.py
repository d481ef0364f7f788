"""Calibrated frames of Euclid's VIS, after the mission's Data Product Description Document."""

import re
from typing import Any

import astropy.units as u
from astropy.io import fits

from epsfastrom.exposure.keywords import Keywords
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.planes import ChipLayout, name_of
from epsfastrom.reading.instruments.base import Instrument

_QUADRANT = re.compile(r"([1-6])-([1-6])\.([EFGH])\.(SCI|RMS|FLG)")


class EuclidVis(Instrument):
    """The visible imager: 6 x 6 CCDs of four quadrants, each quadrant a chip."""

    name = "Euclid/VIS"
    aliases = ("EUCLID", "VIS")
    error_names = ("RMS",)
    quality_names = ("FLG",)
    # 1 sums up the flags that make a pixel invalid, and 16 is a cosmic ray. Others mark sources.
    bad_bits = 1 | 16
    saturated_bits = 8

    def matches(self, header: Keywords) -> bool:
        is_named = header.text("TELESCOP").upper() == "EUCLID"
        return (is_named and header.text("INSTRUME").upper().startswith("VIS")) or bool(
            _QUADRANT.fullmatch(header.text("EXTNAME").upper())
        )

    def layout(self, hdus: fits.HDUList, *, bayer: bool = True) -> ChipLayout:
        """The extensions come in any order, so the chips are numbered in that of their names."""
        layout = super().layout(hdus, bayer=False)
        if layout.doubt:
            return layout
        planes = sorted(layout.planes.values(), key=lambda plane: plane.label)
        return ChipLayout(dict(enumerate(planes, 1)))

    def unit(self, chip: Chip) -> u.UnitBase:
        return super().unit(chip) or u.adu

    def facts(self, chip: Chip) -> dict[str, Any]:
        quadrant = _QUADRANT.fullmatch(name_of(chip.hdu))
        if quadrant is None:
            return {}
        ccd = 6 * (int(quadrant[1]) - 1) + int(quadrant[2]) - 1
        return {
            "detector": quadrant[0].rpartition(".")[0],
            "chip": 4 * ccd + "EFGH".index(quadrant[3]) + 1,
        }
