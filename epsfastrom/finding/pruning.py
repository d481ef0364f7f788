"""How sure each star of a deep catalogue is, and removing those that are not."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.finding.peaks import distinctness, threshold
from epsfastrom.finding.stack import ResidualStack
from epsfastrom.fitting.calibration import tolerance
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import close_pairs, nearest_neighbor, separations, sum_neighbors
from epsfastrom.scene.scene import Scene

# A star stays down to this much under the threshold that found it, so that it cannot come and go.
_HYSTERESIS = 0.5


def prune(scene: Scene, stack: ResidualStack | None, listed: Ints) -> Scene:
    """Remove the insignificant stars; the light of one that is part of a blend goes to the other.

    ``stack`` is that of these very stars. With it, the knots of a nebula are removed as well.
    """
    stars, fwhm = scene.catalog, scene.psfs[scene.exposures[0]].fwhm
    flux = stars.flux.max(axis=1)
    sure = np.nan_to_num(flux / np.hypot(stars.joint_err[:, 0], _splitting_error(scene)))
    sure[stars.has(StarFlag.MOVING | StarFlag.VARIABLE)] = np.inf
    least = 4 - _HYSTERESIS
    if stack is not None:
        least, cells = threshold(stack) - _HYSTERESIS, stack.cells(stars.x, stars.y)
        # The stack's error includes that of the neighbours' models, which the fit's does not.
        error = np.nan_to_num(stack.matched.formal_error[cells], posinf=0) * stack.unit
        sure = np.minimum(sure, np.divide(flux, error, sure.copy(), where=error > 0))
        if (nebula := stack.nebula[cells]).any():
            by_sky = stack.significance_on_nebula(cells, flux / stack.unit)
            sure = np.where(nebula, np.minimum(sure, by_sky), sure)
    weak = (sure < least) & ~stars.among(listed)

    # Two that share one star's light are both insignificant, until one has gone.
    this, other = close_pairs(stars.x, stars.y, np.where(weak, fwhm, -1))
    close = separations(stars.x, stars.y, this, other) < fwhm
    shields = (
        close
        & weak[other]
        & (flux[other] > 0)
        & ((flux[other] < flux[this]) | ((flux[other] == flux[this]) & (other < this)))
    )
    gone = weak & (np.bincount(this, shields, len(stars)) == 0)
    heir = nearest_neighbor(stars.x, stars.y, fwhm)[0]
    rows = np.flatnonzero(gone & (flux > 0) & (heir >= 0) & ~gone[heir])
    return replace(scene, catalog=stars.merged(rows, heir[rows])).keeping(~gone)


def _splitting_error(scene: Scene) -> Floats:
    """The flux that a star could get from the errors in the shape of a close neighbour."""
    psf, stars = scene.psfs[scene.exposures[0]], scene.catalog
    error = min(map(tolerance, scene.noise.values()))
    profile = error**2 * np.abs(psf.profile) / psf.peak / distinctness(psf.radii / psf.fwhm)
    power = stars.flux.max(axis=1) ** 2
    (variance,) = sum_neighbors(stars.x, stars.y, 1.5 * psf.fwhm, (power, profile))
    return np.sqrt(variance)
