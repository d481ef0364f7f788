"""Masking cosmic rays and hot pixels, which the model must not try to explain."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.residuals import ResidualImage, residuals
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import nearest_pixel, on_image

# Noise reaches this many sigma in a few pixels of a million, and a fainter cosmic ray cannot pass
# for a star.
_SUSPECT = 4.5

# More votes than about this many would change no majority, and a series would cost its square.
_MOST_VOTES = 16

# The pixels around this many suspects stay in the processor's cache.
_AT_ONCE = 8000

# Residuals of up to this many pixels (200 MB) are kept between the search and the vote.
_MOST_KEPT = 2**24


class _Suspects(NamedTuple):
    row: Ints
    column: Ints
    light: Floats
    """The light above the surrounding pixels, divided by the image's flux scale."""
    thin: Bools


def mask_outliers(scene: Scene) -> Scene:
    """Mask, anew, the bright residuals that no star could make or that no other exposure shows.

    The exposures vote on each other's pixels, so all of them are handled in this process.
    """
    scene = scene.with_each(outliers=dict.fromkeys(scene.exposures, np.empty(0, np.intp)))
    few = sum(np.prod(exposure.shape) for exposure in scene.exposures.values()) <= _MOST_KEPT
    residuals_of = lru_cache(None if few else 0)(partial(residuals, scene))
    suspects = scene.map(lambda scene, k: _find_suspects(scene, k, residuals_of(k)))
    places = [
        scene.exposures[k].frame(1.0 * s.column, 1.0 * s.row, flux=s.light)
        for k, s in suspects.items()
    ]
    x, y = np.hstack(places)
    owner = np.repeat([*scene.exposures], [len(s.row) for s in suspects.values()])
    light = np.concatenate([s.light for s in suspects.values()])
    thin = np.concatenate([s.thin for s in suspects.values()])

    def vote(scene: Scene, k: int) -> tuple[Ints, Ints]:
        asked = _suspects_on_image(scene, k, x, y, owner)
        left = residuals_of(k)
        asked = asked[~thin[asked]]
        parts = np.array_split(asked, len(asked) // _AT_ONCE + 1)
        return asked, np.hstack([_vote(scene, k, left, x[p], y[p], light[p]) for p in parts])

    # An exposure votes for a ray if it lacks that light, and against if it shows it.
    votes = np.zeros(len(x), int)
    if len(scene.exposures) > 1:
        for asked, ballot in scene.each(vote, [*scene.exposures]):
            votes[asked] += ballot
    outliers = {}
    for k, s in suspects.items():
        bad = (votes[owner == k] > 0) | s.thin
        outliers[k] = np.ravel_multi_index((s.row[bad], s.column[bad]), scene.exposures[k].shape)
    return scene.with_each(outliers=outliers)


def _suspects_on_image(scene: Scene, k: int, x: Floats, y: Floats, owner: Ints) -> Ints:
    """Select the suspects that may lie on an image, from the nearest exposures in its filter."""
    bands = scene.frames.bands
    near = scene.exposures[k].frame.near(x, y)
    near = near[(owner[near] != k) & (bands[owner[near]] == bands[k])]
    others = np.flatnonzero(np.bincount(owner[near]))
    nearest = others[np.argsort(abs(others - k), kind="stable")[:_MOST_VOTES]]
    return near[np.isin(owner[near], nearest)]


def _find_suspects(scene: Scene, k: int, left: ResidualImage) -> _Suspects:
    psf = scene.psfs[k]
    weight = left.weight()
    # A ray in a hollow of the sky stands out only from what is around it.
    height = np.maximum(left.light, _kernels.laplacian(left.light, _ring_radius(psf)))
    significant = (height > 0) & (height**2 * weight > _SUSPECT**2)
    row, column = np.divmod(np.flatnonzero(significant), weight.shape[1])
    above = left.light[row, column] - _floor(left, row, column, psf)
    chosen = above**2 * weight[row, column] * np.sign(above) > (_SUSPECT / 2) ** 2
    row, column = row[chosen], column[chosen]
    light = above[chosen] * left.unit / scene.exposures[k].throughput
    return _Suspects(row, column, light, _too_thin(left, weight, row, column, psf))


def _floor(left: ResidualImage, row: Ints, column: Ints, psf: PSF) -> Floats:
    """Return the median of a ring around each pixel."""
    dy, dx = _ring_radius(psf) * np.array(
        [[1, 1, 1, 0, 0, -1, -1, -1], [1, 0, -1, 1, -1, 1, 0, -1]]
    )
    ring = np.sort(np.ascontiguousarray(_around(left.light, row, column, dy, dx).T))
    return (ring[:, 3] + ring[:, 4]) / 2


def _ring_radius(psf: PSF) -> int:
    """Return the radius in pixels at which a star has fallen to a small part of its peak."""
    return max(2, round(psf.fwhm))


def _around(image: Floats, row: Ints, column: Ints, dy: ArrayLike, dx: ArrayLike) -> Floats:
    """Take the pixels at offsets from each place, clipped to the image: (offsets, places)."""
    ny, nx = image.shape
    rows = np.add.outer(dy, row).clip(0, ny - 1)
    columns = np.add.outer(dx, column).clip(0, nx - 1)
    return image.take(rows * nx + columns)


def _too_thin(left: ResidualImage, weight: Floats, row: Ints, column: Ints, psf: PSF) -> Bools:
    """Mark pixels whose two neighbours on some line hold under half of what a star gives them."""
    light = left.light[row, column]
    thin = np.zeros(len(row), bool)
    step = psf.epsf.oversampling
    core = psf.table > 0.3 * psf.peak
    for dx, dy in ((1, 0), (0, 1), (1, 1), (1, -1)):
        shift = np.array([dy, dx]) * step
        beside = np.roll(psf.table, shift, (0, 1)) + np.roll(psf.table, -shift, (0, 1))
        least = np.min(beside[core] / psf.table[core])
        pair = row, column, [dy, -dy], [dx, -dx]
        with np.errstate(divide="ignore"):
            variance = np.sum(1 / _around(weight, *pair), axis=0)
        error = np.sqrt(variance + (least / 2) ** 2 / weight[row, column])
        # A pair that is too dark means a model that is too broad, and no ray.
        thin |= np.abs(_around(left.light, *pair).sum(axis=0)) + 2 * error < least / 2 * light
    return thin


def _vote(scene: Scene, k: int, left: ResidualImage, x: Floats, y: Floats, light: Floats) -> Ints:
    """Vote +1 where an image lacks this light at these reference positions, -1 where it has it."""
    x, y, _ = scene.exposures[k].to_pixels(x, y, light)
    inside = on_image(x, y, scene.exposures[k].shape, -1)
    x, y = np.where(inside, [x, y], 1)
    block = nearest_pixel(y - 0.5), nearest_pixel(x - 0.5), [0, 0, 1, 1], [0, 1, 0, 1]
    floor = _floor(left, nearest_pixel(y), nearest_pixel(x), scene.psfs[k])
    height = light * scene.exposures[k].throughput / left.unit
    # A star puts into the four pixels around a point at least what it puts into one centred there.
    seen = _around(left.light, *block).sum(axis=0) - 4 * floor
    variance = _around(left.noise_variance, *block) + _around(left.model_variance, *block)
    # The floor adds as much variance again.
    error = np.sqrt(2 * variance.sum(axis=0))
    return np.where(seen < height / 2, 1, -1) * (inside & (error < height))
