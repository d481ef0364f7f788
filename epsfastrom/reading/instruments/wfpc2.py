"""WFPC2 files: ``c0m`` with a SCI extension per chip, and waivered ``c0f`` with one cube."""

import re
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.opening import damage_reported
from epsfastrom.reading.fits_image.planes import ChipLayout, Plane
from epsfastrom.reading.fits_image.world import header_wcs
from epsfastrom.reading.instruments.base import Offset, QualityFileError, Region, join_filters
from epsfastrom.reading.instruments.hst import HubbleCamera
from epsfastrom.reading.instruments.wfpc2_geometry import CHIP_SIZE, add_distortion, row_shift_table

_DETECTORS = ("PC1", "WF2", "WF3", "WF4")
# (e/DN, read noise in e) of each chip at the two gain settings, from drizzlepac's wfpc2Data.py.
_LOW_GAIN = ((7.12, 5.24), (7.12, 5.51), (6.90, 5.22), (7.10, 5.19))
_HIGH_GAIN = ((13.99, 7.02), (14.50, 7.84), (13.95, 6.99), (13.95, 8.32))
# The first x and y clear of the pyramid's shadow, and the last, from 1, as hst1pass has them.
_FIRST_LIT = ((45, 55), (50, 25), (30, 45), (45, 45))
_LAST_LIT = 797
_CHIP_KEY = re.compile(r"DETECTOR|(CRPIX|CRVAL|CTYPE)[12]|CD[12]_[12]|PHOT[FP]LAM")


