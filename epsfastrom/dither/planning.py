"""Dither patterns that cover pixel phase evenly in several cameras at once."""

import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_integer, check_number
from epsfastrom._utils.pixel_scales import check_pixel_scales, in_pixels
from epsfastrom.dither.scoring import score_dithers
from epsfastrom.dither.search import free_pattern, line_pattern
from epsfastrom.dither.wide import REACH, widen
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.frames.solving.layout import CLOSE

_MAX_POINTINGS = 200
_DEFAULT_SPAN = 10.0
_USEFUL_SPAN = 40.0
"""Larger offsets gain little, and distortion makes their phases vary over the field."""

_FEWEST_WIDE = 5
"""Two steps in different directions at one orientation, and a step at the other."""

_POOR_GAP = 1.0
"""In units of 1 / sqrt(n) pixels. A square grid has 0.71, and random phases about 1.3."""


def plan_dithers(
    n: int,
    pixel_scales: Any = None,
    *,
    max_offset: Any = None,
    lines: int | None = None,
    shape: tuple[int, int] | None = None,
) -> QTable:
    """Spread pointings evenly over pixel phase, for one camera or several at once.

    The coarsest camera gets a lattice of phases, and whole pixels are added to the offsets
    until the phases in the other cameras are even too (Anderson & King 2000, section 5.1). The
    lattice is relaxed where that helps the worst camera. Equal calls give equal plans.

    Parameters
    ----------
    n : int
        The number of pointings, up to 200.
    pixel_scales : float, sequence or `~astropy.units.Quantity`, optional
        Pixel size of each camera, in arcseconds unless it has a unit. The cameras' axes are
        taken to be parallel or perpendicular to each other.
    max_offset : float or `~astropy.units.Quantity`, optional
        The most by which two pointings may differ along either axis, in pixels of the first
        camera or as an angle. By default 10 pixels of the coarsest camera.
    lines : int, optional
        Arrange the pointings in this many parallel, equally spaced lines, with equal steps
        along them. It must divide ``n``.
    shape : (int, int), optional
        The first camera's (ny, nx), to plan for its distortion too. The pointings, of which there
        must be five or more, then spread over three quarters of it, or ``max_offset``.

    Returns
    -------
    `~astropy.table.QTable`
        A row per pointing, starting at zero: ``dx, dy`` in pixels of the first camera,
        ``dx_arcsec, dy_arcsec`` given ``pixel_scales``, and ``line`` given ``lines``. Given
        ``shape``, ``rotation`` has the degrees by which to turn the camera about its centre. Its
        ``meta`` holds ``pixel_scales``, and for each camera the ``largest_gap``: the greatest
        distance from any phase to a pointing, in that camera's pixels.

    Warns
    -----
    EPSFWarning
        If the constraints leave a camera poorly covered.

    See Also
    --------
    score_dithers

    Examples
    --------
    >>> from epsfastrom import plan_dithers
    >>> plan = plan_dithers(15, pixel_scales=[0.0996, 0.0455])
    >>> plan.colnames
    ['dx', 'dy', 'dx_arcsec', 'dy_arcsec']
    >>> print(*(f"{gap:.2f}" for gap in plan.meta["largest_gap"]))
    0.17 0.19
    """
    n = check_integer("n, the number of pointings,", n, high=_MAX_POINTINGS)
    scales = check_pixel_scales(pixel_scales)
    ratios = np.ones(1) if scales is None else scales.max() / scales
    span = _DEFAULT_SPAN if max_offset is None else _span(max_offset, scales, ratios[0])
    if shape is not None:
        limit = None if max_offset is None else float(in_pixels("max_offset", max_offset, scales))
        reach = _reach(shape, n, lines, limit) / ratios[0]
        close = free_pattern(n, np.unique(ratios), _DEFAULT_SPAN)
        offsets, rotations = widen(close, np.unique(ratios), reach)
    elif lines is None:
        offsets = free_pattern(n, np.unique(ratios), span)
    else:
        lines = check_integer("lines", lines, high=n)
        if n % lines:
            raise InputError(f"{n} pointings cannot be split into {lines} equal lines")
        offsets = line_pattern(lines, n // lines, np.unique(ratios), span)

    plan = QTable((offsets - offsets[0]) * ratios[0], names=("dx", "dy"))
    if scales is not None:
        for name in ("dx", "dy"):
            plan[f"{name}_arcsec"] = plan[name].value * scales[0] * u.arcsec
    for column in plan.itercols():
        column.info.format = ".4f"
    if shape is not None:
        plan["rotation"] = rotations * u.deg
    if lines is not None:
        plan["line"] = np.arange(n) // (n // lines)
    plan.meta["pixel_scales"] = None if scales is None else scales.tolist()
    plan.meta["largest_gap"] = score_dithers(plan)["largest_gap"].tolist()
    _warn_if_uneven(plan)
    return plan


def _span(max_offset: Any, scales: Any, ratio: float) -> float:
    """The largest offset in pixels of the coarsest camera."""
    pixels = check_number("max_offset", in_pixels("max_offset", max_offset, scales))
    if pixels / ratio < 1 - 1e-9:
        raise InputError(
            f"max_offset must be at least one pixel of the coarsest camera to reach every "
            f"phase, but {max_offset} is {pixels / ratio:.3g} of one"
        )
    return min(pixels / ratio, _USEFUL_SPAN)


def _reach(shape: Any, n: int, lines: int | None, max_offset: Any) -> Floats:
    """How far along x and y a plan for distortion may go, in pixels of the first camera."""
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be (ny, nx), not {shape!r}")
    size = np.array([check_integer("each side of shape", side, low=32) for side in shape[::-1]])
    if lines is not None or n < _FEWEST_WIDE:
        raise InputError(
            f"a plan for distortion takes {_FEWEST_WIDE} pointings or more, and no lines"
        )
    # The nudges that keep the phases add an eighth to the reach, and the phases a pixel.
    reach = np.minimum(REACH * size, np.inf if max_offset is None else (max_offset - 2) / 2.25)
    if (reach < 2 * CLOSE * size).any():
        raise InputError(
            f"max_offset must be about half of the chip or more to show its distortion, not "
            f"{max_offset:.0f} of its {size.max()} pixels"
        )
    return reach


def _warn_if_uneven(plan: QTable) -> None:
    gaps = plan.meta["largest_gap"]
    if max(gaps) > _POOR_GAP / np.sqrt(len(plan)):
        warnings.warn(
            f"the plan covers pixel phase unevenly: a phase in camera {np.argmax(gaps)} is "
            f"{max(gaps):.2f} px from any pointing; allow a larger max_offset or more lines",
            EPSFWarning,
            stacklevel=3,
        )
