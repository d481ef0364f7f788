"""False stars that the errors of the ePSF produce around bright ones.

Field stars lie at random relative to their bright neighbours, so the same stars, shifted aside,
tell how many should lie at each contrast to another's model error. If there are far more, the ePSF
is worse than its best fits have suggested. Companions in binaries are not at random, but lie in any
direction, whereas a flaw of the ePSF is at the same offset from many stars.
"""

from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.scene.neighbors import sum_neighbors
from epsfastrom.scene.psf import profile_reach
from epsfastrom.scene.scene import Scene

# These contrasts are in units of the neighbours' model errors. A source beyond the last is a real
# companion in any case.
_CONTRASTS = 4 * 2 ** np.arange(0.5, 3.1, 0.5)

# These shifts, in FWHM, go beyond a star's inner wings but keep the same density of stars around.
_SHIFTS = 10 * np.array([[1, 0.6], [-0.6, 1], [-1, -0.6], [0.6, -1]])

# A search tests each contrast in each wave, so with this false-alarm probability it errs in about
# one field of a hundred.
_CHANCE = 1e-3

# Offsets agree within this many FWHM: the 2-sigma position error of two stars at the threshold.
_SAME_OFFSET = 0.3

# None of these angles, in radians, turns a pattern with 2, 3, 4 or 6 arms into itself.
_TURNS = np.exp(1j * np.array([0.5, 1.3, 2.6, 3.7, 5.0, 5.8]))


def false_companions(scene: Scene) -> tuple[Bools, float]:
    """Find the false stars, and the factor on the model error that would have kept them out."""
    own, *shifted = _contrasts(scene)
    seen = np.count_nonzero(own[:, None] < _CONTRASTS, axis=0)
    # No search would have found a star whose contrast is 2 or less.
    elsewhere = np.ravel(shifted)[:, None]
    aside = np.count_nonzero((elsewhere < _CONTRASTS) & (elsewhere > 2), axis=0)
    # If all are real, each of these is as likely to be in place as at any one shift.
    chance = scipy.special.bdtrc(seen - 1, seen + aside, 1 / (1 + len(shifted)))
    # Removing them pays where more are false than real.
    gain = np.where(chance < _CHANCE, seen - 2 * aside / len(shifted), 0)
    best = np.argmax(gain)
    if gain[best] <= 0:
        return np.zeros(len(own), bool), 1.0
    return (own < _CONTRASTS[best]) & ~scene.stars.listed, float(_CONTRASTS[best] / 4)


def _contrasts(scene: Scene) -> Floats:
    """Return each star's peak over its neighbours' model error: shape (1 + shifts, stars).

    The first row is for the stars in place. The contrast is infinite for a companion that is
    brighter than the ePSF's error, unless its offset recurs.
    """
    stars = scene.stars
    n = len(stars)
    psf = scene.typical_psf
    noises = sorted((each.noise for each in scene.exposures.values()), key=lambda n: n.model_error)
    noise = noises[len(noises) // 2]
    flux = np.maximum(stars.brightness, 0)
    profile = replace(noise, margin=1).variance_profile(psf)
    # The errors count as far out as they affect the faintest star, since false stars may be few.
    lit = (flux > 0) & (stars.joint_snr > 0)
    faintest = (flux[lit] * np.maximum(1, 4 / stars.joint_snr[lit])).min(initial=np.inf)
    reach = profile_reach(profile, flux**2, (faintest * psf.peak / _CONTRASTS[-1]) ** 2)
    dx, dy = np.vstack([[0, 0], _SHIFTS]).T[:, :, None] * psf.fwhm
    x, y = (stars.x + dx).ravel(), (stars.y + dy).ravel()

    def model_variance(points: Ints | slice, *factors: Floats) -> Floats:
        """Sum the sources' variances, times each factor, at the stars and at further points."""
        places = x[points], y[points]
        beyond = 0, len(places[0]) - n
        terms = [(np.pad(flux**2 * factor, beyond), profile) for factor in factors]
        return np.array(sum_neighbors(*places, np.pad(reach, beyond, constant_values=-1), *terms))

    variance = model_variance(slice(None), np.ones(n))[0] + 1e-60
    contrast = np.tile(flux * psf.peak, len(dx)) / np.sqrt(variance)
    points = np.flatnonzero((np.arange(len(x)) < n) | (contrast < _CONTRASTS[-1]))
    host_flux, host_x, host_y = model_variance(points, flux, stars.x, stars.y) / variance[points]
    bright = flux[points % n] > noise.tolerance * host_flux
    suspects = np.flatnonzero(contrast[:n] < _CONTRASTS[-1])
    offsets = (stars.x - host_x[:n] + 1j * (stars.y - host_y[:n]))[suspects] / psf.fwhm
    bright[suspects[_recurs(offsets, bright[suspects])]] = False
    contrast[points[bright]] = np.inf
    return contrast.reshape(-1, n)


def _recurs(offsets: np.ndarray, wanted: Bools) -> Bools:
    """Mark the wanted offsets that far more others share than when rotated about the host."""
    tree = scipy.spatial.KDTree(np.column_stack([offsets.real, offsets.imag]))

    def count_around(z: np.ndarray) -> Ints:
        points = np.stack([z.real, z.imag], axis=-1)
        return tree.query_ball_point(points, _SAME_OFFSET, return_length=True)

    others = np.zeros(len(offsets), int)
    others[wanted] = count_around(offsets[wanted]) - 1
    recurs = others >= 2
    turned = count_around(np.outer(_TURNS, offsets[recurs]))
    recurs[recurs] = others[recurs] >= 2 + 3 * np.median(turned, axis=0)
    return recurs
