"""Basic calibrated data (``bcd`` and ``cbcd``) of Spitzer's IRAC."""

import re
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from epsfastrom._utils.ephemeris import SECONDS_PER_DAY
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.exposure.timing import Timing, header_timing
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.planes import ChipLayout
from epsfastrom.reading.instruments.base import Instrument, QualityFileError

COMPANION_NAME = re.compile(r"_(c?bunc|bimsk)\.fits", re.IGNORECASE)
"""The archive's files of uncertainties and flags have the image's header, so only names tell."""

_IMAGE_NAME = re.compile(r"(.*)_(c?)bcd(\.fits.*)", re.IGNORECASE)


class Irac(Instrument):
    """The Infrared Array Camera: a file for each channel, or a cube of 64 subarray frames."""

    name = "IRAC"
    aliases = ("SPITZER",)
    signature = (("TELESCOP", "SPITZER"), ("INSTRUME", "IRAC"))
    # The Spitzer Science Center counts bits 3 and 8 to 14 of the imask as fatal. 13 is saturation.
    saturated_bits = 2**13
    bad_bits = 32520 & ~saturated_bits

    def layout(self, hdus: fits.HDUList, *, bayer: bool = True) -> ChipLayout:
        layout = super().layout(hdus, bayer=False)
        return layout.as_series() if len(layout.planes) > 1 else layout

    def check_name(self, path: Path) -> None:
        if COMPANION_NAME.search(path.name):
            raise QualityFileError(
                "this file holds an IRAC image's uncertainties or flags; give the bcd or cbcd "
                "file, and this one is found beside it"
            )

    def facts(self, chip: Chip) -> dict[str, Any]:
        channel = chip.header.number("CHNLNUM")
        name = f"IRAC{channel:g}" if channel else None
        return {"detector": name, "filter": name}

    def gain(self, chip: Chip, unit: Any, meta: dict[str, Any]) -> float | None:
        # FLUXCONV is the surface brightness that gives 1 DN/s.
        conversion = chip.header.positive("FLUXCONV")[0]
        if unit != u.MJy / u.sr or not conversion:
            return super().gain(chip, unit, meta)
        return meta.get("gain", 0) * meta.get("exptime", 0) / conversion or None

    def timing(self, chip: Chip, exptime: float | None) -> Timing:
        """The light is collected around the middle of the frame, which outlasts EXPTIME."""
        count = chip.hdu.shape[0] if chip.plane.frame else 1
        length = _frame_time(chip.header, count) or exptime
        timing = header_timing(chip.header, length)
        if timing.mjd is None or chip.plane.frame is None:
            return timing
        if length is None:
            return Timing(notes=("FRAMTIME is missing, so the times of the frames are unknown",))
        return timing._replace(mjd=timing.mjd + (chip.plane.frame - 1) * length / SECONDS_PER_DAY)

    def is_flat_fielded(self, chip: Chip) -> bool:
        return self.unit(chip) == u.MJy / u.sr

    def is_resampled(self, chip: Chip) -> bool:
        # The archive's mosaics have no distortion, and pixels of half the detector's size.
        side = abs(chip.header.number("PXSCAL2") or 1.2)
        return super().is_resampled(chip) or side < 1

    def error_file(self, chip: Chip) -> Path | None:
        return _beside(chip.path, "{corrected}bunc")

    def quality_file(self, chip: Chip) -> Path | None:
        return _beside(chip.path, "bimsk")

    def quality(self, chip: Chip) -> np.ndarray | None:
        path = self.quality_file(chip)
        return super().quality(chip) if path is None else self.plane_from_file(chip, path)


def _frame_time(header: Keywords, count: int) -> float | None:
    """The seconds from the start of one frame to that of the next."""
    start = header.positive("AINTBEG")[0]
    end = header.positive("ATIMEEND")[0]
    if count > 1 and start and end and end > start:
        return (end - start) / count
    return header.positive("FRAMTIME")[0]


def _beside(image: Path, kind: str) -> Path | None:
    """The file whose name has this kind in place of the image's ``bcd`` or ``cbcd``."""
    if not (parts := _IMAGE_NAME.fullmatch(image.name)):
        return None
    stem = f"{parts[1]}_{kind.format(corrected=parts[2].lower())}"
    paths = (image.with_name(stem + suffix) for suffix in (parts[3], ".fits", ".fits.gz"))
    return next((path for path in paths if path.is_file()), None)
