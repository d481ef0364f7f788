"""Dropping the candidates that a fit to all the pixels does not bear out."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.finding.peaks import (
    CROWDED,
    LOWEST_THRESHOLD,
    detection_error,
    distinctness,
    threshold,
)
from epsfastrom.finding.stack import ResidualStack
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import close_pairs, nearest_neighbor, separations, sum_neighbors
from epsfastrom.scene.scene import Scene

# A star stays down to this much under the threshold that found it, so that it cannot come and go.
_HYSTERESIS = 0.5

# In a crowd, two stars are surely two well before the fit can tell how they share their light.
_LEAST_JOINT_SNR = 1.5

# A star must be ten times as bright as the knots that pass the threshold, to count as changing.
_CLEAR_OF_NEBULA = 40

_CHANGING = StarFlag.MOVING | StarFlag.VARIABLE


def prune(scene: Scene, stack: ResidualStack | None = None) -> Scene:
    """Remove the insignificant stars. The light of one that is part of a blend goes to the other.

    ``stack`` is that of these very stars. It adds the errors of the neighbours and of a nebula.
    """
    stars = scene.stars
    flux = stars.brightness
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = np.nan_to_num(flux / np.hypot(flux / stars.joint_snr, _splitting_error(scene)))
    snr[stars.has(_CHANGING)] = np.inf
    weak = snr < _least_joint_snr(scene, snr)
    if stack is not None:
        cells = stack.grid.cells(stars.x, stars.y)
        error = detection_error(stack, cells) * stack.grid.unit
        weak |= np.isfinite(error) & (flux < (threshold(stack) - _HYSTERESIS) * error)
        # The knots of a nebula seem to move and vary, and would then never be fitted again.
        is_knot = flux < _CLEAR_OF_NEBULA * stack.nebula[cells] * stack.grid.unit
        stars = replace(stars, flags=stars.flags & ~(is_knot * np.int32(_CHANGING)))
    weak &= ~stars.listed & ~stars.among(scene.held)

    # Two that share one star's light are both insignificant, until the fainter has gone.
    fwhm = scene.typical_psf.fwhm
    this, other = close_pairs(stars.x, stars.y, np.where(weak, fwhm, -1))
    fainter = (flux[other] < flux[this]) | ((flux[other] == flux[this]) & (other < this))
    close = separations(stars.x, stars.y, this, other) < fwhm
    goes_first = close & fainter & weak[other] & (flux[other] > 0)
    gone = weak & (np.bincount(this, goes_first, len(stars)) == 0)
    nearest = nearest_neighbor(stars.x, stars.y, fwhm)[0]
    rows = np.flatnonzero(gone & (flux > 0) & (nearest >= 0) & ~gone[nearest])
    return replace(scene, stars=stars.merged(rows, nearest[rows])).keeping(~gone)


def _least_joint_snr(scene: Scene, snr: Floats) -> Floats:
    """Give the S/N that each star needs. In a sparse field a close pair is more often noise."""
    stars = scene.stars
    usual = LOWEST_THRESHOLD - _HYSTERESIS
    half = 5 * scene.typical_psf.fwhm
    doubtful = close_pairs(stars.x, stars.y, np.where(snr < usual, half, -1))[0]
    crowding = np.bincount(doubtful, minlength=len(stars)) / 10**2 / CROWDED
    return _LEAST_JOINT_SNR + (usual - _LEAST_JOINT_SNR) / (1 + crowding**2)


def _splitting_error(scene: Scene) -> Floats:
    """Give the flux that a star could get from the errors in the shape of a close neighbour."""
    psf = scene.typical_psf
    stars = scene.stars
    error = min(exposure.noise.tolerance for exposure in scene.exposures.values())
    profile = error**2 * np.abs(psf.profile) / psf.peak / distinctness(psf.radii / psf.fwhm)
    (variance,) = sum_neighbors(stars.x, stars.y, 1.5 * psf.fwhm, (stars.brightness**2, profile))
    return np.sqrt(variance)
