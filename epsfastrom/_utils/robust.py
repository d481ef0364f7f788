"""Statistics that ignore outliers."""

import numpy as np
from numpy.typing import ArrayLike

MAD_TO_SIGMA = 1.482602218505602


def robust_rms(values: ArrayLike) -> float:
    """The Gaussian-equivalent scatter of the finite values about zero; NaN if there are none."""
    array = np.asarray(values, dtype=float)
    finite = array[np.isfinite(array)]
    return MAD_TO_SIGMA * float(np.median(np.abs(finite))) if finite.size else np.nan
