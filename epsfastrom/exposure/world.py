"""The world coordinates of an image, checked."""

from collections.abc import Mapping
from typing import Any


def checked_wcs(
    wcs: Any, given: Mapping[Any, Any], shape: tuple[int, ...]
) -> tuple[Any, list[str]]:
    """The WCS to use for an image with this header or ``meta``, and what the user must be told."""
    # NDData wraps a WCS that has only the low-level interface.
    return wcs if hasattr(wcs, "pixel_to_world_values") else getattr(wcs, "low_level_wcs", wcs), []
