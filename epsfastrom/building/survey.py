"""The work on whole images: finding the sources, and later cutting out the stars.

Each function handles one exposure, reads it itself and returns little, so that it can run on
another machine and no more than one image need be in memory.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import Exposure, load_exposure
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.measuring.centroids import Centroids, measure_centroids, window_sigma
from epsfastrom.measuring.detection import Finder, duplicates, find_peaks, run_finder
from epsfastrom.measuring.noise import lacks_gain
from epsfastrom.measuring.stamps import (
    Stamps,
    detector_offset,
    measure_sky,
    nearest_pixel,
    on_image,
)

# Neither wcslib nor the warning filters that reading sets are safe on several threads.
_READING = threading.Lock()

FEWEST_STARS = 3

_FIRST_FWHM = 1.6
_NARROWEST_FWHM, _WIDEST_FWHM = 0.7, 20.0


class Source(NamedTuple):
    """An exposure as the user gave it, with what is needed to load it anywhere."""

    image: Any
    name: str
    chip: int | None
    gain: Any
    read_noise: Any

    def load(self) -> Exposure:
        """Read and check it."""
        with _READING:
            return load_exposure(
                self.image,
                name=self.name,
                chip=self.chip,
                gain=self.gain,
                read_noise=self.read_noise,
            )


@dataclass(frozen=True)
class Survey:
    """What is kept of an exposure after its sources have been found."""

    name: str
    sources: Centroids
    fwhm: float
    """The width that the detection assumed."""
    geometry: Geometry
    shape: tuple[int, ...]
    bounds: tuple[int, int, int, int]
    """The first and last column, then row, that are mostly unmasked."""
    offset: tuple[float, float]
    unit: Any
    meta: dict[str, Any]
    notes: tuple[str, ...]
    lacks_gain: bool


def name_exposures(surveys: Sequence[Survey]) -> str:
    """The first few names, for a message."""
    return ", ".join(survey.name for survey in surveys[:4]) + (", ..." if len(surveys) > 4 else "")


def survey_exposure(
    source: Source, finder: Finder | None, listed: tuple[Floats, Floats] | None, fwhm: float | None
) -> Survey:
    """Centroid the listed stars, or those found. Without ``fwhm``, measure that too."""
    exposure = source.load()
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

    with _READING:
        geometry = Geometry.from_exposure(exposure)
    return Survey(
        exposure.name,
        sources,
        width,
        geometry,
        exposure.data.shape,
        _lit_bounds(exposure),
        detector_offset(exposure),
        exposure.unit,
        exposure.meta,
        exposure.notes,
        lacks_gain(exposure),
    )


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


def _lit_bounds(exposure: Exposure) -> tuple[int, int, int, int]:
    good = exposure.mask == 0
    spans = []
    for axis in (0, 1):
        counts = good.sum(axis=axis, dtype=np.int32)
        spans.append(np.flatnonzero(counts >= 0.2 * counts.max())[[0, -1]])
    return int(spans[0][0]), int(spans[0][1]), int(spans[1][0]), int(spans[1][1])


def cut_stars(
    source: Source, x: Floats, y: Floats, half: int, annulus: tuple[float, float], core: float
) -> Stamps:
    """The stamps and skies of the stars at (x, y)."""
    exposure = source.load()
    column, row = nearest_pixel(x), nearest_pixel(y)
    sky = measure_sky(exposure, column, row, annulus)
    return Stamps.cut(exposure, column, row, sky, half=half, core=core)
