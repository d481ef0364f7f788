"""Cutting a box of the sky out of a scene, as a small scene that stands on its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.frames.cropped import CroppedTransform
from epsfastrom.scene.exposure import ExposureModel
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import image_part

Window: TypeAlias = tuple[slice, slice]
"""Rows and columns."""

# An image that shows a narrower strip of a box, in pixels, shows only its margin.
_NARROWEST = 8


@dataclass(frozen=True)
class Region:
    """A rectangle in the reference frame, from the corner ``low`` (x, y) up to ``high``."""

    low: Floats
    high: Floats

    def widened(self, margin: float) -> "Region":
        """Add a margin on all sides."""
        return Region(self.low - margin, self.high + margin)

    def holds(self, x: Floats, y: Floats) -> Bools:
        """Tell which positions lie inside."""
        return (x >= self.low[0]) & (x < self.high[0]) & (y >= self.low[1]) & (y < self.high[1])

    def window(self, exposure: ExposureModel) -> Window | None:
        """Find the pixels of an exposure that hold all that it shows of the box, if any."""
        low, high = exposure.frame.footprint
        low, high = np.maximum(self.low, low), np.minimum(self.high, high)
        if np.any(low >= high):
            return None
        x, y = exposure.frame.inverse(*np.meshgrid(*np.linspace(low, high, 5).T))
        rows, columns = (
            slice(max(int(axis.min()), 0), min(int(axis.max()) + 2, length))
            for axis, length in zip((y, x), exposure.shape, strict=True)
        )
        narrower = min(rows.stop - rows.start, columns.stop - columns.start)
        return (rows, columns) if narrower >= _NARROWEST else None


def crop(scene: Scene, box: Region) -> tuple[Scene, dict[int, Window]]:
    """Give the part of a scene that shows a box, and the window of each exposure in it.

    The part has every star whose light reaches its pixels. Those outside the box are ``held``.
    """
    # A star at the edge of the box needs its stamp and its annulus.
    padded = box.widened(scene.psfs.sky_annulus[1] * scene.largest_scale)
    windows = {k: w for k, each in scene.exposures.items() if (w := padded.window(each))}
    exposures = {k: _cropped(scene.exposures[k], window) for k, window in windows.items()}

    x, y = scene.stars.x, scene.stars.y
    lights = np.zeros(len(x), bool)
    # One star at least stays, since the search takes its scale of fluxes from the stars.
    lights[np.argmax(scene.stars.brightness)] = True
    corners = np.vstack([each.frame.footprint for each in exposures.values()])
    reach = max(scene.psfs[k].radii[-1] for k in exposures) * scene.largest_scale
    lights |= Region(corners.min(axis=0), corners.max(axis=0)).widened(reach).holds(x, y)
    part = scene.keeping(lights)

    rows = part.observations
    rows = rows[np.isin(rows.image, [*windows])]
    left, low = first_pixels(windows, rows.image)
    held = part.stars.id[~box.holds(part.stars.x, part.stars.y)]
    part = scene.part(exposures, part.stars, replace(rows, x=rows.x - left, y=rows.y - low))
    return replace(part, held=held, times_of_whole={k: scene.times[k] for k in windows}), windows


def first_pixels(windows: dict[int, Window], image: np.ndarray) -> Floats:
    """Give the first column and the first row of the window of each of these images."""
    starts = np.array([[columns.start, rows.start] for rows, columns in windows.values()])
    return starts[np.searchsorted([*windows], image)].T


def _cropped(exposure: ExposureModel, window: Window) -> ExposureModel:
    assert exposure.read is not None
    rows, columns = window
    frame = CroppedTransform.of(exposure.frame, rows, columns)
    ny, nx = frame.geometry.shape
    corner = np.array([columns.start, rows.start])
    y, x = np.divmod(exposure.outliers, exposure.shape[1]) - corner[::-1, None]
    inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
    shading = exposure.throughput_map
    shift = exposure.color_shift
    return replace(
        exposure,
        read=_CroppedImage(exposure.read, window),
        frame=frame,
        lit=(0, nx - 1, 0, ny - 1),
        sky=exposure.sky.cropped(rows, columns),
        outliers=(y * nx + x)[inside],
        throughput_map=shading
        and replace(shading, bounds=tuple(shading.bounds - np.repeat(corner, 2))),
        color_shift=shift and shift.cropped(exposure.shape, corner, (ny, nx)),
    )


class _CroppedImage:
    """Call it for a window of an image. It copies the pixels when they are first needed."""

    def __init__(self, read: Callable[[], ChipImage], window: Window) -> None:
        self.read = read
        self.window = window
        self.image: ChipImage | None = None

    def __call__(self) -> ChipImage:
        if self.image is None:
            part = image_part(self.read(), *self.window)
            variance = None if part.variance is None else part.variance.copy()
            self.image = replace(
                part, data=part.data.copy(), mask=part.mask.copy(), variance=variance, wcs=None
            )
        return self.image

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker reads a file for itself. Of an array it gets only the window.
        if getattr(self.read, "is_file", False):
            return _CroppedImage, (self.read, self.window)
        return partial, (replace, self())
