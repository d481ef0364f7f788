"""From anything that a user may call an image to a `ChipImage`."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import Cutout2D, NDData
from astropy.units import UnitBase

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.arrays import as_mask, split_array, variance_from_error, variance_of
from epsfastrom.exposure.bayer import bayer_pattern
from epsfastrom.exposure.container import BAD, SATURATED, ChipImage, NoiseSource
from epsfastrom.exposure.cores import WRAP_NOTE, unwrapped, with_enclosed
from epsfastrom.exposure.keywords import (
    RESAMPLED_NOTE,
    Keywords,
    header_offset,
    is_resampled,
    standard_meta,
)
from epsfastrom.exposure.mosaic import MOSAIC_NOTE, is_color_mosaic
from epsfastrom.exposure.noise import PixelNoise, noise_from_gain, noise_from_pixels
from epsfastrom.exposure.observer import timing_meta
from epsfastrom.exposure.pixels import Pixels, usable_pixels, without
from epsfastrom.exposure.saturation import estimate_saturation
from epsfastrom.exposure.timing import header_timing
from epsfastrom.exposure.uncertainty import has_variance, is_root_of_data, noise_from_variance
from epsfastrom.exposure.units import (
    electrons_per_unit,
    gain_value,
    read_noise_value,
    saturation_value,
)
from epsfastrom.exposure.world import checked_wcs

LEVEL_IS = "; the level is "
"""Stands before the number that ends a note, so that a build can join its images' notes."""


def check_image(
    image: Any,
    *,
    name: str,
    gain: Any = None,
    read_noise: Any = None,
    mask: Any = None,
    error: Any = None,
    saturation: Any = None,
) -> ChipImage:
    """Check an image and work out its mask and noise model. Nothing is warned of here.

    Parameters
    ----------
    image : array, masked array, Quantity, NDData or Cutout2D
        An NDData's ``meta`` may be a FITS header, or hold the keys that `read_exposure` gives.
    name : str
        What messages call the image.
    gain, read_noise : float or Quantity, optional
        In electrons per unit of the data, and electrons. They win over the header, and an
        uncertainty array wins over them. Each is checked against the sky.
    mask : array, optional
        True for pixels that are bad, besides those of the image's own mask.
    error : array or Quantity, optional
        The standard deviation of each pixel, in place of the image's own uncertainty.
    saturation : float or Quantity, optional
        The level from which pixels are saturated, besides any that are flagged. It wins over the
        header, and infinity turns off the search for a level.
    """
    if isinstance(image, ChipImage):
        if not (mask is None and error is None and saturation is None):
            raise InputError(f"{image.name}: give mask, error and saturation when it is loaded")
        return image
    if isinstance(image, Cutout2D):
        image = _as_nddata(image)
    try:
        return _convert(image, name, gain, read_noise, mask, error, saturation)
    except InputError as problem:
        raise InputError(f"{name}: {problem}") from None


def _as_nddata(cutout: Cutout2D) -> NDData:
    """Keep a cut-out's place, taking the image that it came from for the whole chip."""
    x, y = np.subtract(cutout.origin_original, cutout.origin_cutout).tolist()
    return NDData(cutout.data, wcs=cutout.wcs, meta={"detector_offset": (x, y)})


