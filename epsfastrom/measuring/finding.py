"""The sources of one image and their width, before any ePSF is known."""

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import Exposure
from epsfastrom.measuring.centroids import Centroids, measure_centroids, window_sigma
from epsfastrom.measuring.detection import Finder, duplicates, find_peaks, run_finder
from epsfastrom.measuring.stamps import on_image

_FIRST_FWHM = 1.6
_NARROWEST_FWHM, _WIDEST_FWHM = 0.7, 20.0


def find_sources(
    exposure: Exposure,
    finder: Finder | None,
    listed: tuple[Floats, Floats] | None,
    fwhm: float | None,
) -> tuple[Centroids, float]:
    """Centroid the listed stars, or those found. Without ``fwhm``, measure that too."""
    if listed is None and finder is not None:
        listed = run_finder(finder, exposure)
    if listed is not None:
        inside = on_image(*listed, exposure.data.shape)
        listed = listed[0][inside], listed[1][inside]

    def find(width: float) -> Centroids:
        x, y = listed or find_peaks(exposure, width)
        found = measure_centroids(exposure, x.astype(float), y.astype(float), width)
        found = found.rows((found.flux > 0) & on_image(found.x, found.y, exposure.data.shape))
        return found.rows(~duplicates(found.x, found.y, found.flux, max(1.2, 0.8 * width)))

    width = fwhm or _FIRST_FWHM
    sources = find(width)
    while fwhm is None and width < _WIDEST_FWHM:
        measured = np.sqrt(np.prod(typical_fwhm(sources)))
        if not window_sigma(measured) > 1.2 * window_sigma(width):
            break
        width = min(measured, 2 * width)
        sources = find(width)

    return sources, width


def typical_fwhm(sources: Centroids) -> tuple[float, float]:
    """The minor and major FWHM of the brighter stars; NaN if there are none."""
    stars = sources.rows(~sources.thin & ~sources.saturated & np.isfinite(sources.minor))
    if not len(stars.x):
        return np.nan, np.nan
    bright = stars.snr >= min(30, 0.5 * float(np.quantile(stars.snr, 0.9)))
    minor, major = (
        max(_NARROWEST_FWHM, float(np.median(w[bright]))) for w in (stars.minor, stars.major)
    )
    return minor, major
