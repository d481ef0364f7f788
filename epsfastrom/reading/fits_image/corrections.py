"""Corrections of pixel values and rows: section 2.1 of Anderson & King (2000).

A flat field makes a uniform sky look uniform, so it turns the counts in a pixel into a surface
brightness. Multiplying by the pixel's true area turns them back, so that a star's sum is its flux.
"""

from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.overrides import Overrides
from epsfastrom.reading.fits_image.world import pixel_areas
from epsfastrom.reading.instruments.base import Instrument, Offset

_RAMP_LENGTH = 800


def row_shift(
    instrument: Instrument, chip: Chip, overrides: Overrides, offset: Offset
) -> tuple[Floats, Floats] | None:
    """The table of y and its correction in the image's own pixels, if there is one to apply."""
    table = instrument.row_shift(chip)
    if table is None and overrides.row_correction:
        raise InputError("row_correction is known only for WFPC2")
    if table is None or overrides.row_correction not in (None, True):
        return None
    binning = instrument.binning(chip)
    return (table[0] + 0.5) / binning - 0.5 - offset[1], table[1] / binning


def correction_factors(
    instrument: Instrument,
    chip: Chip,
    overrides: Overrides,
    offset: Offset,
    wcs: Any,
    rows: tuple[Floats, Floats] | None,
) -> dict[str, Floats]:
    """The factors for the pixel values, by name. Each broadcasts against the image."""
    n_y, n_x = chip.shape
    is_flat_fielded = instrument.is_flat_fielded(chip)
    factors = {}
    if is_flat_fielded if overrides.pixel_area is None else overrides.pixel_area:
        areas = _areas(chip, wcs)
        if areas is not None:
            factors["pixel_area"] = areas
        elif overrides.pixel_area:
            raise InputError("pixel_area needs an AREA extension or a WCS with distortion")
        elif instrument.has_uneven_pixels:
            chip.notes.append(
                "there is no AREA extension or distortion to give the pixel areas, so fluxes "
                "vary over the field by as much as the areas do"
            )
    if rows is not None and (is_flat_fielded or overrides.row_correction):
        # A row's height is the distance between its edges once they have been shifted.
        factors["row_correction"] = 1 + np.diff(np.interp(np.arange(n_y + 1) - 0.5, *rows))[:, None]
    if overrides.cte_ramp is not None:
        binning = instrument.binning(chip)
        x, y = (
            slope * ((np.arange(n) + start + 0.5) * binning + 0.5) / _RAMP_LENGTH
            for slope, n, start in zip(overrides.cte_ramp, (n_x, n_y), offset, strict=True)
        )
        factors["cte_ramp"] = 1 + x + y[:, None]
    return factors


def _areas(chip: Chip, wcs: Any) -> Floats | None:
    areas = chip.read_companion(("AREA",))
    if areas is not None:
        return np.where(areas > 0, areas, np.nan)
    if wcs is None:
        return None
    header = chip.header
    scale = header.positive("IDCSCALE")[0] or np.sqrt(header.positive("PIXAR_A2")[0] or 0)
    areas = pixel_areas(wcs, chip.shape, scale or None)
    # A WCS without distortion would put a wrong scale on a distorted camera's pixels.
    is_distorted = getattr(wcs, "has_distortion", True) or np.ptp(areas) > 1e-4
    return areas if is_distorted else None
