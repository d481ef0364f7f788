"""Several chips of one file, for which it is unpacked and its headers are parsed only once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from astropy.nddata import NDData

from epsfastrom.exceptions import InputError
from epsfastrom.reading.fits_image.overrides import Overrides
from epsfastrom.reading.fits_image.reading import find_chip, opened, read_chip
from epsfastrom.reading.instruments import find_instrument
from epsfastrom.reading.zero_points import header_zero_point


class Headers(NamedTuple):
    """What can be known of a file before any pixel is read."""

    meta: dict[int, dict[str, Any]]
    """For each wanted chip, its instrument, detector, filter and number in a full frame."""
    has_several_chips: bool
    files: list[Path]
    """All that reading the chips depends on: the file, and any of flags or uncertainties."""
    is_series: bool
    """Whether the chips are the frames of a series."""
    has_zero_points: bool


class OpenChips:
    """The wanted chips of an open file."""

    def __init__(self, file: Path, hdus: Any, numbers: Sequence[int] | None) -> None:
        self._instrument = instrument = find_instrument(hdus, None)
        layout = instrument.layout(hdus)
        chips = [find_chip(file, hdus, instrument, layout, n) for n in numbers or layout.chips()]
        self._chips = {chip.number: chip for chip in chips}
        has_several = len(layout.planes) > 1
        are_chips = has_several and not layout.is_series
        metas = [instrument.meta(chip) for chip in chips]
        self.headers = Headers(
            {
                chip.number: ({"chip": chip.number} if are_chips else {}) | meta
                for chip, meta in zip(chips, metas, strict=True)
            },
            has_several,
            [
                file,
                *filter(None, [instrument.quality_file(chips[0]), instrument.error_file(chips[0])]),
            ],
            layout.is_series,
            all(
                header_zero_point(chip.header, instrument.unit(chip), meta)
                for chip, meta in zip(chips, metas, strict=True)
            ),
        )

    def read(self, number: int) -> NDData:
        """One of them, as `read_image` gives it."""
        return read_chip(self._instrument, self._chips[number], Overrides())


@contextmanager
def open_chips(path: Path, numbers: Sequence[int] | None) -> Iterator[OpenChips]:
    """Open these chips of a file, or else all of them."""
    with opened(path, asdf=True) as (file, hdus):
        yield OpenChips(file, hdus, numbers)


def read_headers(path: Path, numbers: Sequence[int] | None) -> Headers:
    """The headers of these chips, or else of all."""
    with open_chips(path, numbers) as chips:
        return chips.headers


def series_frames(path: Path) -> list[int]:
    """The numbers of a file's frames; none if it is no series. Its reader reports any fault."""
    with suppress(InputError, OSError), opened(path) as (_, hdus):
        layout = find_instrument(hdus, None).layout(hdus)
        return list(layout.planes) if layout.is_series else []
    return []
