"""From a file of any instrument to a `ChipImage`. Nothing below this opens an image by name."""

import os
from pathlib import Path
from typing import Any

from epsfastrom.exposure import ChipImage, check_image
from epsfastrom.reading.fits_image.overrides import Overrides
from epsfastrom.reading.fits_image.reading import read_image

__all__ = ["frame_name", "is_path", "load_image"]


def is_path(image: Any) -> bool:
    """Whether an image is given by its file."""
    return isinstance(image, str | os.PathLike)


def frame_name(name: str, frame: int | None) -> str:
    """What a file's image is called, which for a series includes the number of the frame."""
    return name if frame is None else f"{name} (frame {frame})"


def load_image(image: Any, *, name: str, chip: int | None = None, **settings: Any) -> ChipImage:
    """`check_image` with these ``settings``, for one ``chip`` of a file as well."""
    if is_path(image):
        level = settings.get("saturation")
        name = Path(image).name
        image = read_image(image, chip, Overrides(saturation=getattr(level, "value", level)))
        name = frame_name(name, image.meta.get("cube_frame"))
    return check_image(image, name=name, **settings)
