"""Chains of false stars along the trail of a satellite or an asteroid."""

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.scene.neighbors import close_pairs

# A trail breaks up into beads, or false stars, that are at most this many FWHM apart.
_LINK = 2

# A bead is tested with those within this many FWHM, which are four or more to each side.
_REACH = 4 * _LINK

# Noise moves a bead off its trail by up to this many FWHM, and changes its flux by this factor.
_HALF_WIDTH = 0.3
_FLUX_FACTOR = 3

# This many neighbours of like flux, with few others, are in line by chance under once in a million.
_FEWEST_BEADS = 8


def on_trails(x: Floats, y: Floats, flux: Floats, fwhm: float) -> Bools:
    """Mark the sources that form a straight, close chain of like fluxes."""
    found = np.zeros(len(x), bool)
    real = np.flatnonzero(np.isfinite(x + y) & (flux > 0))
    z = (x + 1j * y)[real] / fwhm
    flux = flux[real]

    def like_neighbors(reach: Floats) -> tuple[Ints, Ints]:
        this, other = close_pairs(z.real.copy(), z.imag.copy(), reach)
        alike = np.abs(np.log(flux[this] / flux[other])) < np.log(_FLUX_FACTOR)
        return this[alike], other[alike]

    n_linked = np.bincount(like_neighbors(np.full(len(z), 1.0 * _LINK))[0], minlength=len(z))
    this, other = like_neighbors(np.where((n_linked >= 2) & (n_linked <= 6), _REACH, -1.0))
    offset = z[other] - z[this]
    in_line = np.ones(len(this), bool)
    for width in (3 * _HALF_WIDTH, _HALF_WIDTH):
        # Squaring makes opposite directions alike.
        squares = offset**2 * in_line
        axis = np.bincount(this, squares.real, len(z)) + 1j * np.bincount(
            this, squares.imag, len(z)
        )
        in_line = np.abs((offset * np.exp(-0.5j * np.angle(axis))[this]).imag) < width
    n_beads = np.bincount(this, in_line, len(z))
    is_bead = (n_beads >= _FEWEST_BEADS) & (n_beads > 0.75 * np.bincount(this, minlength=len(z)))
    found[real[is_bead]] = True
    # A bead at an end, or beside a star, has too few neighbours of its own.
    found[real[other[is_bead[this] & in_line]]] = True
    return found
