"""Conversion to and from photutils' tabulated models."""

from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError
from epsfastrom.model.conventions import sample_table, table_offsets
from epsfastrom.model.tables import Tables

# What GriddedPSFModel keeps in its meta to describe the grid itself.
_LAYOUT_KEYS = ("grid_xypos", "grid_shape", "oversampling")


def make_photutils_model(tables: Tables, meta: dict[str, Any]) -> Any:
    """An ImagePSF for one table, or else a GriddedPSFModel."""
    from photutils.psf import GriddedPSFModel, ImagePSF

    data, (_, x, y, oversampling) = tables.data, tables.spline
    if data.shape[:2] == (1, 1):
        return ImagePSF(data[0, 0].copy(), oversampling=oversampling, meta=meta)
    # photutils needs two fiducials along each axis. Repeating a lone one changes no value.
    if x.size == 1:
        data, x = data.repeat(2, axis=1), np.append(x, x + 1)
    if y.size == 1:
        data, y = data.repeat(2, axis=0), np.append(y, y + 1)
    positions = [(float(column), float(row)) for row in y for column in x]
    layout = {"grid_xypos": positions, "oversampling": oversampling}
    return GriddedPSFModel(NDData(data.reshape(-1, *data.shape[2:]).copy(), meta=meta | layout))


def read_photutils_model(model: Any) -> tuple[Tables, dict[str, Any]]:
    """The tables and the metadata of an ImagePSF or a GriddedPSFModel."""
    from photutils.psf import GriddedPSFModel, ImagePSF

    if not isinstance(model, (GriddedPSFModel, ImagePSF)):
        raise InputError(
            f"model must be a photutils GriddedPSFModel or ImagePSF, not {type(model).__name__}"
        )
    along_y, along_x = (int(factor) for factor in model.oversampling)
    if along_x != along_y:
        raise InputError(
            f"the model's oversampling must be the same along x and y, not {along_x} and {along_y}"
        )
    meta = {key: value for key, value in model.meta.items() if key not in _LAYOUT_KEYS}
    if isinstance(model, ImagePSF):
        table = Tables(model.data, None, None, along_x).data[0, 0]
        return Tables(_centered(table, model.origin), None, None, along_x), meta
    return Tables(*arrange_planes(model.data, model.grid_xypos), along_x), meta


def arrange_planes(planes: Floats, positions: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """A 4-D grid with its x and y fiducials, from planes at (x, y) positions in any order."""
    x, y = np.asarray(positions, dtype=float).T
    columns, rows = np.unique(x), np.unique(y)
    if not len(planes) == len(set(zip(x, y, strict=True))) == columns.size * rows.size:
        raise InputError(f"the positions of the {len(planes)} ePSFs do not form a rectangular grid")
    ordered = np.asarray(planes)[np.lexsort((x, y))]
    return ordered.reshape(rows.size, columns.size, *ordered.shape[1:]), columns, rows


def _centered(table: Floats, origin: ArrayLike) -> Floats:
    """The table with its (x, y) origin at the middle, by padding it with zeros.

    An origin that is neither on a point nor halfway between two needs interpolation as well.
    """
    middle = (np.array(table.shape[::-1]) - 1) / 2
    excess = 2 * (np.asarray(origin, dtype=float) - middle)
    if (np.abs(excess) > 2 * middle).any():
        raise InputError(f"the model's origin, {np.asarray(origin).tolist()}, is outside its table")
    padding = np.rint(excess).astype(int)
    if not np.allclose(excess, padding, rtol=0, atol=1e-9):
        dx, dy = (
            np.clip(offsets + shift, -edge, edge)
            for offsets, shift, edge in zip(
                table_offsets(table.shape, 1), (excess - padding) / 2, middle, strict=True
            )
        )
        table = sample_table(table, 1, dx, dy)[0]
    return np.pad(table, [(max(-n, 0), max(n, 0)) for n in padding[::-1]])
