"""Naming exposures in messages."""

from collections.abc import Iterable
from typing import Any


def name_exposures(exposures: Iterable[Any]) -> str:
    """Join the first few ``name`` attributes."""
    names = [each.name for each in exposures]
    return ", ".join(names[:4]) + (", ..." if len(names) > 4 else "")
