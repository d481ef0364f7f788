"""Read a table of sky positions with Gaia's column names, and carry it to an epoch."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.tangent import local_axes, to_angles
from epsfastrom.exceptions import EPSFWarning, InputError

_GAIA_DR3_EPOCH = 2016.0
_UNKNOWN_MOTION = 10.0
"""mas/yr: the error given to a star that lacks the proper motion which others have."""

_MAS_PER_YEAR = u.mas / u.yr


@dataclass(frozen=True, eq=False)
class ReferenceTable:
    """The rows that have a position. Angles are in degrees, errors and motions in mas."""

    rows: Ints
    sky: Floats
    variance: Floats
    motion: Floats
    motion_variance: Floats
    epoch: Floats
    flux: Floats

    @classmethod
    def from_table(cls, table: Any) -> "ReferenceTable":
        """Check and convert the user's table."""
        if not isinstance(table, Table):
            raise InputError(
                f"the reference table must be an astropy Table, not {type(table).__name__}: "
                "read a file with Table.read"
            )
        names = {name.lower(): name for name in table.colnames}
        for pair in (("ra", "dec"), ("pmra", "pmdec")):
            missing = [name for name in pair if name not in names]
            if missing and (pair[0] == "ra" or len(missing) == 1):
                raise InputError(
                    f"the reference table has no column {missing[0]!r}; its columns are "
                    f"{', '.join(table.colnames) or 'none'}"
                )

        def read(unit: Any, *wanted: str) -> Floats:
            return np.array([_column(table, names.get(name), unit) for name in wanted])

        sky = read(u.deg, "ra", "dec")
        rows = np.flatnonzero(np.isfinite(sky).all(axis=0))
        if rows.size == 0:
            raise InputError("the reference table has no rows with a position")
        if np.abs(sky[1, rows]).max() > 90:
            raise InputError("the reference table has a dec beyond 90 degrees")
        motion = read(_MAS_PER_YEAR, "pmra", "pmdec")[:, rows]
        motion_error = np.nan_to_num(read(_MAS_PER_YEAR, "pmra_error", "pmdec_error")[:, rows])
        epoch = read(u.yr, "ref_epoch")[0, rows]
        moves = np.isfinite(motion).all(axis=0)
        if moves.any():
            motion_error[:, ~moves] = _UNKNOWN_MOTION
            if np.isnan(epoch[moves]).any():
                warnings.warn(
                    "The reference table has proper motions without a ref_epoch; "
                    f"{_GAIA_DR3_EPOCH}, that of Gaia DR3, is assumed.",
                    EPSFWarning,
                    stacklevel=3,
                )
        magnitude = read(None, "phot_g_mean_mag")[0, rows]
        return cls(
            rows,
            sky[:, rows],
            np.nan_to_num(read(u.mas, "ra_error", "dec_error")[:, rows]) ** 2,
            np.where(moves, motion, 0),
            motion_error**2,
            np.nan_to_num(epoch, nan=_GAIA_DR3_EPOCH),
            10 ** (-0.4 * magnitude),
        )

    def at(self, year: float) -> tuple[Floats, Floats]:
        """(ra, dec) in degrees at another epoch, and the variance per axis in mas squared."""
        east, north, outward = local_axes(self.sky)
        elapsed = year - self.epoch
        steps = self.motion * elapsed * u.mas.to(u.rad)
        variance = np.mean(self.variance + self.motion_variance * elapsed**2, axis=0)
        return to_angles(outward + steps[0] * east + steps[1] * north), variance


def _column(table: Table, name: str | None, unit: Any) -> Floats:
    """A column in ``unit``, which is assumed if it has none; NaN where masked or absent."""
    if name is None:
        return np.full(len(table), np.nan)
    column = table[name]
    if hasattr(column, "jyear"):
        return np.asarray(column.jyear, dtype=float)
    try:
        values = np.array(getattr(column, "unmasked", column), dtype=float)
        if unit is not None and getattr(column, "unit", None) not in (None, u.one):
            values = column.unit.to(unit, values)
    except (TypeError, ValueError) as error:
        wanted = "numbers" if unit is None else f"numbers in {unit}"
        raise InputError(f"column {name!r} of the reference table must hold {wanted}") from error
    return np.where(getattr(column, "mask", False), np.nan, values)
