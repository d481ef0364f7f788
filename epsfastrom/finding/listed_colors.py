"""Finding the colours in a table of stars."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.reference_columns import filled
from epsfastrom._utils.robust import robust_rms
from epsfastrom.model.terms import WIDTH

LISTED = "listed"
"""The name of colours that the user gave without saying which they are."""

_GAIA = "bp_rp"

# Catalogues write 9.99, 99.99 or -999 for a colour that is unknown. No star's colour lies this many
# magnitudes from the median, nor this many standard deviations if it is in some other unit.
_FARTHEST = 8.0


class ListedColors(NamedTuple):
    """The colours of a table's rows, with NaN where they are unknown."""

    values: Floats
    name: str
    """What the colours are, as `Terms.color_name` says it."""
    placeholders: Floats
    """The values that were taken for unknown, since no star could have them."""

    @property
    def n_distinct(self) -> int:
        """The number of different colours that are known."""
        return len(np.unique(self.values[np.isfinite(self.values)]))

    def doubts(self) -> list[str]:
        """Say which values were passed over, if any were."""
        if not self.placeholders.size:
            return []
        count = self.placeholders.size
        return [f"{count} listed colour(s), such as {self.placeholders[0]:g}, count as unknown"]


def listed_colors(table: Table, required: str = "") -> ListedColors | None:
    """Copy a table's colours, or give None if it has none.

    ``required`` names the colours of an ePSF's term. Gaia's are then read only for a term that was
    fitted to Gaia's. A column of words, such as that of a region file, holds no colours of stars.
    """
    keys = [WIDTH] if required == WIDTH else ["color", "colour"]
    if required in ("", _GAIA):
        keys.append(_GAIA)
    spellings = {name.lower(): name for name in table.colnames} | {n: n for n in table.colnames}
    for key in keys:
        column = table[spellings[key]] if key in spellings else None
        if column is None or np.ndim(column) != 1 or column.dtype.kind not in "fiu":
            continue
        values = filled(column)
        values[np.isinf(values)] = np.nan
        if np.isnan(values).all():
            continue
        offsets = values - np.nanmedian(values)
        far = np.abs(offsets) > _FARTHEST * max(robust_rms(offsets), 1)
        name = required or (_GAIA if key == _GAIA else LISTED)
        return ListedColors(np.where(far, np.nan, values), name, values[far])
    return None
