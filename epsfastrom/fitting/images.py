"""The images of a call, as a list, and read as a fit needs them."""

import os
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import Cutout2D, NDData

from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.fitting.saturation import with_bleeding_masked
from epsfastrom.reading import is_path, load_image
from epsfastrom.reading.fits_image.chips import series_frames

READING = threading.Lock()
"""Neither wcslib nor the warning filters that reading sets are safe on several threads."""


def as_list(images: Any) -> list[Any]:
    """List the exposures. One image alone, or a 3-D stack, serves as well as a sequence."""
    if is_path(images) or isinstance(images, NDData | Cutout2D) or getattr(images, "ndim", 3) != 3:
        return [images]
    if not isinstance(images, Iterable):
        raise InputError(
            f"images must be a sequence of images or paths, not {type(images).__name__}"
        )
    if not (listed := list(images)):
        raise InputError("images is empty: at least one exposure is needed")
    return listed


def with_frames(images: list[Any], chip: int | None) -> list[tuple[int, Any, int | None]]:
    """List the index, the image and the chip to read, with an entry for each frame of a series."""
    listed: list[tuple[int, Any, int | None]] = []
    for index, image in enumerate(images):
        frames = series_frames(image) if chip is None and is_path(image) else []
        if frames:
            listed += [(index, image, frame) for frame in frames]
        else:
            listed.append((index, image, chip))
    return listed


def absolute_path(image: Any) -> Any:
    """Make a path absolute, since a worker may have another working directory."""
    return Path(os.fspath(image)).expanduser().absolute() if is_path(image) else image


def read_chip(image: Any, **settings: Any) -> ChipImage:
    with READING:
        return with_bleeding_masked(load_image(image, **settings))


def one_each(name: str, values: Any, count: int) -> list[Any]:
    single = isinstance(values, str) or not isinstance(values, Iterable)
    listed = [values] if single else list(values)
    if len(listed) != count:
        raise InputError(
            f"{name} needs one entry for each of the {count} exposures, but has {len(listed)}"
        )
    return listed


def each_array(name: str, arrays: Any, count: int) -> list[Any]:
    """Return an array for each image, given one for all or one for each."""
    is_list = isinstance(arrays, list | tuple) and not all(np.ndim(a) == 1 for a in arrays)
    return one_each(name, arrays, count) if is_list or np.ndim(arrays) == 3 else [arrays] * count
