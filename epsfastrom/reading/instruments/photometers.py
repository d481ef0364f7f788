"""Full-frame images of Kepler, K2 and TESS, which share their pipeline and its keywords."""

import math
import statistics
from typing import Any

import astropy.units as u
from astropy.io import fits

from epsfastrom._utils.ephemeris import SECONDS_PER_DAY
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.dates import calendar_stamp
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.exposure.timing import Timing, at_telescope
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.opening import is_image
from epsfastrom.reading.fits_image.planes import ChipLayout, name_of, shape_of
from epsfastrom.reading.instruments.base import Instrument, Region

_RATE = u.electron / u.s


class Photometer(Instrument):
    """A frame is the sum of many reads, in electrons per second, with collateral pixels around it.

    The flat field holds only the pixels' own response, so their areas need no correction.
    """

    full_well: float
    """Electrons per second from which a pixel may be saturated."""

    def matches(self, header: Keywords) -> bool:
        name = self.name.upper()
        return header.text("TELESCOP").upper() == name or (
            header.text("INSTRUME").upper() == f"{name} PHOTOMETER"
        )

    def layout(self, hdus: fits.HDUList, *, bayer: bool = True) -> ChipLayout:
        layout = super().layout(hdus, bayer=False)
        if all(name_of(hdus[plane.hdu]) == "APERTURE" for plane in layout.planes.values()):
            raise InputError(
                "this is a target pixel file or a light curve, whose only image is an aperture "
                "mask; give a full-frame image, or pass the frames of its FLUX column as arrays"
            )
        return layout

    def unit(self, chip: Chip) -> u.UnitBase:
        is_raw = chip.hdu.header["BITPIX"] > 0 and chip.header.number("BSCALE") in (None, 1)
        return super().unit(chip) or (u.count if is_raw else _RATE)

    def facts(self, chip: Chip) -> dict[str, Any]:
        header = chip.header
        days = header.positive("EXPOSURE LIVETIME")[0]
        per_read = _mean_of_outputs(header, "READNOI") or header.positive("READNOIS")[0]
        reads = header.positive("NREADOUT NUM_FRM")[0]
        summed = reads and reads * (header.positive("INT_TIME")[0] or 0)
        facts = {
            # No frame lasts a day, so a larger value was converted to seconds by someone else.
            "exptime": (days * SECONDS_PER_DAY if days < 1 else days) if days else summed or None,
            "gain": _mean_of_outputs(header, "GAIN") or header.positive("GAIN")[0],
            "read_noise": per_read and reads and per_read * math.sqrt(reads),
        }
        exptime = facts["exptime"] or header.positive("EXPTIME")[0]
        if seconds := {_RATE: 1.0, u.electron: exptime}.get(self.unit(chip)):
            facts["saturation"] = header.positive("SATURATE")[0] or self.full_well * seconds
        return {key: value for key, value in facts.items() if value is not None}

    def timing(self, chip: Chip, exptime: float | None) -> Timing:
        header = chip.header
        start = calendar_stamp(header, "DATE-OBS")
        end = calendar_stamp(header, "DATE-END")
        has_own_times = header.number("BJDREFI MIDTJD MJDSTART") is not None
        if has_own_times or start is None or end is None or chip.plane.frame is not None:
            return super().timing(chip, exptime)
        # These dates are TSTART and TSTOP in UTC, and so are barycentric. The exposure time leaves
        # out the dead time, so half of it would not reach the middle.
        return at_telescope(header, (start.mjd + end.mjd) / 2, [], is_barycentric=True)

    def lit_region(self, chip: Chip) -> Region | None:
        region = self.science_region(chip.header)
        # A trimmed frame keeps the keywords of the whole, but is too small for them.
        is_whole = chip.shape[1] > region[1] and chip.shape[0] > region[3]
        return region if is_whole or self.offset(chip) is not None else None

    def science_region(self, header: Keywords) -> Region:
        """The `lit_region` of a whole frame."""
        raise NotImplementedError


