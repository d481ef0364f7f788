"""The columns of a result's ``exposures`` that only the headers can give."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from epsfastrom.exposure.observer import FAR_FROM_EARTH

OBSERVER_COLUMNS = ("observer_x", "observer_y", "observer_z")
ZERO_POINT_COLUMNS = ("zero_point", "pivot", "ee_radius", "ee_fraction")


def header_columns(metas: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the instruments, and each further column for which some exposure has a value."""
    columns: dict[str, Any] = {"instrument": [str(meta.get("instrument", "")) for meta in metas]}
    known = {key for meta in metas for key in meta}
    if "cube_frame" in known:
        columns["frame"] = [int(meta.get("cube_frame", 0)) for meta in metas]
    if "observer_xyz" in known:
        places = np.array([meta.get("observer_xyz", [np.nan] * 3) for meta in metas], float)
        columns |= dict(zip(OBSERVER_COLUMNS, places.T, strict=True))
    if "barycentric_delay" in known:
        columns["barycorr"] = [float(meta.get("barycentric_delay", np.nan)) for meta in metas]
    if "header_zero_point" in known:
        facts = [meta.get("header_zero_point", {}) for meta in metas]
        columns["zero_point_source"] = [each.get("source", "") for each in facts]
        for name in ZERO_POINT_COLUMNS:
            columns[name] = [float(each.get(name, np.nan)) for each in facts]
    return columns


def complete_older_table(exposures: Table, instrument: Any) -> None:
    """Mark the exposures of a file from before version 0.3 if Earth's orbit does not suit them."""
    name = str(instrument).upper()
    if "instrument" in exposures.colnames or name not in (*FAR_FROM_EARTH, "TESS"):
        return
    exposures["instrument"] = instrument
    if name == "TESS":
        exposures["barycorr"] = 0.0  # Those versions kept the header's barycentric dates.
