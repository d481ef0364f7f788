"""The pixels that measure a star: the fitting aperture and the sky annulus."""

from functools import lru_cache
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.checks import check_number
from epsfastrom._utils.limits import MAX_BUILD_RADIUS, MAX_SKY_RADIUS
from epsfastrom.exceptions import InputError
from epsfastrom.model.conventions import table_offsets, table_radius, table_slopes

TAPER = 0.5
"""The weight falls from 1 at the aperture's radius to 0 this many pixels farther out."""

PAPER_APERTURE = 1.5
PAPER_ANNULUS = (4.0, 7.0)


def check_aperture(aperture: Any) -> float | None:
    """Check the aperture. Below 1.2 px some phases leave fewer pixels than a fit needs."""
    if aperture is None:
        return None
    return check_number("aperture", aperture, low=1.2, high=MAX_BUILD_RADIUS, allow_low=True)


def check_annulus(annulus: Any) -> tuple[float, float] | None:
    """Check the sky annulus, and return its radii as two floats."""
    if annulus is None:
        return None
    if np.shape(annulus) != (2,):
        raise InputError(f"sky_annulus must be (inner, outer) radii in pixels, not {annulus!r}")
    inner = check_number("the inner radius of sky_annulus", annulus[0], high=MAX_SKY_RADIUS)
    outer = check_number(
        "the outer radius of sky_annulus",
        annulus[1],
        low=inner + 1,
        high=MAX_SKY_RADIUS,
        allow_low=True,
    )
    return inner, outer


def check_apart(aperture: float, annulus: tuple[float, float]) -> None:
    """Refuse to take the sky from pixels that are fitted."""
    if annulus[0] < aperture + TAPER:
        raise InputError(f"sky_annulus {annulus} overlaps the fitting aperture of {aperture:g} px")


def stamp_half(aperture: float | Floats, margin: float) -> Ints:
    """Count the pixels to each side of a star's own that have weight, or lie within ``margin``."""
    return np.ceil(aperture + TAPER - 0.5 + margin).astype(np.intp)


@lru_cache(maxsize=16)
def annulus_offsets(annulus: tuple[float, float]) -> tuple[Ints, Ints]:
    """Return the x and y offsets of the annulus's pixels from its central pixel."""
    reach = int(annulus[1])
    dy, dx = np.indices((2 * reach + 1, 2 * reach + 1), dtype=np.intp) - reach
    distance = np.hypot(dx, dy)
    inside = (distance >= annulus[0]) & (distance <= annulus[1])
    return dx[inside], dy[inside]


def default_annulus(fwhm: float, beyond: float = 0) -> tuple[float, float]:
    """Widen the paper's annulus for broad stars, and start it at least ``beyond`` pixels out."""
    inner = max(PAPER_ANNULUS[0], np.floor(2.5 * fwhm), np.ceil(beyond))
    return float(inner), float(inner + max(3, np.round(inner / 3)))


def default_aperture(table: Floats, oversampling: int) -> float:
    """Return the radius that holds 96 % of the information on position, at least the paper's.

    Each point contributes its squared slope over its variance. The variance is that of a bright
    star, whose information lies farthest out.
    """
    distance = np.hypot(*table_offsets(table.shape, oversampling)).ravel()
    variance = np.maximum(table, 0) + 0.01 * table.max()
    information = (np.sum(table_slopes(table, oversampling) ** 2, axis=0) / variance).ravel()
    order = np.argsort(distance)
    enclosed = np.cumsum(information[order])
    radius = np.interp(0.96 * enclosed[-1], enclosed, distance[order]) - TAPER / 2
    widest = table_radius(min(table.shape), oversampling) - 1
    return float(max(PAPER_APERTURE, min(np.round(radius, 1), widest)))
