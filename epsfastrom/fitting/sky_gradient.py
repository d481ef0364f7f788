"""A gradient in the sky, which an annulus does not see and which would pull stars uphill."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.polynomial import count_terms, monomials, term_powers
from epsfastrom._utils.robust import robust_rms

_MOST_STARS, _STARS_PER_TERM, _HIGHEST_DEGREE = 200, 5, 3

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


class SkyGradient(NamedTuple):
    """A polynomial in the offsets from ``middle``, over ``reach``."""

    coefficients: Floats
    degree: int
    middle: Floats
    reach: float
    box: Floats
    """How far the curved terms apply along x and y. Beyond the stars they would run wild."""

    def at(self, column: Ints, row: Ints) -> Floats:
        """Its value at some pixels."""
        return self.coefficients @ (self._factors(column, 0) * self._factors(row, 1))

    def subtracted_from(self, pixels: Floats, low: int = 0, left: int = 0) -> Floats:
        """For the part of an image that starts at row ``low`` and column ``left``."""
        down = self._factors(np.arange(len(pixels)) + low, 1).T * self.coefficients
        across = self._factors(np.arange(pixels.shape[1]) + left, 0)
        return pixels - np.matmul(down, across, dtype=np.float32)

    def _factors(self, places: Ints, axis: int) -> Floats:
        """What each term takes from one axis."""
        powers = term_powers(self.degree)[..., None]
        limit = np.where(powers.sum(axis=0) > 1, self.box[axis], np.inf)
        return (np.clip(places - self.middle[axis], -limit, limit) / self.reach) ** powers[axis]


def without_gradient(
    pixels: Floats, gradient: SkyGradient | None, column: Ints, row: Ints, low: int = 0
) -> tuple[Floats, Floats | float]:
    """The rows of an image from ``low`` on, less any gradient, and its value at some pixels."""
    if gradient is None:
        return pixels, 0
    return gradient.subtracted_from(pixels, low), gradient.at(column, row)


def fit_gradient(
    x: Floats, y: Floats, sky: Floats, fwhm: float, noise: float
) -> SkyGradient | None:
    """A polynomial through the skies of an image's stars, if it describes them and matters."""
    rows = np.flatnonzero(np.isfinite(x + sky))
    rows = rows[:: len(rows) // _MOST_STARS + 1]
    degree = sum(len(rows) >= _STARS_PER_TERM * count_terms(d + 1) for d in range(_HIGHEST_DEGREE))
    if not degree:
        return None
    points, sky = np.array([x[rows], y[rows]]), sky[rows] - np.median(sky[rows])
    half = np.ptp(points, axis=1) / 2
    middle, reach = points.min(axis=1) + half, max(half.max(), 1)
    spread, good = robust_rms(sky), np.ones(len(rows), bool)
    if spread / reach * fwhm**2 < _NEGLIGIBLE * noise:
        return None
    terms = monomials((points - middle[:, None]) / reach, degree).T
    for _ in range(3):
        coefficients = np.linalg.lstsq(terms[good], sky[good], rcond=_NARROWEST)[0]
        left = np.abs(sky - terms @ coefficients)
        good = left <= 3 * (scatter := robust_rms(left))
    if scatter >= _UNEXPLAINED * spread:
        return None
    near = np.argsort(np.hypot(*(points[:, None] - points[..., None])))[:, 1:5]
    before, after = (
        np.quantile(np.abs(each[near] - each[:, None]), 0.75)
        for each in (sky, sky - terms @ coefficients)
    )
    if after > _ROUGHER * before:
        return None
    return SkyGradient(coefficients, degree, middle, reach, _CURVED_OUT_TO * half)