class Wfpc2(HubbleCamera):
    """The Wide Field and Planetary Camera 2. The flags are those of its Data Handbook."""

    name = "WFPC2"
    signature = (("INSTRUME", "WFPC2"),)
    bad_bits = 1 | 2 | 4 | 16 | 32 | 256 | 512 | 2048  # 1024 is a repaired pixel.
    saturated_bits = 8

    def layout(self, hdus: fits.HDUList, *, bayer: bool = True) -> ChipLayout:
        if Keywords(hdus[0].header).text("FILETYPE").upper() == "SDQ":
            raise QualityFileError(
                "this is a WFPC2 data-quality file, not an image; give the c0f or c0m file, "
                "and this one is found beside it"
            )
        return ChipLayout(super().layout(hdus, bayer=False).planes)

    def own_header(self, hdus: fits.HDUList, plane: Plane) -> fits.Header:
        """A waivered file's header is the first chip's; a table holds each chip's keywords."""
        header = hdus[plane.hdu].header
        if not any(plane.layer):
            return header
        table = next((hdu for hdu in hdus if isinstance(hdu, fits.TableHDU)), None)
        if table is None:
            return fits.Header({"DETECTOR": plane.layer[-1] + 1, "CTYPE1": "", "PHOTFLAM": 0.0})
        with damage_reported("table of chip keywords"):
            return _chip_keywords(table, plane.layer[-1])

    def unit(self, chip: Chip) -> u.UnitBase:
        unit = super().unit(chip)
        return u.DN if unit in (None, u.count, u.adu) else unit

    def facts(self, chip: Chip) -> dict[str, Any]:
        detector = _detector(chip)
        setting, _ = chip.header.positive("ATODGAIN")
        gain, read_noise = (_LOW_GAIN if (setting or 0) < 10 else _HIGH_GAIN)[detector - 1]
        # The converter stops at 4095 DN before the bias and the flat field are taken out. The
        # handbook counts calibrated values above 3500 DN as saturated.
        per_dn = {u.DN: 1.0, u.electron: gain}.get(self.unit(chip))
        return {
            "detector": _DETECTORS[detector - 1] + (" 2x2" if self.binning(chip) > 1 else ""),
            "chip": detector,
            "filter": join_filters(chip.header, "FILTNAM1 FILTNAM2"),
            "gain": gain if setting else None,
            "read_noise": read_noise if setting else None,
            "saturation": per_dn and 3500 * per_dn,
        }

    def binning(self, chip: Chip) -> int:
        return 2 if chip.header.text("MODE").upper() == "AREA" else 1

    def offset(self, chip: Chip) -> Offset:
        offset = super().offset(chip)
        if offset is None and chip.shape != (CHIP_SIZE // self.binning(chip),) * 2:
            chip.notes.append(
                "the image is not the size of a chip and has no LTV keywords, so it is taken to "
                "start at the chip's corner; if it does not, set detector_offset"
            )
        return offset or (0.0, 0.0)

    def has_true_errors(self, chip: Chip) -> bool:
        # Only drizzlepac's flt files have any, and they are the root of the DN, without the gain.
        return False

    def quality(self, chip: Chip) -> np.ndarray | None:
        flags = super().quality(chip)
        if flags is None and (path := self.quality_file(chip)):
            return self.plane_from_file(chip, path)
        return flags

    def quality_file(self, chip: Chip) -> Path | None:
        """The c1f or c1m file beside the image, in any letter case, packed or not."""
        stems = [f"{chip.header.text('ROOTNAME')}_c1{kind}".lower() for kind in "mf"]
        if named := re.fullmatch(r"(.*)c0([mf][^.]*)(\..*)?", chip.path.name.lower()):
            stems.insert(0, f"{named[1]}c1{named[2]}")
        beside = sorted(path for path in chip.path.parent.iterdir() if "c1" in path.name.lower())
        for stem in stems:
            pattern = re.compile(rf"{re.escape(stem)}(\.(fits?|fts))?(\.(gz|bz2|xz|fz))?")
            for path in beside:
                if pattern.fullmatch(path.name.lower()):
                    return path
        return None

    def lit_region(self, chip: Chip) -> Region:
        first_x, first_y = _FIRST_LIT[_detector(chip) - 1]
        return first_x - 1, _LAST_LIT - 1, first_y - 1, _LAST_LIT - 1

    def wcs(self, chip: Chip, offset: Offset | None) -> tuple[Any, Offset | None]:
        # Early files give the matrix in RA and Dec but leave placeholders as the axis types.
        header = Keywords(chip.own_header)
        is_unnamed = header.number("CD1_1") is not None and header.text("CTYPE1")[:2] != "RA"
        types = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"} if is_unnamed else {}
        wcs = header_wcs(chip, **types)
        if wcs is None:
            wcs = WCS({"CTYPE1": "X", "CTYPE2": "Y", "CRPIX1": 1.0, "CRPIX2": 1.0})
        if wcs.sip is None:
            add_distortion(wcs, _detector(chip), offset or (0.0, 0.0), self.binning(chip))
        return wcs, offset

    def row_shift(self, chip: Chip) -> tuple[Floats, Floats]:
        return row_shift_table()


def _chip_keywords(table: fits.TableHDU, row: int) -> fits.Header:
    """A few cells of the ASCII table. Having astropy load it takes longer than all the pixels."""
    header, place = table.header, table.fileinfo()
    if row >= header["NAXIS2"]:
        raise ValueError(f"it has no row {row + 1}")
    place["file"].seek(place["datLoc"] + row * header["NAXIS1"])
    line = place["file"].read(header["NAXIS1"])
    cells: dict[str, str | float] = {"PHOTFLAM": 0.0}  # The first chip's must not stand in.
    for column in range(1, header["TFIELDS"] + 1):
        if _CHIP_KEY.fullmatch(name := header[f"TTYPE{column}"]):
            form, start = header[f"TFORM{column}"], header[f"TBCOL{column}"] - 1
            text = line[start : start + int(form[1:].partition(".")[0])].decode().strip()
            cells[name] = text if form[0] == "A" else float(text.replace("D", "E"))
    return fits.Header(cells)


def _detector(chip: Chip) -> int:
    """1 for the PC. A file need not hold all four chips, so this need not be the chip number."""
    detector = chip.header.number("DETECTOR") or chip.number
    if detector not in (1, 2, 3, 4):
        raise InputError(f"WFPC2 has detectors 1 to 4, but the header gives {detector:g}")
    return int(detector)
