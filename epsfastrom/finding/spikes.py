"""Chains of false stars along the spikes that the wings do not hold.

A star far brighter than all others has spikes that none of them shows, or that reach beyond the
table. The chains stay in the model, where they take that light from the real stars, but they are
not reported.
"""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.epsf.spikes import BRIGHTEST_SPIKES
from epsfastrom.scene.neighbors import nearest_neighbor

# A bead, one false star of a chain, holds the light of over a FWHM of its spike and may be twice
# the mean, which gives this factor.
_BEAD = 3

# Beads are closer together than this many FWHM, and stars that were placed in rows are not.
_LINK = 4

_MOST_HOSTS = 100

# With this false-alarm probability and some 500 directions around each host, one field in 200 has a
# chance alignment.
_CHANCE = 1e-7

# An alignment of fewer beads cannot be that unlikely, even on an empty sky.
_FEWEST_BEADS = 5

# The ends of a spike 300 FWHM long are half a FWHM apart in adjacent directions.
_N_ANGLES = 3600


def on_spikes(x: Floats, y: Floats, flux: Floats, fwhm: float) -> Bools:
    """Mark the stars that line up with a bright one far more than in nearby directions."""
    found = np.zeros(len(x), bool)
    real = np.flatnonzero(np.isfinite(x + y) & (flux > 0))
    if not real.size:
        return found
    z = (x + 1j * y)[real] / fwhm
    flux = flux[real]
    linked = nearest_neighbor(z.real.copy(), z.imag.copy(), _LINK)[0] >= 0
    faintest = np.quantile(flux, 0.05)
    for host in np.argsort(-flux, kind="stable")[:_MOST_HOSTS]:
        offset = z - z[host]
        squares = np.maximum(offset.real**2 + offset.imag**2, 1)
        amplitude = flux * squares
        faint = linked & (amplitude < _BEAD * BRIGHTEST_SPIKES * flux[host])
        if np.count_nonzero(faint) < _FEWEST_BEADS:
            continue
        for angle in _crowded_directions(offset[faint]):
            along = offset * np.exp(-1j * angle)
            # Diffraction gives each spike a twin on the other side.
            ray = (np.abs(along.real) > 1) & (np.abs(along.imag) < 0.7)
            if (ray & faint).any():
                spike = np.median(amplitude[ray & faint]) / squares
                # Far out, noise lifts only parts of a spike to the threshold.
                found[real] |= ray & (flux < _BEAD * spike + faintest) & (spike > faintest / 10)
    return found


def _crowded_directions(offset: np.ndarray) -> Floats:
    """Return the angles of the rays that pass within half a FWHM of too many of these points."""
    offset = offset[np.abs(offset) > 1]
    step = 2 * np.pi / _N_ANGLES
    middle = np.angle(offset) / step + _N_ANGLES
    half = np.maximum(0.5 / np.abs(offset) / step, 1)
    starts, ends = (
        np.bincount(np.rint(edge).astype(np.intp), minlength=2 * _N_ANGLES)
        for edge in (middle - half, middle + half)
    )
    count = np.cumsum(starts - ends).reshape(2, -1).sum(axis=0)
    # The count in nearby directions allows for a cluster's gradient and for the image's edge.
    usual = scipy.ndimage.uniform_filter1d(1.0 * count, _N_ANGLES // 8, mode="wrap")
    chance = scipy.special.gammainc(np.maximum(count, 1), np.maximum(usual, 0.1))
    sharp = scipy.ndimage.gaussian_filter1d(1.0 * count, 2, mode="wrap")
    highest = sharp == scipy.ndimage.maximum_filter1d(sharp, _N_ANGLES // 72, mode="wrap")
    return step * np.flatnonzero(highest & (chance < _CHANCE))
