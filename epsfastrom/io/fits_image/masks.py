"""Which pixels of a chip are bad, and which are saturated."""

from pathlib import Path

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.io.fits_image.chip import Chip
from epsfastrom.io.fits_image.overrides import Overrides
from epsfastrom.io.instruments.base import Instrument, Offset


def flagged_pixels(
    instrument: Instrument, chip: Chip, overrides: Overrides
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
    bad = flags != 0 if bad_bits is None else any_of(bad_bits)
    if bad_bits is None and flags.max() > 1:
        chip.notes.append(
            "the meaning of the quality flags is unknown, so every flagged pixel counts as bad; "
            "set bad_bits and saturated_bits to choose"
        )
    if not saturated_bits and overrides.saturated_bits is None:
        return bad, None
    saturated = any_of(saturated_bits)
    if instrument.recovers_saturated and overrides.saturated_bits is None:
        saturated &= bad
    return bad, saturated


def _read_flags(instrument: Instrument, chip: Chip, overrides: Overrides) -> np.ndarray | None:
    if overrides.quality is False:
        return None
    if overrides.quality is not None:
        return instrument.quality_from_file(chip, Path(overrides.quality).expanduser())
    flags = instrument.quality(chip)
    if flags is None and instrument.bad_bits is not None:
        chip.notes.append(
            "no quality flags were found (a DQ extension, or a c1m or c1f file beside a WFPC2 "
            "image), so known bad pixels are not masked"
        )
    return flags


def unlit_pixels(instrument: Instrument, chip: Chip, offset: Offset) -> Bools | None:
    """The pixels that lie wholly or partly outside the lit part of the chip."""
    region = instrument.lit_region(chip)
    if region is None:
        return None
    binning = instrument.binning(chip)
    y = (np.arange(chip.shape[0]) + offset[1]) * binning
    x = (np.arange(chip.shape[1]) + offset[0]) * binning
    x_min, x_max, y_min, y_max = region
    return np.logical_or.outer(
        (y < y_min) | (y + binning - 1 > y_max), (x < x_min) | (x + binning - 1 > x_max)
    )
