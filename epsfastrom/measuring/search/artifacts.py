"""False stars that the errors of the ePSF breed around bright ones.

Real stars do not care where their bright neighbours are, so the same stars, moved aside, tell how
many should lie that deep in another's glare. If there are far more, the ePSF is worse than its
best fits have suggested.
"""

from dataclasses import replace

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.measuring.neighbors import sum_neighbors
from epsfastrom.measuring.psf import profile_reach
from epsfastrom.measuring.scene import Scene

# In units of the neighbours' model errors. A source beyond the last is a companion in any case.
_CONTRASTS = 4 * 2 ** np.arange(0.5, 3.1, 0.5)

# In FWHM: beyond a star's inner wings, but with the same density of stars around.
_SHIFTS = 10 * np.array([[1, 0.6], [-0.6, 1], [-1, -0.6], [0.6, -1]])

# A search asks at each contrast in each wave, and so errs in about one field of a hundred.
_CHANCE = 1e-3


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
    """Each star's peak over the error of its neighbours' models: in place, then at each shift."""
    stars, n = scene.catalog, len(scene.catalog)
    k = sorted(scene.exposures, key=lambda k: scene.noise[k].model_error)[len(scene.exposures) // 2]
    psf, flux = scene.psfs[k], np.maximum(stars.flux.max(axis=1), 0)
    profile, peak = replace(scene.noise[k], glare=1).variance_profile(psf), flux * psf.peak
    # The glare counts as far out as the faintest star can feel it, for the false ones may be few.
    faintest = np.fmax(flux, 4 * stars.joint_err[:, 0])[flux > 0].min(initial=np.inf)
    faint = faintest * psf.peak / _CONTRASTS[-1]
    reach = np.append(profile_reach(profile, flux**2, faint**2), np.full(len(_SHIFTS) * n, -1))
    dx, dy = np.vstack([[0, 0], _SHIFTS]).T[:, :, None] * psf.fwhm
    power = np.append(flux**2, np.zeros(len(_SHIFTS) * n))
    (variance,) = sum_neighbors(
        (stars.x + dx).ravel(), (stars.y + dy).ravel(), reach, (power, profile)
    )
    return peak / np.sqrt(variance.reshape(-1, n) + 1e-60)
