"""Tables with a heading row, whose cells are parted by commas, semicolons, tabs, bars or spaces.

astropy's guessing reader is not used: it takes a title for the heading, and decimal commas for
text, and it cannot name the line that is at fault.
"""

import csv
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from epsfastrom.exceptions import InputError
from epsfastrom.io.labels import INPUT_ID, integers
from epsfastrom.io.star_lists.names import Positions, find_positions
from epsfastrom.io.star_lists.numerals import decimal_marks, is_number, to_number, to_numbers
from epsfastrom.io.star_lists.spreadsheets import SUMMARY, is_guarded, marks_guards, unguarded

_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_SEARCHED = 2000
_RULE = re.compile(r"[\s|+:;,]*[-=]{3}[-=\s|+:;,]*|```\w*\s*")
_ERROR_CELL = re.compile(r"#(?:N/A|DIV/0!|NAME\?|(?:NULL|NUM|REF|VALUE)!)", re.IGNORECASE)
_PIXEL_UNIT = re.compile(r"[(\[]?(?:px|pix|pixel|pixels|-*)[)\]]?", re.IGNORECASE)
_INTEGER = re.compile(r"[-+]?(?:0|[1-9]\d{0,19})")
_EXACT_IN_FLOAT = 2**53
_HINT = "'x y' (the first pixel's centre is 0) or 'X_IMAGE Y_IMAGE' (it is 1)"

Row = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""

Finder = Callable[[list[str]], Positions | None]
"""Picks the two columns that must be there from a heading."""


def read_delimited(lines: list[str], find: Finder = find_positions, hint: str = _HINT) -> Table:
    """The table below the first line that names the position columns, as in ``hint``."""
    index, delimiter, heading, positions = _find_heading(lines, find, hint)
    has_guards = marks_guards(lines[index])
    wanted = [heading.index(positions.x), heading.index(positions.y)]
    for name in positions[:2]:
        if heading.count(name) > 1:
            raise InputError(f"line {index + 1} names the column {name} twice")
    rows = [
        (number, _fitted(cells, number, len(heading), max(wanted), delimiter))
        for number, cells in _data_rows(lines, index, delimiter, heading, wanted)
    ]
    # A spreadsheet's closing rows of totals or means are not stars.
    while rows and SUMMARY.fullmatch(next(filter(None, rows[-1][1]))):
        rows.pop()
    return to_table(heading, rows, wanted, delimiter, has_guards=has_guards)


def to_table(
    heading: list[str],
    rows: list[Row],
    wanted: list[int],
    delimiter: str,
    *,
    has_guards: bool = False,
) -> Table:
    """Columns of integers, floats or text. Those at the ``wanted`` places must be numbers."""
    columns = [[cells[k] for _, cells in rows] for k in range(len(heading))]
    mark = _decimal_mark(rows, wanted, delimiter)
    table = Table()
    for k, (name, cells) in enumerate(zip(heading, columns, strict=True)):
        if not name:
            continue
        if k in wanted:
            values = _coordinates(name, cells, rows, mark)
        elif has_guards and any(map(is_guarded, cells)):
            values = np.array([unguarded(cell) for cell in cells], dtype=str)
        else:
            values = _typed([cell.strip() for cell in cells], mark, is_label=name == INPUT_ID)
        table.add_column(
            values, name=unguarded(name) if has_guards else name, rename_duplicate=True
        )
    return table


