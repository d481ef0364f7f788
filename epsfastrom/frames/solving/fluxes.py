"""Refit each exposure's flux scale against the stars' mean fluxes."""

from collections.abc import Sequence

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.frames.scatter import Scatter, fit_scatter
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.layout import FocalPlanes
from epsfastrom.frames.solving.outliers import RowWeights, weigh_rows

_FEWEST_CROSSING = 10
"""Fewer stars on two chips may all be chance pairs, or lie in the shadow at the chips' edges."""

FEWEST_COMPARISONS = 5
"""No star weighs more in a flux scale than the one of this rank, or its transit would be lost."""

_LEAST_TRUST = 0.02
"""A star that disagrees with itself keeps this share of the weight that its own scatter gives."""

_MAX_PASSES = 12
"""Enough for a scale that starts wrong by a factor of a thousand."""


def comparison_shares(
    groups: StarGroups, information: Floats, trust: Floats
) -> tuple[Floats, Floats]:
    """Give each row's share in its exposure's flux scale, and each scale's relative variance.

    ``information`` is the square of a row's S/N, and ``trust`` a weight from 0 to 1.
    """
    weight = trust * np.minimum(information, _most_information(groups, information))
    share = weight / groups.by_exposure(groups.sum_by_exposure(weight) + 1e-300)
    return share, groups.sum_by_exposure(share**2 / (information + 1e-300))


