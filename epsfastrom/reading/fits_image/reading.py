"""From a path to an NDData, following the instrument's description and the user's overrides."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.nddata import InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.arrays import check_shape, split_array
from epsfastrom.exposure.keywords import RESAMPLED_NOTE, Keywords
from epsfastrom.exposure.observer import timing_meta
from epsfastrom.exposure.timing import Timing
from epsfastrom.exposure.units import gain_value, read_noise_value
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.corrections import correction_factors, row_shift
from epsfastrom.reading.fits_image.masks import (
    flagged_pixels,
    note_unused,
    unlit_pixels,
    weightless_pixels,
)
from epsfastrom.reading.fits_image.opening import open_fits
from epsfastrom.reading.fits_image.overrides import Overrides
from epsfastrom.reading.fits_image.planes import ChipLayout, name_of, read_plane
from epsfastrom.reading.fits_image.world import header_wcs
from epsfastrom.reading.instruments import find_instrument
from epsfastrom.reading.instruments.base import Instrument, Offset
from epsfastrom.reading.instruments.roman import is_asdf, open_roman
from epsfastrom.reading.zero_points import header_zero_point

_UNCERTAINTY_TYPES = {
    **dict.fromkeys(("VAR", "VARIANCE", "VARIANCEUNCERTAINTY"), VarianceUncertainty),
    **dict.fromkeys(("IVAR", "INVVAR", "INVERSEVARIANCE"), InverseVariance),
}


@contextmanager
def opened(path: PathLike, *, asdf: bool = False) -> Iterator[tuple[Path, fits.HDUList]]:
    """Yield the path and the open file, and put the file's name before every complaint.

    With ``asdf``, a Roman file is taken too.
    """
    try:
        file = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path must be a file name, not {type(path).__name__}") from None
    try:
        with (open_roman if asdf and is_asdf(file) else open_fits)(file) as hdus:
            yield file, hdus
    except InputError as error:
        raise type(error)(f"{file.name}: {error}") from error.__cause__


def read_image(path: PathLike, number: int | None, overrides: Overrides) -> NDData:
    """One chip with all that the file says of it. Notes are left in ``meta["reading_notes"]``."""
    if number is not None:
        number = check_integer("chip", number)
    with opened(path, asdf=True) as (file, hdus):
        instrument = find_instrument(hdus, overrides.instrument)
        layout = instrument.layout(hdus, bayer=overrides.bayer in (None, True))
        return read_chip(instrument, find_chip(file, hdus, instrument, layout, number), overrides)


def find_chip(
    file: Path, hdus: fits.HDUList, instrument: Instrument, layout: ChipLayout, number: int | None
) -> Chip:
    """The chip of that number, or the only one."""
    instrument.check_name(file)
    number = layout.choose(number)
    plane = layout.planes[number]
    is_alone = all(other.hdu == plane.hdu for other in layout.planes.values())
    return Chip(file, hdus, number, plane, instrument.own_header(hdus, plane), is_alone)


def read_chip(instrument: Instrument, chip: Chip, overrides: Overrides) -> NDData:
    """The pixels of a chip of an open file, and all that belongs to them."""
    check_shape(chip.shape)
    unit = overrides.unit or instrument.unit(chip)
    meta = _meta(instrument, chip, overrides, unit)
    if instrument.is_resampled(chip):
        # Its pixels are no longer the detector's, so nothing of the detector applies to them.
        chip.notes.append(RESAMPLED_NOTE)
        if instrument.saturated_bits and overrides.saturation is None:
            meta.pop("saturation", None)
        instrument = Instrument()
    wcs, offset = _world(instrument, chip, overrides)
    if offset is not None:
        meta["detector_offset"] = offset
    offset = offset or (0.0, 0.0)

    data = split_array(read_plane(chip.hdu, chip.plane))[0]
    if data.flat[0] == data.flat[-1] and (data == data.flat[0]).all():
        chip.notes.append(f"the image is blank: every pixel is {data.flat[0]:g}")
    rows = row_shift(instrument, chip, overrides, offset)
    # Dropping or replacing the WCS does not change the areas of the pixels.
    true_wcs = wcs if overrides.wcs is None else _unnoted_wcs(instrument, chip, offset) or wcs
    factors = correction_factors(instrument, chip, overrides, offset, true_wcs, rows)
    # STScI's detector-to-image table, where a header has it, is this same correction.
    if rows is not None and getattr(wcs, "det2im2", None) is None:
        meta["row_shift"] = rows

    mask, saturated = _masks(instrument, chip, overrides, offset, data, meta, bool(factors))
    uncertainty, power = _uncertainty(instrument, chip, overrides)
    note_unused(instrument, chip, overrides)
    for factor in factors.values():
        data *= factor.astype(data.dtype, copy=False)
        if uncertainty is not None:
            uncertainty.array *= factor.astype(data.dtype, copy=False) ** power
    if saturated is not None:
        meta["saturated_pixels"] = saturated
    meta |= {"corrections": tuple(factors), "reading_notes": tuple(dict.fromkeys(chip.notes))}
    return NDData(data, uncertainty=uncertainty, mask=mask, wcs=wcs, meta=meta, unit=unit)


def _meta(instrument: Instrument, chip: Chip, overrides: Overrides, unit: Any) -> dict[str, Any]:
    meta = instrument.meta(chip)
    for key in ("exptime", "filter", "saturation"):
        if getattr(overrides, key) is not None:
            meta[key] = getattr(overrides, key)
    timing = Timing(overrides.mjd)
    if overrides.mjd is None:
        timing = instrument.timing(chip, meta.get("exptime"))
    meta["header_zero_point"] = header_zero_point(chip.header, unit, meta)
    meta |= timing_meta(chip.header, timing)
    chip.notes += timing.notes
    if overrides.gain is None:
        meta["gain"] = instrument.gain(chip, unit, meta)
    else:
        meta["gain"] = gain_value(overrides.gain, unit)
    if overrides.read_noise is not None:
        meta["read_noise"] = read_noise_value(overrides.read_noise, meta["gain"])
    return {key: value for key, value in meta.items() if value is not None}


def _world(instrument: Instrument, chip: Chip, overrides: Overrides) -> tuple[Any, Offset | None]:
    """The WCS and the detector offset."""
    offset = overrides.detector_offset or instrument.offset(chip)
    if overrides.wcs is None:
        wcs, shown = instrument.wcs(chip, offset)
        return wcs, overrides.detector_offset or shown
    if overrides.wcs is False:
        return None, offset
    return header_wcs(chip) if isinstance(overrides.wcs, str) else overrides.wcs, offset


def _unnoted_wcs(instrument: Instrument, chip: Chip, offset: Offset) -> Any:
    """The file's own WCS, for the pixel areas alone; an AREA extension makes it needless."""
    if any(name_of(hdu) == "AREA" for hdu in chip.hdus):
        return None
    return instrument.wcs(replace(chip, notes=[]), offset)[0]


