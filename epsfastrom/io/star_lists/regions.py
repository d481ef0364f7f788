"""DS9 region files, whose image coordinates count from 1."""

import re
import warnings
from typing import Any

import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import EPSFWarning, InputError

_RADIUS = 3
_QUOTED = re.compile(r'"[^"]*"|\{[^}]*\}')
_MARKER = re.compile(
    r"\+?(?:(?:circle|box|diamond|cross|x|arrow|boxcircle)\s+point|point|circle|annulus|ellipse|box)"
    r"[\s(]+([^\s,()]+)[\s,]+([^\s,()]+)"
)
_SYSTEM = re.compile(
    r"image|physical|detector|amplifier|linear|fk[45]|icrs|galactic|ecliptic|[jb]\d{4}|wcs\w?"
)


def is_region_file(lines: list[str]) -> bool:
    """Whether the first lines are those of a region file."""
    start = [line.strip().lower() for line in lines[:100] if line.strip()][:4]
    return any(
        line.startswith("# region file format") or _SYSTEM.fullmatch(line.partition(";")[0])
        for line in start
        if "(" in line or ";" not in line
    )


def read_regions(lines: list[str], name: str) -> Table:
    """The centres of the points, circles, annuli, ellipses and boxes, as SExtractor names them."""
    system, centers, is_physical = "physical", [], False
    for number, line in enumerate(lines, 1):
        code = _QUOTED.sub("", line).partition("#")[0].lower()
        for statement in filter(None, map(str.strip, code.split(";"))):
            if _SYSTEM.fullmatch(statement):
                system = statement
            elif not statement.startswith(("global", "-")):
                centers.append(_center(statement, system, number))
                is_physical |= system == "physical"
    if is_physical:
        warnings.warn(
            f"{name}: DS9's physical coordinates are taken for image coordinates, which is wrong "
            "if the image is a subarray or binned",
            EPSFWarning,
            stacklevel=4,
        )
    return Table(np.reshape(centers, (-1, 2)), names=("X_IMAGE", "Y_IMAGE"))


def _center(statement: str, system: str, number: int) -> tuple[float, float]:
    if system not in ("image", "physical"):
        raise InputError(
            f"line {number} is in {system} coordinates; save the regions in image coordinates"
        )
    marker = _MARKER.match(statement)
    if marker and statement.count("(") == statement.count(")"):
        try:
            return float(marker[1]), float(marker[2])
        except ValueError:
            pass  # Reported below, like any other shape.
    raise InputError(f"line {number} does not mark a star's position: {statement[:80]!r}")


def format_regions(x: Floats, y: Floats, labels: list[str] | None, is_flagged: Any) -> str:
    """A circle for each star that has a position: green, or red if it is flagged."""
    lines = ["# Region file format: DS9 version 4.1", "global color=green", "image"]
    for k in np.flatnonzero(np.isfinite(x) & np.isfinite(y)):
        style = " color=red" if is_flagged[k] else ""
        if labels and labels[k]:
            # A tag can be looked up in DS9, and does not cover a crowded field as text would.
            style += " tag={" + re.sub(r"[{}\0\r\n]", "_", labels[k]) + "}"
        lines.append(f"circle({x[k] + 1:.5f},{y[k] + 1:.5f},{_RADIUS})" + (style and f" #{style}"))
    return "\n".join(lines) + "\n"
