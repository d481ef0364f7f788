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
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.measuring.centroids import Centroids
from epsfastrom.measuring.detection import Finder
from epsfastrom.measuring.finding import find_sources
from epsfastrom.measuring.noise import lacks_gain
from epsfastrom.measuring.stamps import (
    Stamps,
    detector_offset,
    measure_sky,
    nearest_pixel,
)
from epsfastrom.reading import load_image

# Neither wcslib nor the warning filters that reading sets are safe on several threads.
_READING = threading.Lock()

FEWEST_STARS = 3


class Source(NamedTuple):
    """An exposure as the user gave it, with what is needed to load it anywhere."""

    image: Any
    name: str
    chip: int | None
    gain: Any
    read_noise: Any
    saturation: Any

    def load(self) -> ChipImage:
        """Read and check it."""
        with _READING:
            return load_image(
                self.image,
                name=self.name,
                chip=self.chip,
                gain=self.gain,
                read_noise=self.read_noise,
                saturation=self.saturation,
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
    sources, width = find_sources(exposure, finder, listed, fwhm)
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


def _lit_bounds(exposure: ChipImage) -> tuple[int, int, int, int]:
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
