"""Calibrated files of ACS/WFC, WFC3, NICMOS and STIS.

The flags are those of ``acsdq.h``, ``wf3dq.h`` and ``stisdq.h`` in STScI's hstcal, and of the
instruments' handbooks where those are newer.
"""

import math
import statistics
from typing import Any

from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.instruments.base import Instrument, join_filters

# Electrons, from drizzlepac's nicmosData.py. The headers do not give them.
_NICMOS_READ_NOISE = {1: 26.0, 2: 26.0, 3: 29.0}


class HubbleCamera(Instrument):
    """What the files of Hubble's cameras share."""

    error_names = ("ERR",)
    quality_names = ("DQ",)

    def facts(self, chip: Chip) -> dict[str, Any]:
        header = chip.header
        noises = [noise for amp in "ABCD" if (noise := header.positive(f"READNSE{amp}")[0])]
        detector, binning = header.text("DETECTOR"), self.binning(chip)
        # A subarray is SCI,1 on either CCD, so the chip is told by the CCD: 2 is read first.
        ccd = header.number("CCDCHIP")
        return {
            "detector": (f"{detector} {binning}x{binning}" if binning > 1 else detector) or None,
            "chip": 3 - int(ccd) if ccd in (1, 2) and detector != "IR" else chip.number,
            "filter": join_filters(header, "FILTER FILTER1 FILTER2"),
            "read_noise": statistics.fmean(noises) if noises else None,
        }

    def binning(self, chip: Chip) -> int:
        return max(int(chip.header.number("BINAXIS1") or 1), 1)

    def is_flat_fielded(self, chip: Chip) -> bool:
        # PERFORM means that the step is still to be done. NICMOS keeps it, and sets FLATDONE.
        state = chip.header.text("FLATDONE FLATCORR").upper()
        is_done = state not in ("PERFORM", "OMIT", "OMITTED", "SKIPPED")
        if not is_done:
            chip.notes.append(
                "the image is not flat-fielded, so differences of sensitivity between pixels add "
                "to the errors of positions; use the calibrated file"
            )
        return is_done


class AcsWfc(HubbleCamera):
    """The Wide Field Channel of the Advanced Camera for Surveys."""

    name = "ACS/WFC"
    signature = (("INSTRUME", "ACS"), ("DETECTOR", "WFC"))
    # 32 is an unstable pixel and 1024 a sink, which acsdq.h still calls blemishes.
    bad_bits = 1 | 2 | 4 | 8 | 16 | 32 | 128 | 512 | 1024 | 4096 | 8192
    saturated_bits = 256 | 2048


class Wfc3Uvis(HubbleCamera):
    """The CCD channel of Wide Field Camera 3."""

    name = "WFC3/UVIS"
    signature = (("INSTRUME", "WFC3"), ("DETECTOR", "UVIS"))
    bad_bits = AcsWfc.bad_bits
    saturated_bits = 256 | 2048


class Wfc3Ir(HubbleCamera):
    """The infrared channel of Wide Field Camera 3."""

    name = "WFC3/IR"
    signature = (("INSTRUME", "WFC3"), ("DETECTOR", "IR"))
    # Here 2048 is signal in the zeroth read, and 8192 a cosmic ray that the ramp fit removed.
    bad_bits = 1 | 2 | 4 | 8 | 16 | 32 | 512
    saturated_bits = 256


class Nicmos(HubbleCamera):
    """The three cameras of the Near Infrared Camera and Multi-Object Spectrometer."""

    name = "NICMOS"
    signature = (("INSTRUME", "NICMOS"),)
    # 512 is a cosmic ray that the ramp fit removed. 1024 is a source, and 2048 its signal in the
    # zeroth read.
    bad_bits = 1 | 16 | 32 | 128 | 256
    saturated_bits = 64
    has_uneven_pixels = False

    def facts(self, chip: Chip) -> dict[str, Any]:
        camera = int(chip.header.number("CAMERA") or 0)
        is_known = camera in _NICMOS_READ_NOISE
        return {
            "detector": f"NIC{camera}" if is_known else None,
            "chip": camera if is_known else None,
            "gain": chip.header.positive("ADCGAIN")[0],
            "read_noise": _NICMOS_READ_NOISE.get(camera),
        }


class Stis(HubbleCamera):
    """The imaging modes of the Space Telescope Imaging Spectrograph."""

    name = "STIS"
    signature = (("INSTRUME", "STIS"),)
    bad_bits = 1 | 2 | 4 | 8 | 16 | 32 | 512 | 8192
    saturated_bits = 256
    has_uneven_pixels = False

    def facts(self, chip: Chip) -> dict[str, Any]:
        header = chip.header
        if header.text("OBSTYPE").upper() == "SPECTROSCOPIC":
            chip.notes.append("this is a spectrum (OBSTYPE), so its sources are not stars' images")
        # CCDGAIN is only the setting. A file's SCI extensions are exposures of one detector.
        gain, read_noise = (header.positive(keys)[0] for keys in ("ATODGAIN CCDGAIN", "READNSE"))
        if read_noise:
            read_noise *= math.sqrt(header.positive("NCOMBINE")[0] or 1)
        if _counts_photons(chip):
            gain, read_noise = 1.0, 0.0
        return super().facts(chip) | {"chip": None, "gain": gain, "read_noise": read_noise}

    def has_true_errors(self, chip: Chip) -> bool:
        # The root of the counts is 0 in most pixels of a MAMA's dark sky.
        return not _counts_photons(chip)

    def is_resampled(self, chip: Chip) -> bool:
        return super().is_resampled(chip) or chip.header.text("GEOCORR").upper() == "COMPLETE"


def _counts_photons(chip: Chip) -> bool:
    return "MAMA" in chip.header.text("DETECTOR").upper()
