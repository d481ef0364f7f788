"""Statistics that ignore outliers."""

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats

MAD_TO_SIGMA = 1.482602218505602


def robust_rms(values: ArrayLike) -> float:
    """The Gaussian-equivalent scatter of the finite values about zero; NaN if there are none."""
    array = np.asarray(values, dtype=float)
    finite = array[np.isfinite(array)]
    return MAD_TO_SIGMA * float(np.median(np.abs(finite))) if finite.size else np.nan


def robust_weight(chi2: ArrayLike) -> Floats:
    """The weight of a datum that lies ``sqrt(chi2)`` sigma from where it should.

    It falls smoothly from 1 at 3 sigma to 0 at 5 sigma, because a hard threshold would let a
    datum drop in and out from one iteration to the next. Gaussian noise loses under 0.1 % of
    its weight, and one datum in two million lies beyond 5 sigma by chance.
    """
    fall = np.clip((np.asarray(chi2) - 3.0**2) / (5.0**2 - 3.0**2), 0, 1)
    return 1 - fall**2 * (3 - 2 * fall)
