"""Telling the eclipses and outbursts of a star from the cosmic rays that hit it.

A real change has the shape of the ePSF, so the fit takes up nearly all of it. A ray leaves
residuals that are about as large as the flux that it adds.
"""

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.frames.solving.outliers import repeated_outliers
from epsfastrom.scene.errors import compare_with_others, neighbor_errors
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene

# A change then reaches 5 sigma only if the ePSF explains six sevenths of its chi-square. A ray on
# the very centre of an undersampled star reaches three quarters.
_MISFIT_SHARE = 0.25

# The flux of a saturated star may be wrong by this fraction, in a way that follows the seeing.
_SATURATED_ERROR = 0.05

# Below this share of its peak, a variable star is pulled aside by neighbours that have no row.
_DIM = 0.25


def errors_of_changes(scene: Scene) -> Floats:
    """Give each observation the flux that noise, blends and its own residuals could fake."""
    rows = scene.observations
    variance = scene.frames.flux_error(rows.flux_err, rows.flux, rows.image) ** 2
    variance += neighbor_errors(scene)[2] ** 2
    variance += (_SATURATED_ERROR * rows.flux * rows.has(StarFlag.SATURATED)) ** 2
    for k, exposure in scene.exposures.items():
        own = rows[scene.rows(k)]
        psf = scene.psfs[k]
        excess = np.fmax(own.reduced_chi2 - exposure.noise.expected_chi2(own, psf), 0)
        misfit = _MISFIT_SHARE * np.pi * psf.aperture**2 * excess * own.flux_err**2
        hidden = scene.stars.sky_err[own.star, 2 + exposure.band] * exposure.throughput
        variance[scene.rows(k)] += misfit + hidden**2
    return np.sqrt(variance)


def has_events(scene: Scene, least_change: float = 0) -> Bools:
    """Find the stars that two or more exposures show far from their median flux.

    A change counts only if it is over ``least_change`` of the larger of the two fluxes.
    """
    errors = errors_of_changes(scene)
    others = compare_with_others(scene, errors)
    errors = np.hypot(errors, others.relative_error * scene.observations.flux)
    # Centroids, which have no chi-square, say nothing of a source's shape.
    fitted = (errors > 0) & np.isfinite(scene.observations.reduced_chi2)
    index = np.flatnonzero(fitted & ~scene.observations.has(StarFlag.DUPLICATE))
    groups = scene.by_star_and_filter(index)
    flux = (scene.observations.flux / others.throughput)[index]
    median = groups.spread(groups.median(flux))
    change = np.abs(flux - median)
    change *= change > least_change * np.maximum(flux, median)
    # Saturated neighbours trade light freely, so one saturated flux says little against another.
    saturated = scene.observations.has(StarFlag.SATURATED)[index]
    is_blended = groups.sum(1.0 * scene.observations.has(StarFlag.CROWDED)[index]) > 0
    change *= ~saturated | groups.spread((groups.median(1.0 * saturated) < 0.5) | ~is_blended)
    chi2 = (change * (scene.throughputs / errors)[index]) ** 2
    return repeated_outliers(scene.by_star(index), chi2)


def dim_rows(scene: Scene) -> Bools:
    """Find the rows in which a variable star is too far below its peak to give a position."""
    rows = scene.observations
    dim = np.zeros(len(rows), bool)
    varies = scene.stars.has(StarFlag.VARIABLE)[rows.star]
    index = np.flatnonzero(varies & np.isfinite(rows.flux))
    if index.size:
        groups = scene.by_star(index)
        color = scene.by_row(lambda exposure: scene.stars.colors[exposure.band])
        flux = (rows.flux / scene.throughputs / color)[index]
        # The second highest flux stands for the peak, since the highest may be a ray's.
        peak = groups.second_highest(flux)
        dim[index] = flux < _DIM * groups.spread(peak)
    return dim & ~rows.has(StarFlag.SATURATED)
