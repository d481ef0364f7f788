"""Working through a large field a tile at a time, on threads or on workers.

Each tile is cropped with a margin, and decides only for the stars in its middle. The tiles follow
from the field alone, so no result depends on who works on them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple, TypeVar

import numpy as np

from epsfastrom._utils.arrays import Ints
from epsfastrom._utils.progress import counted
from epsfastrom._utils.threads import thread_map
from epsfastrom._utils.workers import run_tasks
from epsfastrom.scene.cropping import Region, Window, crop, first_pixels
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars

Outcome = TypeVar("Outcome")

# In pixels. The maps of a search then take at most about 300 MB, for the narrowest stars.
_SIDE = 1000

# In a long series the side shrinks until the tile has so many pixels, which take a gigabyte.
_MOST_PIXELS = 2**27

# In FWHM. The local scatter and the smooth sky are measured within this distance of a star.
_MARGIN = 15


class _Tile(NamedTuple):
    """A cropped scene, the box that it decides, and where its pixels lie on the whole images."""

    scene: Scene
    middle: Region
    windows: dict[int, Window]


class _Decided(NamedTuple):
    """What a tile has made of its middle. The observations name their stars by id."""

    judged: Ints
    stars: Stars
    rejected: list[Stars]
    observations: list[Observations]
    """One table, in a list that can let go of it once the tiles are joined."""
    outliers: dict[int, tuple[Ints, Ints]]
    margins: dict[int, float]
    gain: float


def is_tiled(scene: Scene) -> bool:
    """Tell whether the field has more than one tile."""
    return len(_middles(scene)) > 1


def each_tile(scene: Scene, work: Callable[[Scene], Outcome]) -> Iterator[Outcome]:
    """Run ``work`` on the scene of each tile. With an executor, it must be fit for a pickle."""
    if is_tiled(scene):
        return _map_tiles(scene, partial(_on_scene, work))
    if scene.executor is None:
        return iter([work(scene)])
    return run_tasks(scene.executor, [partial(work, _whole_for_worker(scene))])


def in_tiles(scene: Scene, work: Callable[[Scene], Scene], *, measures: bool = False) -> Scene:
    """Let ``work`` change, remove and add the stars of each tile, and mask its outliers.

    If it ``measures`` them, its observations replace the scene's. The skies that it fits are
    returned only if the field is one tile.
    """
    if is_tiled(scene):
        parts = list(_map_tiles(scene, partial(_decide, work, measures)))
        return _joined(scene, parts, measures)
    if scene.executor is None:
        return work(scene)
    (done,) = each_tile(scene, partial(_without_images, work))
    done = done.with_each(read={k: exposure.read for k, exposure in scene.exposures.items()})
    return replace(
        done,
        psfs=scene.psfs,
        frames=scene.frames,
        rejected=scene.rejected + done.rejected,
        executor=scene.executor,
    )


def _whole_for_worker(scene: Scene) -> Scene:
    return replace(scene, frames=replace(scene.frames, fit=None), rejected=(), executor=None)


def _without_images(work: Callable[[Scene], Scene], scene: Scene) -> Scene:
    return work(scene).with_each(read=dict.fromkeys(scene.exposures))


def _on_scene(work: Callable[[Scene], Outcome], tile: _Tile) -> Outcome:
    return work(tile.scene)


def _margin(scene: Scene) -> float:
    return _MARGIN * max(scene.typical_psf.fwhm, 1.5)


def _middles(scene: Scene) -> list[Region]:
    """Cut the frame into even boxes, so that none is a sliver. The outer ones have no far side."""
    corners = np.array([exposure.frame.footprint for exposure in scene.exposures.values()])
    low, high = corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
    n_covering = np.prod(corners[:, 1] - corners[:, 0], axis=1).sum() / np.prod(high - low)
    side = max(min(_SIDE, np.sqrt(_MOST_PIXELS / n_covering)), 4 * _margin(scene))
    spans = []
    for first, last in zip(low, high, strict=True):
        # A field that is a little too long is not cut, since the margins would cost more.
        count = max(int(np.ceil((last - first) / side - 0.2)), 1)
        spans.append(pairwise([-np.inf, *np.linspace(first, last, count + 1)[1:-1], np.inf]))
    return [Region(*np.transpose([x, y])) for x, y in product(*spans)]


def _map_tiles(scene: Scene, work: Callable[[_Tile], Outcome]) -> Iterator[Outcome]:
    """Run ``work`` on the tiles that an image falls on. Each thread holds one at a time."""
    exposures = scene.exposures.values()
    margin = _margin(scene)
    middles = [box for box in _middles(scene) if any(map(box.widened(margin).window, exposures))]
    n_threads = min(scene.n_threads, len(middles)) if scene.executor is None else 1

    def cut(middle: Region) -> _Tile:
        part, windows = crop(scene, middle.widened(margin))
        return _Tile(replace(part, n_threads=scene.n_threads // n_threads), middle, windows)

    if scene.executor is None:
        outcomes = thread_map(lambda middle: work(cut(middle)), middles, n_threads)
    else:
        outcomes = run_tasks(scene.executor, (partial(work, cut(middle)) for middle in middles))
    return counted(outcomes, len(middles), "tiles")


def _decide(work: Callable[[Scene], Scene], measures: bool, tile: _Tile) -> _Decided:
    """Run the work, and keep what it has done in the middle. A known star stays where it began."""
    before = tile.scene.stars
    after = work(tile.scene)
    judged = before.id[tile.middle.holds(before.x, before.y)]

    def own(stars: Stars) -> np.ndarray:
        is_new = stars.id >= before.next_id
        return np.where(is_new, tile.middle.holds(stars.x, stars.y), stars.among(judged))

    kept = own(after.stars)
    rows = after.observations
    rows = rows[kept[rows.star] & measures]
    left, low = first_pixels(tile.windows, rows.image)
    rows = replace(rows, star=after.stars.id[rows.star], x=rows.x + left, y=rows.y + low)
    outliers = {}
    for k, exposure in after.exposures.items():
        y, x = np.divmod(exposure.outliers, exposure.shape[1])
        inside = tile.middle.holds(*exposure.frame(x, y))
        outliers[k] = y[inside] + tile.windows[k][0].start, x[inside] + tile.windows[k][1].start
    return _Decided(
        judged,
        after.stars[kept],
        [stars[own(stars)] for stars in after.rejected],
        [rows],
        outliers,
        {k: exposure.noise.margin for k, exposure in after.exposures.items()},
        after.last_gain * len(judged),
    )


def _joined(scene: Scene, parts: list[_Decided], measures: bool) -> Scene:
    """Put the tiles together, with the stars in order of y, in which they are drawn fastest."""
    old = scene.stars
    # Stars in a tile that no image falls on stay as they are.
    unseen = old[~old.among(np.concatenate([part.judged for part in parts]))]
    stars = Stars.stack([unseen, *(part.stars for part in parts)])
    is_new = stars.id >= old.next_id
    ids = np.where(is_new, old.next_id + np.cumsum(is_new) - 1, stars.id)
    stars = replace(stars, id=ids, next_id=old.next_id + int(is_new.sum()))
    stars = stars[np.argsort(stars.y, kind="stable")]
    row_of = np.full(stars.next_id, -1)
    row_of[stars.id] = np.arange(len(stars))
    if measures:
        rows = Observations.stack(part.observations.pop() for part in parts)
        rows = replace(rows, star=row_of[rows.star])
        rows = rows[np.lexsort((rows.star, rows.image))]
    else:
        rows = replace(scene.observations, star=row_of[old.id[scene.observations.star]])
        rows = rows[rows.star >= 0]

    outliers = {}
    noise = {}
    for k, exposure in scene.exposures.items():
        if shown := [part for part in parts if k in part.outliers]:
            pixels = np.hstack([part.outliers[k] for part in shown])
            outliers[k] = np.sort(np.ravel_multi_index(tuple(pixels), exposure.shape))
            noise[k] = replace(exposure.noise, margin=max(part.margins[k] for part in shown))
    return replace(
        scene.with_each(outliers=outliers, noise=noise),
        stars=stars,
        observations=rows,
        rejected=scene.rejected + tuple(each for part in parts for each in part.rejected),
        last_gain=sum(part.gain for part in parts) / len(old),
    )
