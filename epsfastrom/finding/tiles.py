"""Working through the stack a tile at a time, since the whole may be far larger than the images.

Each tile is stacked with a margin, and decides only for the stars in its middle.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple, TypeVar

import numpy as np

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom._utils.progress import counted
from epsfastrom._utils.threads import thread_map
from epsfastrom.finding.cells import SkyGrid, Window
from epsfastrom.finding.flux_map import box_spacing
from epsfastrom.finding.stack import ResidualStack
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import StarCatalog

Outcome = TypeVar("Outcome")

# Cells along a side. A stack and the maps that follow from it then take about 100 MB.
_SIDE = 1024

# In boxes of a `FluxMap`: its broadest measure takes in three to each side, and is interpolated.
_MARGIN = 4


class Tile(NamedTuple):
    """A stack, and the scene of the stars on it."""

    scene: Scene
    stack: ResidualStack
    middle: Window
    """The cells of the whole grid for which it decides."""
    own: Window
    """The same among those of its stack."""


class Revision(NamedTuple):
    """What a pass over all the tiles gives."""

    scene: Scene
    grid: SkyGrid
    nebula: Bools
    """`ResidualStack.nebula` for the whole grid."""


def each_tile(scene: Scene, grid: SkyGrid, work: Callable[[Tile], Outcome]) -> Iterator[Outcome]:
    """Run ``work`` on those that an image may fall on, of which each thread holds one at a time."""
    # The boxes of all tiles are then those that the whole would have.
    box = int(np.prod(box_spacing(grid.sigma)))
    margin, light = _MARGIN * box, max(scene.psfs[k].radii[-1] for k in scene.exposures)
    parts = [
        (
            middle,
            grid.part(*(slice(max(cut.start - margin, 0), cut.stop + margin) for cut in middle)),
        )
        for middle in product(*(_cuts(length, box) for length in grid.shape))
    ]
    parts = [(middle, part) for middle, part in parts if any(map(part.window, scene.exposures))]
    n_threads = min(scene.n_threads, len(parts))
    scene = replace(scene, n_threads=scene.n_threads // n_threads)

    def run(tile: tuple[tuple[slice, ...], SkyGrid]) -> Outcome:
        (down, across), part = tile
        rows, columns = (
            slice(min(cut.start, margin), min(cut.start, margin) + cut.stop - cut.start)
            for cut in (down, across)
        )
        lit = scene if part.shape == grid.shape else _around(scene, part, light)
        inner = scene if part.shape == grid.shape else _around(lit, part, 0)
        return work(Tile(inner, ResidualStack.of(lit, part), (down, across), (rows, columns)))

    return counted(thread_map(run, parts, n_threads), len(parts), "tiles")


def revise(scene: Scene, work: Callable[[Scene, ResidualStack], Scene]) -> Revision:
    """Let ``work`` change, remove and add the stars of each tile. It may change nothing else."""
    grid, old = SkyGrid.of(scene), scene.catalog
    nebula = np.zeros(grid.shape, bool)

    def judge(tile: Tile) -> tuple[Ints, StarCatalog, StarCatalog]:
        stars, before = work(tile.scene, tile.stack).catalog, tile.scene.catalog
        if tile.stack.nebula.any():
            nebula[tile.middle] = tile.stack.nebula[tile.own]
        ids = before.id[_within(grid, tile.middle, before)]
        new = (stars.id >= old.next_id) & _within(grid, tile.middle, stars)
        return ids, stars[stars.among(ids)], stars[new]

    judged, kept, found = map(list, zip(*each_tile(scene, grid, judge), strict=True))
    # Stars in a tile that no image falls on stay as they are.
    kept.append(old[~old.among(np.concatenate(judged))])
    seen, new = StarCatalog.stack(kept), StarCatalog.stack(found)
    rows = np.argsort(old.id)[np.searchsorted(np.sort(old.id), seen.id)]
    stars = replace(seen[np.argsort(rows)], next_id=old.next_id).added(new.x, new.y, new.flux)
    return Revision(replace(scene.keeping(old.among(seen.id)), catalog=stars), grid, nebula)


def _cuts(length: int, multiple: int) -> list[slice]:
    """Even parts, so that no tile is a sliver."""
    count = -(-length // _SIDE)
    starts = np.arange(count) * length // count // multiple * multiple
    return [slice(*pair) for pair in pairwise([*starts.tolist(), length])]


def _around(scene: Scene, grid: SkyGrid, reach: float) -> Scene:
    """With only the stars within reach of a grid. There is always one that has been measured."""
    distance = grid.beyond(scene.catalog.x, scene.catalog.y)
    nearest = distance[scene.observations.star].min(initial=np.inf)
    return scene.keeping(distance <= max(reach, nearest))


def _within(grid: SkyGrid, window: Window, stars: StarCatalog) -> Bools:
    """The stars whose nearest cell is one of these."""
    inside = np.ones(len(stars), bool)
    for place, origin, cut, length in zip(
        (stars.y, stars.x), grid.origin[::-1], window, grid.shape, strict=True
    ):
        cell = np.clip(np.rint((place - origin) / grid.step), 0, length - 1)
        inside &= (cell >= cut.start) & (cell < cut.stop)
    return inside
