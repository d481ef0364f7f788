"""Catalogues of Jay Anderson's hst1pass, whose columns are named by single letters."""

import re
from typing import Any

import numpy as np
from astropy.table import Table

from epsfastrom.exceptions import InputError
from epsfastrom.io.stacking import TWO_CCDS, WFPC2, Stack, is_chip
from epsfastrom.io.star_lists.delimited import Row, split_rows, to_table

_LETTERS = "xyXYuvUVrdmMwWzZsSqcCpPhfijknNeoOt0123456789"
_RULER = re.compile(r"\s*#\s*(?:\.*\w\.+\s+)+\.*\w\.*\s*")


def column_letters(lines: list[str], suffix: str) -> list[str] | None:
    """The columns of an hst1pass catalogue, or None for any other text.

    They are in a ruler such as ``#..x.. ..y..`` or, with no header, in the file's suffix.
    """
    comments = [line for line in lines if line.lstrip().startswith("#")]
    if any(line.lstrip("# \t").split()[:2] == ["xbar", "ybar"] for line in comments):
        raise InputError(
            "this is a collated list, whose positions are in a reference frame and not on any "
            "exposure; use the exposure's own hst1pass catalogue"
        )
    if ruler := next((line for line in comments if _RULER.fullmatch(line)), None):
        return re.findall(r"\w", ruler)
    letters = suffix.removeprefix(".")
    if "xy" in letters.lower() and set(letters) <= set(_LETTERS):
        _, first = next(split_rows(lines, 0, " "), (0, []))
        if len(first) == len(letters) and re.fullmatch(r"[-+]?[\d.]+", first[0]):
            return list(letters)
    return None


def read_hst1pass(lines: list[str], letters: list[str], chip: Any) -> Table:
    """One chip's stars, with x and y (and X and Y) in its own 0-based pixels."""
    pairs = [pair for pair in ("xy", "XY") if set(pair) <= set(letters)]
    if not pairs:
        raise InputError(
            f"this hst1pass catalogue has the columns {''.join(letters)}, but no raw positions; "
            "run hst1pass with xy in its OUT setting"
        )
    wanted = [letters.index(letter) for letter in "".join(pairs)]
    table = to_table(letters, _whole_rows(lines, len(letters)), wanted, " ")
    x, y = (table[letter].data for letter in pairs[0])
    corner = (0, 0)
    if stack := _stack(lines):
        columns, rows = (
            np.clip(np.floor((values - 0.5) / stack.step), 0, count - 1)
            for values, count in zip((x, y), stack.counts, strict=True)
        )
        places = list(stack.chips.values())
        on_chip = [(columns == column) & (rows == row) for column, row in places]
        occupied = [number for number, rows_on in enumerate(on_chip, 1) if rows_on.any()]
        number = (occupied or [1])[0] if chip is None and len(occupied) < 2 else stack.choose(chip)
        table, corner = table[on_chip[number - 1]], stack.place(number)
        corner = (corner[0] * stack.step, corner[1] * stack.step)
        table.meta["chip"] = number
    elif not (chip is None or is_chip(chip, 1)) or ("k" in letters and len(set(table["k"])) > 1):
        raise InputError(
            "the catalogue's header does not show several chips, so their places in hst1pass's "
            "stacked frame are unknown"
        )
    for pair in pairs:
        for letter, offset in zip(pair, corner, strict=True):
            table[letter] -= offset + 1
    for axis, letter in zip("xy", pairs[0], strict=True):
        table[axis] = table[letter]
    table.meta["frame"] = "detector"
    return table


def _whole_rows(lines: list[str], width: int) -> list[Row]:
    rows = list(split_rows(lines, 0, " "))
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"line {number} has {len(cells)} values, but there are {width} columns"
            )
    return rows


def _stack(lines: list[str]) -> Stack | None:
    """The layout of the chips, from their number or else from the size of the stacked frame."""
    header = "\n".join(line for line in lines if line.lstrip().startswith("#"))
    if count := re.search(r"BOUNDARY INFO.*\bKs=\s*(\d+)", header):
        return {"2": TWO_CCDS, "4": WFPC2}.get(count[1])
    height = re.search(r"\bNAXIS2:\s*(\d+)", header)
    return {"4096": TWO_CCDS, "1600": WFPC2}.get(height[1]) if height else None
