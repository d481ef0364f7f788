"""Naming exposures and ranges in messages."""

from collections.abc import Iterable
from typing import Any


def name_exposures(exposures: Iterable[Any]) -> str:
    """Join the first few ``name`` attributes."""
    names = [each.name for each in exposures]
    return ", ".join(names[:4]) + (", ..." if len(names) > 4 else "")


def span(values: list[float], style: str) -> str:
    """Give the lowest and the highest value in this format, or one of them if they read alike."""
    return " to ".join(dict.fromkeys(format(end(values), style) for end in (min, max)))
