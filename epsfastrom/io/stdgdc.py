"""Distortion files in the STDGDC format of hst1pass. Importing this module registers it.

Five images: the corrected x and y of each raw pixel, the pixel-area term, and the raw x and y of
each corrected pixel. Positions count from 1, and the chips are stacked as in STDPSF files.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from astropy.io import fits, registry

from epsfastrom._utils.affine import apply_affine, nearest_similarity
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.files import PathLike, atomic_path
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.geometry import Geometry, on_grid, pixel_grid
from epsfastrom.exposure.polynomial import MAX_DEGREE, PolynomialMap
from epsfastrom.frames import Distortion, FrameTransform
from epsfastrom.io.sources import identifier, opened_source
from epsfastrom.io.stacking import STACKS, TWO_CCDS
from epsfastrom.reading.fits_image.opening import damage_reported

_PIXEL, _MAGNITUDE = 1e-5, 1e-4
"""The units of the integers."""

_INVALID = -2_000_000_000
_UVIS_SHAPE = (2051, 4096)

_BLOCK_BYTES = 2880
_BLOCK_CARDS = 36

_SEAM = 0.5
"""Pixels by which one step between rows must differ from the next to part two chips."""


def _places(count: int) -> list[tuple[int, int]]:
    """Each chip's (column, row): as in the camera that has so many, or else one above another."""
    known = [list(stack.chips.values()) for stack in STACKS if len(stack.chips) == count]
    return known[0] if known else [(0, row) for row in range(count)]


def write_stdgdc(distortion: Distortion, path: PathLike, *, overwrite: bool = False) -> None:
    """Tabulate every chip at every pixel."""
    maps = [distortion._maps[chip] for chip in sorted(distortion._maps)]
    shape = maps[0].geometry.shape
    if any(t.geometry.shape != shape or t.geometry.corner.any() for t in maps):
        raise InputError(
            f"cannot write {path}: an STDGDC file holds whole chips of one shape, and this "
            "distortion is of a subarray; the saved result holds it"
        )
    if shape == _UVIS_SHAPE and len(maps) == 2:
        shape = (TWO_CCDS.step, shape[1])
    size, places = np.array(shape[::-1]), np.array(_places(len(maps)))
    outlines = [np.array(t(*pixel_grid(shape, (9, 9)))) for t in maps]
    low = np.floor(np.hstack(outlines).min(axis=1)).astype(int) - 1
    high = np.ceil(np.hstack(outlines).max(axis=1)).astype(int) + 2
    if np.abs([low, high]).max() >= -_INVALID * _PIXEL:
        raise InputError(f"cannot write {path}: STDGDC holds positions up to 20,000 px only")

    nx, ny = (places.max(axis=0) + 1) * size
    forward, area = np.zeros((2, ny, nx), np.int32), np.zeros((ny, nx), np.int16)
    backward = np.full((2, *(high - low)[::-1]), _INVALID, np.int32)
    # hst1pass applies one map to the whole camera, so all the chips share the unit of area.
    scale = max(transform.scale for transform in maps)
    for transform, corner, outline in zip(maps, places * size, outlines, strict=True):
        here = np.s_[..., corner[1] : corner[1] + shape[0], corner[0] : corner[0] + shape[1]]
        corrected = on_grid(partial(_forward, transform), np.arange(size[0]), np.arange(size[1]))
        forward[here] = np.rint((corrected + 1) / _PIXEL)
        area[here] = np.rint(_area_term(corrected, scale) / _MAGNITUDE)

        first = np.floor(outline.min(axis=1)).astype(int) - 1
        last = np.ceil(outline.max(axis=1)).astype(int) + 2
        raw = on_grid(partial(_backward, transform), *map(np.arange, first, last))
        inside = np.all((raw >= -0.5) & (raw <= size[:, None, None] - 0.5), axis=0)
        (left, bottom), (right, top) = first - low, last - low
        stacked = raw[:, inside] + corner[:, None] + 1
        backward[:, bottom:top, left:right][:, inside] = np.rint(stacked / _PIXEL)

    cards = {"NDIM_XGC": nx, "NDIM_YGC": ny, "NDIM_XCG": high[0] - low[0]}
    cards |= {"NDIM_YCG": high[1] - low[1], "XGC_0": low[0] + 1, "YGC_0": low[1] + 1}
    if distortion.chips:
        cards["CHIPS"] = " ".join(map(str, sorted(distortion.chips)))
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards))])
    names = "XGC", "YGC", "MGC", "XCG", "YCG"
    for name, values in zip(names, (*forward, area, *backward), strict=True):
        hdus.append(fits.ImageHDU(values, name=name))
        hdus[-1].header["BSCALE"] = _MAGNITUDE if values is area else _PIXEL
    _pad_after_full_blocks(hdus)
    with atomic_path(path, overwrite=overwrite) as draft:
        hdus.writeto(draft, checksum=True)


