"""ACS/WFC and WFC3 ``flt`` and ``flc`` files.

The flags are those of ``acsdq.h`` and ``wf3dq.h`` in STScI's hstcal.
"""

import statistics
from typing import Any

from epsfastrom.io.fits_image.chip import Chip
from epsfastrom.io.instruments.base import Instrument, join_filters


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
        # PERFORM means that the step is still to be done.
        is_done = chip.header.text("FLATCORR").upper() not in ("PERFORM", "OMIT", "SKIPPED")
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
    bad_bits = 1 | 2 | 4 | 8 | 16 | 128 | 512 | 4096 | 8192
    saturated_bits = 256 | 2048


class Wfc3Uvis(HubbleCamera):
    """The CCD channel of Wide Field Camera 3."""

    name = "WFC3/UVIS"
    signature = (("INSTRUME", "WFC3"), ("DETECTOR", "UVIS"))
    bad_bits = AcsWfc.bad_bits | 1024  # Sink pixels.
    saturated_bits = 256 | 2048


class Wfc3Ir(HubbleCamera):
    """The infrared channel of Wide Field Camera 3."""

    name = "WFC3/IR"
    signature = (("INSTRUME", "WFC3"), ("DETECTOR", "IR"))
    # Here 2048 is signal in the zeroth read, and 8192 a cosmic ray that the ramp fit removed.
    bad_bits = 1 | 2 | 4 | 8 | 16 | 32 | 512
    saturated_bits = 256
