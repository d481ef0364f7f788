"""Telling the stars that move from the sources whose fits merely scatter.

A blend or a small galaxy is not shaped like the ePSF, so its fits shift with the pixel phase and
the seeing. Such shifts do not follow the time, and they reach only a few error bars before the fit
turns poor.
"""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene

# Shifts at random pass for a steady motion with this probability.
_FALSE_TREND = 1e-3

# No good fit of a blend is shifted by this many error bars, rms.
_BEYOND_BLENDS = 8


def moving_stars(scene: Scene, errors: Floats) -> Bools:
    """Find the scattered stars that follow a line in time, or move more than a blend could.

    ``errors`` are those of the observations' positions.
    """
    rows = scene.observations
    index = np.flatnonzero(scene.stars.scattered[rows.star] & np.isfinite(rows.x + errors))
    index = index[~rows.has(StarFlag.FORCED)[index]]
    star = rows.star[index]
    places = np.empty(len(index), complex)
    for k in np.unique(rows.image[index]).tolist():
        own = rows.image[index] == k
        fits = rows[index[own]]
        x, y = scene.exposures[k].frame(fits.x, fits.y, flux=fits.flux)
        places[own] = x + 1j * y
    # Without dates, the order of the files stands for the time.
    times = scene.by_row(lambda exposure: exposure.time)[index]
    if not np.isfinite(times).all() or len(np.unique(times)) < 2:
        times = rows.image[index].astype(float)
    weight = (errors * scene.by_row(lambda exposure: exposure.frame.scale))[index] ** -2.0

    def total(values: Floats) -> Floats:
        return np.bincount(star, weight * values, len(scene.stars)).astype(float)

    def about_mean(values: Floats) -> Floats:
        return values - total(values)[star] / total(np.ones(len(star)))[star]

    offsets = about_mean(places.real), about_mean(places.imag)
    times = about_mean(times)
    chi2 = sum(total(offset**2) for offset in offsets) + 1e-300
    trend = sum(total(offset * times) ** 2 for offset in offsets) / (total(times**2) + 1e-300)
    count = np.bincount(star, minlength=len(scene.stars))
    # The share of the chi-square that a line explains by chance follows a beta distribution.
    chance = scipy.special.betainc(np.maximum(count - 2, 1e-9), 1, np.clip(1 - trend / chi2, 0, 1))
    is_steady = (count > 2) & (chance < _FALSE_TREND)
    is_poor = np.bincount(star, rows.has(StarFlag.POOR_FIT)[index], len(count)) > count / 2
    is_far = chi2 > 2 * _BEYOND_BLENDS**2 * np.maximum(count - 1, 1)
    return is_steady | (is_far & ~is_poor)