def _convert(
    image: Any, name: str, gain: Any, read_noise: Any, extra_mask: Any, error: Any, saturation: Any
) -> ChipImage:
    is_nddata = isinstance(image, NDData)
    data, mask, unit = split_array(image.data if is_nddata else image)
    given: Mapping[Any, Any] = {}
    variance = own_wcs = None
    if is_nddata:
        mask, unit, given, own_wcs = image.mask, image.unit, image.meta, image.wcs
        variance = variance_of(image, unit) if error is None else None
    if error is not None:
        variance = variance_from_error(error, data.shape, unit)
    mask = None if mask is None else as_mask(mask, data.shape)
    if extra_mask is not None:
        mask = as_mask(extra_mask, data.shape) | (mask is not None and mask)
    meta = standard_meta(given, unit)
    if meta.get("header_zero_point", {}).get("unit") != (unit and unit.to_string()):
        meta.pop("header_zero_point", None)  # The image was converted after it was read.
    wcs, world_notes = checked_wcs(own_wcs, given, data.shape)
    notes = [*given.get("reading_notes", ()), *world_notes]
    if given and "mjd" not in meta:
        timing = header_timing(Keywords(given), meta.get("exptime"))
        meta |= timing_meta(Keywords(given), timing)
        notes += timing.notes
    if given:
        notes += _header_notes(Keywords(given), meta, data.shape, own_wcs)
    flagged = _own_flags(given, data.shape, meta, notes)
    if saturation is not None:
        meta["saturation"] = saturation_value(saturation, unit)

    if (restored := unwrapped(data)) is not None:
        data = restored
        notes.append(WRAP_NOTE)
    pixels = usable_pixels(data, mask, notes)
    if is_color_mosaic(data, pixels.good, pixels.sky):
        notes.append(MOSAIC_NOTE)
    if variance is not None:
        known = meta.get("gain") if gain is None else gain
        known = None if known is None else gain_value(known, unit)
        pixels, variance = _with_variance(pixels, variance, known, notes)
    saturated = _saturated_pixels(pixels, meta, unit, flagged, saturation is not None, notes)
    bits = (~pixels.good).view(np.uint8)
    if saturated is not None:
        saturated = with_enclosed(saturated)
        explained = np.isfinite(data[saturated])
        if variance is not None:
            explained &= has_variance(variance[saturated])
        bits[saturated] = np.where(explained, SATURATED, SATURATED | BAD)
        # Measured again, so that it does not matter whether the mask had them already.
        pixels = without(pixels, saturated, "every pixel is saturated or bad")

    detector = partial(_detector_noise, pixels, meta, unit, gain, read_noise)
    if variance is None:
        noise = detector()
    else:
        # An array that `read_exposure` made, and that has since been changed, is the user's.
        is_set = error is not None or "reading_notes" not in given or "noise_model" in given
        noise = noise_from_variance(pixels, variance, detector, is_set=is_set)
    return ChipImage(
        name=name,
        data=data,
        mask=bits,
        variance=noise.variance,
        base_variance=noise.base_variance,
        poisson=noise.poisson,
        noise_source=noise.source,
        unit=unit,
        wcs=wcs,
        meta=meta,
        notes=tuple(dict.fromkeys((*notes, *noise.notes))),
    )


def _header_notes(
    header: Keywords, meta: dict[str, Any], shape: tuple[int, ...], wcs: Any
) -> list[str]:
    """What an NDData's own header warns of. Its place on the detector is put in ``meta``."""
    notes = [RESAMPLED_NOTE] if is_resampled(header) else []
    # One colour that was sliced out of a mosaic keeps the header of the whole.
    stated = header.number("NAXIS2"), header.number("NAXIS1")
    is_whole = None in stated or stated == shape
    is_split = not is_whole and all(
        abs(n - 2 * side) <= 1 for n, side in zip(stated, shape, strict=True) if n
    )
    if header.get("READING_NOTES") is None and bayer_pattern(header) and not is_split:
        notes.append(MOSAIC_NOTE)
    offset = header_offset(header)
    if "detector_offset" in meta or (offset is None and (is_whole or is_split)):
        return notes
    offset = offset or (0, 0)
    if start := (0, 0) if is_whole else _slice_start(header, wcs):
        meta["detector_offset"] = offset[0] + start[0], offset[1] + start[1]
    else:
        notes.append(
            "the image was cut after its header was written, so its place on the detector is "
            "unknown; set detector_offset in its meta, or correct NAXISn, LTV1 and LTV2"
        )
    return notes


def _slice_start(header: Keywords, wcs: Any) -> tuple[float, float] | None:
    """The (x, y) at which a slice starts in the image of its header, if its WCS shows that."""
    # astropy has no public way to ask a sliced WCS for its slices.
    slices = getattr(getattr(wcs, "low_level_wcs", None), "_slices_pixel", ())
    if len(slices) == 2 and all(isinstance(part, slice) for part in slices):
        x, y = (part.start or 0 for part in slices)
        return (x, y) if min(x, y) >= 0 else None
    x, y = header.number("CRPIX1"), header.number("CRPIX2")
    if x is None or y is None or not hasattr(wcs, "wcs"):
        return None
    return float(x - wcs.wcs.crpix[0]), float(y - wcs.wcs.crpix[1])


