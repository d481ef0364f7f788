"""The sources of each image and its other facts, found where the image is read."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.options import Options
from epsfastrom.building.workers import map_exposures
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.exposure.stored import StoredImage
from epsfastrom.finding.detection import Finder
from epsfastrom.finding.sources import Detections, find_sources
from epsfastrom.fitting.images import READING
from epsfastrom.scene.noise import NoiseModel

Positions = tuple[Floats, Floats]


def detect_all(
    images: Sequence[StoredImage],
    inputs: Inputs,
    listed: Sequence[Positions | None],
    fwhms: Sequence[float | None],
    options: Options,
) -> list[Detections]:
    """Centroid each image's listed stars, or those found. Measure a FWHM that is None."""
    calls = [
        (load, options.finder, stars, fwhm)
        for load, stars, fwhm in zip(images, listed, fwhms, strict=True)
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
    per_column = (image.mask == 0).sum(axis=0, dtype=np.int32)
    per_row = (image.mask == 0).sum(axis=1, dtype=np.int32)
    left, right = np.flatnonzero(per_column >= 0.2 * per_column.max())[[0, -1]].tolist()
    low, high = np.flatnonzero(per_row >= 0.2 * per_row.max())[[0, -1]].tolist()
    facts = image.unit, image.meta, image.notes, NoiseModel.stated_by(image)
    return Detections(image.name, sources, width, geometry, (left, right, low, high), *facts)