def _pad_after_full_blocks(hdus: fits.HDUList) -> None:
    """Lengthen by one block the header that follows a map which exactly fills its last block.

    hst1pass takes every map to end in a partly filled block, and so skips one block too many after
    such a map. The longer header puts the next map where hst1pass looks, and is still valid FITS.
    """
    for before, after in pairwise(hdus[1:]):
        if before.data.nbytes % _BLOCK_BYTES == 0:
            for _ in range(_BLOCK_CARDS):
                after.header.add_comment("Padding for hst1pass")


def _forward(transform: FrameTransform, points: Floats) -> Floats:
    return np.array(transform(*points))


def _backward(transform: FrameTransform, points: Floats) -> Floats:
    return np.array(transform.inverse(*points))


def _area_term(corrected: Floats, scale: float) -> Floats:
    """What a flat-fielded star's magnitude needs for the area of its pixels."""
    (x_by_row, x_by_column), (y_by_row, y_by_column) = map(np.gradient, corrected)
    return -2.5 * np.log10(np.abs(x_by_column * y_by_row - x_by_row * y_by_column) / scale**2)


def read_stdgdc(source: Any) -> Distortion:
    """Read the forward maps. The chips are told apart by the jumps between them."""
    with opened_source(source) as hdus, damage_reported("content"):
        header = hdus[0].header
        shape = header["NDIM_YGC"], header["NDIM_XGC"]
        if len(hdus) < 3 or any(hdu.shape != shape for hdu in hdus[1:3]) or min(shape) < 8:
            raise InputError(f"it lacks the two maps of shape {shape} that its header announces")
        # Some files state the unit of their integers and some do not, but it is always the same.
        maps = np.array([h.data * (_PIXEL if h.data.dtype.kind == "i" else 1.0) for h in hdus[1:3]])
        if not np.isfinite(maps).all():
            raise InputError("its maps have values that are not finite")
        numbers: list[Any] = [int(word) for word in str(header.get("CHIPS", "")).split()]
        counts: tuple[int, ...] = _count_chips(maps), _count_chips(maps.swapaxes(1, 2))
        if numbers:
            counts = tuple(np.max(_places(len(numbers)), axis=0) + 1)
        places = _places(counts[0] * counts[1])
        if tuple(np.max(places, axis=0) + 1) != counts or np.any(np.mod(shape[::-1], counts)):
            raise InputError("its maps jump in places where no known camera has a gap")
        numbers = numbers or (list(range(1, len(places) + 1)) if len(places) > 1 else [None])
        cells = [np.split(row, counts[0], axis=2) for row in np.split(maps, counts[1], axis=1)]
        chips = [_chip(cells[row][column] - 1) for column, row in places]
    return Distortion(dict(zip(numbers, chips, strict=True)))


def _count_chips(maps: Floats) -> int:
    """How many lie side by side along the last axis."""
    lines = maps[:, :: max(maps.shape[1] // 50, 1)]
    bends = np.median(np.hypot(*np.diff(lines, 2)), axis=0) > _SEAM
    return 1 + int(np.count_nonzero(np.diff(bends.astype(int), prepend=0) > 0))


def _chip(corrected: Floats) -> FrameTransform:
    """A chip's place, a polynomial, and a table of the rest at every pixel."""
    _, ny, nx = corrected.shape
    sample = pixel_grid((ny, nx), (min(ny, 41), min(nx, 41))).round()
    values = corrected[:, sample[1].astype(int), sample[0].astype(int)]
    place = nearest_similarity(sample, values)
    back = np.linalg.inv(place)
    polynomial = PolynomialMap.fit(sample, apply_affine(back, values), (ny, nx), MAX_DEGREE)
    table = apply_affine(back, corrected.reshape(2, -1)).reshape(corrected.shape)
    table -= on_grid(polynomial, np.arange(nx), np.arange(ny))
    geometry = Geometry((ny, nx), None, polynomial, table.astype(np.float32))
    return FrameTransform.linear(geometry).followed_by(place)


registry.register_identifier(
    "stdgdc", Distortion, identifier(lambda header: "NDIM_XGC" in header), force=True
)
registry.register_reader("stdgdc", Distortion, read_stdgdc, force=True)
registry.register_writer("stdgdc", Distortion, write_stdgdc, force=True)
