"""Means per star that ignore outliers, and vary continuously with the measurements.

A hard threshold would let a measurement drop in and out from one iteration of the builder to
the next. Here its weight falls smoothly from 1 at 3 sigma to 0 at 5 sigma.
"""

from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.robust import robust_weight
from epsfastrom.frames.groups import Groups

_TRACE_WEIGHT = 1e-9
"""What a rejected measurement keeps, so that no star is left without a mean."""

_USUAL_CHI2 = 3.0
"""A star or exposure whose median chi-square is above this is judged by its own scatter."""

_FALSE_ALARM = 1e-4


class Verdict(NamedTuple):
    """Weights from 0 to 1 for each row."""

    keep: Floats
    """For the star's mean: low for an outlier among that star's measurements."""

    steady: Floats
    """For the transformations: also low if the star's measurements all disagree."""

    excess: Floats
    """Not a weight: how many times its variance the row's exposure scatters, if it is that bad."""


def taper(chi2: Floats) -> Floats:
    """The weight of a measurement that lies ``chi2`` from where it should."""
    return np.maximum(robust_weight(chi2), _TRACE_WEIGHT)


def judge(groups: Groups, values: Floats, variance: Floats) -> Verdict:
    """Find the outliers among ``values`` (axes, rows).

    The medians give a start that outliers cannot drag. Each row is then compared with the
    weighted mean of the star's other rows. A star without a consistent majority, such as one
    that moves or has two discordant measurements, keeps them all.
    """
    weight = 1 / variance
    offsets = values - groups.spread(groups.median(values))
    count = np.maximum(groups.count, 1)
    # The median's own variance matters to a deep exposure among shallow ones. For two rows
    # this understates their distance, which the comparison with the other row then finds.
    median_variance = groups.spread(groups.sum(variance) / count**2)
    chi2 = np.sum(offsets**2 / (variance + median_variance), axis=0)

    # An exposure that is still misplaced must keep enough stars to be pulled in.
    leniency = np.ones(chi2.size)
    shared = groups.spread(groups.count) > 1
    for rows in groups.slices:
        sample = chi2[rows][shared[rows]]
        if np.count_nonzero(sample > _USUAL_CHI2) * 2 >= sample.size > 0:
            leniency[rows] = max(np.median(sample) / _USUAL_CHI2, 1)

    def weigh(chi2: Floats) -> tuple[Floats, Floats]:
        typical = groups.median(chi2)
        return taper(chi2 / groups.spread(np.maximum(typical / _USUAL_CHI2, 1))), typical

    keep, _ = weigh(chi2 / leniency)
    keep, typical = weigh(_chi2_against_others(groups, offsets, variance, weight * keep) / leniency)
    excess = 1 + (leniency - 1) * _USUAL_CHI2 / scipy.special.chdtri(len(values), 0.5)
    return Verdict(keep, keep * groups.spread(taper(typical)), excess)


def _chi2_against_others(
    groups: Groups, values: Floats, variance: Floats, weight: Floats
) -> Floats:
    weighted = weight * values
    others = np.maximum(groups.spread(groups.sum(weight)) - weight, 1e-12 * weight)
    mean = (groups.spread(groups.sum(weighted)) - weighted) / others
    return np.sum((values - mean) ** 2 / (variance + 1 / others), axis=0)


def combine(
    groups: Groups, values: Floats, variance: Floats, keep: Floats, own_keep: Floats
) -> tuple[Floats, Floats, Bools]:
    """Means and their errors (axes, stars), and whether each star scatters too much.

    ``keep`` weights the rows, and ``own_keep`` is the part of it that these values caused.
    The errors of a star that scatters too much follow that scatter.
    """
    weight = keep / variance
    total = groups.sum(weight)
    total[total == 0] = np.nan
    mean = groups.sum(weight * values) / total
    error = np.sqrt(groups.sum(weight * keep)) / total

    chi2 = groups.sum(np.sum(weight * (values - groups.spread(mean)) ** 2, axis=0))
    freedom = len(values) * np.maximum(np.rint(groups.sum(keep)).astype(int) - 1, 1)
    limits = scipy.special.chdtri(np.arange(1, freedom.max(initial=1) + 1), _FALSE_ALARM)
    scattered = chi2 > np.maximum(limits[freedom - 1], 2 * freedom)
    error *= np.sqrt(np.where(scattered, chi2 / freedom, 1))
    rejected = groups.sum((own_keep < 0.5).astype(float))
    return mean, error, scattered | ((rejected >= 2) & (3 * rejected >= groups.count))