def _with_variance(
    pixels: Pixels, variance: Floats, gain: float | None, notes: list[str]
) -> tuple[Pixels, Floats | None]:
    """The pixels that have a variance, and that variance unless it is of no use."""
    lacking = ~has_variance(variance)
    failure = "no pixel has a finite, positive uncertainty"
    if is_root_of_data(pixels.data, variance, gain, pixels.sky):
        notes.append(
            "the uncertainty array (ERR) is only the square root of the pixel values, without gain "
            "or read noise, so it is not used"
        )
        return without(pixels, lacking & (pixels.data > 0), failure), None
    if np.count_nonzero(lacking & pixels.good) > 0.1 * np.count_nonzero(pixels.good):
        notes.append(
            "over a tenth of the unmasked pixels have no finite, positive uncertainty and "
            "count as bad; if those are the faint ones, the sky level is biased"
        )
    return without(pixels, lacking, failure), variance


def _own_flags(
    given: Mapping[Any, Any], shape: tuple[int, ...], meta: dict[str, Any], notes: list[str]
) -> Any:
    """The saturation flags in ``given``, unless they belong to an image that this was cut from."""
    flagged = given.get("saturated_pixels")
    if flagged is None or np.shape(flagged) == shape:
        return flagged
    meta.pop("detector_offset", None)
    meta.pop("row_shift", None)
    notes.append(
        "the image was cut after it was read, so its place on the detector is unknown; "
        "correct detector_offset and row_shift in its meta and remove saturated_pixels"
    )
    return None


def _saturated_pixels(
    pixels: Pixels,
    meta: dict[str, Any],
    unit: UnitBase | None,
    flagged: Any,
    is_set: bool,
    notes: list[str],
) -> Bools | None:
    """The saturated pixels, if any. An estimated level is recorded in ``meta``."""
    data, good = pixels.data, pixels.good
    saturated = None if flagged is None else as_mask(flagged, data.shape)
    stated = meta.get("saturation")
    level = math.inf if stated is None else saturation_value(stated, unit)
    # Flags that came with a level were set by it, before the pixels were corrected.
    if level <= pixels.peak and (is_set or saturated is None):
        if level <= pixels.sky.level:
            raise InputError(f"the saturation level, {level:g}, is below the background")
        saturated = good & (data >= level) | (saturated is not None and saturated)
    if is_set or (stated is not None and level == math.inf):
        return saturated
    found = estimate_saturation(data, good, pixels.peak, pixels.sky)
    if found is None or (saturated is not None and saturated[found[1]].all()):
        return saturated
    meta["saturation"] = min(found[0], level)
    where = "at the top of their range" if stated is None else "below the stated saturation level"
    notes.append(
        f"pixel values pile up {where}, so the saturation level was estimated from them and those "
        f"pixels count as saturated{LEVEL_IS}{meta['saturation']:.5g}"
    )
    return found[1] | (saturated is not None and saturated)


def _detector_noise(
    pixels: Pixels, meta: dict[str, Any], unit: UnitBase | None, gain: Any, read_noise: Any
) -> PixelNoise:
    """The noise model from settings, else ``meta``, which is updated with the values stated."""
    source: NoiseSource = "header" if gain is None and read_noise is None else "settings"
    is_set = gain is not None
    if gain is None:
        gain = meta.get("gain", electrons_per_unit(unit, None, meta.get("exptime")))
    if gain is not None:
        gain = meta["gain"] = gain_value(gain, unit)
    if read_noise is None:
        read_noise = meta.get("read_noise")
    if read_noise is not None and (read_noise := read_noise_value(read_noise, gain)) is not None:
        meta["read_noise"] = read_noise
    if gain is None:
        return noise_from_pixels(pixels, read_noise)
    return noise_from_gain(pixels, gain, read_noise, source, is_set=is_set)