def _masks(
    instrument: Instrument,
    chip: Chip,
    overrides: Overrides,
    offset: Offset,
    data: Floats,
    meta: dict[str, Any],
    will_be_scaled: bool,
) -> tuple[Bools, Bools | None]:
    """All unusable pixels, and the saturated ones unless finding them is left for later."""
    mask, saturated = flagged_pixels(instrument, chip, overrides, data)
    if (weightless := weightless_pixels(chip, overrides)) is not None:
        mask |= weightless
    # The level holds for the values in the file, so it must be applied before they are scaled.
    if "saturation" in meta and (saturated is not None or will_be_scaled):
        too_high = (data >= meta["saturation"]) & ~mask
        saturated = too_high if saturated is None else saturated | too_high
    if overrides.mask_border in (None, True):
        unlit = unlit_pixels(instrument, chip, offset)
        if unlit is not None:
            if unlit.all():
                raise InputError(
                    "the whole image lies in the chip's unlit border; set detector_offset if it "
                    "is a cutout, or mask_border=False"
                )
            mask |= unlit
            saturated = None if saturated is None else saturated & ~unlit
    return mask if saturated is None else mask | saturated, saturated


def _uncertainty(instrument: Instrument, chip: Chip, overrides: Overrides) -> tuple[Any, int]:
    """The file's own uncertainty, or None, and the power of the data's unit that it is in."""
    is_wanted = overrides.use_errors
    if not (instrument.has_true_errors(chip) if is_wanted is None else is_wanted):
        return None, 0
    if (path := instrument.error_file(chip)) is not None:
        values = split_array(instrument.plane_from_file(chip, path, "uncertainty"))[0]
        return StdDevUncertainty(values, copy=False), 1
    hdu = instrument.errors(chip)
    if hdu is None:
        if overrides.use_errors:
            raise InputError("use_errors is set, but the file has no usable error extension")
        return None, 0
    values = split_array(read_plane(hdu, chip.plane))[0]
    if not (values > 0).any():
        chip.notes.append(f"the {name_of(hdu)} extension is not used: it holds no positive value")
        return None, 0
    # CCDData.write names the type in UTYPE.
    stated = Keywords(hdu.header).text("UTYPE").upper() or name_of(hdu)
    kind = _UNCERTAINTY_TYPES.get(stated, StdDevUncertainty)
    return kind(values, copy=False), {VarianceUncertainty: 2, InverseVariance: -2}.get(kind, 1)