class Kepler(Photometer):
    """Kepler and K2: an extension for each of 84 channels."""

    name = "Kepler"
    aliases = ("K2",)
    full_well = 1.5e5  # The level that psfmachine takes for these frames.

    def layout(self, hdus: fits.HDUList, *, bayer: bool = True) -> ChipLayout:
        if "UNC" in Keywords(hdus[0].header).text("IMAGTYPE").upper():
            raise InputError("this file holds a frame's uncertainties; give the ffi-cal file")
        layout = super().layout(hdus)
        channels = {_channel(hdus[plane.hdu]) for plane in layout.planes.values()}
        return ChipLayout(layout.planes) if len(channels - {None}) == len(layout.planes) else layout

    def facts(self, chip: Chip) -> dict[str, Any]:
        header, facts = chip.header, super().facts(chip)
        if channel := header.positive("CHANNEL")[0]:
            facts["chip"] = int(channel)
        if header.text("MODULE") and header.text("OUTPUT"):
            facts["detector"] = f"MOD.OUT {header.text('MODULE')}.{header.text('OUTPUT')}"
        return facts

    def science_region(self, header: Keywords) -> Region:
        # 1100 x 1024 pixels follow 12 leading black columns and 20 masked rows
        # (CCDFormatParams.m in NASA's kepler-pipeline).
        return 12, 1111, 20, 1043


class Tess(Photometer):
    """TESS: a file for each CCD, with the image and then its uncertainty.

    The quick-look frames of the TICA pipeline hold electrons, and have no uncertainty.
    """

    name = "TESS"
    full_well = 1e5  # About 200,000 electrons in a read of 2 s (Fausnaugh et al. 2021).

    def matches(self, header: Keywords) -> bool:
        is_quick_look = None not in (header.number("STARTTJD"), header.number("CAMNUM"))
        return is_quick_look or super().matches(header)

    def layout(self, hdus: fits.HDUList, *, bayer: bool = True) -> ChipLayout:
        layout = super().layout(hdus)
        planes = list(layout.planes.values())
        is_pair = (
            len(planes) == 2 and _uncertainty_after(hdus, planes[0].hdu) is hdus[planes[1].hdu]
        )
        return ChipLayout({1: planes[0]}) if is_pair else layout

    def errors(self, chip: Chip) -> Any:
        hdu = super().errors(chip)
        return _uncertainty_after(chip.hdus, chip.plane.hdu) if hdu is None else hdu

    def facts(self, chip: Chip) -> dict[str, Any]:
        header, facts = chip.header, super().facts(chip)
        camera, ccd = header.number("CAMERA CAMNUM"), header.number("CCD CCDNUM")
        if camera in (1, 2, 3, 4) and ccd in (1, 2, 3, 4):
            facts["detector"] = f"CAMERA.CCD {camera:g}.{ccd:g}"
            facts["chip"] = int(4 * (camera - 1) + ccd)
        if quality := header.positive("DQUALITY")[0]:
            chip.notes.append(
                f"the pipeline doubts this frame (DQUALITY is {quality:.0f}), as it does when the "
                "pointing was disturbed or stray light came in"
            )
        return facts

    def science_region(self, header: Keywords) -> Region:
        usual = {"SCCSA": 45, "SCCED": 2092, "SCIROWS": 1, "SCIROWE": 2048}
        left, right, bottom, top = ((header.positive(k)[0] or v) - 1 for k, v in usual.items())
        return left, right, bottom, top


def _mean_of_outputs(header: Keywords, stem: str) -> float | None:
    values = [value for output in "ABCD" if (value := header.positive(stem + output)[0])]
    return statistics.fmean(values) if values else None


def _channel(hdu: Any) -> Any:
    """What tells an extension's channel from the others, or None."""
    name = name_of(hdu)
    return Keywords(hdu.header).number("CHANNEL") or (name if name.startswith("MOD.OUT") else None)


def _uncertainty_after(hdus: fits.HDUList, index: int) -> Any:
    """The next extension, if it is the image's uncertainty: ``CAMERA.CCD 1.1 uncert``."""
    if index + 1 == len(hdus) or not is_image(hdu := hdus[index + 1]):
        return None
    is_named = "UNCERT" in name_of(hdu) or not name_of(hdu)
    return hdu if is_named and shape_of(hdu) == shape_of(hdus[index]) else None
