"""Fiducials in the stacked frame that keep those of each chip, as far as the format allows."""

from collections.abc import Mapping

import numpy as np

from epsfastrom.io.epsf_files.stdpsf import UNUSED
from epsfastrom.io.stacking import Stack
from epsfastrom.model import EPSFGrid


def stacked_nodes(
    epsfs: Mapping[int, EPSFGrid], stack: Stack, slots: int
) -> tuple[list[int], list[int]]:
    """The 1-based positions along x and y: up to ``slots``, and equally many for each chip."""
    x, y = (_along(axis, epsfs, stack, slots) for axis in (0, 1))
    return x, y


def _along(axis: int, epsfs: Mapping[int, EPSFGrid], stack: Stack, slots: int) -> list[int]:
    count = stack.counts[axis]
    usual = np.reshape((stack.x_nodes, stack.y_nodes)[axis], (count, -1))
    parts = []
    for index in range(count):
        corner, is_last = index * stack.step, index == count - 1
        chips = [epsf for number, epsf in epsfs.items() if stack.place(number)[axis] == index]
        own = np.concatenate([(epsf.x_fiducials, epsf.y_fiducials)[axis] for epsf in chips])
        low, high = (corner + 1 if index else 0), (UNUSED - 1 if is_last else corner + stack.step)
        nodes = np.clip(np.floor(own + 1.5) + corner, low, high).astype(int).tolist()
        # hst1pass blends across a seam, so a fiducial must stand on each side of it.
        if index:
            nodes.append(min(*nodes, max(int(usual[index, 0]), low)))
        if not is_last:
            nodes.append(max(*nodes, int(usual[index, -1])))
        parts.append(sorted(set(nodes)))
    # With as many as the library files have, photutils recognises the camera.
    size = int(np.clip(max(map(len, parts)), usual.shape[1], slots // count))
    return [
        node
        for nodes, standard in zip(parts, usual.tolist(), strict=True)
        for node in _resized(nodes, size, standard)
    ]


def _resized(nodes: list[int], size: int, standard: list[int]) -> list[int]:
    """Drop the most crowded of the inner nodes, or add some where the chip has fewest."""
    while len(nodes) > size:
        gaps = np.diff(nodes)
        del nodes[int(np.argmin(gaps[:-1] * gaps[1:])) + 1]
    # The first standard node can be the last of the chip below.
    spare = np.linspace(standard[0] + 1, standard[-1], 2 * size + 1).round().astype(int).tolist()
    while len(nodes) < size:
        nodes.append(max(spare, key=lambda node: min(abs(node - other) for other in nodes)))
    return sorted(nodes)
