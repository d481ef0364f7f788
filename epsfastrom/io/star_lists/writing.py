"""Writing tables of stars."""

import io
import itertools
import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table, represent_mixins_as_columns

from epsfastrom._utils.files import PathLike, atomic_path
from epsfastrom.exceptions import InputError
from epsfastrom.finding.columns import starting_positions
from epsfastrom.io.labels import plain_column, texts, with_values
from epsfastrom.io.star_lists.escapes import escaped, mark_escaped, needs_escapes, printable
from epsfastrom.io.star_lists.regions import format_regions
from epsfastrom.io.star_lists.rows import format_rows
from epsfastrom.io.star_lists.spreadsheets import guarded, needs_guard, quoted
from epsfastrom.reading.packing import split_suffix

_SHORT_TABLE = 500
_ROWS_AT_ONCE = 8192
_FRAGILE = re.compile(r"\A[\s#]|\s\Z|[^\S ]|[\0\x1a\ufeff\ud800-\udfff]")
# A spreadsheet may part cells at these too, and a formula could follow.
_SPLITS_CELLS = re.compile(r"[;\t\r\n]")


def write_stars(
    table: Table, path: PathLike, overwrite: bool = False, *, format: str | None = None
) -> None:
    """Write a table of stars. A failure leaves an earlier file as it was.

    Parameters
    ----------
    table : `~astropy.table.Table`
        Such as a fitter's output or a result's catalogue.
    path : str or path-like
        Where to write. With ``.gz``, ``.bz2`` or ``.xz`` at its end the file is packed.
    overwrite : bool, optional
        Whether an existing file may be replaced.
    format : {"ecsv", "fits", "csv", "reg"}, optional
        By default the file's suffix. ECSV keeps units and metadata, and CSV only the values;
        positions stay 0-based in these and in FITS. DS9 regions ("reg") are 1-based circles at
        the fitted positions, red where ``flags`` is not 0. In CSV, text that a spreadsheet would
        evaluate or convert gets an apostrophe before it, which `read_stars` takes off again.

    Examples
    --------
    >>> import tempfile
    >>> from astropy.table import Table
    >>> from epsfastrom.io import read_stars, write_stars
    >>> stars = Table({"x_fit": [10.25], "y_fit": [20.5]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_stars(stars, f"{folder}/stars.reg")
    ...     read_stars(f"{folder}/stars.reg")["x"].tolist()
    [10.25]
    """
    if not isinstance(table, Table):
        raise InputError(f"table must be an astropy Table, not {type(table).__name__}")
    suffix, packer = split_suffix(Path(path).name)
    kind = format or suffix[1:].lower()
    formatter = _FORMATTERS.get({"fit": "fits", "fts": "fits", "ds9": "reg"}.get(kind, kind))
    if formatter is None:
        raise InputError(
            f"cannot write {path}: the suffix or format must be one of {', '.join(_FORMATTERS)}, "
            f"not {kind!r}"
        )
    with atomic_path(path, overwrite=overwrite) as draft:
        content = formatter(_with_plain_labels(table))
        draft.write_bytes(packer.pack(content) if packer else content)


def _with_plain_labels(table: Table) -> Table:
    """The table with Unicode text or numbers in place of bytes and objects."""
    table = table.copy(copy_data=False)
    for name in table.colnames:
        column = plain_column(table[name])
        if _is_text(column):
            column = with_values(column, np.array(texts(column), str).reshape(column.shape))
        if column is not table[name]:
            table.replace_column(name, column)
    return table


def _is_text(column: Any) -> bool:
    return isinstance(column, Column) and column.dtype.kind in "SU"


def _format_text(table: Table, format: str, delimiter: str) -> bytes:
    """astropy formats cell by cell, so of a long table of numbers it writes only the header."""
    in_bulk = len(table) > _SHORT_TABLE and all(map(_is_plain, table.itercols()))
    stream = io.StringIO(newline="")
    (table[:0] if in_bulk else table).write(stream, format=f"ascii.{format}")
    parts = [stream.getvalue().replace("\r\n", "\n").encode("utf-8", errors="backslashreplace")]
    if in_bulk:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            parts.append(format_rows([np.asarray(c)[rows] for c in table.itercols()], delimiter))
    return b"".join(parts)


def _is_plain(column: Any) -> bool:
    is_simple = type(column) in (Column, u.Quantity) and column.ndim == 1
    return is_simple and column.dtype.kind in "biuf" and column.dtype.itemsize <= 8


def _format_ecsv(table: Table) -> bytes:
    """Text that astropy would trim, split or take for a comment goes in ECSV's JSON cells."""
    for name, column in list(table.columns.items()):
        if _is_text(column) and column.ndim == 1 and any(map(_FRAGILE.search, texts(column))):
            table.replace_column(name, with_values(column, np.asarray(column).astype(object)))
    return _format_text(table, "ecsv", " ")


