"""Numbers as spreadsheets and people write them."""

import re
from collections.abc import Iterable

import numpy as np

from epsfastrom._utils.arrays import Floats

MISSING = frozenset(("", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "indef"))

# Typographic and full-width signs, Fortran's exponent, and what groups digits.
_SIGNS = str.maketrans("\u2212\uff0d\uff0edD", "--.ee")
_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?")
    for mark, other in (".,", ",.")
}
_NUMERAL = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks, of "." and ",", that some cell uses in a way that cannot be grouping."""
    marks = set()
    for cell in map(_plain, cells):
        if _NUMERAL.fullmatch(cell):
            marks |= {mark for mark in ".," if mark in cell and not _GROUPED[mark].fullmatch(cell)}
    return marks


def to_number(cell: str, decimal_mark: str) -> float:
    """A cell's value, or NaN if it stands for none. Raises ValueError if it is not a number."""
    if cell.lower() in MISSING:
        return np.nan
    cell = _plain(cell)
    other = "," if decimal_mark == "." else "."
    if other in cell and _GROUPED[other].fullmatch(cell):
        cell = cell.replace(other, "")
    if other in cell or "_" in cell:
        raise ValueError(cell)
    return float(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, or a missing one, in some locale."""
    return cell.lower() in MISSING or bool(_NUMERAL.fullmatch(_plain(cell)))


def to_numbers(cells: list[str], decimal_mark: str) -> Floats:
    """`to_number` for a column."""
    if decimal_mark == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass  # Some cell needs the closer look below.
    return np.array([to_number(cell, decimal_mark) for cell in cells], dtype=float)


def _plain(cell: str) -> str:
    return _GROUPING.sub("", cell).translate(_SIGNS)
