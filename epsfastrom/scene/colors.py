"""The colours of the stars, as their fluxes in two filters give them."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.scene.stars import Stars

_MAGNITUDES_PER_E_FOLD = 2.5 / np.log(10)

# A flux of this S/N gives a colour whose error is small beside the range of real ones.
_GOOD_SNR = 20


def filter_pairs(filters: list[str]) -> dict[str, tuple[int, int]]:
    """Name each colour that these filters give, such as "g-r", and give the filters' indices."""
    return {f"{filters[a]}-{filters[b]}": (a, b) for a, b in combinations(range(len(filters)), 2)}


def flux_colors(stars: Stars, first: int, second: int) -> Floats:
    """Give the magnitude in one filter less that in another; NaN without two positive fluxes."""
    flux = np.where(stars.flux > 0, stars.flux, np.nan)
    return -_MAGNITUDES_PER_E_FOLD * np.log(flux[:, first] / flux[:, second])


def with_filter_colors(stars: Stars, filters: list[str]) -> Stars:
    """Give the stars their colours in the two filters that tell them apart best.

    The pair stays once it is chosen. A noisy colour is drawn towards the typical one, as its
    posterior mean is, so that a faint star gets the ePSF of a typical star.
    """
    pairs = filter_pairs(filters)
    if stars.color_name in pairs:
        pairs = {stars.color_name: pairs[stars.color_name]}
    found = {name: _posterior(stars, *pair) for name, pair in pairs.items()}
    name = max(found, key=lambda name: found[name][2])
    color, error, power = found[name]
    return replace(stars, color_index=color, color_err=error, color_name=name) if power else stars


def _posterior(stars: Stars, first: int, second: int) -> tuple[Floats, Floats, float]:
    """Give the colours, their errors, and the sum of their squares about the typical one."""
    flux = stars.flux[:, [first, second]]
    flux = np.where(flux > 0, flux, np.nan)
    color = flux_colors(stars, first, second)
    relative = stars.mean_err[:, [2 + first, 2 + second]] / flux
    variance = _MAGNITUDES_PER_E_FOLD**2 * np.sum(relative**2, axis=1)
    good = (relative < 1 / _GOOD_SNR).all(axis=1)
    if not good.any():
        return color, variance, 0.0
    typical = np.median(color[good])
    spread = max(robust_rms(color[good] - typical) ** 2 - np.median(variance[good]), 0)
    # A star far from the rest has a colour of its own, however alike the rest are.
    spread = np.fmax(spread, (color - typical) ** 2 - 9 * variance)
    share = spread / (spread + variance + 1e-300)
    offset = share * (color - typical)
    return typical + offset, np.sqrt(share * variance), float(np.nansum(offset[good] ** 2))