def split_rows(lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    """The rows from a line on, less blank ones, comments and rules."""
    numbers: list[int] = []

    def content() -> Iterator[str]:
        for number, line in enumerate(lines[start:], start + 1):
            is_comment = line.lstrip().startswith("#") and not _ERROR_CELL.match(line)
            is_within_cell = bool(numbers)
            if is_within_cell or not (is_comment or _RULE.fullmatch(line)):
                numbers.append(number)
                yield " ".join(line.split()) if delimiter == " " else line

    try:
        for cells in csv.reader(content(), delimiter=delimiter, skipinitialspace=True):
            cells = [cell if is_guarded(cell) else cell.strip() for cell in cells]
            if any(cells):
                yield numbers[0], cells
            # A quoted cell may span lines, but only an unclosed quote swallows whole rows.
            if len(numbers) > 1 and numbers[-1] == len(lines):
                raise InputError(f"line {numbers[0]} opens a quotation that is never closed")
            numbers.clear()
    except csv.Error as error:
        raise InputError(f"line {numbers[0]} cannot be read: {error}") from None


def _find_heading(
    lines: list[str], find: Finder, hint: str
) -> tuple[int, str, list[str], Positions]:
    """A title may mention x and y too, but only the heading has numbers under them."""
    candidates = []
    for index, line in enumerate(lines[:_LINES_SEARCHED]):
        # This spares most lines the splitting, since every position's name has one of these.
        if "x" not in line.lower() and "ra" not in line.lower():
            continue
        for delimiter in _DELIMITERS:
            _, heading = next(split_rows([_uncommented(line), ""], 0, delimiter), (0, []))
            if positions := find(heading):
                candidate = index, delimiter, heading, positions
                if _has_numbers_below(lines, *candidate):
                    return candidate
                candidates.append(candidate)
                break
    if candidates:
        return candidates[-1]  # Reading below it will tell what is wrong.
    first = next(
        (line.strip() for line in lines if line.strip(" \t,;\r\n")[:1] not in ("", "#")), ""
    )
    raise InputError(
        f"no line names a pair of position columns; add a heading such as {hint}. The first row "
        f"is {first[:80]!r}"
    )


def _uncommented(line: str) -> str:
    """Many programs put a # before the heading, but it may also name a column of row numbers."""
    line = re.sub(r"^\s*#+(?![,;|\t]) *", "", line)
    return line if line.count('"') % 2 == 0 else line.replace('"', "")


def _has_numbers_below(
    lines: list[str], index: int, delimiter: str, heading: list[str], positions: Positions
) -> bool:
    wanted = [heading.index(name) for name in positions[:2]]
    _, cells = next(_data_rows(lines, index, delimiter, heading, wanted), (0, []))
    is_aligned = len(cells) == len(heading) if delimiter == " " else len(cells) > max(wanted)
    return is_aligned and all(is_number(cells[k]) for k in wanted)


def _data_rows(
    lines: list[str], index: int, delimiter: str, heading: list[str], wanted: list[int]
) -> Iterator[Row]:
    """The rows below the heading, less its repetitions and a first row of units."""
    for count, (number, cells) in enumerate(split_rows(lines, index + 1, delimiter)):
        if count == 0 and not any(re.match(r"[-+.]?\d", cell) for cell in cells):
            under = [cells[k] for k in wanted if k < len(cells)]
            if under and all(map(_PIXEL_UNIT.fullmatch, under)):
                continue
        if cells[: len(heading)] != heading:
            yield number, cells


def _fitted(cells: list[str], number: int, width: int, last: int, delimiter: str) -> list[str]:
    """The row at the heading's width. Spreadsheets add and drop empty cells at the end."""
    # If nothing follows the positions in a short row, the last of them may itself be cut short.
    is_cut = len(cells) < width and (delimiter == " " or len(cells) <= last + 1)
    if is_cut or any(cells[width:]):
        hint = "; decimal commas need semicolons between the cells"
        raise InputError(
            f"line {number} has {len(cells)} cells, but the heading has {width}"
            + hint * (delimiter == "," and not is_cut)
        )
    return (cells + [""] * width)[:width]


def _decimal_mark(rows: list[Row], wanted: list[int], delimiter: str) -> str:
    """The decimal mark, from the positions or, if they leave it open, from the other cells."""
    positions = [(number, cells[k]) for number, cells in rows for k in wanted]
    with_comma = next(((number, cell) for number, cell in positions if "," in cell), None)
    if with_comma is None and delimiter == ",":
        return "."
    marks = decimal_marks(cell for _, cell in positions)
    marks = marks or decimal_marks(cell for _, cells in rows for cell in cells)
    if with_comma is None:
        return "," if marks == {","} else "."
    if len(marks) == 1:
        return marks.pop()
    # Semicolons are what spreadsheets turn to where the comma is the decimal mark.
    if not marks and delimiter == ";" and not any("." in cell for _, cell in positions):
        return ","
    raise InputError(
        f"line {with_comma[0]} has the position {with_comma[1]!r}, whose comma may mark decimals "
        "or thousands; write all numbers with a decimal point and no grouping"
    )


def _coordinates(name: str, cells: list[str], rows: list[Row], mark: str) -> Any:
    try:
        return to_numbers(cells, mark)
    except ValueError:
        for (number, _), cell in zip(rows, cells, strict=True):
            try:
                to_number(cell, mark)
            except ValueError:
                raise InputError(f"line {number}: {name} must be a number, not {cell!r}") from None
        raise


def _typed(cells: list[str], mark: str, *, is_label: bool) -> Any:
    filled = [cell for cell in cells if cell]
    if all(map(_INTEGER.fullmatch, filled)):
        whole = integers([int(cell or 0) for cell in cells])
        if whole is None:
            return np.array(cells, dtype=str)
        if len(filled) == len(cells):
            return whole
        # Gaps are otherwise NaN, but floats would round a long catalogue number.
        if is_label or max(int(whole.max()), -int(whole.min())) > _EXACT_IN_FLOAT:
            return MaskedColumn(whole, mask=[not cell for cell in cells])
    # Labels such as 007, and numbers too long for an integer, stay as they are written.
    elif all(map(str.isdigit, filled if is_label else cells)):
        return np.array(cells, dtype=str)
    try:
        return to_numbers(cells, mark)
    except ValueError:
        return np.array(cells, dtype=str)
