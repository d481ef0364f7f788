"""A telescope and detector like those of WFPC2, from Fourier optics.

The ePSF is the optical PSF convolved with the pixel response, so its transform is the product
of theirs. The optical one vanishes beyond D / wavelength: a finite Fourier sum gives the ePSF
exactly, at any offset.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from epsfastrom._utils.arrays import Floats
from epsfastrom.datasets.truth import principal_modes, table_offsets

FIELD_NODES = np.cos(np.pi * np.arange(4, -1, -1) / 4)
"""Where the optics are computed along each axis of the chip, which runs from -1 to 1."""

_WAVELENGTHS = np.array([0.88, 0.96, 1.04, 1.12])  # Relative to the middle of the band.
_OBSCURATION = 0.35
_VANE_WIDTH = 0.03
_SENSITIVITY_RIPPLE = 0.028
_TAPER_FRACTION = 1 / 6


@dataclass(frozen=True)
class Camera:
    """The sizes that shape an ePSF, in pixels."""

    diffraction: float
    """Wavelength / D."""
    blur: float
    """Standard deviation of charge diffusion and pointing jitter."""
    sensitive_width: float = 1.0
    wavelength: float = 1.0
    """A star's mean wavelength in the band, over that of a star of the middle colour."""

    @property
    def size(self) -> float:
        """Roughly the FWHM, for choosing the extent and the step of the tables."""
        return math.hypot(1.1 * self.diffraction, 2.35 * self.blur, 0.8 * self.sensitive_width)


# 555 nm on a 2.4 m mirror is 0.0477 arcsec; the pixels are 0.0996 and 0.0455 arcsec wide.
# An infrared camera like WFC3's has pixels of 0.128 arcsec, and hardly any charge diffusion.
CAMERAS = {
    "wf2": Camera(0.479, 0.375),
    "pc": Camera(1.048, 0.375),
    "f110w": Camera(0.77, 0.15),
    "f160w": Camera(1.03, 0.15),
}


@lru_cache(maxsize=8)
def camera_with_fwhm(fwhm: float) -> Camera:
    """A scaled copy of WF2 whose ePSF has this FWHM, along x and y, in the middle of the chip."""
    from scipy.optimize import brentq

    # Only a pixel that is blind near its edges can give an ePSF narrower than itself.
    sensitive_width = min(1.0, fwhm / 1.1)
    wf2 = replace(CAMERAS["wf2"], sensitive_width=sensitive_width)
    n_across = 64
    optics = _optical_transfer(n_across, 0.0, 0.0)

    def scaled(factor: float) -> Camera:
        # A sharp ePSF owes more to little blur than to a large mirror.
        diffraction = wf2.diffraction * max(factor, math.sqrt(factor))
        return replace(wf2, diffraction=diffraction, blur=wf2.blur * factor)

    def excess_at_half_width(factor: float) -> float:
        frequency, transfer = _with_detector(optics, n_across, scaled(factor))
        values = _fourier_sum(frequency, transfer, np.array([-fwhm / 2, 0, fwhm / 2]))
        return (values[1, ::2].sum() + values[::2, 1].sum()) / 4 - values[1, 1] / 2

    return scaled(brentq(excess_at_half_width, 0.1 * fwhm, 1.5 * fwhm, xtol=1e-4))


@lru_cache(maxsize=6)
def optical_modes(camera: Camera) -> tuple[Floats, Floats, int]:
    """Modes, loadings at the `FIELD_NODES` (x varies fastest) and oversampling of the ePSF.

    The ePSF is centred and normalised as in Anderson & King (2000) at every node. That of another
    colour keeps the origin and the total light of the middle colour's.
    """
    radius = max(12, math.ceil(5 * camera.size))
    oversampling = math.ceil(9 / min(camera.diffraction * 1.2, camera.size / 2))
    offsets = table_offsets(radius, oversampling)
    n_across = pupil_samples(camera, radius)
    tables = [
        _fourier_sum(*_normalized_transfer(camera, n_across, u, v), offsets)
        for v in FIELD_NODES
        for u in FIELD_NODES
    ]
    modes, loadings = principal_modes(np.array(tables))
    return modes * edge_taper(np.hypot(offsets, offsets[:, None]), radius), loadings, oversampling


def edge_taper(r: Floats, radius: int) -> Floats:
    """A factor that falls smoothly from 1 to 0 over the outer part of a table."""
    inside = (radius - r) / (_TAPER_FRACTION * radius)
    return np.sin(np.pi / 2 * np.clip(inside, 0, 1)) ** 2


def pupil_samples(camera: Camera, radius: int) -> int:
    """Samples across the pupil. With n, the PSF repeats every n * diffraction pixels."""
    return max(48, math.ceil(2.4 * radius / camera.diffraction))


def _normalized_transfer(
    camera: Camera, n_across: int, u: float, v: float
) -> tuple[Floats, np.ndarray]:
    frequency, transfer = _with_detector(_optical_transfer(n_across, u, v), n_across, camera)
    center = _center(frequency, transfer)
    core = _fourier_sum(frequency, _shifted(frequency, transfer, center), np.arange(-2.0, 3.0))
    if camera.wavelength != 1:
        optics = _optical_transfer(n_across, u, v, camera.wavelength)
        frequency, transfer = _with_detector(optics, n_across, camera)
    return frequency, _shifted(frequency, transfer, center) / core.sum()


