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

# In error bars. A slope s moves a faint Gaussian star by 0.9 s FWHM**2 / noise of those.
_NEGLIGIBLE = 0.02

# Stars in a strip this much narrower than it is long tell nothing of the slope across it.
_NARROWEST = 0.01


class SkyGradient(NamedTuple):
    """A polynomial in the offsets from ``middle``, over ``reach``. It is 0 at its lowest star."""

    coefficients: Floats
    degree: int
    middle: Floats
    reach: float

    def at(self, column: Ints, row: Ints) -> Floats:
        """Its value at some pixels."""
        unit = (np.array([column, row]) - self.middle) / self.reach
        return self.coefficients @ monomials(unit, self.degree)

    def subtracted_from(self, pixels: Floats, low: int = 0, left: int = 0) -> Floats:
        """For the part of an image that starts at row ``low`` and column ``left``."""
        lines = np.arange(pixels.shape[1]) + left, np.arange(len(pixels)) + low
        across, down = (
            ((line - middle) / self.reach) ** powers[:, None]
            for line, middle, powers in zip(
                lines, self.middle, term_powers(self.degree), strict=True
            )
        )
        return pixels - np.matmul(down.T * self.coefficients, across, dtype=np.float32)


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
    middle, reach = points.mean(axis=1, keepdims=True), max(np.ptp(points, axis=1).max() / 2, 1)
    spread, good = robust_rms(sky), np.ones(len(rows), bool)
    if spread / reach * fwhm**2 < _NEGLIGIBLE * noise:
        return None
    terms = monomials((points - middle) / reach, degree).T
    for _ in range(3):
        coefficients = np.linalg.lstsq(terms[good], sky[good], rcond=_NARROWEST)[0]
        left = np.abs(sky - terms @ coefficients)
        good = left <= 3 * (scatter := robust_rms(left))
    if scatter >= _UNEXPLAINED * spread:
        return None
    # What is subtracted then counts as light, with its photon noise.
    coefficients[0] -= np.min(terms @ coefficients)
    return SkyGradient(coefficients, degree, middle, reach)
