"""How well a dither pattern, planned or observed, covers pixel phase."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.pixel_scales import check_pixel_scales, in_pixels
from epsfastrom.dither.observed import observed_offsets
from epsfastrom.dither.phases import harmonic_coverage, largest_gap
from epsfastrom.exceptions import InputError
from epsfastrom.pixel_phase.error import MIN_COVERAGE

_SCORES = ("largest_gap", "coverage_x", "coverage_y", "coverage_2x", "coverage_2y")


def score_dithers(dithers: Any, pixel_scales: Any = None, *, chip: int | None = None) -> QTable:
    """Score how evenly a pattern, or a set of exposures, covers pixel phase.

    Parameters
    ----------
    dithers : (n, 2) array, table, list of images or `~epsfastrom.BuildResult`
        Offsets, or a table of them with ``dx, dy``, in pixels of the first camera or as angles.
        The offsets of images or files are measured from their stars.
    pixel_scales : float, sequence or `~astropy.units.Quantity`, optional
        Pixel size of each camera, in arcseconds unless it has a unit. The first is that of the
        offsets or images. By default those that a plan was made for.
    chip : int, optional
        Which image of each file to read.

    Returns
    -------
    `~astropy.table.QTable`
        A row per camera, with these columns:

        ``pixel_scale``
            Only if the scales are known.
        ``largest_gap``
            The greatest distance from any phase to a pointing, in that camera's pixels.
        ``coverage_x, coverage_y``
            The share of a bias with a period of one pixel that shows as differences between
            exposures: 0 without dithers, 1 at best.
        ``coverage_2x, coverage_2y``
            The same for a period of half a pixel.
        ``dithered``
            Whether both ``coverage_x`` and ``coverage_y`` are enough for the builder.

        Rotation and distortion make the offsets of exposures vary over the field; their scores
        are medians over it. ``meta["offsets"]`` lists the (dx, dy) at its centre.

    See Also
    --------
    plan_dithers

    Examples
    --------
    >>> from epsfastrom import score_dithers
    >>> score = score_dithers([(0, 0), (2.5, 0), (0, 2.5), (2.5, 2.5)])[0]
    >>> print(f"{score['largest_gap']:.3f}", score["dithered"])
    0.354 True
    """
    is_table = hasattr(dithers, "colnames")
    if is_table and pixel_scales is None:
        pixel_scales = dithers.meta.get("pixel_scales")
    scales = check_pixel_scales(pixel_scales)
    if hasattr(dithers, "transforms") or _holds_images(dithers):
        patterns = observed_offsets(dithers, chip)
    else:
        patterns = _given_offsets(dithers, scales, is_table)[None]

    ratios = np.ones(1) if scales is None else scales[0] / scales
    rows = [np.median([_scores(p * ratio) for p in patterns], axis=0) for ratio in ratios]
    table = QTable(np.array(rows), names=_SCORES)
    for column in table.itercols():
        column.info.format = ".3f"
    table["dithered"] = np.minimum(table["coverage_x"], table["coverage_y"]) >= MIN_COVERAGE
    if scales is not None:
        table.add_column(scales * u.arcsec, name="pixel_scale", index=0)
    table.meta["offsets"] = patterns[len(patterns) // 2].tolist()
    return table


def _scores(offsets: Floats) -> list[float]:
    return [largest_gap(offsets), *harmonic_coverage(offsets, 1), *harmonic_coverage(offsets, 2)]


def _holds_images(dithers: Any) -> bool:
    def is_image(item: Any) -> bool:
        pixels = item if isinstance(item, np.ndarray) else getattr(item, "data", None)
        return isinstance(item, str | os.PathLike) or getattr(pixels, "ndim", 0) >= 2

    if isinstance(dithers, np.ndarray):
        return dithers.ndim == 3
    return isinstance(dithers, list | tuple) and any(map(is_image, dithers))


def _given_offsets(dithers: Any, scales: Floats | None, is_table: bool) -> Floats:
    if is_table:
        if not {"dx", "dy"} <= set(dithers.colnames):
            raise InputError(f"a table of dithers needs the columns dx and dy: {dithers.colnames}")
        dithers = np.ma.column_stack([in_pixels(k, dithers[k], scales) for k in ("dx", "dy")])
    pixels = in_pixels("dithers", dithers, scales)
    try:
        offsets: Floats = np.ma.asarray(pixels, dtype=float).filled(np.nan)
    except (TypeError, ValueError):
        offsets = np.empty(0)
    if offsets.ndim != 2 or offsets.shape[1] != 2 or not len(offsets):
        raise InputError(
            "dithers must be offsets of shape (n, 2), a table with dx and dy, a list of images "
            "or a BuildResult"
        )
    if not np.isfinite(offsets).all():
        raise InputError("dithers has offsets that are missing or not finite")
    return np.asarray(offsets)
