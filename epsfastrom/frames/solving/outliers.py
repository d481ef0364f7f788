"""Means per star that ignore outliers, and vary continuously with the measurements."""

from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._kernels import chi2_from_medians, weigh_repeats
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.frames.solving.groups import StarGroups

_TRACE_WEIGHT = 1e-9
"""What a rejected measurement keeps, so that no star is left without a mean."""

_USUAL_CHI2 = 3.0
"""Over twice the median chi-square of a good position. A star or an exposure whose median is
higher is measured against its own scatter."""

_OUTLIER_SIGMA = 5
"""Here a row's `robust_weight` reaches 0."""

_FALSE_ALARM = 1e-4
"""The share of steady stars that may be called moving or variable: one in a rich field."""


class RowWeights(NamedTuple):
    """Weights from 0 to 1 for each row, and its ``variance`` (axes, rows)."""

    keep: Floats
    """For the star's mean: low for an outlier among that star's measurements."""
    agree: Floats
    """Per star, and a further factor for the transformations: low if its rows all disagree."""
    variance: Floats
    excess: Floats
    """Per exposure: the factor on its errors, above 1 if it is far worse than most."""


def weigh_rows(groups: StarGroups, values: Floats, variance: Floats) -> RowWeights:
    """Find the outliers among ``values`` (axes, rows).

    The medians give a start that outliers cannot drag. Each row is then compared with the
    weighted mean of the star's other rows. A star without a consistent majority, such as one
    that moves or has two discordant measurements, keeps them all.
    """
    rows = values, variance, groups.order, groups.first
    chi2 = chi2_from_medians(*rows)
    # An exposure that is still misplaced must keep enough stars to be pulled in.
    misfit = np.fmax(groups.median_by_exposure(chi2) / _USUAL_CHI2, 1)
    shrink = groups.by_exposure(1 / misfit)
    keep, agree = weigh_repeats(*rows, chi2, shrink, _USUAL_CHI2, _TRACE_WEIGHT)
    del chi2, shrink
    excess = 1 + (misfit - 1) * _USUAL_CHI2 / scipy.special.chdtri(len(values), 0.5)
    agree /= agree.max(initial=_TRACE_WEIGHT)
    return RowWeights(keep, agree, variance * groups.by_exposure(excess), np.sqrt(excess))


def average(
    groups: StarGroups, values: Floats, weights: RowWeights, keep: Floats
) -> tuple[Floats, Floats, Bools]:
    """Means and their variances (axes, stars), and whether each star scatters too much.

    ``keep`` also holds the doubts that other quantities cast on a row. The errors of a star
    that scatters too much follow that scatter.
    """
    weight = keep / weights.variance
    total = groups.sum(weight)
    total[total == 0] = np.nan
    mean = groups.sum(weight * values) / total

    chi2 = groups.sum(np.sum(weight * (values - groups.spread(mean)) ** 2, axis=0))
    freedom = len(values) * np.maximum(np.rint(groups.sum(keep)).astype(int) - 1, 1)
    limits = scipy.special.chdtri(np.arange(1, freedom.max(initial=1) + 1), _FALSE_ALARM)
    # Many rows would otherwise detect the small faults of the noise model itself.
    scattered = chi2 > np.maximum(limits[freedom - 1], 2 * freedom)
    variance = groups.sum(weight * keep) / total**2 * np.where(scattered, chi2 / freedom, 1)
    # Cosmic rays seldom spoil two measurements of a star, and a third of them all.
    rejected = groups.sum((weights.keep < 0.5).astype(float))
    return mean, variance, scattered | ((rejected >= 2) & (3 * rejected >= groups.count))


def repeated_outliers(groups: StarGroups, chi2: Floats) -> Bools:
    """Find the stars whose outliers are too many, or their two largest too large, for chance.

    The stars that have just one outlier of a size show how often chance makes one.
    """
    chi2 = np.where(chi2 > _OUTLIER_SIGMA**2, chi2, 0)
    second = groups.second_highest(chi2)

    def count_above(values: Floats) -> Ints:
        return np.count_nonzero(values) - np.searchsorted(np.sort(values[values > 0]), second)

    def chance(n_outliers: Ints | int, n_lone: Ints | int) -> Floats:
        return scipy.special.bdtrc(n_outliers - 1, groups.count, n_lone / max(len(chi2), 1))

    count = groups.sum(1.0 * (chi2 > 0)).astype(np.intp)
    as_large = chance(2, count_above(groups.highest(chi2)) - count_above(second))
    as_many = chance(count, int(np.count_nonzero(count == 1)))
    return (count >= 2) & (np.fmin(as_large, as_many) < _FALSE_ALARM)
