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

# Where a star stays under this share of the noise, its nearest tabulated value is off by under a
# hundredth of the noise, and as often up as down.
_UNINTERPOLATED = 0.05

ALWAYS_EXACT = 3
"""Every star is interpolated this far out, since shorter rows than 7 pixels cost as much."""

# Fewer stars are drawn in the time that it takes to start a thread.
_STARS_PER_BAND = 10_000

# The number of bands is limited because each band loops over every star.
_MOST_BANDS = 16


def pixel_noise(image: ChipImage) -> float:
    """Return the scatter between adjacent pixels, as a power of 2; 0 if there is no noise.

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
    """Return the half-width out to which stars of these fluxes matter at this `pixel_noise`."""
    return psf.usual_reach(flux, _NEGLIGIBLE * noise)


def subtract_stars(
    pixels: Floats,
    image: ChipImage,
    psf: PSF,
    x: Floats,
    y: Floats,
    flux: Floats,
    noise: float,
    traits: Floats | None = None,
) -> None:
    """Subtract stars in place from the `good_pixels` of an image, whose `pixel_noise` is given."""
    reach = drawn_reach(psf, flux, noise)
    draw(psf, x, y, -flux, reach, detector_offset(image), pixels, noise, traits=traits)


def less_stars(
    image: ChipImage, psf: PSF, x: Floats, y: Floats, flux: Floats, traits: Floats | None = None
) -> Floats:
    """Give an image less some stars, in single precision, with NaN for masked pixels."""
    pixels = good_pixels(image)
    subtract_stars(pixels, image, psf, x, y, flux, pixel_noise(image), traits)
    return pixels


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
    traits: Floats | None = None,
) -> None:
    """Add stars, with their wings, to single-precision pixels at ``offset`` on the chip.

    Given their `star_traits`, the stars also get the terms of the ePSF in colour and charge.
    """
    wings = None if psf.wings is None else psf.wings.packed
    exact = np.maximum(psf.usual_reach(flux, _UNINTERPOLATED * noise), ALWAYS_EXACT)
    stars = x + offset[0], y + offset[1], flux, reach
    changes = []
    for term, weight in psf.weighted_terms(flux, traits):
        change = flux * weight
        change[np.abs(change) * term.height <= _NEGLIGIBLE * noise] = 0
        changes.append((term.tables.packed, change))

    def draw_band(rows: slice) -> None:
        corner = offset[0], offset[1] + rows.start
        _kernels.draw_stars(psf.packed, wings, *stars, corner, pixels[rows], exact)
        for table, change in changes:
            _kernels.draw_stars(table, None, *stars[:2], change, reach, corner, pixels[rows], exact)

    n_bands = min(len(x) // _STARS_PER_BAND + 1, _MOST_BANDS)
    list(thread_map(draw_band, chunks(len(pixels), len(pixels) // n_bands + 1), n_threads))
