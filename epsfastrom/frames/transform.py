"""The transformation from one exposure to the reference frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.affine import affine_matrix, fit_affine, nearest_similarity, without_skew
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.tangent import TangentPlane
from epsfastrom.exposure.geometry import Geometry, map_coordinates, pixel_grid
from epsfastrom.exposure.polynomial import PolynomialMap
from epsfastrom.frames.detector import ChipShifts

if TYPE_CHECKING:
    from astropy.wcs import WCS

SAME_SCALE = 1.13
"""The ratio within which pixels are those of one camera; binning changes them by 2 at least."""

_OUTWARD = np.array([[-1], [1]])
_SQUARE = np.eye(2)

_WCS_AGREEMENT = 1.0
"""Pixels within which two exposures' WCS always count as agreeing."""


@dataclass(frozen=True, eq=False, repr=False)
class FrameTransform:
    """Takes an exposure's raw pixel positions to the reference frame.

    It removes any fine distortion and charge loss that the dithers showed, then the distortion
    that the header gives, and then applies a polynomial fitted to the stars.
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
    shifts: ChipShifts | None = None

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

    def __call__(
        self, x: ArrayLike, y: ArrayLike, *, flux: ArrayLike = np.inf
    ) -> tuple[Floats, Floats]:
        """Reference positions of raw pixel positions.

        Given the stars' ``flux`` in this exposure, it also undoes any shift by lost charge.
        """
        x, y, flux = np.broadcast_arrays(x, y, flux)
        return map_coordinates(lambda p: self.polynomial(self.undistort(p, flux.ravel())), x, y)

    def inverse(
        self, x_ref: ArrayLike, y_ref: ArrayLike, *, flux: ArrayLike = np.inf
    ) -> tuple[Floats, Floats]:
        """Raw pixel positions of reference positions, which may lie far off the exposure."""
        x_ref, y_ref, flux = np.broadcast_arrays(x_ref, y_ref, flux)

        def to_pixels(positions: Floats) -> Floats:
            points = self.geometry.distort_points(self.polynomial.inverse(positions))
            return points if self.shifts is None else self.shifts.undo(points, flux.ravel())

        return map_coordinates(to_pixels, x_ref, y_ref)

    def jacobian(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """d(reference)/d(pixel), shape (n, 2, 2), without the fine structure of the detector."""
        points = np.array(np.broadcast_arrays(x, y), dtype=float).reshape(2, -1)
        matrices = self.slopes(points, self.geometry.undistort_points(points))
        return np.broadcast_to(matrices, (2, 2, points.shape[1])).transpose(2, 0, 1).copy()

    def near(self, x_ref: Floats, y_ref: Floats, margin: float = 0) -> Ints:
        """Which reference positions may fall within ``margin`` pixels of the image.

        It costs far less than `inverse`, and in a mosaic or a drift most stars are far away.
        """
        (left, low), (right, high) = self.footprint + 1.5 * margin * self.scale * _OUTWARD
        return np.flatnonzero((x_ref > left) & (x_ref < right) & (y_ref > low) & (y_ref < high))

    @cached_property
    def footprint(self) -> Floats:
        """Two corners of a box around the image, with room for the bulge of its sides."""
        outline = np.array(self(*pixel_grid(self.geometry.shape, (5, 5))))
        room = 2 * self.scale + 0.01 * np.ptp(outline, axis=1)
        return np.array([outline.min(axis=1), outline.max(axis=1)]) + room * _OUTWARD

    def linearize(self, points: Floats, flux: Floats) -> tuple[Floats, Floats]:
        """The reference positions of raw points (2, n), and their `slopes`."""
        undistorted = self.undistort(points, flux)
        return self.polynomial(undistorted), self.slopes(points, undistorted)

    def slopes(self, points: Floats, undistorted: Floats) -> Floats:
        """`jacobian` as (2, 2, n or 1), given the points both raw and undistorted."""
        outer = self.polynomial.jacobian(undistorted)
        if self.geometry.polynomial is None:
            return outer
        inner = self.geometry.polynomial.jacobian(points)
        return outer[:, :1] * inner[0] + outer[:, 1:] * inner[1]

    def undistort(self, points: Floats, flux: Floats | None = None) -> Floats:
        """Raw points (2, n) as the polynomial takes them."""
        flux = np.full(points.shape[1], np.inf) if flux is None else flux
        shifted = points if self.shifts is None else points + self.shifts(points, flux)
        return self.geometry.undistort_points(shifted)

    def central_similarity(self, own: Floats = _SQUARE, reference: Floats = _SQUARE) -> Floats:
        """The polynomial at the image's centre, less its skew, as a 3 x 3 matrix.

        Skew is meant between square pixels, which the matrices ``own`` and ``reference`` give.
        """
        turn = without_skew(reference @ self.polynomial.matrix @ np.linalg.inv(own))
        matrix, center = np.linalg.solve(reference, turn @ own), self.polynomial.half_size - 0.5
        return affine_matrix(matrix, self.polynomial.coefficients[:, :1] - matrix @ center)

    def followed_by(self, affine: Floats) -> "FrameTransform":
        """The same, and then the map whose matrix and offset are the first two rows of this."""
        coefficients = affine[:2, :2] @ self.polynomial.coefficients
        coefficients[:, 0] += affine[:2, 2]
        return replace(self, polynomial=PolynomialMap(coefficients, self.geometry.shape))

    def to_arrays(self) -> dict[str, Floats]:
        """Named floating-point arrays that `from_arrays` takes."""
        own = {
            "polynomial": self.polynomial.coefficients,
            "flux_scale": np.array([self.flux_scale]),
        }
        return self.geometry.to_arrays() | own | (self.shifts.to_arrays() if self.shifts else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ArrayLike]) -> "FrameTransform":
        """Undo `to_arrays`."""
        geometry = Geometry.from_arrays(arrays)
        polynomial = PolynomialMap(np.array(arrays["polynomial"], dtype=float), geometry.shape)
        shifts = ChipShifts.from_arrays(arrays) if "shifts" in arrays else None
        return cls(geometry, polynomial, float(np.ravel(arrays["flux_scale"])[0]), shifts)

    def __repr__(self) -> str:
        return (
            f"<FrameTransform degree={self.degree} scale={self.scale:.6f} "
            f"rotation={self.rotation:.4f} deg{' flipped' * self.flipped} "
            f"flux_scale={self.flux_scale:.4g}>"
        )


def squaring(geometry: Geometry) -> Floats:
    """The stretch, without rotation or change of area, that makes undistorted pixels square."""
    if geometry.sky is None:
        return np.eye(2)
    _, stretch, axes = np.linalg.svd(geometry.sky.matrix)
    return axes.T * (stretch / np.sqrt(stretch.prod())) @ axes


def reference_wcs(transforms: Sequence[FrameTransform | None]) -> "WCS | None":
    """The WCS of the reference frame, or None if no exposure has one.

    It is that of the first exposure that agrees with the majority: the reference
    exposure's own, unless that is off.
    """
    located = [(t, t.geometry.sky) for t in transforms if t and t.geometry.sky is not None]
    if not located:
        return None
    first = next(filter(None, transforms)).geometry
    square = squaring(first) if first.has_sky else None
    planes = [_carry_plane(transform, sky, square) for transform, sky in located]
    corners = np.array(located[0][0](*pixel_grid(located[0][0].geometry.shape, (2, 2))))
    skies = np.hstack([plane.to_sky(corners) for plane in planes])
    seen = np.array([plane.from_sky(skies) for plane in planes]).reshape(len(planes), 2, -1, 4)
    apart = np.linalg.norm(seen - corners[:, None], axis=1).max(axis=-1)
    # The distance within which each plane finds half of the planes, itself included.
    reach = np.sort(np.nan_to_num(apart, nan=np.inf), axis=1)[:, len(planes) // 2]
    return planes[np.argmax(reach <= max(3 * reach.min(), _WCS_AGREEMENT))].to_wcs()


def _carry_plane(
    transform: FrameTransform, sky: TangentPlane, square: Floats | None
) -> TangentPlane:
    """An exposure's tangent plane in reference pixels, which ``square`` makes square if known.

    The header's own skew would then undo one that the dithers have removed from the frame.
    """
    points = pixel_grid(transform.geometry.shape, (7, 7))
    places, offsets = transform.polynomial(points), sky.offsets(points)
    if square is None:
        return sky.through(fit_affine(places, offsets))
    stretch = affine_matrix(square, np.zeros((2, 1)))
    return sky.through(nearest_similarity(square @ places, offsets) @ stretch)
