"""Lists of detections, prepared for matching."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames.transform import squaring

Points: TypeAlias = NDArray[np.complexfloating[Any, Any]]

_DENSITY_NEIGHBORS = 6
"""Few enough to follow the core of a cluster, and enough for its density within a factor 2."""

_CLUMP = 12
"""Position errors within which only the brightest detection takes part in a search: the reach
of a wrong identification."""


class StarList(NamedTuple):
    """One exposure's detections: raw positions, fluxes, and whether each looks like a star."""

    x: Floats
    y: Floats
    flux: Floats
    reliable: Bools


def to_complex(points: Floats) -> Points:
    """Points (2, n) as x + iy."""
    return points[0] + 1j * points[1]


def to_real(points: Points) -> Floats:
    """Points x + iy as (2, n)."""
    return np.array([points.real, points.imag])


class Cloud:
    """Points x + iy that can be searched."""

    def __init__(self, points: Points) -> None:
        self.points = points

    @cached_property
    def tree(self) -> "scipy.spatial.KDTree":
        """The search tree."""
        return scipy.spatial.KDTree(
            to_real(self.points).T, balanced_tree=False, compact_nodes=False
        )

    def nearest(self, points: Points, k: Any = 1, within: float = np.inf) -> tuple[Floats, Ints]:
        """Distances and indices of the nearest points; the distance is infinite if none is near."""
        queries = np.stack([points.real, points.imag], axis=-1)
        distance, index = self.tree.query(queries, k, distance_upper_bound=within)
        return distance, np.minimum(index, self.points.size - 1)

    def density_at(self, points: Points) -> Floats:
        """Points per unit area nearby, so that a cluster's core does not pass for a match."""
        k = min(_DENSITY_NEIGHBORS, self.points.size)
        distance = self.nearest(points, [k])[0][:, 0]
        return max(k - 1, 1) / (np.pi * np.maximum(distance, 1e-3) ** 2)


@dataclass(eq=False)
class StarPattern:
    """Detections in order of promise: those that look stellar first, and then by flux.

    ``points`` have the known distortion removed and, given a WCS, square pixels, so that two
    patterns differ by little more than a shift, rotation, scale and flip. ``sigma`` is the error,
    per axis, of the difference of two positions. ``rows`` index the original list.
    """

    geometry: Geometry
    rows: Ints
    raw: Points
    undistorted: Floats
    log_flux: Floats
    reliable: Bools
    sigma: float
    cache: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def from_list(cls, stars: StarList, geometry: Geometry, sigma: float) -> "StarPattern":
        """Prepare the detections that have a position."""
        x, y, flux = (np.asarray(column, dtype=float) for column in stars[:3])
        positive = np.isfinite(flux) & (flux > 0)
        log_flux = np.log(np.where(positive, flux, flux[positive].min() if positive.any() else 1))
        reliable = np.asarray(stars.reliable, dtype=bool)
        rows = np.argsort(-log_flux - 1e4 * reliable, kind="stable")
        rows = rows[np.isfinite(x[rows]) & np.isfinite(y[rows])]
        raw = np.array([x[rows], y[rows]])
        undistorted = geometry.undistort_points(raw)
        return cls(
            geometry, rows, to_complex(raw), undistorted, log_flux[rows], reliable[rows], sigma
        )

    def __len__(self) -> int:
        return self.rows.size

    @cached_property
    def squaring(self) -> Floats:
        """The stretch, without rotation or change of area, that makes the pixels square."""
        return squaring(self.geometry)

    @cached_property
    def points(self) -> Points:
        """The positions that matching works with."""
        return to_complex(self.squaring @ self.undistorted)

    def unsquare(self, points: Points) -> Points:
        """Undistorted pixel positions of some `points`."""
        return to_complex(np.linalg.inv(self.squaring) @ to_real(points))

    @cached_property
    def center(self) -> complex:
        """The centre of the image, among `points`."""
        return complex(*self.squaring @ (np.array(self.geometry.shape[::-1]) - 1) / 2)

    @property
    def radius(self) -> float:
        """Half the longer side of the image."""
        return max(self.geometry.shape) / 2

    def brightest(self, depth: int) -> Ints:
        """The first ``depth`` detections, counting a clump or a cosmic-ray track once."""
        key = ("brightest", depth)
        if key not in self.cache:
            head = Cloud(self.points[: 2 * depth])
            close = head.tree.query_pairs(_CLUMP * self.sigma, output_type="ndarray")
            self.cache[key] = np.delete(np.arange(head.points.size), close[:, 1])[:depth]
        return self.cache[key]