def _format_csv(table: Table) -> bytes:
    table = Table(table)
    table.meta = {}
    for name, column in table.columns.items():
        if np.ndim(column) > 1:
            raise InputError(f"CSV cannot hold column {name}, which has several values in a row")
        column.info.format = None  # It is meant for display, and would round the values.
    words = [*table.colnames, *(t for c in table.itercols() if _is_text(c) for t in texts(c))]
    if any("\0" in word for word in words):
        raise InputError("CSV cannot hold text with a null character; write ECSV or FITS")
    if not any(needs_guard(word) or _SPLITS_CELLS.search(word) for word in words):
        return _format_text(table, "csv", ",")
    rows = [[quoted(guarded(name)) for name in table.colnames]]
    rows += map(list, zip(*map(_guarded_cells, table.itercols()), strict=True))
    return "".join(",".join(row) + "\n" for row in rows).encode("utf-8", "backslashreplace")


def _guarded_cells(column: Any) -> list[str]:
    if _is_text(column):
        return [text and quoted(guarded(text)) for text in texts(column)]
    is_masked = np.broadcast_to(getattr(column, "mask", False), len(column))
    cells = (" ".join(cell.split()) for cell in column.info.iter_str_vals())
    return [
        "" if masked else quoted(cell) if "," in cell or '"' in cell else cell
        for cell, masked in zip(cells, is_masked, strict=True)
    ]


def _format_fits(table: Table) -> bytes:
    """FITS takes only ASCII, short keywords and its own units, so the rest is spelled out."""
    # Sky coordinates and times become columns of plain numbers.
    plain = represent_mixins_as_columns(Table(table, copy=True))
    units, escaped_columns = {}, []
    for number, (name, column) in enumerate(list(plain.columns.items()), 1):
        if _is_text(column):
            cells = texts(column)
            if any(map(needs_escapes, cells)):
                cells = [escaped(cell) for cell in cells]
                escaped_columns.append(number)
            plain[name] = np.array(cells, "S").reshape(column.shape)
        elif column.dtype.kind in "iu":
            plain[name] = _fits_integers(column)
        if column.unit is not None:
            units[name], plain[name].unit = _fits_unit(column.unit), None
        plain[name].format = plain[name].description = None
    plain.meta = {}
    plain.rename_columns(plain.colnames, [printable(name) for name in plain.colnames])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # On the use of HIERARCH.
        hdu = fits.table_to_hdu(plain)
        for name, unit in units.items():
            hdu.columns.change_unit(printable(name), unit)
        hdu.name = "STARS"
        for number in escaped_columns:
            mark_escaped(hdu.header, number)
        for key, value in table.meta.items():
            _add_card(hdu.header, str(key), value)
        stream = io.BytesIO()
        hdu.writeto(stream)
    return stream.getvalue()


def _fits_integers(column: Column) -> Column:
    """FITS has no signed bytes, and marks a masked integer by a value that no other may have."""
    values = np.asarray(column, dtype=np.int16 if column.dtype == np.int8 else None)
    if not np.ma.is_masked(column):
        return Column(values)
    present = set(values[~column.mask].tolist())
    # astropy compares TNULL with unsigned values after their offset, and the standard before it.
    if max(present, default=0) <= np.iinfo(np.int64).max:
        values = values.astype(np.int64)
    lowest = int(np.iinfo(values.dtype).min)
    unused = next(value for value in itertools.count(lowest) if value not in present)
    return MaskedColumn(values, mask=column.mask, fill_value=unused)


def _add_card(header: fits.Header, key: str, value: Any) -> None:
    value = value.item() if isinstance(value, np.generic) else value
    is_number = isinstance(value, int) or (isinstance(value, float) and np.isfinite(value))
    text = value if isinstance(value, str) else json.dumps(value, default=str, skipkeys=True)
    is_free = key.upper() not in header and not re.match(
        r"T[A-Z]+\d+$|END$|BSCALE$|BZERO$", key.upper()
    )
    fits_a_card = len(key) <= 8 or (len(key) <= 30 and (is_number or len(printable(text)) <= 16))
    if is_free and re.fullmatch(r"[\w-]+", key, re.ASCII) and fits_a_card:
        header[key] = value if is_number else printable(text)
    else:
        header.add_comment(printable(f"{key} = {text}"))


def _fits_unit(unit: Any) -> str:
    try:
        return str(unit.to_string("fits"))
    except ValueError:
        return printable(str(unit))


def _format_regions(table: Table) -> bytes:
    fitted = {"x_fit", "y_fit"} <= set(table.colnames)
    x, y, _ = starting_positions(table["x_fit", "y_fit"] if fitted else table, "the table")
    is_flagged = table["flags"] != 0 if "flags" in table.colnames else np.zeros(len(table), bool)
    labels = texts(table["id"]) if "id" in table.colnames else None
    return format_regions(x, y, labels, is_flagged).encode("utf-8", errors="backslashreplace")


_FORMATTERS: dict[str, Callable[[Table], bytes]] = {
    "ecsv": _format_ecsv,
    "fits": _format_fits,
    "csv": _format_csv,
    "reg": _format_regions,
}
