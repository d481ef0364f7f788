"""Which chip and exposure each image belongs to, and how they lie, before distortion is known.

An exposure has a focal plane with square pixels. Its chips have fixed places in that plane, and
its pointing takes the plane to the reference frame. These maps are affine, as 3 x 3 matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.affine import affine_matrix, apply_affine
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.frames.transform import SAME_SCALE, FrameTransform, squaring

CLOSE = 0.1
"""The largest close dither, as a fraction of the chip: no exposure reaches much beyond the first,
so its pixels can serve as the frame, and distortion could be had only by magnifying errors."""

_SAME_PLACE = 0.05
"""The fraction of its size, well above a usual distortion, within which a chip has its place."""

_CORNERS = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])


@dataclass(frozen=True, eq=False)
class Box:
    """A rectangle, with a ``center`` and a ``half_size`` of shape (2, 1)."""

    center: Floats
    half_size: Floats

    @classmethod
    def around(cls, points: Sequence[Floats]) -> "Box":
        """The smallest that holds several sets of points (2, n)."""
        joined = np.hstack(points)
        low, high = joined.min(axis=1, keepdims=True), joined.max(axis=1, keepdims=True)
        return cls((low + high) / 2, (high - low) / 2)

    @property
    def radius(self) -> float:
        """Half the longer side."""
        return float(self.half_size.max())

    @property
    def corners(self) -> Floats:
        """Shape (2, 4)."""
        return self.center + self.half_size * _CORNERS


class FocalPlanes:
    """The chips and exposures of some images, of which the first defines the reference frame.

    An image that is mirrored or binned counts as another chip's, since its distortion differs.

    Attributes
    ----------
    chip, exposure : ndarray
        Per image, counted from 0.
    to_plane : list
        Per image: from its pixels, less their known distortion, to the focal plane.
    pointings : ndarray
        Per exposure: from the focal plane to the reference frame.
    anchors : set
        The chips whose places define a focal plane.
    """

    def __init__(
        self,
        given: Sequence[FrameTransform | None],
        chips: ArrayLike | None = None,
        exposures: ArrayLike | None = None,
    ) -> None:
        """The arguments are those of `FrameSolution.start`. Images left out are not counted."""
        kept = [k for k, transform in enumerate(given) if transform is not None]
        transforms = [transform for transform in given if transform is not None]
        chips = np.asarray(np.zeros(len(given)) if chips is None else chips)[kept]
        exposures = np.asarray(range(len(given)) if exposures is None else exposures)[kept]
        self.geometries = [t.geometry for t in transforms]
        self.origins = [geometry.corner for geometry in self.geometries]
        first = dict(zip(chips[::-1].tolist(), transforms[::-1], strict=True))
        keys = [
            (chip, t.flipped, round(np.log(t.scale / first[chip].scale) / np.log(SAME_SCALE**2)))
            for chip, t in zip(chips.tolist(), transforms, strict=True)
        ]
        leaders, self.chip = np.unique([keys.index(key) for key in keys], return_inverse=True)
        edges = [
            (_CORNERS > 0) * np.array(g.shape[::-1])[:, None] - 0.5 + origin
            for g, origin in zip(self.geometries, self.origins, strict=True)
        ]
        self.chip_boxes = [
            Box.around([edges[i] for i in np.flatnonzero(self.chip == c)])
            for c in range(len(leaders))
        ]
        self._place(transforms, exposures, [squaring(self.geometries[i]) for i in leaders])
        self.to_plane = [
            self.places[c] @ affine_matrix(np.eye(2), origin)
            for c, origin in zip(self.chip, self.origins, strict=True)
        ]
        self.members = [np.flatnonzero(self.exposure == e) for e in range(len(self.pointings))]
        self.exposure_boxes = [
            Box.around([apply_affine(self.places[self.chip[i]], edges[i]) for i in images])
            for images in self.members
        ]

    def _place(
        self, transforms: Sequence[FrameTransform], exposures: Ints, squarings: list[Floats]
    ) -> None:
        """Find each chip's place where it first appears, and each exposure's pointing."""
        maps = [
            t.central_similarity(squarings[c], squarings[0]) @ affine_matrix(np.eye(2), -origin)
            for t, origin, c in zip(transforms, self.origins, self.chip, strict=True)
        ]
        self.places: dict[int, Floats] = {}
        self.anchors: set[int] = set()
        self.exposure = np.full(len(maps), -1)
        pointings: list[Floats] = []
        while (waiting := np.flatnonzero(self.exposure < 0)).size:
            images = waiting[exposures[waiting] == exposures[waiting[0]]]
            lead = next((i for i in images if self.chip[i] in self.places), images[0])
            if (c := self.chip[lead]) not in self.places:
                self.places[c] = affine_matrix(squarings[c], np.zeros((2, 1)))
                self.anchors.add(c)
            pointing = maps[lead] @ np.linalg.inv(self.places[c])
            for i in images:
                place, box = np.linalg.solve(pointing, maps[i]), self.chip_boxes[self.chip[i]]
                usual = self.places.setdefault(self.chip[i], place)
                # A chip that is far from its usual place was not exposed with the others.
                if (
                    np.abs(apply_affine(place - usual, box.corners)).max()
                    < _SAME_PLACE * box.radius
                ):
                    self.exposure[i] = len(pointings)
            pointings.append(pointing)
        self.pointings = np.array(pointings)

    def separations(self, exposure: int) -> Floats:
        """The most that a corner of each exposure lies from that of one, in its widths."""
        corners = self.exposure_boxes[exposure].corners
        seen = apply_affine(np.linalg.inv(self.pointings[exposure]) @ self.pointings, corners)
        return np.abs(seen - corners).max(axis=(1, 2)) / (2 * self.exposure_boxes[exposure].radius)

    @property
    def wide(self) -> bool:
        """Whether any exposure is moved or turned by more than a close dither."""
        return bool(self.separations(0).max() > CLOSE)

    @property
    def close(self) -> bool:
        """Whether one chip was moved by close dithers only."""
        return len(self.chip_boxes) == 1 and not self.wide
