"""Columns of ids and other labels, in types that every file format can hold."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn

INPUT_ID = "input_id"
"""The column of a build's tables with the user's own ids, masked where a star had none."""


def plain_column(column: Any) -> Any:
    """A column of objects or of variable-length strings as numbers or text; any other as it is.

    None becomes a masked value. Labels of mixed types become text.
    """
    if not isinstance(column, Column) or column.dtype.kind not in "OT":
        return column
    items = np.asarray(column).ravel().tolist()
    if any(isinstance(item, list | dict | np.ndarray) for item in items):
        return column
    mask = np.array([item is None or item is np.ma.masked for item in items], dtype=bool)
    mask |= np.ma.getmaskarray(column).ravel()
    present = _narrowest([item for item, masked in zip(items, mask, strict=True) if not masked])
    values = np.zeros(len(items), present.dtype)
    values[~mask] = present
    return with_values(column, values.reshape(column.shape), mask.reshape(column.shape))


def with_values(column: Column, values: np.ndarray, mask: Any = None) -> Column:
    """A column like this one, with other values."""
    details = {key: getattr(column, key) for key in ("name", "unit", "description", "meta")}
    mask = np.ma.getmaskarray(column) if mask is None else mask
    if isinstance(column, MaskedColumn) or mask.any():
        return MaskedColumn(values, mask=mask, **details)
    return Column(values, **details)


def integers(values: list[int]) -> np.ndarray | None:
    """The values as signed or else unsigned 64-bit integers, or None if neither holds them."""
    low, high = min(values, default=0), max(values, default=0)
    for limits in map(np.iinfo, (np.int64, np.uint64)):
        if limits.min <= low and high <= limits.max:
            return np.array(values, dtype=limits.dtype)
    return None


def as_text(label: Any) -> str:
    """A label as text. Bytes are UTF-8 or, failing that, Latin-1."""
    if not isinstance(label, bytes):
        return str(label)
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def texts(column: Column) -> list[str]:
    """Each value of a column as text, which is empty where it is masked."""
    values, mask = np.asarray(column).ravel().tolist(), np.ma.getmaskarray(column).ravel()
    return ["" if masked else as_text(value) for value, masked in zip(values, mask, strict=True)]


def _narrowest(items: list[Any]) -> np.ndarray:
    if all(isinstance(item, Integral) for item in items):
        if (whole := integers([int(item) for item in items])) is not None:
            return whole
    elif all(isinstance(item, Real) and (item != item or float(item) == item) for item in items):
        return np.array(items, dtype=float)
    return np.array([as_text(item) for item in items], dtype=str)
