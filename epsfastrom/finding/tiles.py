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
from epsfastrom.finding.cells import CellGrid
from epsfastrom.finding.flux_map import box_spacing
from epsfastrom.finding.stack import ResidualStack
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars

Outcome = TypeVar("Outcome")

# With so many cells along a side, a stack and the maps that follow from it take about 100 MB.
_SIDE = 1024

# The margin is so many boxes of a `FluxMap`, whose scatter is interpolated between them.
_MARGIN = 3


class Tile(NamedTuple):
    """A stack, the scene of the stars on it, and the cells of the whole grid that it decides."""

    scene: Scene
    stack: ResidualStack
    middle: tuple[slice, ...]


def each_tile(scene: Scene, grid: CellGrid, work: Callable[[Tile], Outcome]) -> Iterator[Outcome]:
    """Run ``work`` on the tiles that an image may fall on. Each thread holds one at a time."""
    # The boxes of all tiles are then those that the whole would have.
    box = int(np.prod(box_spacing(grid.sigma)))
    margin = _MARGIN * box
    parts = []
    for middle in product(*(_cuts(length, box) for length in grid.shape)):
        part = grid.part(*(slice(max(cut.start - margin, 0), cut.stop + margin) for cut in middle))
        if any(map(part.window, scene.exposures)):
            parts.append((middle, part))
    n_threads = min(scene.n_threads, len(parts))
    scene = replace(scene, n_threads=scene.n_threads // n_threads)

    def run(index: int) -> Outcome:
        middle, part = parts[index]
        if part.shape == grid.shape:
            return work(Tile(scene, ResidualStack.of(scene, grid), middle))
        lit = scene.tile(*part.corners)
        inner = lit.keeping(part.beyond(lit.stars.x, lit.stars.y) <= 0)
        return work(Tile(inner, ResidualStack.of(lit, part), middle))

    return counted(thread_map(run, range(len(parts)), n_threads), len(parts), "tiles")


def revise(scene: Scene, work: Callable[[Scene, ResidualStack], Scene]) -> Scene:
    """Let ``work`` change, remove and add the stars of each tile. It may change nothing else."""
    grid = CellGrid.of(scene)
    old = scene.stars

    def judge(tile: Tile) -> tuple[Ints, Stars, Stars]:
        before = tile.scene.stars
        after = work(tile.scene, tile.stack).stars
        ids = before.id[_within(grid, tile.middle, before)]
        new = (after.id >= old.next_id) & _within(grid, tile.middle, after)
        return ids, after[after.among(ids)], after[new]

    judged, kept, found = map(list, zip(*each_tile(scene, grid, judge), strict=True))
    # Stars in a tile that no image falls on stay as they are.
    kept.append(old[~old.among(np.concatenate(judged))])
    seen = Stars.stack(kept)
    new = Stars.stack(found)
    rows = np.argsort(old.id)[np.searchsorted(np.sort(old.id), seen.id)]
    stars = replace(seen[np.argsort(rows)], next_id=old.next_id).added(new.x, new.y, new.brightness)
    return replace(scene.keeping(old.among(seen.id)), stars=stars)


def _cuts(length: int, multiple: int) -> list[slice]:
    """Cut a length into even parts, so that no tile is a sliver."""
    count = -(-length // _SIDE)
    starts = np.arange(count) * length // count // multiple * multiple
    return [slice(*pair) for pair in pairwise([*starts.tolist(), length])]


def _within(grid: CellGrid, window: tuple[slice, ...], stars: Stars) -> Bools:
    """Find the stars whose nearest cell is one of these."""
    row, column = grid.cells(stars.x, stars.y, margin=0)
    down, across = window
    return (
        (row >= down.start) & (row < down.stop) & (column >= across.start) & (column < across.stop)
    )