def _most_information(
    groups: StarGroups, information: Floats, count: int = FEWEST_COMPARISONS
) -> Floats:
    """Give each row the value of this rank in its exposure or, with few stars, their median."""
    limits = np.zeros(len(groups.slices))
    for k, rows in enumerate(groups.slices):
        if rank := min(count, (rows.stop - rows.start + 1) // 2):
            limits[k] = np.partition(information[rows], -rank)[-rank]
    return groups.by_exposure(limits)


def fit_mosaic_fluxes(
    groups: StarGroups,
    planes: FocalPlanes,
    scales: Floats,
    bands: Ints,
    table: Sequence[Floats],
    errors: Floats,
    varies: Bools,
) -> tuple[Floats, Scatter, RowWeights]:
    """`fit_fluxes`, but chips that too few stars tie take the scale of those exposed with them."""
    if len(planes.members) == len(scales):
        return fit_fluxes(groups, scales, bands, table, errors, varies)
    chip = groups.by_exposure(planes.chip)
    seen = scipy.sparse.csr_array((np.ones(chip.size, np.intc), (chip, groups.star)))
    seen.data[:] = 1
    tied = scipy.sparse.csgraph.connected_components(seen @ seen.T >= _FEWEST_CROSSING)[1]
    sets = tied[planes.chip] * (bands.max() + 1) + bands
    keys = groups.by_exposure(sets) * groups.n_stars + groups.star
    present = np.unique(keys)
    apart = StarGroups(groups.edges, np.searchsorted(present, keys), present.size)
    del chip, seen, keys
    scales, noise, weights = fit_fluxes(apart, scales, sets, table, errors, varies)
    factors = np.ones(scales.size)
    for first in np.sort(np.unique(sets, return_index=True)[1]):
        mate = planes.members[planes.exposure[first]][0]
        factors[sets == sets[first]] = factors[mate] * scales[mate]
    variance = weights.variance / groups.by_exposure(factors) ** 2
    return scales * factors, noise, weights._replace(variance=variance)


def fit_fluxes(
    groups: StarGroups,
    scales: Floats,
    bands: Ints,
    table: Sequence[Floats],
    errors: Floats,
    varies: Bools,
) -> tuple[Floats, Scatter, RowWeights]:
    """New scales, with 1 for each band's first exposure, and the weights on that scale.

    ``groups`` has a separate star for each band, and ``table`` the rows' x, y and flux. The rows
    that ``varies`` marks have next to no say in the scales.
    """
    _, firsts, band = np.unique(bands, return_index=True, return_inverse=True)
    flux = table[2]
    scales = scales * _gross_errors(groups, flux / groups.by_exposure(scales), flux > 5 * errors)
    # The few best stars would set the floor of the errors by their own changes. Those are slower
    # than the noise, so they cancel between successive exposures.
    information = (flux / errors) ** 2
    is_best = groups.sum(1.0 * (information > _most_information(groups, information))) > 0
    one, other = groups.pairs(table, successive=is_best)
    # A floor that only the very best star shows cannot be told from its changes at all.
    is_first = groups.sum(1.0 * (information > _most_information(groups, information, 2))) > 0
    pairs = one[~is_first[groups.star[one]]], other[~is_first[groups.star[one]]]
    for _ in range(_MAX_PASSES):
        scales = weighed = scales / scales[firsts][band]
        values = flux / groups.by_exposure(scales)
        formal = (errors / groups.by_exposure(scales)) ** 2
        noise, weights, weight = _weigh_fluxes(groups, values, formal, pairs, varies)
        change, chi2 = _fit_scales(groups, values, weight)
        scales = scales * np.clip(1 + change, 0.2, 5)  # Beyond this the linear step means nothing.
        # A change of a thirtieth of the errors leaves the weights as they are.
        if chi2 <= 0.03**2 * flux.size:
            break
    scales = scales / scales[firsts][band]
    variance = weights.variance * groups.by_exposure((weighed / scales) ** 2)
    return scales, noise, weights._replace(variance=variance)


def weigh_held_fluxes(
    groups: StarGroups, scales: Floats, flux: Floats, errors: Floats, noise: Scatter
) -> RowWeights:
    """Give the rows' weights in their stars' means, for scales and a noise that are known."""
    values = flux / groups.by_exposure(scales)
    formal = (errors / groups.by_exposure(scales)) ** 2
    square = groups.spread(groups.median(values)) ** 2 + formal
    return weigh_rows(groups, values[None], noise.variance(formal, square)[None])


def _weigh_fluxes(
    groups: StarGroups, values: Floats, formal: Floats, pairs: tuple[Ints, Ints], varies: Bools
) -> tuple[Scatter, RowWeights, Floats]:
    """Give the noise, the rows' weights in their stars' means, and their weights in the scales."""
    one, other = pairs
    median = groups.spread(groups.median(values))
    square = median**2 + formal
    trust = np.where(varies, 1e-6, 1)
    by_scale = groups.by_exposure(comparison_shares(groups, square / formal, trust)[1]) * square
    expected = formal + by_scale
    differences = (values[one] - values[other]) ** 2
    noise = fit_scatter(differences, expected[one] + expected[other], 2 * square[one], 1)
    weights = weigh_rows(groups, values[None], noise.variance(expected, square)[None])
    information = square / noise.variance(formal, square) / groups.by_exposure(weights.excess**2)
    limited = np.minimum(information, _most_information(groups, information)) / square
    weight = limited * trust * weights.keep * groups.spread(weights.agree)
    # Under a wrong tie between two chips, all the stars that could mend it seem to vary.
    own = groups.spread(groups.mean((values - median) ** 2, np.ones(len(values))))
    least = _LEAST_TRUST * np.minimum(1 / (own + weights.variance[0]), limited)
    return noise, weights, np.maximum(weight, least)


def _gross_errors(groups: StarGroups, values: Floats, bright: Bools) -> Floats:
    """The factor by which each scale is off, where that is too much for least squares."""
    medians = groups.median(values)
    medians[(groups.count < 2) | ~(medians > 0)] = np.nan
    ratios = np.where(bright, values, np.nan) / groups.spread(medians)
    factors = groups.median_by_exposure(ratios)
    factors[groups.sum_by_exposure(np.isfinite(ratios)) < 3] = 1
    return np.where(np.abs(np.log(factors)) > 0.4, factors, 1)


def _fit_scales(groups: StarGroups, values: Floats, weight: Floats) -> tuple[Floats, float]:
    """The relative change of each scale, with the stars' means eliminated, and its chi-square.

    Fitting each exposure to the means in turn would cross a mosaic by one exposure per round.
    Conjugate gradients take a few rounds, each linear in the rows.
    """
    n = len(groups.slices)
    total = groups.sum(weight)
    total[total == 0] = 1
    mean = groups.sum(weight * values) / total
    pull = weight * groups.spread(mean)
    side = groups.sum_by_exposure(pull * (values - groups.spread(mean)))
    direct = groups.sum_by_exposure(pull * groups.spread(mean))
    diagonal = direct - groups.sum_by_exposure(pull**2 / groups.spread(total))
    coupling = scipy.sparse.csr_array((pull, groups.star, groups.edges), (n, groups.n_stars))
    transposed = coupling.T
    # The stars leave a factor common to all exposures free; a weak prior holds it, and
    # outweighs the rounding.
    prior = 1 + 1e-9 * diagonal + 1e-13 * direct
    matrix = scipy.sparse.linalg.LinearOperator(
        (n, n),
        lambda change: (direct + prior) * change - coupling @ (transposed @ change / total),
        dtype=float,
    )
    scaling = scipy.sparse.diags_array(1 / (diagonal + prior))
    change = scipy.sparse.linalg.cg(matrix, side, rtol=1e-6, M=scaling)[0]
    return change, float(change @ side)
