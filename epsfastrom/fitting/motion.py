"""Telling the stars that move from the sources whose fits merely scatter.

A blend or a small galaxy is not shaped like the ePSF, so its fits shift with the pixel phase and
the seeing. Such shifts do not follow the time, and they reach only a few error bars before the fit
turns poor.
"""

from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene

# Shifts at random pass for a steady motion with this probability.
_FALSE_TREND = 1e-3

# No good fit of a blend is shifted by this many error bars, rms.
_BEYOND_BLENDS = 8


def with_motions(scene: Scene, errors: Floats) -> Scene:
    """Flag the scattered stars that follow a line in time, or move more than a blend could.

    Each of them gets that line. ``errors`` are those of the observations' positions, with NaN for
    a row that has none.
    """
    rows = scene.observations
    stars = scene.stars
    index = np.flatnonzero(stars.scattered[rows.star] & np.isfinite(rows.x + errors))
    fits = rows[index]
    places = scene.achromatic_places[:, index]
    for k in np.unique(fits.image).tolist():
        own = fits.image == k
        places[:, own] = scene.exposures[k].frame(*places[:, own], flux=fits.flux[own])
    times = np.array([*scene.times.values()])[np.searchsorted([*scene.exposures], fits.image)]
    weight = (errors * scene.by_row(lambda exposure: exposure.frame.scale))[index] ** -2.0

    def total(values: Floats) -> Floats:
        return np.bincount(fits.star, weight * values, len(stars)) + 1e-300

    def mean(values: Floats) -> Floats:
        return total(values) / total(np.ones(len(index)))

    def less(values: Floats, term: Floats) -> Floats:
        return values - term * (total(values * term) / total(term**2))[fits.star]

    epoch = mean(times)
    times = times - epoch[fits.star]
    middle = np.array([mean(axis) for axis in places])
    offsets = places - middle[:, fits.star]
    rate = np.array([total(axis * times) for axis in offsets]) / total(times**2)
    count = np.bincount(fits.star, minlength=len(stars))
    left = total(np.sum((offsets - rate[:, fits.star] * times) ** 2, axis=0))
    rate_err = np.sqrt(np.maximum(left / np.maximum(2 * count - 4, 1), 1) / total(times**2))

    # A hidden neighbour pulls a variable star by an amount that goes as one over its flux.
    varies = stars.has(StarFlag.VARIABLE) & (count > 3)
    pull = scene.throughputs[index] / fits.flux
    pull = (pull - mean(pull)[fits.star]) * varies[fits.star]
    times = less(times, pull)
    chi2 = sum(total(less(axis, pull) ** 2) for axis in offsets)
    trend = sum(total(axis * times) ** 2 for axis in offsets) / total(times**2)
    freedom = count - varies - 1
    # The share of the chi-square that a line explains by chance follows a beta distribution.
    chance = scipy.special.betainc(
        np.maximum(freedom - 1, 1e-9), 1, np.clip(1 - trend / chi2, 0, 1)
    )
    is_steady = (freedom > 1) & (chance < _FALSE_TREND)
    is_poor = np.bincount(fits.star, fits.has(StarFlag.POOR_FIT), len(count)) > count / 2
    is_far = chi2 > 2 * _BEYOND_BLENDS**2 * np.maximum(freedom, 1)
    moving = is_steady | (is_far & ~is_poor)

    motion = np.where(moving, [*rate, rate_err, epoch], np.nan).T
    x, y = np.where(moving, middle, [stars.x, stars.y])
    used = rows.used.copy()
    used[index] |= moving[fits.star]
    n_used = np.where(moving, np.bincount(rows.star[used], minlength=len(stars)), stars.n_used)
    stars = replace(stars, x=x, y=y, motion=motion, n_used=n_used).flagged(StarFlag.MOVING, moving)
    return replace(scene, stars=stars, observations=replace(rows, used=used))
