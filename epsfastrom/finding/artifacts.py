"""False stars that the errors of the ePSF breed around bright ones.

Stars of the field do not care where their bright neighbours are, so the same stars, moved aside,
tell how many should lie that deep in another's glare. If there are far more, the ePSF is worse than
its best fits have suggested. The companions in binaries do care, but lie in any direction, where a
flaw of the ePSF is at the same offset from many stars.
"""

from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.fitting.calibration import tolerance
from epsfastrom.scene.neighbors import sum_neighbors
from epsfastrom.scene.psf import profile_reach
from epsfastrom.scene.scene import Scene

# In units of the neighbours' model errors. A source beyond the last is a companion in any case.
_CONTRASTS = 4 * 2 ** np.arange(0.5, 3.1, 0.5)

# In FWHM: beyond a star's inner wings, but with the same density of stars around.
_SHIFTS = 10 * np.array([[1, 0.6], [-0.6, 1], [-1, -0.6], [0.6, -1]])

# A search asks at each contrast in each wave, and so errs in about one field of a hundred.
_CHANCE = 1e-3

# In FWHM: the error of a position at the threshold, for two stars, at 2 sigma.
_SAME_OFFSET = 0.3

# In radians. None takes a pattern with 2, 3, 4 or 6 arms into itself.
_TURNS = np.exp(1j * np.array([0.5, 1.3, 2.6, 3.7, 5.0, 5.8]))


def remove_artifacts(scene: Scene, listed: Ints) -> Scene:
    """Without them, and with the model's error raised so that they are not found again."""
    own, *shifted = _contrasts(scene)
    seen = np.count_nonzero(own[:, None] < _CONTRASTS, axis=0)
    # No search would have found those that are deeper still in the glare.
    aside = np.count_nonzero(
        (np.ravel(shifted)[:, None] < _CONTRASTS) & (np.ravel(shifted)[:, None] > 2), axis=0
    )
    # If all are real, each of these is as likely to be in place as at any one shift.
    chance = scipy.special.bdtrc(seen - 1, seen + aside, 1 / (1 + len(shifted)))
    # Removing them pays where more are false than real.
    gain = np.where(chance < _CHANCE, seen - 2 * aside / len(shifted), 0)
    best = np.argmax(gain)
    if gain[best] <= 0:
        return scene
    factor = _CONTRASTS[best] / 4
    noise = {k: replace(n, glare=max(n.glare, factor)) for k, n in scene.noise.items()}
    kept = (own >= _CONTRASTS[best]) | scene.catalog.among(listed)
    return replace(scene, noise=noise).keeping(kept)


def _contrasts(scene: Scene) -> Floats:
    """Each star's peak over the error of its neighbours' models: in place, then at each shift.

    It is infinite for a companion that is brighter than the ePSF's error, unless its offset recurs.
    """
    stars, n = scene.catalog, len(scene.catalog)
    k = sorted(scene.exposures, key=lambda k: scene.noise[k].model_error)[len(scene.exposures) // 2]
    psf, flux = scene.psfs[k], np.maximum(stars.flux.max(axis=1), 0)
    profile = replace(scene.noise[k], glare=1).variance_profile(psf)
    # The glare counts as far out as the faintest star can feel it, for the false ones may be few.
    faintest = np.fmax(flux, 4 * stars.joint_err[:, 0])[flux > 0].min(initial=np.inf)
    reach = profile_reach(profile, flux**2, (faintest * psf.peak / _CONTRASTS[-1]) ** 2)
    dx, dy = np.vstack([[0, 0], _SHIFTS]).T[:, :, None] * psf.fwhm
    x, y = (stars.x + dx).ravel(), (stars.y + dy).ravel()

    def glare(points: Ints | slice, *factors: Floats) -> Floats:
        """At the stars and some further points, with each source's variance times each factor."""
        places = x[points], y[points]
        beyond = 0, len(places[0]) - n
        terms = [(np.pad(flux**2 * factor, beyond), profile) for factor in factors]
        return np.array(sum_neighbors(*places, np.pad(reach, beyond, constant_values=-1), *terms))

    variance = glare(slice(None), np.ones(n))[0] + 1e-60
    contrast = np.tile(flux * psf.peak, len(dx)) / np.sqrt(variance)
    points = np.flatnonzero((np.arange(len(x)) < n) | (contrast < _CONTRASTS[-1]))
    host_flux, host_x, host_y = glare(points, flux, stars.x, stars.y) / variance[points]
    bright = flux[points % n] > tolerance(scene.noise[k]) * host_flux
    suspects = np.flatnonzero(contrast[:n] < _CONTRASTS[-1])
    offsets = (stars.x - host_x[:n] + 1j * (stars.y - host_y[:n]))[suspects] / psf.fwhm
    bright[suspects[_recurs(offsets)]] = False
    contrast[points[bright]] = np.inf
    return contrast.reshape(-1, n)


def _recurs(offsets: np.ndarray) -> Bools:
    """Which offsets are shared by far more others than they are once turned about the host."""
    tree = scipy.spatial.KDTree(np.column_stack([offsets.real, offsets.imag]))
    same, *turned = (
        tree.query_ball_point(np.column_stack([z.real, z.imag]), _SAME_OFFSET, return_length=True)
        for z in np.outer([1, *_TURNS], offsets)
    )
    return same - 1 >= 2 + 3 * np.median(turned, axis=0)
