"""Reading starting positions from a file of any of the known kinds."""

import gzip
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import InputError
from epsfastrom.io.fits_image.opening import damage_reported, open_fits
from epsfastrom.io.star_lists.delimited import read_delimited
from epsfastrom.io.star_lists.hst1pass import column_letters, read_hst1pass
from epsfastrom.io.star_lists.names import find_column, find_positions
from epsfastrom.io.star_lists.regions import is_region_file, read_regions
from epsfastrom.io.star_lists.text import decode_lines
from epsfastrom.measuring.columns import pixel_values

MAX_TEXT_BYTES = 2**31

_FITS_START = b"SIMPLE  ="
_SEXTRACTOR_COLUMN = re.compile(r"\s*#\s*\d+\s+X[A-Z]*_IMAGE\b", re.IGNORECASE)
_CHIP_COLUMNS = ("chip", "ext_number")


def read_stars(path: PathLike, chip: int | None = None, *, origin: int | None = None) -> Table:
    """Read a list of stars, to use as starting positions.

    The format is told from the content: a FITS table, ECSV, CSV or other delimited text,
    a SExtractor or hst1pass catalogue, or DS9 regions in image coordinates.

    Parameters
    ----------
    path : str or path-like
        The file, which may be packed with gzip.
    chip : int, optional
        The chip whose stars are wanted, as for `~epsfastrom.read_exposure`. Needed if the file
        lists stars of several chips. A file that says nothing of chips is read whole.
    origin : {0, 1}, optional
        The coordinate of the first pixel's centre in the file. By default 1 for SExtractor's
        column names, hst1pass and DS9, and otherwise 0.

    Returns
    -------
    `~astropy.table.Table`
        ``x`` and ``y`` in the chip's 0-based pixels, NaN where they are missing, and the file's
        other columns. ``meta["chip"]`` is set if the file tells which chip the stars are on.

    Raises
    ------
    InputError
        If the file has no positions or is damaged or ambiguous. The message names the line.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from epsfastrom.io import read_stars
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "stars.csv")
    ...     _ = path.write_text("My stars\\n\\nX_IMAGE;Y_IMAGE\\n11,5;21,25\\n")
    ...     stars = read_stars(path)
    >>> stars["x"].tolist(), stars["y"].tolist()
    ([10.5], [20.25])
    """
    if chip is not None:
        chip = check_integer("chip", chip)
    if origin is not None:
        origin = check_integer("origin", origin, low=0, high=1)
    try:
        file = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path must be a file name, not {type(path).__name__}") from None
    try:
        return _read(file, chip, origin)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from error.__cause__


def _read(file: Path, chip: int | None, origin: int | None) -> Table:
    if _content(file, len(_FITS_START)) == _FITS_START:
        return _standardized(_read_fits(file, chip), chip, origin)
    content = _content(file, MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"the file is too large: the limit is {MAX_TEXT_BYTES:,} bytes of text")
    lines = decode_lines(content)
    start = next(index for index, line in enumerate(lines) if line.strip())
    if re.match(r"\s*#\s*%ECSV", lines[start]):
        table = _read_with_astropy(lines[start:], "ecsv")
    elif any(map(_SEXTRACTOR_COLUMN.match, lines[:1000])):
        table = _read_with_astropy([line.strip() for line in lines], "sextractor")
    elif is_region_file(lines):
        table = read_regions(lines, file.name)
    elif letters := column_letters(lines, Path(file.name.removesuffix(".gz")).suffix):
        table = read_hst1pass(lines, letters, chip)
        origin = None if origin is None else origin - 1  # The usual 1 is already subtracted.
    else:
        table = read_delimited(lines)
    return _standardized(table, chip, origin)


def _content(file: Path, limit: int) -> bytes:
    """Up to ``limit`` bytes of the file, unpacked if need be."""
    with file.open("rb") as raw:
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        content = bytearray()
        try:
            while chunk := stream.read(min(limit - len(content), 2**22)):
                content += chunk
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"the file is truncated or damaged: {error}") from None
        return bytes(content)


