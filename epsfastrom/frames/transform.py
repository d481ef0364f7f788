"""The transformation from one exposure to the reference frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.polynomial import PolynomialMap
from epsfastrom._utils.tangent import TangentPlane
from epsfastrom.exposure.geometry import Geometry, map_coordinates, pixel_grid

if TYPE_CHECKING:
    from astropy.wcs import WCS

_WCS_AGREEMENT = 1.0
"""Pixels within which two exposures' WCS always count as agreeing."""


@dataclass(frozen=True, eq=False, repr=False)
class FrameTransform:
    """Takes an exposure's raw pixel positions to the reference frame.

    Known distortion is removed first, and a polynomial fitted to the stars is applied second.
    Call it with ``x, y``.

    Attributes
    ----------
    flux_scale : float
        A star's flux in this exposure over its flux in the catalogue.

    Examples
    --------
    >>> from epsfastrom import measure_exposures
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(shape=(150, 150), dithers=[(0, 0), (2.5, -1.5)])
    >>> result = measure_exposures(sim.true_epsf(), sim.images, gain=7, read_noise=5)
    >>> x_ref, y_ref = result.transforms[1](70, 80)
    >>> print(f"{x_ref:.1f} {y_ref:.1f}")
    67.5 81.5
    """

    geometry: Geometry
    polynomial: PolynomialMap
    flux_scale: float = 1.0

    @classmethod
    def linear(
        cls,
        geometry: Geometry,
        matrix: ArrayLike = ((1, 0), (0, 1)),
        offset: ArrayLike = (0, 0),
        flux_scale: float = 1.0,
    ) -> "FrameTransform":
        """The transformation ``matrix @ undistorted + offset``; by default the identity."""
        polynomial = PolynomialMap.linear(
            np.asarray(matrix, dtype=float), np.asarray(offset, dtype=float), geometry.shape
        )
        return cls(geometry, polynomial, flux_scale)

    @property
    def degree(self) -> int:
        """The degree of the fitted polynomial."""
        return self.polynomial.degree

    @property
    def scale(self) -> float:
        """Reference pixels per pixel of the exposure, at its centre."""
        return float(np.sqrt(abs(np.linalg.det(self.polynomial.matrix))))

    @property
    def flipped(self) -> bool:
        """Whether the exposure is a mirror image of the reference frame."""
        return bool(np.linalg.det(self.polynomial.matrix) < 0)

    @property
    def rotation(self) -> float:
        """Degrees anticlockwise from the exposure to the reference frame, after any flip of y."""
        (a, b), (c, d) = self.polynomial.matrix * [1, -1 if self.flipped else 1]
        return float(np.degrees(np.arctan2(c - b, a + d)))

    def __call__(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Reference positions of raw pixel positions."""
        return map_coordinates(self.polynomial, *self.geometry.undistort(x, y))

    def inverse(self, x_ref: ArrayLike, y_ref: ArrayLike) -> tuple[Floats, Floats]:
        """Raw pixel positions of reference positions, which may lie far off the exposure."""
        flat = map_coordinates(self.polynomial.inverse, x_ref, y_ref)
        return map_coordinates(self.geometry.unflatten, *flat)

    def jacobian(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """d(reference)/d(pixel), shape (n, 2, 2), without the fine structure of the detector."""
        points = np.array(np.broadcast_arrays(x, y), dtype=float).reshape(2, -1)
        matrices = self.slopes(points, self.geometry.flatten(points))
        return np.broadcast_to(matrices, (2, 2, points.shape[1])).transpose(2, 0, 1).copy()

    def slopes(self, points: Floats, flat: Floats) -> Floats:
        """`jacobian` as (2, 2, n or 1), given the points both raw and undistorted."""
        outer = self.polynomial.jacobian(flat)
        if self.geometry.polynomial is None:
            return outer
        inner = self.geometry.polynomial.jacobian(points)
        return outer[:, :1] * inner[0] + outer[:, 1:] * inner[1]

    def to_arrays(self) -> dict[str, Floats]:
        """Named floating-point arrays that `from_arrays` takes."""
        return self.geometry.to_arrays() | {
            "polynomial": self.polynomial.coefficients,
            "flux_scale": np.array([self.flux_scale]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ArrayLike]) -> "FrameTransform":
        """Undo `to_arrays`."""
        geometry = Geometry.from_arrays(arrays)
        polynomial = PolynomialMap(np.array(arrays["polynomial"], dtype=float), geometry.shape)
        return cls(geometry, polynomial, float(np.ravel(arrays["flux_scale"])[0]))

    def __repr__(self) -> str:
        return (
            f"<FrameTransform degree={self.degree} scale={self.scale:.6f} "
            f"rotation={self.rotation:.4f} deg{' flipped' * self.flipped} "
            f"flux_scale={self.flux_scale:.4g}>"
        )


def reference_wcs(transforms: Sequence[FrameTransform | None]) -> "WCS | None":
    """The WCS of the reference frame, or None if no exposure has one.

    It is that of the first exposure that agrees with the majority: the reference
    exposure's own, unless that is off.
    """
    located = [(t, t.geometry.sky) for t in transforms if t and t.geometry.sky is not None]
    if not located:
        return None
    planes = [_carry_plane(transform, sky) for transform, sky in located]
    corners = np.array(located[0][0](*pixel_grid(located[0][0].geometry.shape, (2, 2))))
    skies = np.hstack([plane.to_sky(corners) for plane in planes])
    seen = np.array([plane.from_sky(skies) for plane in planes]).reshape(len(planes), 2, -1, 4)
    apart = np.linalg.norm(seen - corners[:, None], axis=1).max(axis=-1)
    # The distance within which each plane finds half of the planes, itself included.
    reach = np.sort(np.nan_to_num(apart, nan=np.inf), axis=1)[:, len(planes) // 2]
    return planes[np.argmax(reach <= max(3 * reach.min(), _WCS_AGREEMENT))].to_wcs()


def _carry_plane(transform: FrameTransform, sky: TangentPlane) -> TangentPlane:
    """An exposure's tangent plane, expressed in reference pixels."""
    shape = transform.geometry.shape
    points = pixel_grid(shape, (7, 7))
    linear = PolynomialMap.fit(points, transform.polynomial(points), shape, 1)
    pixel = linear(sky.pixel[:, None])[:, 0]
    return TangentPlane(sky.center, pixel, sky.matrix @ np.linalg.inv(linear.matrix), sky.fk5)
