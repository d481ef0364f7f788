"""The cores of bright stars whose pixels hold less than they should."""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats

WRAP_NOTE = (
    "the cores of bright stars are negative, as when unsigned 16-bit counts are stored as signed "
    "ones without BZERO, so 65536 was added to those wrapped pixels"
)

_HALF_RANGE = 2**15

# Beside a wrapped pixel, even an undersampled star has a tenth of its light.
_FLANK = _HALF_RANGE // 10


def unwrapped(data: Floats) -> Floats | None:
    """Restore the counts that have overflowed a signed 16-bit integer, if the image has any."""
    if not -_HALF_RANGE <= np.fmin.reduce(data, None) < -_FLANK or (data >= _HALF_RANGE).any():
        return None
    patches, n_patches = scipy.ndimage.label(data < 0)
    deep = np.bincount(patches[data < -_FLANK], minlength=n_patches + 1) > 0
    beside_star = scipy.ndimage.binary_dilation(data > _FLANK)
    in_star = np.bincount(patches[beside_star], minlength=n_patches + 1) > 0
    in_star[0] = False
    # Dead pixels lie anywhere, and a fill value is the same everywhere.
    values = data[(deep & in_star)[patches]]
    is_wrapped = in_star[deep].mean() > 0.5 and np.ptp(values) > 0 and not np.any(values % 1)
    # A sky around zero has negative pixels of its own, which may touch a star's flank.
    cores = in_star & (deep | (np.mean(data < 0) < 0.01))
    return np.where(cores[patches], data + 2 * _HALF_RANGE, data) if is_wrapped else None


def with_enclosed(saturated: Bools) -> Bools:
    """Add the pixels that saturated ones enclose, since an overdriven amplifier may read low."""
    whole = saturated.copy()
    patches = scipy.ndimage.label(saturated, np.ones((3, 3)))[0]
    for box in scipy.ndimage.find_objects(patches):
        if min(side.stop - side.start for side in box) >= 3:
            whole[box] |= scipy.ndimage.binary_fill_holes(saturated[box])
    return whole
