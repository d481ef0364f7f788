"""Finding the positions in a table of stars."""

from collections.abc import Iterable, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError

# These follow "x" and "y" in the names of the columns, in photutils' order of precedence.
POSITION_SUFFIXES = (
    *("_init", "init", "", "_0", "0", "centroid", "_centroid", "_peak"),
    *("cen", "_cen", "pos", "_pos", "_fit", "fit", "center", "_center"),
)
_PIXEL_UNITS = ("pix", "pixel", "pixels", "px")


def position_columns(names: Iterable[Any]) -> tuple[str, str] | None:
    """Name the first pair of x and y columns, in any letter case if none is lower-case."""
    exact = {name: name for name in names if isinstance(name, str)}
    folded = {name.strip().lower(): name for name in reversed(exact)}
    for spellings in (exact, folded):
        for suffix in POSITION_SUFFIXES:
            if f"x{suffix}" in spellings and f"y{suffix}" in spellings:
                return spellings[f"x{suffix}"], spellings[f"y{suffix}"]
    return None


def starting_positions(table: Any, name: str) -> tuple[Floats, Floats, np.ndarray | None]:
    """Copy a table's x and y in pixels, with NaN where masked, and its ids if it has any.

    The table may also be a mapping, a structured array, a data frame, or a photutils catalogue.
    ``name`` stands for it in messages.
    """
    table = as_table(table, name)
    columns = position_columns(table.colnames)
    if columns is None:
        raise InputError(
            f"{name} has no pair of position columns, such as x and y, x_init and y_init, or "
            f"x_centroid and y_centroid; its columns are {', '.join(table.colnames) or 'none'}"
        )
    x, y = (pixel_values(table[column], f"column {column} of {name}") for column in columns)
    # A segmentation catalogue calls its ids labels.
    is_segmented = {"label", "segment_flux"} <= set(table.colnames)
    key = "id" if "id" in table.colnames else "label" if is_segmented else None
    if key is None:
        return x, y, None
    if np.ndim(table[key]) != 1 or np.any(getattr(table[key], "mask", False)):
        raise InputError(f"column {key} of {name} must have one value in every row")
    ids = np.array(table[key])
    return x, y, ids if ids.dtype.isnative else ids.astype(ids.dtype.newbyteorder("="))


def pixel_values(column: Any, name: str) -> Floats:
    """Copy a column of pixel coordinates as plain floats, with NaN where it is masked."""
    unit = getattr(column, "unit", None)
    # FITS tables often say "pixels" or "PIX", which astropy keeps as unrecognised units.
    if unit is not None and unit != u.one and str(unit).lower() not in _PIXEL_UNITS:
        raise InputError(f"{name} must be in pixels, not in {unit}")
    values = np.asarray(getattr(column, "unmasked", column))
    if values.ndim != 1:
        raise InputError(f"{name} must have one number per row, not the shape {values.shape}")
    if values.dtype.kind not in "fiuO":
        found = f"values such as {values[0].item()!r}" if values.size else values.dtype
        raise InputError(f"{name} must hold numbers, not {found}")
    try:
        return np.where(getattr(column, "mask", False), np.nan, values).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def as_table(table: Any, name: str) -> Table:
    """Convert any of the forms that `starting_positions` takes to a table."""
    if isinstance(table, Table):
        return table
    if hasattr(table, "to_table"):
        return table.to_table()
    if hasattr(table, "columns") and hasattr(table, "items"):
        table = {str(key): np.asarray(column) for key, column in table.items()}
    if isinstance(table, Mapping) or getattr(getattr(table, "dtype", None), "names", None):
        try:
            return Table(table, copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} cannot be made into a table: {error}") from None
    raise InputError(f"{name} must be a table with x and y columns, not {type(table).__name__}")
