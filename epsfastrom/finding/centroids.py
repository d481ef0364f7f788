"""First positions, fluxes and sizes, from moments under a Gaussian window."""

from typing import Any, NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.threads import chunks
from epsfastrom.exposure import ChipImage
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.apertures import default_annulus
from epsfastrom.scene.stamps import Stamps, good_pixels


class Centroids(NamedTuple):
    """The windowed moments of sources, with one row for each."""

    x: Floats
    y: Floats
    flux: Floats
    """The flux under the window, which is only proportional to the star's flux."""
    snr: Floats
    minor: Floats
    major: Floats
    """The FWHM of the Gaussian that has the source's windowed moments."""
    thin: Any
    """Whether the source is too narrow for a star, like a hot pixel or a cosmic-ray track."""
    saturated: Any

    def rows(self, index: Any) -> "Centroids":
        """Select some of the sources."""
        return Centroids(*(column[index] for column in self))


def window_sigma(fwhm: float) -> float:
    """Return the window's sigma. Below 0.8 px it would be as undersampled as the star."""
    return max(0.8, fwhm / SIGMA_TO_FWHM)


def measure_centroids(exposure: ChipImage, x: Floats, y: Floats, fwhm: float) -> Centroids:
    """Refine positions on the image, for stars of about this FWHM."""
    sigma = window_sigma(fwhm)
    pixels = good_pixels(exposure)
    annulus = default_annulus(fwhm)
    parts = []
    for rows in chunks(len(x), 4096) or [slice(0)]:
        stamps = Stamps.cut(
            exposure, pixels, x[rows], y[rows], annulus, round(3.3 * sigma), 1.5 * fwhm
        )
        parts.append(stamp_centroids(stamps, x[rows], y[rows], sigma))
    return Centroids(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def stamp_centroids(stamps: Stamps, x: Floats, y: Floats, sigma: float) -> Centroids:
    """Move a window of width ``sigma`` from (x, y) to where the light under it balances."""
    good = np.isfinite(stamps.base_variance)
    light = np.where(good, stamps.data - stamps.sky[:, None, None], 0)
    # With its core left dark, a saturated star would draw the window onto its rim.
    rows = np.flatnonzero(stamps.saturated)
    light[rows] = np.where(good[rows], light[rows], light[rows].max(axis=(1, 2), keepdims=True))
    start = np.stack([x - stamps.x_corner, y - stamps.y_corner])
    center = start
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(4):
            offsets = np.arange(stamps.size) - center[..., None]
            window = np.exp(-0.5 * (offsets / sigma) ** 2)
            weighted = np.stack([window, window * offsets, window * offsets**2], axis=2)
            # moments[:, j, i] is the windowed sum of dy**j dx**i.
            moments = weighted[1] @ light @ weighted[0].swapaxes(1, 2)
            flux = moments[:, 0, 0]
            mean_x = moments[:, 0, 1] / flux
            mean_y = moments[:, 1, 0] / flux
            # The window pulls the mean towards its own centre, so the step is lengthened.
            step = np.where(flux > 0, 1.5 * np.stack([mean_x, mean_y]), 0)
            center = np.clip(center + step, start - 1.2 * sigma, start + 1.2 * sigma)
        xx = moments[:, 0, 2] / flux - mean_x**2
        yy = moments[:, 2, 0] / flux - mean_y**2
        half_gap = np.hypot((xx - yy) / 2, moments[:, 1, 1] / flux - mean_x * mean_y)
        narrow, wide = (xx + yy) / 2 - half_gap, (xx + yy) / 2 + half_gap

        variance = np.where(good, stamps.base_variance, 0) + stamps.poisson * np.abs(light)
        noise = np.sqrt(np.einsum("nj,nji,ni->n", window[1] ** 2, variance, window[0] ** 2))
        snr = flux / noise
        # Even a centred star of FWHM 0.8 px has a windowed variance of 0.07 px**2.
        thin = (narrow < 0.045) & (snr > 10) & good[:, stamps.size // 2].all(axis=1)
    minor, major = (
        SIGMA_TO_FWHM / np.sqrt(1 / np.clip(moment, 1e-3, 0.9 * sigma**2) - 1 / sigma**2)
        for moment in (narrow, wide)
    )
    x = center[0] + stamps.x_corner
    y = center[1] + stamps.y_corner
    return Centroids(x, y, flux, snr, minor, major, thin, stamps.saturated)
