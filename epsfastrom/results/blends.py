"""The chance that a row holds the light of two stars."""

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.fitting.joint_fit import CLOSEST
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.neighbors import close_pairs

# A companion counts if it has this share of the row's light, which is 0.2 mag.
_SHARE = 1 / 6

# The density of the stars is taken within this many FWHM along each axis.
_HALF_SIDE = 6

# In M2 and in the simulated cluster, the rows are about half of the stars that could be companions.
_ALL_OVER_FOUND = 2

# A pair adds q (1 - q) d**2 to a star's variance, where q is the companion's share. The search
# sees that when it exceeds this multiple of the variance over the S/N: 4 sigma, of 3 each.
_SEEN = 12


def blend_probability(
    x: Floats, y: Floats, flux: Floats, snr: Floats, sharpness: Floats, fwhm: float
) -> Floats:
    """Give each row's chance of a hidden companion, from the stars around and from its width."""
    odds = np.expm1(_expected_companions(x, y, flux, snr, fwhm)) * _evidence(sharpness, snr)
    return odds / (1 + odds)


def _evidence(sharpness: Floats, snr: Floats) -> Floats:
    """Give the likelihood of each row's width for a blend over that for a single star.

    A hidden pair is too wide by 0 to 4 sigma. Both errors have Student's t with 4 degrees of
    freedom, since neighbours and the ePSF add tails.
    """
    offset = sharpness - np.nanmedian(sharpness) if np.isfinite(sharpness).any() else sharpness
    scaled = np.nan_to_num(offset * snr)
    if not (scaled > 0).any():
        return np.ones(len(snr))
    # Nothing is sharper than a star, so the sharp side shows the noise.
    width = np.maximum(-scaled / robust_rms(scaled[scaled > 0]), 0)
    ratio = ((4 + width**2) / (4 + (width / 2 - 1) ** 2)) ** 2.5 / 2
    return np.where(np.isfinite(sharpness), ratio, 1)


def _expected_companions(x: Floats, y: Floats, flux: Floats, snr: Floats, fwhm: float) -> Floats:
    """Count those that the search would miss, if stars lie at random among those around."""
    expected = np.full(len(x), np.nan)
    rows = np.flatnonzero(np.isfinite(x + y) & (flux > 0))
    this, other = close_pairs(x[rows], y[rows], _HALF_SIDE * fwhm)
    share = flux[rows][other] / flux[rows][this]
    # Both stars of the pair must have that share of the row's light.
    counts = (share > _SHARE) & (share < 1 - _SHARE)
    this = this[counts]
    share = share[counts]
    squares = _SEEN / SIGMA_TO_FWHM**2 / (share * (1 - share) * np.fmax(snr[rows][this], 1))
    area = np.pi * np.clip(squares, CLOSEST**2, 1)
    # Half a neighbour more keeps a blend possible in an empty field.
    total = np.bincount(this, area, len(rows)) + np.pi * CLOSEST**2 / 2
    expected[rows] = _ALL_OVER_FOUND * total / (2 * _HALF_SIDE) ** 2
    return expected
