"""JWST ``cal`` and ``calints`` files. The flags are those of STScI's stdatamodels."""

import io
from typing import Any

import numpy as np
from astropy.io import fits

from epsfastrom._utils.optional import require
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.exposure.timing import Timing
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.opening import damage_reported
from epsfastrom.reading.fits_image.planes import ChipLayout, name_of
from epsfastrom.reading.fits_image.world import header_wcs
from epsfastrom.reading.instruments.base import Instrument, Offset, join_filters

_AGREEMENT = 0.3
"""Pixels by which the header's fit may differ from the gWCS that it was made from."""


class Jwst(Instrument):
    """The imagers of the James Webb Space Telescope."""

    name = "JWST"
    aliases = ("NIRCAM", "NIRISS", "MIRI", "FGS")
    signature = (("TELESCOP", "JWST"),)
    error_names = ("ERR",)
    quality_names = ("DQ",)
    bad_bits = 1 | 512
    saturated_bits = 2
    recovers_saturated = True  # From the reads before it saturated.

    def layout(self, hdus: fits.HDUList, *, bayer: bool = True) -> ChipLayout:
        """The planes of a ``calints`` or ``rateints`` file are its integrations."""
        layout = super().layout(hdus, bayer=bayer)
        is_spectral = Keywords(hdus[layout.planes[min(layout.planes)].hdu].header).text("CTYPE3")
        return layout if is_spectral else layout.as_series()

    def camera(self, chip: Chip) -> None:
        return None

    def facts(self, chip: Chip) -> dict[str, Any]:
        facts: dict[str, Any] = {"filter": join_filters(chip.header, "FILTER PUPIL")}
        if chip.plane.frame is not None:
            facts["exptime"] = chip.header.positive("EFFINTTM")[0]
        return facts

    def timing(self, chip: Chip, exptime: float | None) -> Timing:
        if chip.plane.frame is None:
            return super().timing(chip, exptime)
        header = chip.header
        # A long series comes in segments, each of which tells its first integration.
        number = chip.plane.frame + int(header.positive("INTSTART")[0] or 1) - 1
        if (middle := _listed_middle(chip, number)) is not None:
            return Timing(middle)
        start = header.positive("EXPSTART")[0]
        end = header.positive("EXPEND")[0]
        count = header.positive("NINTS")[0] or chip.hdu.shape[0]
        if start is None or end is None or number > count:
            note = "the file has no INT_TIMES, so the times of its integrations are unknown"
            return Timing(notes=(note,))
        return Timing(start + (end - start) * (number - 0.5) / count)

    def offset(self, chip: Chip) -> Offset:
        x, y = super().offset(chip) or (0.0, 0.0)
        first_x, first_y = (chip.header.number(f"SUBSTRT{axis}") or 1 for axis in (1, 2))
        return x + first_x - 1, y + first_y - 1

    def is_flat_fielded(self, chip: Chip) -> bool:
        return chip.header.text("S_FLAT").upper() == "COMPLETE" or bool(
            chip.header.number("PHOTMJSR")
        )

    def wcs(self, chip: Chip, offset: Offset | None) -> tuple[Any, Offset | None]:
        fitted = header_wcs(chip)
        try:
            exact = _read_gwcs(chip)
            shift = (0.0, 0.0) if fitted is None else _cutout_shift(exact, fitted)
        except (ImportError, InputError) as error:
            if fitted is not None:
                chip.notes.append(
                    "the WCS is only the header's SIP approximation, whose errors of 0.01 px or "
                    f"more pass into positions on the sky and between dithers, because {error}"
                )
            if self._is_cut(chip) and offset == self.offset(chip):
                chip.notes.append(
                    "the image is cut from a larger one at an unknown place, so a library ePSF "
                    "would be taken from the wrong part of the detector; set detector_offset"
                )
            return fitted, offset
        if any(shift):
            from astropy.modeling.models import Shift

            exact.insert_transform(exact.input_frame, Shift(shift[0]) & Shift(shift[1]), after=True)
            if self._is_cut(chip):
                x, y = offset or (0.0, 0.0)
                offset = x + shift[0], y + shift[1]
        exact.array_shape = chip.shape
        return exact, offset

    def _is_cut(self, chip: Chip) -> bool:
        """Whether the image is smaller than what was read out, and no keyword says where."""
        header = chip.header
        size = header.number("SUBSIZE2"), header.number("SUBSIZE1")
        return None not in size and size != chip.shape and super().offset(chip) is None


def _listed_middle(chip: Chip, number: int) -> float | None:
    """The middle of an integration as an MJD in UTC, if the INT_TIMES table has it."""
    hdu = next((hdu for hdu in chip.hdus if name_of(hdu) == "INT_TIMES"), None)
    if not isinstance(hdu, fits.BinTableHDU) or not hdu.header.get("NAXIS2"):
        return None
    with damage_reported("INT_TIMES table"):
        middles = hdu.data["int_mid_MJD_UTC"][hdu.data["integration_number"] == number]
    return float(middles[0]) if len(middles) and middles[0] > 0 else None


def _read_gwcs(chip: Chip) -> Any:
    hdu = next((hdu for hdu in chip.hdus if name_of(hdu) == "ASDF"), None)
    if hdu is None:
        raise InputError("the file has no ASDF extension with the full gWCS")
    asdf, gwcs = (
        require(module, extra="jwst", purpose="the full gWCS") for module in ("asdf", "gwcs")
    )
    with damage_reported("gWCS"):
        table = hdu.data
        stream = io.BytesIO((table[table.names[0]] if table.dtype.names else table).tobytes())
        # The lazy tree leaves alone the arrays, which point into the FITS file.
        with asdf.open(stream, lazy_tree=True, lazy_load=False, memmap=False) as tree:
            wcs = tree["meta"].get("wcs")
        if not isinstance(wcs, gwcs.WCS) or (wcs.pixel_n_dim, wcs.world_n_dim) != (2, 2):
            raise InputError("the ASDF extension holds no gWCS of an image")
        # Outside its bounding box a gWCS gives NaN, also to stars at the edge.
        wcs.bounding_box = None
    return wcs


def _cutout_shift(exact: Any, fitted: Any) -> Offset:
    """Whole pixels by which a cutout tool moved the header's WCS while it left the gWCS alone."""
    reference = fitted.wcs.crpix - 1
    with damage_reported("gWCS"):
        sky = fitted.pixel_to_world_values(*reference)
        shift = np.array(exact.world_to_pixel_values(*sky), dtype=float) - reference
    if not (np.abs(shift - shift.round()) < _AGREEMENT).all():
        raise InputError("the gWCS disagrees with it, so one of them was changed")
    return float(shift[0].round()) + 0.0, float(shift[1].round()) + 0.0
