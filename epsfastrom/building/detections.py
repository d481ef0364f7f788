"""The sources of each image and its other facts, found where the image is read."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.building.inputs import READING, Inputs
from epsfastrom.building.options import Options
from epsfastrom.building.workers import map_exposures
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.exposure.series import ImageSeries
from epsfastrom.finding.centroids import Centroids
from epsfastrom.finding.detection import Finder
from epsfastrom.finding.sources import find_sources

Positions = tuple[Floats, Floats]


@dataclass(frozen=True)
class Detections:
    """It is small, so that it can come from another machine."""

    name: str
    sources: Centroids
    fwhm: float
    """The width that the detection assumed."""
    geometry: Geometry
    bounds: tuple[int, int, int, int]
    """The first and last column, then row, that are mostly unmasked."""
    unit: Any
    meta: dict[str, Any]
    notes: tuple[str, ...]


def name_exposures(found: Sequence[Detections]) -> str:
    """The first few names, for a message."""
    return ", ".join(each.name for each in found[:4]) + (", ..." if len(found) > 4 else "")


def lit_area(
    found: Sequence[Detections], *, on_chip: bool = False
) -> tuple[float, float, float, float]:
    """(x_min, x_max, y_min, y_max) of these images, in their own pixels or the chip's."""
    edges = np.array([each.bounds + on_chip * np.repeat(each.geometry.corner, 2) for each in found])
    low, high = edges.min(axis=0).tolist(), edges.max(axis=0).tolist()
    return low[0], high[1], low[2], high[3]


def detect_all(
    images: ImageSeries,
    inputs: Inputs,
    listed: Sequence[Positions | None],
    fwhms: Sequence[float | None],
    options: Options,
) -> list[Detections]:
    """Centroid each image's listed stars, or those found. Measure a FWHM that is None."""
    local = [partial(images.__getitem__, k) for k in range(len(images))]
    loaders = local if options.executor is None else inputs.loaders
    calls = [
        (load, options.finder, stars, fwhm)
        for load, stars, fwhm in zip(loaders, listed, fwhms, strict=True)
    ]
    found = map_exposures(_detect, calls, options, "finding stars")

    if inputs.chips:
        found = [
            replace(each, name=f"{each.name} (chip {inputs.chips[index]})")
            for each, index in zip(found, inputs.chip_of, strict=True)
        ]
    counts = Counter(each.name for each in found)
    found = [
        replace(each, name=f"{path.parent.name}/{each.name}")
        if path and counts[each.name] > 1
        else each
        for each, path in zip(found, inputs.paths, strict=True)
    ]
    first = found[0]
    for each in found[1:]:
        if each.unit != first.unit:
            raise InputError(
                f"{each.name} has unit {each.unit or 'none'}, but {first.name} has "
                f"{first.unit or 'none'}: convert the exposures to one unit"
            )
    if (distortion := options.distortion) is not None:
        for k, each in enumerate(found):
            chip = distortion._chip_of(each.meta, inputs.number(k, each.meta), each.name)
            geometry = distortion._correct(each.geometry, chip, each.name)
            found[k] = replace(each, geometry=geometry)
    return found


def _detect(
    load: Callable[[], ChipImage],
    finder: Finder | None,
    listed: Positions | None,
    fwhm: float | None,
) -> Detections:
    image = load()
    sources, width = find_sources(image, finder, listed, fwhm)
    with READING:
        geometry = Geometry.from_exposure(image)
    counts = [(image.mask == 0).sum(axis=axis, dtype=np.int32) for axis in (0, 1)]
    (left, right), (low, high) = (
        np.flatnonzero(n >= 0.2 * n.max())[[0, -1]].tolist() for n in counts
    )
    facts = image.unit, image.meta, image.notes
    return Detections(image.name, sources, width, geometry, (left, right, low, high), *facts)