def _wavefront(x: Floats, y: Floats, u: float, v: float) -> Floats:
    """Path error in waves at (x, y) in the unit pupil, for a star at (u, v) on the chip."""
    r2 = x**2 + y**2
    zernikes_and_rms = (
        (3**0.5 * (2 * r2 - 1), 0.050 + 0.022 * u - 0.015 * v + 0.003 * (u**2 + v**2)),  # focus
        (6**0.5 * (x**2 - y**2), 0.020 + 0.018 * u + 0.003 * (u**2 - v**2)),  # astigmatism
        (6**0.5 * 2 * x * y, -0.015 + 0.018 * v + 0.006 * u * v),
        (8**0.5 * (3 * r2 - 2) * x, 0.012 + 0.065 * math.sin(0.5 * u + 0.15 * v)),  # coma
        (8**0.5 * (3 * r2 - 2) * y, -0.008 + 0.065 * math.sin(0.5 * v - 0.1 * u)),
        (8**0.5 * (x**2 - 3 * y**2) * x, 0.012),  # trefoil
        (5**0.5 * (6 * r2**2 - 6 * r2 + 1), -0.015),  # spherical
    )
    return sum((rms * zernike for zernike, rms in zernikes_and_rms), np.zeros_like(r2))


def _optical_transfer(n_across: int, u: float, v: float, middle: float = 1.0) -> np.ndarray:
    """The broad-band optical transfer function, with ``n_across`` samples across the pupil."""
    half = math.ceil(n_across / 2 / (middle * _WAVELENGTHS.min())) + 1
    n = fft.next_fast_len(4 * half)
    intensity = np.zeros((n, n), np.float32)
    for wavelength in middle * _WAVELENGTHS:
        step = 2 * wavelength / n_across
        x = np.arange(-half, half + 1, dtype=np.float32) * np.float32(step)
        y = x[:, None]
        r = np.hypot(x, y)
        from_vane = np.abs(np.abs(x) - np.abs(y)) / 2**0.5
        # Grey edges stand for the open fraction of each sample.
        pupil = np.clip(np.minimum(1 - r, r - _OBSCURATION) / step + 0.5, 0, 1)
        pupil *= 1 - _VANE_WIDTH / (2 * step) * np.clip(2 - 2 * from_vane / step, 0, 1)
        phase = 2 * np.pi / wavelength * _wavefront(x, y, u, v)
        image = np.abs(fft.fft2((pupil * np.exp(1j * phase)).astype(np.complex64), (n, n))) ** 2
        intensity += image / image.sum()
    return fft.fft2(intensity.astype(float))


def _with_detector(optics: np.ndarray, n_across: int, camera: Camera) -> tuple[Floats, np.ndarray]:
    """Frequencies, in cycles per pixel, and the transform of the ePSF."""
    n = len(optics)
    frequency = fft.fftfreq(n) * n / (n_across * camera.diffraction)

    def collection(f: Floats) -> Floats:
        return np.sinc(f * camera.sensitive_width) * np.exp(-2 * (np.pi * camera.blur * f) ** 2)

    # The sensitivity is 1 + ripple * cos(2 pi x) across columns and 1 - ripple * cos(2 pi y)
    # across rows, which makes a star's total flux depend on its pixel phase.
    ripple = _SENSITIVITY_RIPPLE / 2 * (collection(frequency - 1) + collection(frequency + 1))
    response = np.outer(collection(frequency) - ripple, collection(frequency) + ripple)
    passed = np.abs(response).max(axis=0) > 1e-9
    return frequency[passed], (optics * response)[np.ix_(passed, passed)]


def _fourier_sum(frequency: Floats, transfer: np.ndarray, offsets: Floats) -> Floats:
    """The function with this transform, on the square grid ``offsets`` x ``offsets``."""
    waves = np.exp(2j * np.pi * np.outer(offsets, frequency))
    rows = waves @ transfer
    return np.hstack([rows.real, -rows.imag]) @ np.hstack([waves.real, waves.imag]).T


def _shifted(frequency: Floats, transfer: np.ndarray, center: Floats) -> np.ndarray:
    """Move the point (y, x) of the ePSF to its origin."""
    return transfer * np.outer(*np.exp(2j * np.pi * np.outer(center, frequency)))


def _center(frequency: Floats, transfer: np.ndarray) -> Floats:
    """Find the (y, x) at which the ePSF has equal values half a pixel to either side."""
    step = 1e-3
    offsets = np.array([-0.5, -0.5 + step, 0, 0.5, 0.5 + step])
    center = np.zeros(2)
    for _ in range(4):
        values = _fourier_sum(frequency, _shifted(frequency, transfer, center), offsets)
        for axis, cut in enumerate((values[:, 2], values[2])):
            imbalance, moved = cut[3] - cut[0], cut[4] - cut[1]
            center[axis] += step * imbalance / (imbalance - moved)
    return center
