"""Gather the detections of linked exposures into one list of stars."""

from collections.abc import Iterator

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.frames.fields import Cloud, Field, Points, to_complex
from epsfastrom.frames.growth import Seed, Similarity, grow
from epsfastrom.frames.network import Mosaic

_GUIDES = 400
"""How many of an exposure's brightest detections place it among the known stars."""


class Catalog:
    """Stars in the reference frame, with running means of their positions and log fluxes."""

    def __init__(self, fields: list[Field], mosaic: Mosaic, radius: float) -> None:
        """Identify detections within ``radius`` pixels, working outward from the reference."""
        self.fields, self.radius = fields, radius
        first = min(mosaic.members)
        reference = fields[first]
        self.points: Points = reference.points.copy()
        self.log_flux: Floats = reference.log_flux.copy()
        self.count: Ints = np.ones(len(reference), dtype=int)
        self.star: dict[int, Ints] = {first: np.arange(len(reference))}
        """The star of each detection, in the order of its field."""
        self.log_scale = {first: 0.0}
        self.flipped = {first: False}
        for k, parent, seed in _walk(mosaic, first):
            flip = seed.flip ^ self.flipped[parent]
            self._add(k, Seed(seed.source, self.star[parent][seed.target], flip))
        self.points = to_complex(np.linalg.solve(reference.squaring, self._real()))

    def _real(self) -> Floats:
        return np.array([self.points.real, self.points.imag])

    def _add(self, k: int, seed: Seed) -> None:
        field = self.fields[k]
        log_scale = float(np.median(field.log_flux[seed.source] - self.log_flux[seed.target]))
        points, scale = self._place(field, seed, log_scale)
        log_flux = field.log_flux - log_scale

        radius = self.radius * max(scale, 1)
        near = np.flatnonzero(_within_box(self.points, points, radius))
        distance, nearest = Cloud(self.points[near]).nearest(points, within=radius)
        close = np.flatnonzero(np.isfinite(distance))
        close = close[np.argsort(distance[close])]
        known, first = np.unique(near[nearest[close]], return_index=True)
        seen = close[first]
        star = np.full(len(field), -1)
        star[seen] = known
        new = star < 0
        star[new] = self.points.size + np.arange(np.count_nonzero(new))

        self.count[known] += 1
        self.points[known] += (points[seen] - self.points[known]) / self.count[known]
        self.log_flux[known] += (log_flux[seen] - self.log_flux[known]) / self.count[known]
        self.points = np.append(self.points, points[new])
        self.log_flux = np.append(self.log_flux, log_flux[new])
        self.count = np.append(self.count, np.ones(np.count_nonzero(new), dtype=int))
        self.star[k], self.log_scale[k], self.flipped[k] = star, log_scale, seed.flip

    def _place(self, field: Field, seed: Seed, log_scale: float) -> tuple[Points, float]:
        """A field's detections in the catalogue's frame, and the size of its pixels there.

        The link covers the overlap with one exposure; regrowing it takes in all the others.
        """
        rough = Similarity.fit(
            field.points[seed.source], self.points[seed.target], seed.flip, field.sigma
        )
        scale = abs(rough.factor)
        ours = np.union1d(field.brightest(_GUIDES), seed.source)
        faintest = np.quantile(field.log_flux[ours], 0.05) - log_scale - 0.5
        around = _within_box(self.points, rough(field.points), 0.05 * scale * field.radius)
        theirs = np.union1d(np.flatnonzero(around & (self.log_flux > faintest)), seed.target)
        local = Seed(
            np.searchsorted(ours, seed.source), np.searchsorted(theirs, seed.target), seed.flip
        )
        sigma = field.sigma * max(scale, 1)
        cloud = Cloud(self.points[theirs])
        match = grow(field.points[ours], cloud, local, field.center, field.radius, sigma)
        return (rough if match is None else match.warp)(field.points), scale


def _within_box(points: Points, others: Points, margin: float) -> np.ndarray:
    inside = np.ones(points.size, dtype=bool)
    for ours, theirs in ((points.real, others.real), (points.imag, others.imag)):
        inside &= (ours >= theirs.min() - margin) & (ours <= theirs.max() + margin)
    return inside


def _walk(mosaic: Mosaic, first: int) -> Iterator[tuple[int, int, Seed]]:
    """Each exposure after the one that it is linked to, with their common stars."""
    neighbors: dict[int, list[tuple[int, Seed]]] = {k: [] for k in mosaic.members}
    for (source, target), (match, _) in mosaic.links.items():
        flip = match.warp.similarity.flip
        neighbors[target].append((source, Seed(match.source, match.target, flip)))
        neighbors[source].append((target, Seed(match.target, match.source, flip)))
    queue, seen = [first], {first}
    for parent in queue:
        for k, seed in neighbors[parent]:
            if k not in seen:
                seen.add(k)
                queue.append(k)
                yield k, parent, seed
