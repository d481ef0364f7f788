"""Which columns of a file hold the positions, and where they count from."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from epsfastrom.finding.columns import position_columns

_SEXTRACTOR_KINDS = ("", "win", "psf", "model", "peak")
_UNIT = re.compile(r"\s*[(\[/]\s*(?:px|pix|pixel|pixels)\s*[)\]]?$", re.IGNORECASE)


class Positions(NamedTuple):
    """Two columns, and the coordinate of the first pixel's centre if their names tell it."""

    x: str
    y: str
    origin: int | None


def plain_name(name: str) -> str:
    """A heading such as "X centroid (px)" as the name x_centroid."""
    return re.sub(r"[\s-]+", "_", _UNIT.sub("", name.strip())).lower()


def find_column(names: Iterable[str], *wanted: str) -> str | None:
    """The first of the wanted columns that is there, however it is spelled."""
    plain = _by_plain_name(names)
    return next((plain[name] for name in wanted if name in plain), None)


def find_positions(names: Iterable[str]) -> Positions | None:
    """The position columns, by photutils' names or else by SExtractor's."""
    names = list(names)
    plain = _by_plain_name(names)
    if pair := position_columns(plain):
        x, y = (plain[name] for name in pair)
        # IRAF's XCENTER counts from 1 and photutils' xcenter from 0, and tools change the case.
        return Positions(x, y, None if x.strip() == "XCENTER" else 0)
    for kind in _SEXTRACTOR_KINDS:
        if f"x{kind}_image" in plain and f"y{kind}_image" in plain:
            return Positions(plain[f"x{kind}_image"], plain[f"y{kind}_image"], 1)
    return None


def _by_plain_name(names: Iterable[str]) -> dict[str, str]:
    """Where spellings collide, the plain one wins, or else the first."""
    ordered = sorted(names, key=lambda name: name != plain_name(name))
    return {plain_name(name): name for name in reversed(ordered)}
