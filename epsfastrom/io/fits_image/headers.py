"""What a file's headers tell, for planning work before any pixel is read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from epsfastrom.io.fits_image.reading import find_chip, opened
from epsfastrom.io.instruments import find_instrument


class Headers(NamedTuple):
    """An exposure's file, in outline."""

    meta: dict[int, dict[str, Any]]
    """For each wanted chip, its instrument, detector, filter and number in a full frame."""
    has_several_chips: bool
    files: list[Path]
    """All that reading the chips depends on: the file, and any quality file."""


def read_headers(path: Path, chips: Sequence[int] | None) -> Headers:
    """Outline these chips of a file, or else all of them."""
    with opened(path) as (file, hdus):
        instrument = find_instrument(hdus, None)
        layout = instrument.layout(hdus)
        found = [find_chip(file, hdus, instrument, layout, n) for n in chips or layout.chips()]
        return Headers(
            {chip.number: instrument.meta(chip) for chip in found},
            len(layout.planes) > 1,
            [file, *filter(None, [instrument.quality_file(found[0])])],
        )
