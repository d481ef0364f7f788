"""How far an ePSF's table must reach to hold the stars' tails.

The halo takes over the round part of the light at the table's rim. A tail from coma, from a ghost
or from the readout is far brighter than the halo, so it must be in the table.
"""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import MAD_TO_SIGMA
from epsfastrom.exposure import ChipImage
from epsfastrom.scene.stamps import Stamps, good_pixels

MOST_GROWTH = 3
"""A tail is followed to this many times the usual radius."""

# A tail has this share of the peak beyond the rim, which is more than the spikes of HST have.
_TAIL = 0.008

# It is followed until it has faded to this share.
_END_OF_TAIL = 0.002

# The median of fewer stars would keep some of their neighbours.
_FEWEST_STARS = 8


def tail_radius(image: ChipImage, x: Floats, y: Floats, radius: float) -> float:
    """Widen a table's radius as far as the median of some bright stars shows a tail."""
    half = int(MOST_GROWTH * radius)
    stamps = Stamps.cut(image, good_pixels(image), x, y, (half, half + 3), half)
    light = stamps.data - stamps.sky[:, None, None]
    light[~np.isfinite(stamps.base_variance)] = np.nan
    light = light[(light[:, half, half] > 0) & (np.isnan(light).mean(axis=(1, 2)) < 0.1)]
    if len(light) < _FEWEST_STARS:
        return radius
    light = np.nan_to_num(light / light[:, half, half, None, None])
    median = np.median(light, axis=0)
    error = 1.25 * MAD_TO_SIGMA * np.median(np.abs(light - median), axis=0) / np.sqrt(len(light))

    offsets = np.abs(np.indices(median.shape) - half)
    ring = np.rint(np.hypot(*offsets)).astype(int)
    halo = np.asarray(scipy.ndimage.median(median, ring, np.arange(ring.max() + 1)))[ring]
    excess = median - halo
    distance = offsets.max(axis=0)
    clear = excess > np.maximum(np.maximum(halo, 4 * error), _END_OF_TAIL)
    # Light that is not joined to the star may be that of its neighbours on a lattice.
    labels = scipy.ndimage.label(clear | (distance < radius), np.ones((3, 3)))[0]
    tail = (labels == labels[half, half]) & (distance > radius)
    if excess[tail].max(initial=0) < _TAIL:
        return radius
    return float(min(distance[tail].max() + 1.5, half + 0.5))
