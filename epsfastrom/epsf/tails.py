"""How far an ePSF's table must reach to hold the stars' tails.

The halo takes over the round part of the light at the table's rim. A tail from coma, from a ghost
or from the readout is far brighter than the halo, so it must be in the table.
"""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.robust import MAD_TO_SIGMA
from epsfastrom.exposure import ChipImage
from epsfastrom.scene.neighbors import close_pairs
from epsfastrom.scene.stamps import Stamps, good_pixels, nearest_pixel

# A tail is followed to this many times the usual radius.
_MOST_GROWTH = 3

# A tail has this share of the peak beyond the rim, which is more than the spikes of HST have.
_TAIL = 0.008

# It is followed until it has faded to this share.
_END_OF_TAIL = 0.002

# A knot of a tail has up to this multiple of the flux of a star of the same height.
_KNOT = 3

# The median of fewer stars would keep some of their neighbours.
_FEWEST_STARS = 8


def measure_tail(image: ChipImage, x: Floats, y: Floats, radius: float) -> Floats | None:
    """Give the tail that the median of some bright stars has beyond a radius, if there is one.

    It is a square of pixels with the star in the middle, in units of the star's peak.
    """
    half = int(_MOST_GROWTH * radius)
    stamps = Stamps.cut(image, good_pixels(image), x, y, (half, half + 3), half)
    light = stamps.data - stamps.sky[:, None, None]
    light[~np.isfinite(stamps.base_variance)] = np.nan
    light = light[(light[:, half, half] > 0) & (np.isnan(light).mean(axis=(1, 2)) < 0.1)]
    if len(light) < _FEWEST_STARS:
        return None
    light = np.nan_to_num(light / light[:, half, half, None, None])
    median = np.median(light, axis=0)
    error = 1.25 * MAD_TO_SIGMA * np.median(np.abs(light - median), axis=0) / np.sqrt(len(light))

    dy, dx = np.indices(median.shape) - half
    distance = np.maximum(np.abs(dx), np.abs(dy))
    # A slope or a bend that the sky has around all the stars is no tail.
    terms = np.dstack([dx**0, dx, dy, dx * dx, dx * dy, dy * dy])
    outer = distance > 0.7 * half
    median -= terms @ np.linalg.lstsq(terms[outer], median[outer])[0]
    ring = np.rint(np.hypot(dx, dy)).astype(int)
    halo = np.asarray(scipy.ndimage.median(median, ring, np.arange(ring.max() + 1)))[ring]
    excess = median - halo
    clear = excess > np.maximum(np.maximum(halo, 4 * error), _END_OF_TAIL)
    # Light that is not joined to the star may be that of its neighbours on a lattice.
    labels = scipy.ndimage.label(clear | (distance < radius), np.ones((3, 3)))[0]
    tail = excess * (labels == labels[half, half]) * clear
    return tail if tail[distance > radius].max() > _TAIL else None


def tail_radius(tail: Floats) -> float:
    """Give the radius of a table that holds a tail."""
    half = len(tail) // 2
    return float(min(np.abs(np.argwhere(tail) - half).max() + 1.5, half + 0.5))


def on_tails(tail: Floats, x: Floats, y: Floats, flux: Floats) -> Bools:
    """Mark the sources of an image that are no brighter than a knot of another's tail."""
    half = len(tail) // 2
    knot, star = close_pairs(x, y, half)
    offsets = (nearest_pixel(axis[knot] - axis[star]) + half for axis in (y, x))
    height = scipy.ndimage.maximum_filter(tail, 3)[tuple(offsets)]
    return np.bincount(knot, flux[knot] < _KNOT * height * flux[star], len(x)) > 0
