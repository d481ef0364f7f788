"""Reading starting positions from a file of any of the known kinds."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.finding.columns import pixel_values
from epsfastrom.io.labels import INPUT_ID, plain_column, texts, with_values
from epsfastrom.io.star_lists.chips import ChipChoice
from epsfastrom.io.star_lists.delimited import read_delimited
from epsfastrom.io.star_lists.escapes import pop_mark, unescaped
from epsfastrom.io.star_lists.hst1pass import column_letters, read_hst1pass
from epsfastrom.io.star_lists.names import find_column, find_positions
from epsfastrom.io.star_lists.regions import is_region_file, read_regions
from epsfastrom.io.star_lists.text import read_lines
from epsfastrom.reading.fits_image.opening import damage_reported, open_fits
from epsfastrom.reading.packing import read_unpacked, split_suffix

_FITS_START = b"SIMPLE  ="
_SEXTRACTOR_COLUMN = re.compile(r"\s*#\s*\d+\s+X[A-Z]*_IMAGE\b", re.IGNORECASE)


def read_stars(path: PathLike, chip: int | None = None, *, origin: int | None = None) -> Table:
    """Read a list of stars, to use as starting positions.

    The format is told from the content: a FITS table, ECSV, CSV or other delimited text,
    a SExtractor or hst1pass catalogue, or DS9 regions in image coordinates.

    Parameters
    ----------
    path : str or path-like
        The file, which may be packed with gzip, bzip2 or xz.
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
    return read_chosen_stars(file, ChipChoice(chip), origin)


def read_chosen_stars(file: Path, choice: ChipChoice, origin: int | None) -> Table:
    """`read_stars` for a caller who may know the image."""
    try:
        stars = _read(file, choice, origin)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{file.name}: the list is too large for this machine's memory") from None
    for note in choice.notes:
        warnings.warn(f"{file.name}: {note}", EPSFWarning, stacklevel=3)
    return stars


def is_ecsv(lines: list[str]) -> bool:
    """Whether the first line that is not blank says so."""
    return bool(re.match(r"\s*#\s*%ECSV", next(filter(str.strip, lines))))


def _read(file: Path, choice: ChipChoice, origin: int | None) -> Table:
    if read_unpacked(file, len(_FITS_START)) == _FITS_START:
        return _standardized(_read_fits(file, choice), choice, origin)
    lines = read_lines(file)
    if is_ecsv(lines):
        table = read_with_astropy(lines, "ecsv")
    elif any(map(_SEXTRACTOR_COLUMN.match, lines[:1000])):
        table = _read_sextractor(lines)
    elif is_region_file(lines):
        table = read_regions(lines, file.name)
    elif letters := column_letters(lines, split_suffix(file.name)[0]):
        table = read_hst1pass(lines, letters, choice.chip)
        origin = None if origin is None else origin - 1  # The usual 1 is already subtracted.
    else:
        table = read_delimited(lines)
    return _standardized(table, choice, origin)


def read_with_astropy(lines: list[str], format: str) -> Table:
    """A table in one of astropy's text formats, with plain text in place of objects."""
    lines = [line.rstrip("\r\n") for line in itertools.dropwhile(str.isspace, lines)]
    with damage_reported(f"{format.upper()} table"), warnings.catch_warnings():
        # Remarks on the units and types of other columns; the positions are checked later.
        warnings.filterwarnings("ignore", module=r"astropy\b")
        table = Table.read([*lines, ""], format=f"ascii.{format}", guess=False)
        return Table([plain_column(column) for column in table.itercols()], meta=table.meta)


def _read_sextractor(lines: list[str]) -> Table:
    for number, line in enumerate(lines, 1):
        # astropy would make up a name for each column that is skipped.
        if re.match(r"\s*#\s*\d{6}", line):
            raise InputError(f"line {number} gives a column a number that is too large")
    return read_with_astropy([line.strip() for line in lines], "sextractor")


def _read_fits(file: Path, choice: ChipChoice) -> Table:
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
        hdu = lists[choice.table_index(len(lists)) if len(lists) > 1 else 0]
        table = Table(Table.read(hdu, format="fits", unit_parse_strict="silent"), copy=True)
        for number, name in enumerate(hdu.columns.names, 1):
            column = table.columns.get(name)
            if isinstance(column, Column) and column.dtype.kind in "SU":
                cells = texts(column)
                if pop_mark(table.meta, number):
                    cells = [unescaped(cell) for cell in cells]
                table[name] = Column(np.array(cells, str).reshape(column.shape), unit=column.unit)
    if len(lists) > 1:
        table.meta["chip"] = choice.chip
    return table


def _standardized(table: Table, choice: ChipChoice, origin: int | None) -> Table:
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
    table = choice.rows(table)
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
    if INPUT_ID in table.colnames and (ids := table[INPUT_ID]).dtype.kind == "U":
        # Only ECSV tells masked text from empty text.
        table[INPUT_ID] = with_values(ids, np.asarray(ids), np.ma.filled(ids == "", True))
    return table
