"""Writing tables of stars."""

import gzip
import io
import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Column, Table, represent_mixins_as_columns

from epsfastrom._utils.files import PathLike, atomic_path
from epsfastrom.exceptions import InputError
from epsfastrom.io.star_lists.regions import format_regions
from epsfastrom.io.star_lists.rows import format_rows
from epsfastrom.measuring.columns import starting_positions

_SHORT_TABLE = 500
_ROWS_AT_ONCE = 8192


def write_stars(
    table: Table, path: PathLike, overwrite: bool = False, *, format: str | None = None
) -> None:
    """Write a table of stars. A failure leaves an earlier file as it was.

    Parameters
    ----------
    table : `~astropy.table.Table`
        Such as a fitter's output or a result's catalogue.
    path : str or path-like
        Where to write. With ``.gz`` at its end the file is packed.
    overwrite : bool, optional
        Whether an existing file may be replaced.
    format : {"ecsv", "fits", "csv", "reg"}, optional
        By default the file's suffix. ECSV keeps units and metadata, and CSV only the values;
        positions stay 0-based in these and in FITS. DS9 regions ("reg") are 1-based circles at
        the fitted positions, red where ``flags`` is not 0.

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
    name = Path(path).name.lower()
    kind = format or Path(name.removesuffix(".gz")).suffix[1:]
    formatter = _FORMATTERS.get({"fit": "fits", "fts": "fits", "ds9": "reg"}.get(kind, kind))
    if formatter is None:
        raise InputError(
            f"cannot write {path}: the suffix or format must be one of {', '.join(_FORMATTERS)}, "
            f"not {kind!r}"
        )
    with atomic_path(path, overwrite=overwrite) as draft:
        content = formatter(table)
        draft.write_bytes(gzip.compress(content) if name.endswith(".gz") else content)


def _format_text(table: Table, format: str, delimiter: str) -> bytes:
    """astropy formats cell by cell, so of a long table of numbers it writes only the header."""
    in_bulk = len(table) > _SHORT_TABLE and all(map(_is_plain, table.itercols()))
    stream = io.StringIO(newline="")
    _at_full_precision(table[:0] if in_bulk else table, format).write(
        stream, format=f"ascii.{format}"
    )
    parts = [stream.getvalue().replace("\r\n", "\n").encode("utf-8", errors="backslashreplace")]
    if in_bulk:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            parts.append(format_rows([np.asarray(c)[rows] for c in table.itercols()], delimiter))
    return b"".join(parts)


def _is_plain(column: Any) -> bool:
    is_simple = type(column) in (Column, u.Quantity) and column.ndim == 1
    return is_simple and column.dtype.kind in "biuf" and column.dtype.itemsize <= 8


def _at_full_precision(table: Table, format: str) -> Table:
    """The table without the formats meant for display, which only ECSV keeps apart from values."""
    if format == "csv":
        table = Table(table)
        table.meta = {}
        for column in table.itercols():
            column.info.format = None
    return table


def _format_csv(table: Table) -> bytes:
    for name, column in table.columns.items():
        if np.ndim(column) > 1:
            raise InputError(f"CSV cannot hold column {name}, which has several values in a row")
    return _format_text(table, "csv", ",")


def _format_fits(table: Table) -> bytes:
    """FITS takes only ASCII, short keywords and its own units, so the rest is spelled out."""
    # Sky coordinates and times become columns of plain numbers.
    plain = represent_mixins_as_columns(Table(table, copy=True))
    units = {}
    for name, column in list(plain.columns.items()):
        if column.dtype.kind == "U":
            plain[name] = np.char.encode(column, "ascii", "backslashreplace")
        if column.unit is not None:
            units[name], plain[name].unit = _fits_unit(column.unit), None
        plain[name].format = plain[name].description = None
    plain.meta = {}
    plain.rename_columns(plain.colnames, [_ascii(name) for name in plain.colnames])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # On the use of HIERARCH.
        hdu = fits.table_to_hdu(plain)
        for name, unit in units.items():
            hdu.columns.change_unit(_ascii(name), unit)
        hdu.name = "STARS"
        for key, value in table.meta.items():
            _add_card(hdu.header, str(key), value)
        stream = io.BytesIO()
        hdu.writeto(stream)
    return stream.getvalue()


def _add_card(header: fits.Header, key: str, value: Any) -> None:
    value = value.item() if isinstance(value, np.generic) else value
    is_number = isinstance(value, int) or (isinstance(value, float) and np.isfinite(value))
    text = value if isinstance(value, str) else json.dumps(value, default=str, skipkeys=True)
    is_free = key.upper() not in header and not re.match(
        r"T[A-Z]+\d+$|END$|BSCALE$|BZERO$", key.upper()
    )
    fits_a_card = len(key) <= 8 or (len(key) <= 30 and (is_number or len(_ascii(text)) <= 16))
    if is_free and re.fullmatch(r"[\w-]+", key, re.ASCII) and fits_a_card:
        header[key] = value if is_number else _ascii(text)
    else:
        header.add_comment(_ascii(f"{key} = {text}"))


def _fits_unit(unit: Any) -> str:
    try:
        return str(unit.to_string("fits"))
    except ValueError:
        return _ascii(str(unit))


def _ascii(text: str) -> str:
    return re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], text)


def _format_regions(table: Table) -> bytes:
    fitted = {"x_fit", "y_fit"} <= set(table.colnames)
    x, y, _ = starting_positions(table["x_fit", "y_fit"] if fitted else table, "the table")
    is_flagged = table["flags"] != 0 if "flags" in table.colnames else np.zeros(len(table), bool)
    labels = table["id"] if "id" in table.colnames else None
    return format_regions(x, y, labels, is_flagged).encode("utf-8", errors="backslashreplace")


_FORMATTERS: dict[str, Callable[[Table], bytes]] = {
    "ecsv": lambda table: _format_text(table, "ecsv", " "),
    "fits": _format_fits,
    "csv": _format_csv,
    "reg": _format_regions,
}
