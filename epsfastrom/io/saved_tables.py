"""Tables as HDUs of the package's own files.

FITS limits the names, units, types and text of columns, so the manifest holds what they really are.
"""

import re
from typing import Any
from urllib.parse import quote, unquote

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, QTable, Table

from epsfastrom.exceptions import InputError
from epsfastrom.io.container import Container
from epsfastrom.io.labels import plain_column

# Spaces are escaped too, because FITS drops them from the end of a string.
_READABLE = "!#$&'()*+,/:;=?@[]"


def pack_table(table: Table, name: str, hdus: list[Any]) -> dict[str, Any]:
    """Append an HDU with the table's values, and return the manifest's entry for it."""
    fields: dict[str, np.ndarray] = {}
    entries = []
    for column in map(plain_column, table.itercols()):
        info = column.info
        if not isinstance(column, Column | u.Quantity) or column.dtype.kind not in "biufSU":
            raise InputError(
                f"column {info.name} of {name} cannot be saved: it is not numbers or text"
            )
        values = np.asarray(getattr(column, "unmasked", column))
        entry = {
            "name": info.name,
            "field": _add_field(fields, info.name, _storable(values)),
            "dtype": values.dtype.newbyteorder("<").str,
            "shape": values.shape,
            "unit": None if column.unit is None else column.unit.to_string(),
            "description": info.description,
            "format": info.format if isinstance(info.format, str) else None,
        }
        if hasattr(column, "mask"):
            entry["mask"] = _add_field(fields, f"{info.name}_mask", np.asarray(column.mask))
        entries.append(entry)
    records = np.empty(len(table), [(key, a.dtype, a.shape[1:]) for key, a in fields.items()])
    for key, array in fields.items():
        records[key] = array
    hdus.append(fits.BinTableHDU(records if fields else None, name=name))
    return {"hdu": hdus[-1].name, "columns": entries, "meta": table.meta}


def unpack_table(entry: dict[str, Any], file: Container) -> QTable:
    """Undo `pack_table`."""
    records = file.data(entry["hdu"])
    columns = []
    for column in entry["columns"]:
        shape, dtype = column["shape"], np.dtype(column["dtype"]).newbyteorder("=")
        values = _restored(np.asarray(records[column["field"]]), dtype).reshape(shape)
        details = {key: column[key] for key in ("name", "description", "format")}
        if column["unit"] is not None:
            details["unit"] = u.Unit(column["unit"], parse_strict="silent")
        if "mask" in column:
            mask = np.array(records[column["mask"]], dtype=bool).reshape(shape)
            columns.append(MaskedColumn(values, mask=mask, **details))
        else:
            columns.append(Column(values, **details))
    return QTable(columns, meta=entry["meta"], copy=False)


def _add_field(fields: dict[str, np.ndarray], name: str, values: np.ndarray) -> str:
    """Store the values under the nearest name that FITS allows and that is still free."""
    key = re.sub(r"\W", "_", name.lower(), flags=re.ASCII)[:50].lstrip("_") or "column"
    while key in fields:
        key += f"_{len(fields)}"
    fields[key] = values
    return key


def _storable(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "SU":
        texts = [
            quote(
                text.encode("utf-8", "surrogatepass") if isinstance(text, str) else text, _READABLE
            )
            for text in values.ravel().tolist()
        ]
        return np.array(texts, dtype="S").reshape(values.shape)
    # FITS has neither signed bytes nor half-precision floats.
    wider = {"i1": np.int16, "f2": np.float32}.get(values.dtype.str[1:])
    return values.astype(wider) if wider else values


def _restored(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind not in "SU":
        return stored.astype(dtype)
    texts = stored.astype(str).ravel().tolist()
    if dtype.kind == "S":
        return np.array([unquote(text, "latin-1").encode("latin-1") for text in texts], dtype=dtype)
    return np.array([unquote(text, errors="surrogatepass") for text in texts], dtype=dtype)
