"""Telling which flags of an unknown instrument mark its stars, and not faults."""

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.robust import robust_rms

_FEWEST_STARS = 5
_SAMPLE_SIZE = 100_000
_PEAK_SIGMAS = 10
# Along each axis, the neighbours of a Gaussian's peak pixel hold over this fraction of it at any
# FWHM above 0.8 px. Those of hot pixels and of most cosmic rays do not.
_LEAST_SPREAD = 0.15


def flags_on_stars(data: Floats, flags: np.ndarray) -> tuple[int, int]:
    """The sum of the flags that are set on most stars' peaks, and of those that suit saturation.

    Faults fall on stars by chance, so they reach few. A flag for saturation is set only near the
    highest values, and one for sources also on their flanks.
    """
    sample = data.ravel()[:: data.size // _SAMPLE_SIZE + 1]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0, 0
    sky = float(np.median(sample))
    at_peaks = flags[_star_peaks(data, sky, robust_rms(sample - sky))]
    on_stars = saturated = 0
    for bit in (1 << shift for shift in range(8 * flags.itemsize)):
        count = np.count_nonzero(at_peaks & bit)
        if count >= _FEWEST_STARS and 2 * count > at_peaks.size:
            on_stars |= bit
            low, high = np.nanpercentile(data[flags & bit != 0] - sky, [10, 90])
            saturated |= bit if 2 * low > high else 0
    return on_stars, saturated


def _star_peaks(data: Floats, sky: float, noise: float) -> tuple[Ints, Ints]:
    """The rows and columns of the bright local maxima that are as wide as stars."""
    y, x = (index + 1 for index in np.nonzero(data[1:-1, 1:-1] > sky + _PEAK_SIGMAS * noise))
    peak = data[y, x] - sky
    is_star = np.ones(peak.size, bool)
    for dy, dx in ((0, 1), (1, 0)):
        before, after = data[y - dy, x - dx] - sky, data[y + dy, x + dx] - sky
        is_star &= (peak > before) & (peak >= after) & (before + after > _LEAST_SPREAD * peak)
    return y[is_star], x[is_star]
