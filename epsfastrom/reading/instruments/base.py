"""The description of an ordinary FITS image, which each instrument amends."""

import math
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.cameras import camera_name
from epsfastrom.exposure.keywords import (
    Keywords,
    header_meta,
    header_offset,
    header_unit,
    is_resampled,
)
from epsfastrom.exposure.timing import Timing, header_timing
from epsfastrom.exposure.units import electrons_per_unit
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.extensions import ERROR_NAMES, MASK_NAMES
from epsfastrom.reading.fits_image.opening import open_fits
from epsfastrom.reading.fits_image.planes import ChipLayout, Plane, find_layout, read_plane
from epsfastrom.reading.fits_image.series import frame_length, frame_timing
from epsfastrom.reading.fits_image.world import header_wcs

Offset = tuple[float, float]
Region = tuple[float, float, float, float]


class QualityFileError(InputError):
    """The file holds another file's quality flags or uncertainties, and no image."""


class Instrument:
    """How to read one camera's files. Subclasses replace what differs for theirs."""

    name = "generic"
    aliases: tuple[str, ...] = ()
    """Other values of the ``instrument`` override, in capitals."""
    signature: tuple[tuple[str, str], ...] = ()
    """Keywords and the values, in capitals, that identify the instrument."""

    error_names: tuple[str, ...] = ERROR_NAMES
    quality_names: tuple[str, ...] = MASK_NAMES
    bad_bits: int | None = None
    """Quality flags of unusable pixels. None if their meaning is unknown, when all count."""
    saturated_bits = 0
    recovers_saturated = False
    """Whether a pixel flagged as saturated is good unless it is also flagged as bad."""
    has_uneven_pixels = True
    """Whether the pixels' areas differ so much that the lack of them is worth a warning."""

    def matches(self, header: Keywords) -> bool:
        """Whether the header is this instrument's."""
        return all(header.text(key).upper() == value for key, value in self.signature)

    def layout(self, hdus: fits.HDUList, *, bayer: bool = True) -> ChipLayout:
        """The file's chips."""
        return find_layout(hdus, bayer=bayer)

    def check_name(self, path: Path) -> None:
        """Refuse a file that only its name shows to be no image."""

    def own_header(self, hdus: fits.HDUList, plane: Plane) -> fits.Header:
        """The keywords that belong to one chip."""
        return hdus[plane.hdu].header

    def unit(self, chip: Chip) -> u.UnitBase | None:
        """The unit of the pixel values."""
        return header_unit(chip.header)

    def camera(self, chip: Chip) -> str | None:
        """The camera's one name. A description that suits several leaves it to the header."""
        return None if type(self) is Instrument else self.name

    def facts(self, chip: Chip) -> dict[str, Any]:
        """Values that replace those of the usual keywords; None removes one.

        The gain is that of the electronics in e/DN, whatever the unit of the data.
        """
        return {}

    def meta(self, chip: Chip) -> dict[str, Any]:
        """All that the header says of the exposure, with the gain as in `facts`."""
        meta = header_meta(chip.header, None)
        if chip.plane.frame is not None:
            meta["cube_frame"] = chip.plane.frame
            meta["exptime"] = frame_length(chip.header, chip.hdu, meta.get("exptime"))
        elif not chip.is_alone or chip.hdu.shape[:-2] not in ((), (1,)) or chip.plane.phase:
            meta["chip"] = chip.number
        meta |= self.facts(chip)
        meta["instrument"] = self.camera(chip) or camera_name(meta)
        return {key: value for key, value in meta.items() if value is not None}

    def gain(self, chip: Chip, unit: Any, meta: dict[str, Any]) -> float | None:
        """The electrons in one unit of the data."""
        return electrons_per_unit(unit, meta.get("gain"), meta.get("exptime"))

    def timing(self, chip: Chip, exptime: float | None) -> Timing:
        """The middle of an exposure, or of a frame, that lasts so many seconds."""
        if chip.plane.frame is not None:
            return frame_timing(chip.header, chip.hdu, chip.plane.frame, exptime)
        timing = header_timing(chip.header, exptime)
        is_plane = type(self) is Instrument and math.prod(chip.hdu.shape[:-2]) > 1
        if is_plane and timing.mjd is not None:
            note = "the cube has no time axis, so its planes are taken for colours with one time"
            return timing._replace(notes=(*timing.notes, note))
        return timing

    def binning(self, chip: Chip) -> int:
        """Detector pixels along each side of an image pixel."""
        return 1

    def offset(self, chip: Chip) -> Offset | None:
        """The (x, y) of the first pixel on the full chip, in the image's own pixels."""
        is_stated = chip.header.number("LTV1 LTV2") is not None
        return header_offset(chip.header) if is_stated and not chip.plane.phase else None

    def errors(self, chip: Chip) -> Any:
        """The extension with the uncertainties, or None."""
        return chip.companion(self.error_names)

    def error_file(self, chip: Chip) -> Path | None:
        """The separate file that holds the image's standard deviations, if there is one."""
        return None

    def has_true_errors(self, chip: Chip) -> bool:
        """Whether that extension is better than the noise model."""
        return True

    def quality(self, chip: Chip) -> np.ndarray | None:
        """The quality flags."""
        return chip.read_companion(self.quality_names)

    def quality_file(self, chip: Chip) -> Path | None:
        """The separate file that holds the image's quality flags, if there is one."""
        return None

    def plane_from_file(self, chip: Chip, path: Path, kind: str = "quality") -> np.ndarray:
        """The flags or uncertainties in a file that is laid out like the science file."""
        try:
            with open_fits(path) as hdus:
                layout = find_layout(hdus, bayer=False)
                # One plane of flags may serve all the frames of a series.
                is_shared = chip.plane.frame is not None and len(layout.planes) == 1
                plane = layout.planes[layout.choose(None if is_shared else chip.number)]
                ours, theirs = (Keywords(h[0].header).text("ROOTNAME") for h in (chip.hdus, hdus))
                if ours and theirs and ours.upper() != theirs.upper():
                    raise InputError(f"it belongs to exposure {theirs}, not {ours}")
                if (shape := hdus[plane.hdu].shape[-2:]) != chip.shape:
                    raise InputError(f"its shape is {shape}, but the image's is {chip.shape}")
                return read_plane(hdus[plane.hdu], plane)
        except InputError as error:
            raise InputError(f"the {kind} file {path.name} cannot be used: {error}") from None

    def lit_region(self, chip: Chip) -> Region | None:
        """The least and greatest x, then y, that light reaches, in 0-based unbinned pixels."""
        return None

    def wcs(self, chip: Chip, offset: Offset | None) -> tuple[Any, Offset | None]:
        """The best WCS, and the detector offset, which the WCS may have shown to be another."""
        return header_wcs(chip), offset

    def is_flat_fielded(self, chip: Chip) -> bool:
        """Whether a flat field is known to have made the pixel values surface brightnesses."""
        return False

    def is_resampled(self, chip: Chip) -> bool:
        """Whether the pixels are no longer the detector's."""
        return is_resampled(chip.header)

    def row_shift(self, chip: Chip) -> tuple[Floats, Floats] | None:
        """A piecewise-linear table of y and its correction, in 0-based unbinned pixels."""
        return None


def join_filters(header: Keywords, keys: str) -> str | None:
    """The elements in the filter wheels that are not clear, as one name."""
    names = [header.text(key).upper() for key in keys.split()]
    names = [name for name in names if name not in ("", "N/A")]
    coloured = [name for name in names if not name.startswith("CLEAR")]
    return "+".join(coloured) or ("CLEAR" if names else None)
