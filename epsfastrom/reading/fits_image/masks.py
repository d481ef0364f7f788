"""Which pixels of a chip are bad, and which are saturated."""

from pathlib import Path

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.extensions import (
    ERROR_NAMES,
    HARMLESS,
    MASK_NAMES,
    WEIGHT_NAMES,
    is_auxiliary,
)
from epsfastrom.reading.fits_image.overrides import Overrides
from epsfastrom.reading.fits_image.planes import name_of, shape_of
from epsfastrom.reading.fits_image.sections import outside_sections
from epsfastrom.reading.fits_image.source_flags import flags_on_stars
from epsfastrom.reading.instruments.base import Instrument, Offset


def flagged_pixels(
    instrument: Instrument, chip: Chip, overrides: Overrides, data: Floats
) -> tuple[Bools, Bools | None]:
    """The bad pixels, and the saturated ones (None if the file does not flag them)."""
    flags = _read_flags(instrument, chip, overrides)
    if flags is None:
        return np.zeros(chip.shape, bool), None
    if flags.dtype.kind == "f":
        flags = np.where(np.abs(flags) < 2**62, flags, -1).astype(np.int64)
    flags = flags.view(f"u{flags.itemsize}")

    def any_of(bits: int) -> Bools:
        return flags & flags.dtype.type(bits & np.iinfo(flags.dtype).max) != 0

    bad_bits, saturated_bits = overrides.bad_bits, overrides.saturated_bits
    if bad_bits is None:
        bad_bits = instrument.bad_bits
    if saturated_bits is None:
        saturated_bits = instrument.saturated_bits
    if bad_bits is None:
        bad_bits, likely_saturated = _guess_bits(chip, flags, data)
        if overrides.saturated_bits is None:
            saturated_bits = likely_saturated
    bad = any_of(bad_bits)
    if not saturated_bits and overrides.saturated_bits is None:
        return bad, None
    saturated = any_of(saturated_bits)
    if instrument.recovers_saturated and overrides.saturated_bits is None:
        saturated &= bad
    return bad, saturated


def _guess_bits(chip: Chip, flags: np.ndarray, data: Floats) -> tuple[int, int]:
    """The bad and the saturated bits of unknown flags. All are bad but those that mark stars."""
    used = int(np.bitwise_or.reduce(flags, axis=None))
    on_stars, saturated = flags_on_stars(data, flags) if used else (0, 0)
    # A plain mask holds 1 or 255. It states what its maker wanted, so it is never overruled.
    is_plain = used % 2 == 1 and bool(((flags == 0) | (flags == used)).all())
    advice = "set bad_bits and saturated_bits to choose"
    if is_plain and on_stars:
        chip.notes.append(
            "the quality mask covers the cores of most stars, which will be lost or poorly "
            "measured; if it marks sources or good pixels, set quality=False in read_exposure"
        )
    elif on_stars:
        sources = on_stars & ~saturated
        meanings = {"a mark of sources and ignored": sources, "saturation": saturated}
        chip.notes += [
            f"the meaning of the quality flags is unknown; {bits} is set on the cores of most "
            f"stars, so it is taken for {meaning}, and any other flag counts as bad; {advice}"
            for meaning, bits in meanings.items()
            if bits
        ]
        return used & ~sources, saturated
    elif used > 1:
        chip.notes.append(
            "the meaning of the quality flags is unknown, so every flagged pixel counts as bad; "
            + advice
        )
    return used, 0


def _read_flags(instrument: Instrument, chip: Chip, overrides: Overrides) -> np.ndarray | None:
    if overrides.quality is False:
        return None
    if overrides.quality is not None:
        return instrument.plane_from_file(chip, Path(overrides.quality).expanduser())
    flags = instrument.quality(chip)
    if flags is None and instrument.bad_bits is not None:
        chip.notes.append(
            "no quality flags were found (a DQ extension, a c1m or c1f file beside a WFPC2 image, "
            "or a bimsk file beside IRAC's), so known bad pixels are not masked"
        )
    return flags


def weightless_pixels(chip: Chip, overrides: Overrides) -> Bools | None:
    """The pixels to which a weight map gives no weight. Its unknown scale is not used."""
    weights = None if overrides.quality is False else chip.read_companion(WEIGHT_NAMES)
    if weights is None:
        return None
    if not (weights > 0).any():
        chip.notes.append("the weight map is not used: it holds no positive value")
        return None
    return ~(weights > 0)


def note_unused(instrument: Instrument, chip: Chip, overrides: Overrides) -> None:
    """Name the extensions of the image's shape that may tell which pixels to trust, but did not."""
    if overrides.quality is not None:
        return
    # A second image in a file without SCI is a science image, unless its name says otherwise.
    has_science = name_of(chip.hdu).endswith("SCI")
    for name, hdu in chip.companions:
        is_doubtful = name in MASK_NAMES
        if type(instrument) is Instrument and name not in ("SCI", *ERROR_NAMES):
            is_doubtful = not HARMLESS.search(name) and (has_science or is_auxiliary(name))
        is_like_image = shape_of(hdu)[-2:] == chip.hdu.shape[-2:]
        if is_doubtful and is_like_image and name_of(hdu) not in chip.consulted:
            chip.notes.append(
                f"the {name_of(hdu) or 'unnamed'} extension is not used; if it marks bad pixels or "
                "holds errors, pass it as mask= or error="
            )


def unlit_pixels(instrument: Instrument, chip: Chip, offset: Offset) -> Bools | None:
    """The pixels that lie wholly or partly outside the lit part of the chip."""
    region = instrument.lit_region(chip)
    if region is None:
        return outside_sections(chip)
    binning = instrument.binning(chip)
    y = (np.arange(chip.shape[0]) + offset[1]) * binning
    x = (np.arange(chip.shape[1]) + offset[0]) * binning
    x_min, x_max, y_min, y_max = region
    return np.logical_or.outer(
        (y < y_min) | (y + binning - 1 > y_max), (x < x_min) | (x + binning - 1 > x_max)
    )
