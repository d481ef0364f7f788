"""The gnomonic projection that joins a flat pixel frame to the sky."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from epsfastrom._utils.arrays import Floats

if TYPE_CHECKING:
    from astropy.wcs import WCS


def unit_vectors(sky: Floats) -> Floats:
    """Directions (3, ...) of (ra, dec) in degrees."""
    ra, dec = np.radians(sky)
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def local_axes(sky: Floats) -> Floats:
    """The east, north and outward directions, (3, 3, ...), at (ra, dec) in degrees."""
    ra, dec = sky
    east = unit_vectors(np.array([ra + 90, np.zeros_like(dec)]))
    return np.array([east, unit_vectors(np.array([ra, dec + 90])), unit_vectors(sky)])


def to_angles(vectors: Floats) -> Floats:
    """(ra, dec) in degrees of directions (3, ...) of any length."""
    x, y, z = vectors
    return np.array([np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))])


@dataclass(frozen=True, eq=False)
class TangentPlane:
    """A FITS ``TAN`` projection as plain numbers. Points have shape (2, n).

    ``center`` (ra, dec) lies at the 0-based ``pixel``, and ``matrix`` takes pixel offsets
    to degrees east and north. The system is ICRS; only a plane from a result that release
    0.1.0 saved can be ``fk5`` (J2000), like the catalogue beside it.
    """

    center: Floats
    pixel: Floats
    matrix: Floats
    fk5: bool = False

    @classmethod
    def at(cls, center: Floats) -> "TangentPlane":
        """The plane whose coordinates are degrees east and north of ``center``."""
        return cls(center, np.zeros(2), np.eye(2))

    def offsets(self, points: Floats) -> Floats:
        """Degrees east and north of the centre, in the plane."""
        return self.matrix @ (points - self.pixel[:, None])

    def through(self, affine: Floats) -> "TangentPlane":
        """The same plane in other pixels, which this 3 x 3 matrix takes to its `offsets`."""
        matrix = affine[:2, :2]
        return replace(self, pixel=-np.linalg.solve(matrix, affine[:2, 2]), matrix=matrix)

    def to_sky(self, points: Floats) -> Floats:
        """(ra, dec) in degrees."""
        axes = local_axes(self.center)
        offsets = np.radians(self.offsets(points))
        return to_angles(axes[:2].T @ offsets + axes[2][:, None])

    def from_sky(self, sky: Floats) -> Floats:
        """Points of the plane; NaN for the far half of the sky."""
        local = local_axes(self.center) @ unit_vectors(sky)
        offsets = np.degrees(local[:2] / np.where(local[2] > 1e-6, local[2], np.nan))
        return np.linalg.inv(self.matrix) @ offsets + self.pixel[:, None]

    def slopes(self, points: Floats) -> Floats:
        """Degrees east and north, at each point's own place, per pixel: shape (2, 2, n)."""
        axes = local_axes(self.to_sky(points))
        in_plane = local_axes(self.center)
        # A step in the plane subtends less by the cosine of the angle from the centre.
        nearness = in_plane[2] @ axes[2]
        return np.einsum("ikn,kj->ijn", axes[:2], in_plane[:2].T @ self.matrix) * nearness

    def to_wcs(self) -> "WCS":
        """The same projection as an astropy WCS."""
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
        wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cd = self.center, self.pixel + 1, self.matrix
        wcs.wcs.lonpole = 180  # The default differs when the centre is the pole.
        wcs.wcs.radesys = "FK5" if self.fk5 else "ICRS"
        wcs.wcs.set()
        return wcs

    def to_array(self) -> Floats:
        """Nine numbers that `from_array` takes."""
        return np.concatenate([self.center, self.pixel, self.matrix.ravel(), [self.fk5]])

    @classmethod
    def from_array(cls, values: Floats) -> "TangentPlane":
        """Undo `to_array`."""
        return cls(values[:2], values[2:4], values[4:8].reshape(2, 2), bool(values[8]))
