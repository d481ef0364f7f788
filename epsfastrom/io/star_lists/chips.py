"""Which rows or tables of a star list belong to a chip.

SExtractor numbers the images that it went through, from 1, in ``EXT_NUMBER`` and in the order of
its tables. Errors and quality flags are images too, so the chips of a file with SCI, ERR and DQ
extensions are 1 and 4, while a run on one extension alone calls that 1 (see its ``makeit.c``).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from epsfastrom.exceptions import InputError
from epsfastrom.io.star_lists.names import find_column

_IMAGES_PER_CHIP = 3  # SCI, ERR and DQ.


class ImageNumbers(NamedTuple):
    """An image file as SExtractor counts it."""

    of_chips: dict[int, int]
    total: int


@dataclass
class ChipChoice:
    """The chip that is wanted of one list, and the doubts that arose in choosing its stars."""

    chip: int | None
    image_numbers: Callable[[], ImageNumbers] | None = None
    """Looks into the image that the list belongs to, if that is known."""
    notes: list[str] = field(default_factory=list)
    _has_chosen_table: bool = False

    def table_index(self, n_tables: int) -> int:
        """Which of a file's several tables holds the chip's stars."""
        self._has_chosen_table = True
        if self.chip and self.image_numbers:
            image = self.image_numbers()
            if n_tables == image.total and self.chip in image.of_chips:
                return image.of_chips[self.chip] - 1
        if self.chip is None or self.chip > n_tables:
            raise self._refusal("stars of the chips", list(range(1, n_tables + 1)))
        return self.chip - 1

    def rows(self, table: Table) -> Table:
        """The chip's rows, with ``meta["chip"]`` set if the table tells which they are."""
        names = ("chip",) if self._has_chosen_table else ("chip", "ext_number")
        name = find_column(table.colnames, *names)
        if name is None or not len(table):
            return table
        values = np.asarray(table[name])
        is_numeric = values.ndim == 1 and values.dtype.kind in "iuf"
        if not is_numeric or not (np.isfinite(values) & (values == np.rint(values))).all():
            if len(set(map(str, values))) == 1:
                return table
            raise InputError(f"column {name} must hold each star's chip as a whole number, from 1")
        numbers = [int(number) for number in np.unique(values)]
        is_chip = find_column([name], "chip")
        if self.chip is None and len(numbers) > 1:
            raise self._refusal(f"stars of the {'chips' if is_chip else name + ' values'}", numbers)
        wanted: int | None = self.chip or numbers[0]
        if self.chip and not is_chip:
            wanted = self._ext_number(self.chip, numbers)
        if wanted is None:
            return table
        table.meta["chip"] = self.chip or wanted
        return table[values == wanted]

    def _ext_number(self, chip: int, numbers: list[int]) -> int | None:
        """The chip's EXT_NUMBER, or None if the list may be that of any one chip."""
        image = self.image_numbers() if self.image_numbers else None
        own = image.of_chips.get(chip, chip) if image else chip
        if numbers == [1] and own != 1:
            self.notes.append(
                f"EXT_NUMBER is 1 throughout, as for a run on any one extension; all the stars "
                f"are taken to be on chip {chip}"
            )
            return None
        if image is None:
            if numbers == list(range(1, len(numbers) + 1)):
                return chip
            is_strided = numbers == list(range(1, numbers[-1] + 1, _IMAGES_PER_CHIP))
            own = numbers[chip - 1] if is_strided and chip <= len(numbers) else chip
            if own == 1:
                return own
        elif numbers == sorted(image.of_chips) and own not in numbers:
            own = chip  # The list was made from a copy with the science images alone.
        elif numbers[-1] > image.total:
            raise InputError(
                f"EXT_NUMBER reaches {numbers[-1]}, but the image file holds only {image.total} "
                "image(s); is this the list of another file?"
            )
        else:
            return own
        self.notes.append(
            f"EXT_NUMBER has the values {_listed(numbers)}, and counts a file's images, not its "
            f"chips; chip {chip} is taken to be EXT_NUMBER {own}. To be sure, give the list a "
            "column named chip"
        )
        return own

    def _refusal(self, what: str, numbers: list[int]) -> InputError:
        problem = "choose one with chip=" if self.chip is None else f"there is no chip {self.chip}"
        return InputError(f"the file lists {what} {_listed(numbers)}; {problem}")


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers))
