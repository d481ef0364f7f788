"""Where the stars of the sky frame fall in each simulated exposure."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.datasets.chips import SimulatedChip
from epsfastrom.exceptions import InputError

if TYPE_CHECKING:
    from astropy.wcs import WCS

_FIELD_CENTER = (6.02, -72.08)  # Degrees; 47 Tucanae, the field of Anderson & King (2000).
_ORIENTATIONS = (0.0, 90.0, 35.0)  # Degrees. A right angle shows skew best.
_N_WIDE_DITHERS = 12


@dataclass(frozen=True)
class Pointing:
    """A rotation and a change of scale about the chip's centre, a shift, then distortion."""

    shape: tuple[int, int]
    dx: float = 0.0
    dy: float = 0.0
    rotation: float = 0.0
    """Degrees from x towards y."""
    scale: float = 1.0
    distortion: float = 0.0
    """Pixels by which the radial cubic term displaces the corners."""
    chip: SimulatedChip | None = None
    """A further distortion, which no WCS describes."""

    def to_pixels(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Carry positions from the sky frame into the exposure."""
        ideal = self._turn * (x + 1j * y - self._center) + complex(self.dx, self.dy)
        # Like SIP, the polynomial runs from pixels to the ideal frame, so solve
        # r (1 + cubic r^2) = |ideal| by Newton's method, for r = shrink * |ideal|.
        bend = self._cubic * np.abs(ideal) ** 2
        shrink = np.ones_like(bend)
        for _ in range(30 if self.distortion else 0):
            shrink -= (shrink + bend * shrink**3 - 1) / (1 + 3 * bend * shrink**2)
        focal = ideal * shrink
        pixel = (focal if self.chip is None else self.chip.to_pixels(focal)) + self._center
        return pixel.real, pixel.imag

    def to_sky(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The inverse of `to_pixels`, for a pointing without distortion."""
        sky = (x + 1j * y - self._center - complex(self.dx, self.dy)) / self._turn + self._center
        return sky.real, sky.imag

    def wcs(self, pixel_scale: float) -> "WCS":
        """The exact WCS of the exposure, for a sky frame of ``pixel_scale`` arcsec per pixel."""
        from astropy.wcs import Sip

        if self.chip is not None:
            raise InputError("the exposures of this scene have no wcs: none holds their distortion")
        step = pixel_scale / 3600
        sky_frame = self._tangent_plane(_FIELD_CENTER, np.diag([-step, step]))
        # North turns from place to place, so measure the axes in the exposure's own plane.
        lever = 100
        ideal = np.array([0, lever, 1j * lever, -lever, -1j * lever])
        seen = (ideal - complex(self.dx, self.dy)) / self._turn + self._center
        ra, dec = sky_frame.wcs_pix2world(seen.real, seen.imag, 0)
        aim = (ra[0], dec[0])
        plane = np.array(self._tangent_plane(aim, np.eye(2) * step).wcs_world2pix(ra, dec, 0))
        wcs = self._tangent_plane(aim, (plane[:, 1:3] - plane[:, 3:]) * step / (2 * lever))
        if self.distortion:
            a = np.zeros((4, 4))
            a[3, 0] = a[1, 2] = self._cubic
            wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
            wcs.sip = Sip(a, a.T.copy(), None, None, wcs.wcs.crpix)
        return wcs

    def _tangent_plane(self, aim: tuple[float, float], matrix: Floats) -> "WCS":
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
        wcs.wcs.crpix = [self._center.real + 1, self._center.imag + 1]
        wcs.wcs.crval = aim
        wcs.wcs.cd = matrix
        wcs.array_shape = self.shape
        return wcs

    @property
    def _center(self) -> complex:
        return complex(self.shape[1] - 1, self.shape[0] - 1) / 2

    @property
    def _turn(self) -> complex:
        return self.scale * np.exp(1j * math.radians(self.rotation))

    @property
    def _cubic(self) -> float:
        return self.distortion / abs(self._center) ** 3


def spread_dithers(n: int, rng: np.random.Generator) -> Floats:
    """Offsets of 0 to 5 pixels whose phases cover the pixel evenly, with no regular pattern."""
    plastic_number = 1.324717957244746  # Its powers give a low-discrepancy sequence in 2-D.
    phases = np.arange(float(n))[:, None] / [plastic_number, plastic_number**2] % 1
    whole = rng.integers(0, 5, (n, 2))
    whole[0] = 0
    return phases + whole


def wide_dithers(reach: float, rng: np.random.Generator) -> Floats:
    """Rows of (dx, dy, rotation) along a spiral, which spreads offsets of every size evenly."""
    k = np.arange(_N_WIDE_DITHERS)
    golden_angle = math.pi * (3 - math.sqrt(5))
    offsets = (
        reach * np.sqrt(k / k[-1]) * np.exp(1j * (golden_angle * k + rng.uniform(0, math.tau)))
    )
    return np.column_stack([offsets.real, offsets.imag, np.resize(_ORIENTATIONS, len(k))])