def _read_with_astropy(lines: list[str], format: str) -> Table:
    with damage_reported(f"{format.upper()} table"), warnings.catch_warnings():
        # Remarks on the units and types of other columns; the positions are checked later.
        warnings.filterwarnings("ignore", module=r"astropy\b")
        return Table.read([*lines, ""], format=f"ascii.{format}", guess=False)


def _read_fits(file: Path, chip: int | None) -> Table:
    """The table with positions or, if there are several, the one for the chip."""
    with open_fits(file) as hdus, damage_reported("table"):
        if "EPSFTYPE" in hdus[0].header:
            raise InputError(
                "this is a saved ePSF or result, not a star list; open it with EPSFGrid.read or "
                "BuildResult.read"
            )
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError("this FITS file holds no table")
        lists = [hdu for hdu in tables if find_positions(hdu.columns.names)] or tables[-1:]
        if len(lists) > 1 and (chip is None or chip > len(lists)):
            raise _no_such_chip(list(range(1, len(lists) + 1)), chip)
        hdu = lists[chip - 1 if chip and len(lists) > 1 else 0]
        table = Table.read(hdu, format="fits", unit_parse_strict="silent")
    table = Table(table, copy=True)
    for name in table.colnames:
        if isinstance(table[name], Column) and table[name].dtype.kind == "S":
            table[name] = np.char.decode(np.asarray(table[name]), "utf-8", "replace")
    if len(lists) > 1:
        table.meta["chip"] = chip
    return table


def _standardized(table: Table, chip: int | None, origin: int | None) -> Table:
    """The chip's rows, with 0-based x and y first, and any identifier as id."""
    positions = find_positions(table.colnames)
    if positions is None:
        raise InputError(
            "there is no pair of position columns, such as x and y or X_IMAGE and Y_IMAGE; the "
            f"columns are {', '.join(table.colnames)}"
        )
    origin = positions.origin if origin is None else origin
    if origin is None:
        raise InputError(
            f"{positions.x} counts from 1 in IRAF and from 0 in photutils; give origin=1 or "
            "origin=0, or rename the columns X_IMAGE and Y_IMAGE (from 1) or x and y (from 0)"
        )
    table = _rows_of_chip(table, chip)
    x, y = (pixel_values(table[name], f"column {name}") - origin for name in positions[:2])
    if positions.origin != 1:
        # Otherwise a fitter could prefer the file's own columns, which need not count from 0.
        table.remove_columns(positions[:2] if origin or positions.x.lower() == "x" else [])
    for index, (name, values) in enumerate((("x", x), ("y", y))):
        if name in table.colnames:
            table.rename_column(name, f"{name}_original")
        table.add_column(values, name=name, index=index)
    label = find_column(table.colnames, "id", "number")
    if label and label != "id":
        table["id"] = table[label]
    return table


def _rows_of_chip(table: Table, chip: int | None) -> Table:
    name = find_column(table.colnames, *_CHIP_COLUMNS)
    if name is None or not len(table):
        return table
    values = np.asarray(table[name])
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not (values == np.rint(values)).all():
        if len(np.unique(values)) == 1:
            return table
        raise InputError(f"column {name} must hold each star's chip as a whole number, from 1")
    chips = np.unique(values).astype(int).tolist()
    if chip is None and len(chips) > 1:
        raise _no_such_chip(chips, chip)
    table.meta["chip"] = chips[0] if chip is None else chip
    return table[values == table.meta["chip"]]


def _no_such_chip(chips: list[int], chip: int | None) -> InputError:
    problem = "choose one with chip=" if chip is None else f"there is no chip {chip}"
    return InputError(f"the file lists stars of the chips {', '.join(map(str, chips))}; {problem}")
