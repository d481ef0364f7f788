"""Refit each exposure's flux scale against the stars' mean fluxes."""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.frames.scatter import Scatter, fit_scatter
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.layout import FocalPlanes
from epsfastrom.frames.solving.outliers import RowWeights, weigh_rows

_FEWEST_CROSSING = 10
"""Fewer stars on two chips may all be chance pairs, or lie in the shadow at the chips' edges."""

_MAX_PASSES = 12
"""Enough for a scale that starts wrong by a factor of a thousand."""


def fit_mosaic_fluxes(
    groups: StarGroups,
    planes: FocalPlanes,
    scales: Floats,
    bands: Ints,
    table: Floats,
    errors: Floats,
) -> tuple[Floats, Scatter, RowWeights]:
    """`fit_fluxes`, but chips that too few stars tie take the scale of those exposed with them."""
    if len(planes.members) == len(scales):
        return fit_fluxes(groups, scales, bands, table, errors)
    seen = scipy.sparse.csr_array(
        (np.ones_like(groups.star), (planes.chip[groups.exposure], groups.star))
    )
    seen.data[:] = 1
    tied = scipy.sparse.csgraph.connected_components(seen @ seen.T >= _FEWEST_CROSSING)[1]
    sets = tied[planes.chip] * (bands.max() + 1) + bands
    keys, star = np.unique(
        sets[groups.exposure] * groups.n_stars + groups.star, return_inverse=True
    )
    apart = StarGroups(groups.exposure, star, len(scales), keys.size)
    scales, noise, weights = fit_fluxes(apart, scales, sets, table, errors)
    factors = np.ones(scales.size)
    for first in np.sort(np.unique(sets, return_index=True)[1]):
        mate = planes.members[planes.exposure[first]][0]
        factors[sets == sets[first]] = factors[mate] * scales[mate]
    variance = weights.variance / factors[groups.exposure] ** 2
    return scales * factors, noise, weights._replace(variance=variance)


def fit_fluxes(
    groups: StarGroups, scales: Floats, bands: Ints, table: Floats, errors: Floats
) -> tuple[Floats, Scatter, RowWeights]:
    """New scales, with 1 for each band's first exposure, and the weights on that scale.

    ``groups`` has a separate star for each band, and ``table`` the rows' x, y and flux.
    """
    _, firsts, band = np.unique(bands, return_index=True, return_inverse=True)
    flux, (one, other) = table[2], groups.pairs(table)
    scales = scales * _gross_errors(groups, flux / scales[groups.exposure], flux > 5 * errors)
    for _ in range(_MAX_PASSES):
        scales = scales / scales[firsts][band]
        scale = scales[groups.exposure]
        values, formal = (flux / scale)[None], ((errors / scale) ** 2)[None]
        square = groups.spread(groups.median(values)) ** 2 + formal
        differences = (values[0, one] - values[0, other]) ** 2
        noise = fit_scatter(differences, formal[0, one] + formal[0, other], 2 * square[0, one], 1)
        weights = weigh_rows(groups, values, noise.variance(formal, square))
        change, chi2 = _fit_scales(groups, values[0], weights.steady / weights.variance[0])
        scales = scales * np.clip(1 + change, 0.2, 5)  # Beyond this the linear step means nothing.
        # A change of a thirtieth of the errors leaves the weights as they are.
        if chi2 <= 0.03**2 * flux.size:
            break
    scales = scales / scales[firsts][band]
    variance = weights.variance * (scale / scales[groups.exposure]) ** 2
    return scales, noise, weights._replace(variance=variance)


def _gross_errors(groups: StarGroups, values: Floats, bright: Bools) -> Floats:
    """The factor by which each scale is off, where that is too much for least squares."""
    medians = groups.spread(groups.median(values))
    telling = bright & (groups.spread(groups.count) > 1) & (medians > 0)
    ratios = [values[rows][telling[rows]] / medians[rows][telling[rows]] for rows in groups.slices]
    factors = np.array([np.median(own) if own.size >= 3 else 1 for own in ratios])
    return np.where(np.abs(np.log(factors)) > 0.4, factors, 1)


def _fit_scales(groups: StarGroups, values: Floats, weight: Floats) -> tuple[Floats, float]:
    """The relative change of each scale, with the stars' means eliminated, and its chi-square.

    Fitting each exposure to the means in turn would cross a mosaic by one exposure per round.
    Conjugate gradients take a few rounds, each linear in the rows.
    """
    n = len(groups.slices)
    share = weight / groups.spread(groups.sum(weight))
    mean = groups.spread(groups.sum(share * values))

    def gradient(residuals: Floats) -> Floats:
        centered = residuals - groups.spread(groups.sum(share * residuals))
        return groups.sum_by_exposure(weight * mean * centered)

    diagonal = groups.sum_by_exposure(weight * (1 - share) * mean**2)
    # The stars leave a factor common to all exposures free; a weak prior holds it.
    prior = 1 + 1e-9 * diagonal
    matrix = scipy.sparse.linalg.LinearOperator(
        (n, n),
        lambda change: gradient(mean * change[groups.exposure]) + prior * change,
        dtype=float,
    )
    side, scaling = gradient(values), scipy.sparse.diags_array(1 / (diagonal + prior))
    change = scipy.sparse.linalg.cg(matrix, side, rtol=1e-6, M=scaling)[0]
    return change, float(change @ side)
