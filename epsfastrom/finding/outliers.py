"""Masking cosmic rays and hot pixels, which the model must not try to explain."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.residuals import Leftover, leftover
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import nearest_pixel, on_image

# Noise reaches this in a few pixels of a million, and a lesser ray cannot pass for a star.
_SUSPECT = 4.5

# More votes than about this many would change no majority, and a series would cost its square.
_JURY = 16

# The pixels around so many suspects stay in the processor's cache.
_AT_ONCE = 8000

# The leftovers of so many pixels, in 200 MB, are kept from the search for the vote.
_MOST_KEPT = 2**24


class _Suspects(NamedTuple):
    row: Ints
    column: Ints
    light: Floats
    """Above the pixels around, and over the image's flux scale."""
    thin: Bools


def mask_outliers(scene: Scene) -> Scene:
    """Mask, anew, the bright leftovers that no star could make or that no other exposure shows."""
    scene = replace(scene, images=replace(scene.images, outliers={}))
    few = sum(np.prod(scene.shapes[k]) for k in scene.exposures) <= _MOST_KEPT
    leftover_of = lru_cache(None if few else 0)(partial(leftover, scene))
    suspects = scene.map(lambda k: _find_suspects(scene, k, leftover_of(k)))
    places = [
        scene.frames.to_reference(k, 1.0 * s.column, 1.0 * s.row, s.light)
        for k, s in suspects.items()
    ]
    x, y = np.hstack(places)
    owner = np.repeat(scene.exposures, [len(s.row) for s in suspects.values()])
    light = np.concatenate([s.light for s in suspects.values()])
    thin = np.concatenate([s.thin for s in suspects.values()])

    def vote(k: int) -> tuple[Ints, Ints]:
        asked, left = _put_to(scene, k, x, y, owner), leftover_of(k)
        asked = asked[~thin[asked]]
        parts = np.array_split(asked, len(asked) // _AT_ONCE + 1)
        return asked, np.hstack([_vote(scene, k, left, x[p], y[p], light[p]) for p in parts])

    # An exposure votes for a ray if it lacks that light, and against if it shows it.
    votes = np.zeros(len(x), int)
    if len(scene.exposures) > 1:
        for asked, ballot in scene.each(vote, scene.exposures):
            votes[asked] += ballot
    outliers = {}
    for k, s in suspects.items():
        bad = (votes[owner == k] > 0) | s.thin
        outliers[k] = np.ravel_multi_index((s.row[bad], s.column[bad]), scene.shapes[k])
    return replace(scene, images=replace(scene.images, outliers=outliers))


def _put_to(scene: Scene, k: int, x: Floats, y: Floats, owner: Ints) -> Ints:
    """The suspects that may lie on an image, from the nearest others in its series and filter."""
    transform, bands = scene.frames.transforms[k], scene.frames.bands
    assert transform is not None
    near = transform.near(x, y)
    near = near[(owner[near] != k) & (bands[owner[near]] == bands[k])]
    others = np.flatnonzero(np.bincount(owner[near]))
    return near[np.isin(owner[near], others[np.argsort(abs(others - k), kind="stable")[:_JURY]])]


def _find_suspects(scene: Scene, k: int, left: Leftover) -> _Suspects:
    psf, weight = scene.psfs[k], left.weight()
    # A ray in a hollow of the sky stands out only from what is around it.
    height = np.maximum(left.light, _kernels.laplacian(left.light, _ring_radius(psf)))
    row, column = np.divmod(
        np.flatnonzero((height > 0) & (height**2 * weight > _SUSPECT**2)), weight.shape[1]
    )
    above = left.light[row, column] - _floor(left, row, column, psf)
    chosen = above**2 * weight[row, column] * np.sign(above) > (_SUSPECT / 2) ** 2
    row, column, light = (
        row[chosen],
        column[chosen],
        above[chosen] * left.unit / scene.flux_scale(k),
    )
    return _Suspects(row, column, light, _too_thin(left, weight, row, column, psf))


def _floor(left: Leftover, row: Ints, column: Ints, psf: PSF) -> Floats:
    """The median of a ring around each pixel."""
    dy, dx = _ring_radius(psf) * np.array(
        [[1, 1, 1, 0, 0, -1, -1, -1], [1, 0, -1, 1, -1, 1, 0, -1]]
    )
    ring = np.sort(np.ascontiguousarray(_around(left.light, row, column, dy, dx).T))
    return (ring[:, 3] + ring[:, 4]) / 2


def _ring_radius(psf: PSF) -> int:
    """In pixels: where a star has fallen to a small part of its peak."""
    return max(2, round(psf.fwhm))


def _around(image: Floats, row: Ints, column: Ints, dy: ArrayLike, dx: ArrayLike) -> Floats:
    """The pixels at some offsets from each place; beyond the image, those at its edge."""
    ny, nx = image.shape
    rows, columns = np.add.outer(dy, row).clip(0, ny - 1), np.add.outer(dx, column).clip(0, nx - 1)
    return image.take(rows * nx + columns)


def _too_thin(left: Leftover, weight: Floats, row: Ints, column: Ints, psf: PSF) -> Bools:
    """Whether, along some line, the two neighbours hold under half of what any star gives them."""
    light, thin, step = left.light[row, column], np.zeros(len(row), bool), psf.epsf.oversampling
    core = psf.table > 0.3 * psf.peak
    for dx, dy in ((1, 0), (0, 1), (1, 1), (1, -1)):
        shift = np.array([dy, dx]) * step
        beside = np.roll(psf.table, shift, (0, 1)) + np.roll(psf.table, -shift, (0, 1))
        least, pair = np.min(beside[core] / psf.table[core]), (row, column, [dy, -dy], [dx, -dx])
        with np.errstate(divide="ignore"):
            variance = np.sum(1 / _around(weight, *pair), axis=0)
        error = np.sqrt(variance + (least / 2) ** 2 / weight[row, column])
        # A pair that is too dark means a model that is too broad, and no ray.
        thin |= np.abs(_around(left.light, *pair).sum(axis=0)) + 2 * error < least / 2 * light
    return thin


def _vote(scene: Scene, k: int, left: Leftover, x: Floats, y: Floats, light: Floats) -> Ints:
    """+1 where an image lacks this light at these reference positions, and -1 where it has it."""
    x, y, _ = scene.frames.predict(k, x, y, light)
    inside = on_image(x, y, scene.shapes[k], -1)
    x, y = np.where(inside, [x, y], 1)
    block = nearest_pixel(y - 0.5), nearest_pixel(x - 0.5), [0, 0, 1, 1], [0, 1, 0, 1]
    floor = _floor(left, nearest_pixel(y), nearest_pixel(x), scene.psfs[k])
    height = light * scene.flux_scale(k) / left.unit
    # A star puts into the four pixels around a point at least what it puts into one centred there.
    seen = _around(left.light, *block).sum(axis=0) - 4 * floor
    variance = _around(left.noise_variance, *block) + _around(left.model_variance, *block)
    # The floor adds as much again.
    error = np.sqrt(2 * variance.sum(axis=0))
    return np.where(seen < height / 2, 1, -1) * (inside & (error < height))
