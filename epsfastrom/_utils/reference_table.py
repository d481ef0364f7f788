"""Read a table of sky positions and motions, and carry it to an epoch."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.reference_columns import MOTIONS, POSITIONS, Columns
from epsfastrom._utils.robust import robust_rms
from epsfastrom._utils.tangent import local_axes, to_angles
from epsfastrom.exceptions import EPSFWarning, InputError

_TITLE = "the reference table"
_GAIA_DR3_EPOCH = 2016.0
_UNKNOWN_MOTION = 10.0
"""mas/yr: the least error given to a star that lacks the proper motion which others have."""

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
    is_dated: bool
    """Whether the table gives the epoch."""

    @classmethod
    def from_table(cls, table: Any, title: str = _TITLE) -> "ReferenceTable":
        """Check and convert the user's table, which messages call by its ``title``."""
        columns = Columns(table, title)
        position = columns.pair(POSITIONS, required=True)
        moving = columns.pair(MOTIONS, required=False)
        sky = columns.read(position, u.deg)
        rows = np.flatnonzero(np.isfinite(sky).all(axis=0))
        if rows.size == 0:
            raise InputError(f"{title} has no rows with a position")
        if np.abs(sky[1, rows]).max() > 90:
            raise InputError(f"{title} has a dec beyond 90 degrees")

        doubts = []
        motion = columns.read(moving, _MAS_PER_YEAR)
        motion_error = columns.errors(moving, _MAS_PER_YEAR)
        if "pm_ra" in moving:
            for values in (motion, motion_error):
                values[0] *= np.cos(np.radians(sky[1]))
            doubts.append(
                "has pm_ra, which is taken to lack the factor cos(dec), as in astropy; if it has "
                "that factor, call it pm_ra_cosdec"
            )
        if not moving and (unknown := columns.like(r"pm($|[_rdlb])|mu_?[ard]|proper_?motion")):
            doubts.append(
                f"has the columns {', '.join(unknown)}, which are not used; proper motions must be "
                "called pmra and pmdec, with the factor cos(dec)"
            )
        moves = np.isfinite(np.sum(motion + sky, axis=0))
        if np.isfinite(motion).any() and not moves.any():
            doubts.append(
                f"has no row with both {' and '.join(moving)}, so its proper motions are not used"
            )
            motion[:] = 0
        if moves.any():
            # The stars of a field share much of their motion.
            typical = np.median(motion[:, moves], axis=1, keepdims=True)
            motion_error[:, ~moves] = max(_UNKNOWN_MOTION, robust_rms(motion[:, moves] - typical))
            motion[:, ~moves] = typical
        epoch, is_dated = _epochs(columns, position[0], moves, doubts)
        subject = title.capitalize() if title == _TITLE else title
        for doubt in doubts:
            warnings.warn(f"{subject} {doubt}.", EPSFWarning, stacklevel=4)
        return cls(
            rows,
            sky[:, rows],
            columns.errors(position, u.mas)[:, rows] ** 2,
            np.nan_to_num(motion[:, rows]),
            motion_error[:, rows] ** 2,
            epoch[rows],
            10 ** (-0.4 * columns.magnitudes()[rows]),
            is_dated,
        )

    def at(self, year: float) -> tuple[Floats, Floats]:
        """(ra, dec) in degrees at another epoch, and the variance per axis in mas squared."""
        east, north, outward = local_axes(self.sky)
        elapsed = year - self.epoch
        steps = self.motion * elapsed * u.mas.to(u.rad)
        variance = np.mean(self.variance + self.motion_variance * elapsed**2, axis=0)
        return to_angles(outward + steps[0] * east + steps[1] * north), variance


def _epochs(columns: Columns, ra: str, moves: Bools, doubts: list[str]) -> tuple[Floats, bool]:
    """The year of each position in the column ``ra``, and whether the table says so."""
    if (described := columns.described_epoch(ra)) is not None:
        return np.full(moves.size, described), True
    try:
        years = columns.epochs()
    except InputError:
        if moves.any():
            raise
        years = np.full(moves.size, np.nan)  # Nothing depends on it.
    known, says_2000 = np.isfinite(years), ra.endswith("j2000")
    if not known.any():
        year, source = (2000.0, "the column's name") if says_2000 else (_GAIA_DR3_EPOCH, "Gaia DR3")
        if moves.any():
            doubts.append(
                f"has proper motions without a ref_epoch; {year}, that of {source}, is assumed"
            )
        return np.full(moves.size, year), False
    typical = float(np.median(years[known]))
    if (moves & ~known).any() and np.ptp(years[known]) > 0:
        doubts.append(f"has proper motions without an epoch; the median, {typical:.1f}, is assumed")
    if moves.any() and says_2000 and typical != 2000:
        doubts.append(
            f"has {ra.upper()} and an epoch of {typical:.1f}, at which the positions are taken to "
            "be; if they were carried to 2000, as VizieR's are for Gaia, set the epoch to 2000"
        )
    return np.where(known, years, typical), True
