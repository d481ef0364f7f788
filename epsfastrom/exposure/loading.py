"""From anything that a user may call an image to an `Exposure`."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import registry
from astropy.nddata import NDData
from astropy.units import Quantity, UnitBase

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.checks import check_number
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.arrays import as_mask, split_array, variance_from_error, variance_of
from epsfastrom.exposure.container import BAD, SATURATED, Exposure, NoiseSource
from epsfastrom.exposure.keywords import RESAMPLED_NOTE, Keywords, is_resampled, standard_meta
from epsfastrom.exposure.noise import (
    Background,
    Noise,
    measure_background,
    noise_from_gain,
    noise_from_pixels,
    noise_from_variance,
)
from epsfastrom.exposure.saturation import estimate_saturation
from epsfastrom.exposure.units import (
    electrons_per_unit,
    gain_value,
    read_noise_value,
    saturation_value,
)
from epsfastrom.exposure.world import checked_wcs


def load_exposure(
    image: Any,
    *,
    name: str,
    chip: int | None = None,
    gain: Any = None,
    read_noise: Any = None,
    mask: Any = None,
    error: Any = None,
    saturation: Any = None,
) -> Exposure:
    """Check an image and work out its mask and noise model. Nothing is warned of here.

    Parameters
    ----------
    image : array, masked array, Quantity, NDData or path
        An NDData's ``meta`` may be a FITS header, or hold the keys that `read_exposure` gives.
    name : str
        What messages call the image, unless it has a file name.
    chip : int, optional
        Which image of a file to read.
    gain, read_noise : float or Quantity, optional
        In electrons per unit of the data, and electrons. They win over the header, and an
        uncertainty array wins over them.
    mask : array, optional
        True for pixels that are bad, besides those of the image's own mask.
    error : array or Quantity, optional
        The standard deviation of each pixel, in place of the image's own uncertainty.
    saturation : float or Quantity, optional
        The level from which pixels are saturated, besides any that are flagged. It wins over the
        header, and infinity turns off the search for a level.
    """
    if isinstance(image, Exposure):
        if not (mask is None and error is None and saturation is None):
            raise InputError(f"{image.name}: give mask, error and saturation when it is loaded")
        return image
    if isinstance(image, str | os.PathLike):
        name = Path(image).name
        image = registry.get_reader("fits", Exposure)(image, chip)
    try:
        return _convert(image, name, gain, read_noise, mask, error, saturation)
    except InputError as problem:
        raise InputError(f"{name}: {problem}") from None


def _convert(
    image: Any, name: str, gain: Any, read_noise: Any, extra_mask: Any, error: Any, saturation: Any
) -> Exposure:
    is_nddata = isinstance(image, NDData)
    data, mask, unit = split_array(image.data if is_nddata else image)
    given: Mapping[Any, Any] = {}
    variance = wcs = None
    if is_nddata:
        mask, unit, given, wcs = image.mask, image.unit, image.meta, image.wcs
        variance = variance_of(image, unit) if error is None else None
    if error is not None:
        variance = variance_from_error(error, data.shape, unit)
    if extra_mask is not None:
        mask = as_mask(extra_mask, data.shape) | (mask is not None and as_mask(mask, data.shape))
    meta = standard_meta(given, unit)
    wcs, world_notes = checked_wcs(wcs, given, data.shape)
    notes = [*given.get("reading_notes", ()), *world_notes]
    if given and is_resampled(Keywords(given)):
        notes.append(RESAMPLED_NOTE)

    good = _usable_pixels(data, mask, variance, notes)
    background = measure_background(data, good)
    peak = _highest(data, good)
    flagged = _own_flags(given, data.shape, meta, notes)
    if saturation is not None:
        level = meta["saturation"] = saturation_value(saturation, unit)
        reached = good & (data >= level)
        flagged = None if flagged is None else as_mask(flagged, data.shape) | reached
    saturated = _saturated_pixels(data, good, peak, background, meta, flagged, notes)
    bits = np.ascontiguousarray(~good).view(np.uint8)
    if saturated is not None:
        explained = np.isfinite(data[saturated])
        bits[saturated] = np.where(explained, SATURATED, SATURATED | BAD)
        if variance is not None:
            spread = variance[saturated]
            bits[saturated] |= ~(np.isfinite(spread) & (spread > 0))
        if good[saturated].any():
            # Measured again, so that it does not matter whether the mask had them already.
            good = bits == 0
            if not good.any():
                raise InputError("every pixel is saturated or bad")
            background, peak = measure_background(data, good), _highest(data, good)

    source: NoiseSource
    if variance is None:
        noise, source = _detector_noise(meta, unit, gain, read_noise, background, peak)
    else:
        noise, source = noise_from_variance(data, variance, good, background.level), "uncertainty"
    return Exposure(
        name=name,
        data=data,
        mask=bits,
        variance=variance,
        base_variance=noise.base_variance,
        poisson=noise.poisson,
        noise_source=source,
        unit=unit,
        wcs=wcs,
        meta=meta,
        notes=tuple(dict.fromkeys((*notes, *noise.notes))),
    )


def _highest(data: Floats, good: Bools) -> float:
    return float(data.max() if good.all() else np.where(good, data, -np.inf).max())


def _usable_pixels(data: Floats, mask: Any, variance: Floats | None, notes: list[str]) -> Bools:
    good = np.isfinite(data)
    if not good.any():
        raise InputError("every pixel is NaN or infinite")
    if mask is not None:
        good &= ~as_mask(mask, data.shape)
        if not good.any():
            raise InputError("every pixel is masked (True in a mask means bad)")
    if variance is not None:
        n_unmasked = np.count_nonzero(good)
        good &= np.isfinite(variance) & (variance > 0)
        if np.count_nonzero(good) < 0.9 * n_unmasked:
            notes.append(
                "over a tenth of the unmasked pixels have no finite, positive uncertainty and "
                "count as bad; if those are the faint ones, the sky level is biased"
            )
        if not good.any():
            raise InputError("no pixel has a finite, positive uncertainty")
    return good


def _own_flags(
    given: Mapping[Any, Any], shape: tuple[int, ...], meta: dict[str, Any], notes: list[str]
) -> Any:
    """The saturation flags in ``given``, unless they belong to an image that this was cut from."""
    flagged = given.get("saturated_pixels")
    if flagged is None or np.shape(flagged) == shape:
        return flagged
    if any([meta.pop("detector_offset", None), meta.pop("row_shift", None)]):
        notes.append(
            "the image was cut after it was read, so its place on the detector is unknown; "
            "correct detector_offset and row_shift in its meta and remove saturated_pixels"
        )
    return None


def _saturated_pixels(
    data: Floats,
    good: Bools,
    peak: float,
    background: Background,
    meta: dict[str, Any],
    flagged: Any,
    notes: list[str],
) -> Bools | None:
    """The saturated pixels, if any. An estimated level is recorded in ``meta``."""
    if flagged is not None:
        return as_mask(flagged, data.shape)
    level = meta.get("saturation")
    if isinstance(level, Quantity):
        level = level.value
    if level == math.inf:
        return None
    if level is not None and check_number("saturation", level) <= peak:
        if level <= background.level:
            raise InputError(f"the saturation level, {level:g}, is below the background")
        return good & (data >= level)
    level = estimate_saturation(data, good, peak, background)
    if level is None:
        return None
    meta["saturation"] = level
    notes.append(
        "pixel values pile up at the top of their range, so the saturation level was estimated "
        "from them and those pixels count as saturated"
    )
    return good & (data >= level)


def _detector_noise(
    meta: dict[str, Any],
    unit: UnitBase | None,
    gain: Any,
    read_noise: Any,
    background: Background,
    peak: float,
) -> tuple[Noise, NoiseSource]:
    """The noise model from settings, else ``meta``, which is updated with the values used."""
    source: NoiseSource = "header" if gain is None and read_noise is None else "settings"
    if gain is None:
        gain = meta.get("gain", electrons_per_unit(unit, None, meta.get("exptime")))
    if gain is not None:
        gain = meta["gain"] = gain_value(gain, unit)
    if read_noise is None:
        read_noise = meta.get("read_noise")
    if read_noise is not None and (read_noise := read_noise_value(read_noise, gain)) is not None:
        meta["read_noise"] = read_noise
    if gain is None:
        return noise_from_pixels(background, peak, read_noise), "estimated"
    return noise_from_gain(gain, read_noise, background), source
