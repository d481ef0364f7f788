"""Drawing stars on an image, each as far out as it matters."""

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.threads import chunks, thread_map
from epsfastrom.exposure import ChipImage
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.stamps import detector_offset, good_pixels

# Light under this share of a pixel's noise moves no flux by a hundredth of its error.
_NEGLIGIBLE = 0.003

# Where a star stays under this share, its nearest tabulated value is off by less than the above.
_UNINTERPOLATED = 0.015

# Fewer are drawn in the time that it takes to start a thread.
_STARS_PER_BAND = 10_000

# Each band looks at every star.
_MOST_BANDS = 16


def pixel_noise(image: ChipImage) -> float:
    """The scatter between adjacent pixels, as a power of 2; 0 for an image without noise.

    It decides only what is negligible. Being coarse and taken from the pixels, it makes no fit
    depend on a distant mask or on the scale of the stated errors.
    """
    step = max(1, int(np.sqrt(image.data.size / 1500)))
    left, right = np.s_[::step, :-1:step], np.s_[::step, 1::step]
    good = (image.mask[left] | image.mask[right]) == 0
    steps = np.abs(image.data[left][good].astype(float) - image.data[right][good])
    typical = np.partition(steps, steps.size // 2)[steps.size // 2] if steps.size else 0
    return float(2 ** np.round(np.log2(typical))) if typical > 0 else 0.0


def drawn_reach(psf: PSF, flux: Floats, noise: float) -> Ints:
    """Pixels to each side out to which stars of these fluxes matter, under this `pixel_noise`."""
    return psf.usual_reach(flux, _NEGLIGIBLE * noise)


class Residual:
    """An image less some stars, in single precision, with NaN for masked pixels."""

    def __init__(self, image: ChipImage, psf: PSF, noise: float | None = None) -> None:
        """``noise`` is the `pixel_noise` of the whole, if the image is a part."""
        self.image, self.psf, self.pixels = image, psf, good_pixels(image)
        self.noise = pixel_noise(image) if noise is None else noise

    def reach(self, flux: Floats) -> Ints:
        """Pixels to each side out to which stars of these fluxes are drawn."""
        return drawn_reach(self.psf, flux, self.noise)

    def subtract(self, x: Floats, y: Floats, flux: Floats) -> "Residual":
        """Take stars out, in place. The same with the fluxes negated puts them back."""
        offset = detector_offset(self.image)
        draw(self.psf, x, y, -flux, self.reach(flux), offset, self.pixels, self.noise)
        return self


def draw(
    psf: PSF,
    x: Floats,
    y: Floats,
    flux: Floats,
    reach: Ints,
    offset: tuple[float, float],
    pixels: Floats,
    noise: float = 0,
    n_threads: int = 1,
) -> None:
    """Add stars, with their wings, to single-precision pixels at ``offset`` on the chip."""
    wings = None if psf.wings is None else psf.wings.packed
    # A fit puts a star back into its stamp, and does that from the spline.
    exact = np.maximum(psf.usual_reach(flux, _UNINTERPOLATED * noise), psf.half + 2)
    stars = x + offset[0], y + offset[1], flux, reach

    def draw_band(rows: slice) -> None:
        corner = offset[0], offset[1] + rows.start
        _kernels.draw_stars(psf.packed, wings, *stars, corner, pixels[rows], exact)

    n_bands = min(len(x) // _STARS_PER_BAND + 1, _MOST_BANDS)
    list(thread_map(draw_band, chunks(len(pixels), len(pixels) // n_bands + 1), n_threads))
