"""Telling which artificial stars a catalogue has found."""

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.scene.neighbors import close_pairs, separations
from epsfastrom.scene.stars import Stars

_FLUX_FACTOR = 1.5


def match_radius(fwhm: float) -> float:
    """Return half a pixel or, for stars that are not undersampled, that share of their width."""
    return max(0.5, fwhm / 3)


def recovered_rows(added: Stars, radius: Floats, before: Stars, after: Stars) -> Ints:
    """Return the row of ``after`` that matches each added star, or -1.

    A real star that was there already may look just like it. So there must be more rows like it
    than there were before.
    """
    star, row = _alike(added, radius, after)
    old = np.bincount(_alike(added, radius, before)[0], minlength=len(added))
    rows = np.full(len(added), -1)
    rows[star[::-1]] = row[::-1]
    return np.where(np.bincount(star, minlength=len(added)) > old, rows, -1)


def _alike(added: Stars, radius: Floats, rows: Stars) -> tuple[Ints, Ints]:
    """Find the pairs of a star and a row that agree in place and flux, the nearest first."""
    n = len(added)
    x = np.append(added.x, rows.x)
    y = np.append(added.y, rows.y)
    star, other = close_pairs(x, y, np.append(radius, np.full(len(rows), -1)))
    star, other = star[other >= n], other[other >= n]
    distance = separations(x, y, star, other)
    row = other - n
    # A place need not have been observed in the first filter.
    band = np.argmax(rows.flux[row] != 0, axis=1)
    ratio = rows.flux[row, band] / added.flux[star, band]
    alike = (distance <= radius[star]) & (ratio <= _FLUX_FACTOR) & (ratio >= 1 / _FLUX_FACTOR)
    order = np.flatnonzero(alike)[np.argsort(distance[alike], kind="stable")]
    return star[order], row[order]
