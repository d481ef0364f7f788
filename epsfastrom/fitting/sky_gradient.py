"""The slope of the sky between the stars' annuli, which do not see it.

It would pull stars uphill. It serves where there is no search, and so no fit of the whole sky.
"""

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.exposure.polynomial import count_terms, monomials, term_powers
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.sky import Sky

_MOST_STARS = 200
_STARS_PER_TERM = 5
_HIGHEST_DEGREE = 3

# Noise, a cluster and a nebula leave more than this share of the skies' scatter about a cubic,
# whose slope is then not theirs.
_UNEXPLAINED = 0.25

# A cubic can also follow a step between amplifiers, but then makes the skies of neighbours differ.
_ROUGHER = 1.2

# In error bars. A slope s moves a faint Gaussian star by 0.9 s FWHM**2 / noise of those.
_NEGLIGIBLE = 0.02

# Stars in a strip this much narrower than it is long tell nothing of the slope across it.
_NARROWEST = 0.01

# Of the box that holds the stars: enough for their annuli, and for the edge of a full image.
_CURVED_OUT_TO = 1.3


def fit_sky_gradients(scene: Scene) -> Scene:
    """Give each exposure the gradient that its stars' local sky values show, or else no sky."""
    variances = scene.without_stars().map(_base_variance)
    skies = {}
    for k, exposure in scene.exposures.items():
        rows = scene.observations[scene.rows(k)]
        noise = np.sqrt(variances[k])
        skies[k] = fit_gradient(rows.x, rows.y, rows.sky, scene.psfs[k].fwhm, noise, exposure.shape)
    return scene.with_each(sky=skies)


def _base_variance(scene: Scene, k: int) -> float:
    return scene.exposures[k].base_variance


def fit_gradient(
    x: Floats, y: Floats, sky: Floats, fwhm: float, noise: float, shape: tuple[int, ...]
) -> Sky:
    """Fit a polynomial to local sky values. It is used only if it describes them, and matters."""
    rows = np.flatnonzero(np.isfinite(x + sky))
    rows = rows[:: len(rows) // _MOST_STARS + 1]
    degree = sum(len(rows) >= _STARS_PER_TERM * count_terms(d + 1) for d in range(_HIGHEST_DEGREE))
    if not degree:
        return Sky()
    points = np.array([x[rows], y[rows]])
    sky = sky[rows]
    half = np.ptp(points, axis=1) / 2
    middle = points.min(axis=1) + half
    reach = max(half.max(), 1)
    level = np.median(sky)
    spread = robust_rms(sky - level)
    if spread / reach * fwhm**2 < _NEGLIGIBLE * noise:
        return Sky()

    terms = monomials((points - middle[:, None]) / reach, degree).T
    good = np.ones(len(rows), bool)
    for _ in range(3):
        coefficients = np.linalg.lstsq(terms[good], sky[good] - level, rcond=_NARROWEST)[0]
        left = sky - level - terms @ coefficients
        good = np.abs(left) <= 3 * robust_rms(left)
    if robust_rms(left) >= _UNEXPLAINED * spread:
        return Sky()
    near = np.argsort(np.hypot(*(points[:, None] - points[..., None])))[:, 1:5]
    before, after = (np.quantile(np.abs(each[near] - each[:, None]), 0.75) for each in (sky, left))
    if after > _ROUGHER * before:
        return Sky()

    step = int(np.ceil(2 * fwhm))
    powers = term_powers(degree)[..., None]
    factors = []
    for axis, length in enumerate(shape[::-1]):
        offsets = (np.arange(-(-length // step) + 2) - 0.5) * step - 0.5 - middle[axis]
        # Beyond the stars the curved terms would run wild.
        limit = np.where(powers.sum(axis=0) > 1, _CURVED_OUT_TO * half[axis], np.inf)
        factors.append((np.clip(offsets, -limit, limit) / reach) ** powers[axis])
    return Sky((level + (factors[1].T * coefficients) @ factors[0]).astype(np.float32), step)
