"""The sources of one image and their width, before any ePSF is known."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.finding.centroids import Centroids, measure_centroids, window_sigma
from epsfastrom.finding.detection import (
    SMOOTH_FWHM,
    THRESHOLD,
    Finder,
    duplicates,
    find_peaks,
    run_finder,
    without_spikes,
)
from epsfastrom.frames import same_star_radius
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.stamps import on_image

_FIRST_FWHM = 1.6
"""The narrowest smoothing that `find_peaks` applies is for this width."""

_NARROWEST_FWHM = 0.7
"""The pixel alone gives a star the variance 1/12, and so this width."""

_WIDEST_FWHM = 60.0
"""The sky annulus of a wider star would pass ``MAX_SKY_RADIUS``."""

_BINNED_FWHM = 2.2
"""Each binning is searched at this FWHM; a star sqrt(2) off it loses a sixth of its S/N at most."""

_FEWEST_ROWS = 16
"""A binned image needs this many rows, the diameter of its sky annulus."""

_SURE_SNR = THRESHOLD + 1
"""Noise reaches the threshold a few times on a large chip, but never reaches this S/N."""

_SHAPE_SNR = 10.0
"""Below this S/N, noise can make a knot on the ring of a defocused star look round."""

_Positions = tuple[Floats, Floats]


@dataclass(frozen=True)
class Detections:
    """The sources of one image and its other facts. It is small, so that a worker can send it."""

    name: str
    sources: Centroids
    fwhm: float
    """The width that the detection assumed."""
    geometry: Geometry
    bounds: tuple[int, int, int, int]
    """The first and last column, then row, that are mostly unmasked."""
    unit: Any
    meta: dict[str, Any]
    notes: tuple[str, ...]
    noise: NoiseModel


def find_sources(
    exposure: ChipImage, finder: Finder | None, listed: _Positions | None, fwhm: float | None
) -> tuple[Centroids, float]:
    """Centroid the listed stars, or those found. Without ``fwhm``, measure that too."""
    if listed is None and finder is not None:
        listed = run_finder(finder, exposure)
    if listed is not None:
        inside = on_image(*listed, exposure.data.shape)
        listed = listed[0][inside], listed[1][inside]
    if fwhm is not None:
        return _sources(exposure, listed, fwhm), fwhm

    sources, width = _widen(exposure, listed, _FIRST_FWHM)
    clear = sources.rows(sources.snr > _SHAPE_SNR)
    stars = clear.rows(_starlike(clear, width))
    # Stars are the narrowest things in the sky, so a few settle the width even among galaxies.
    # But a few cosmic rays among many look like stars, and so do a few knots of broader stars.
    round_ones = int(np.count_nonzero(stars.major < 2 * stars.minor))
    if round_ones > max(2, int(np.count_nonzero(clear.minor <= 1)), len(clear.x) // 10):
        return sources, width
    broad = _binned_fwhm(without_spikes(exposure), listed, len(stars.x))
    if broad is None or window_sigma(broad) < 1.2 * window_sigma(width):
        return sources, width
    return _widen(exposure, listed, broad)


def _sources(exposure: ChipImage, listed: _Positions | None, fwhm: float) -> Centroids:
    x, y = listed or find_peaks(exposure, fwhm)
    if listed is None and fwhm >= SMOOTH_FWHM:
        exposure = without_spikes(exposure)
    found = measure_centroids(exposure, x.astype(float), y.astype(float), fwhm)
    found = found.rows((found.flux > 0) & on_image(found.x, found.y, exposure.data.shape))
    return found.rows(~duplicates(found.x, found.y, found.flux, same_star_radius(fwhm)))


def _widen(exposure: ChipImage, listed: _Positions | None, fwhm: float) -> tuple[Centroids, float]:
    """Search again at the width of what was found, until that no longer grows."""
    sources = _sources(exposure, listed, fwhm)
    while fwhm < _WIDEST_FWHM:
        measured = np.sqrt(np.prod(typical_fwhm(sources)))
        if not window_sigma(measured) > 1.2 * window_sigma(fwhm):
            break
        fwhm = min(measured, 2 * fwhm, _WIDEST_FWHM)
        sources = _sources(exposure, listed, fwhm)
    return sources, fwhm


def _starlike(sources: Centroids, fwhm: float) -> np.ndarray:
    """Mark the significant sources that are wider than a pixel and end within the window.

    That leaves out most cosmic rays, and the knots of a broader star.
    """
    compact = sources.major < 2 * max(fwhm, _BINNED_FWHM)
    return (sources.snr > _SURE_SNR) & (sources.minor > 1) & compact


def _binned_fwhm(exposure: ChipImage, listed: _Positions | None, to_beat: float) -> float | None:
    """Return the FWHM at the binning that shows most stars, if that is more than ``to_beat``.

    A broad, faint star has no significant pixel until it is binned.
    """
    best = None
    factor = 1
    while min(exposure.data.shape) >= 2 * _FEWEST_ROWS and 2 * factor < _WIDEST_FWHM:
        exposure = _binned(exposure)
        factor = 2 * factor
        if listed is not None:
            x, y = (listed[0] - 0.5) / 2, (listed[1] - 0.5) / 2
            inside = on_image(x, y, exposure.data.shape)
            listed = x[inside], y[inside]
        if exposure.mask.all():
            break
        sources = _sources(exposure, listed, _BINNED_FWHM)
        stars = sources.rows(_starlike(sources, _BINNED_FWHM))
        # A faint source counts for less, since one star may break up into several of them.
        count = float(np.sum(np.minimum(stars.snr / _SHAPE_SNR, 1) ** 2))
        if count > to_beat and np.isfinite(fwhm := np.sqrt(np.prod(typical_fwhm(stars)))):
            # Binning adds the variance of a box, 1/12, to that of the star.
            unbinned = factor * np.sqrt(max(fwhm**2 - SIGMA_TO_FWHM**2 / 12, 0))
            best = min(float(unbinned), _WIDEST_FWHM)
            to_beat = count
    return best


def _binned(exposure: ChipImage) -> ChipImage:
    """Average the good pixels in blocks of 2 x 2; a block with fewer than three is masked."""
    rows, columns = (n - n % 2 for n in exposure.data.shape)
    corners = [np.s_[j:rows:2, i:columns:2] for j in (0, 1) for i in (0, 1)]
    good = exposure.mask == 0
    data = np.where(good, exposure.data, 0)
    count = np.sum([good[corner] for corner in corners], axis=0, dtype=np.uint8)
    bits = np.bitwise_or.reduce([exposure.mask[corner] for corner in corners])
    return replace(
        exposure,
        data=sum(data[corner] for corner in corners) / np.maximum(count, 1),
        mask=bits * (count < 3),
        variance=None,
        base_variance=exposure.base_variance / 4,
        # With a variance array, the sky's photon noise is in the base variance already.
        poisson=exposure.poisson / 4 if exposure.variance is None else 0.0,
    )


def typical_fwhm(sources: Centroids) -> tuple[float, float]:
    """Return the minor and major FWHM of the brighter stars; NaN if there are none."""
    stars = sources.rows(~sources.thin & ~sources.saturated & np.isfinite(sources.minor))
    if not len(stars.x):
        return np.nan, np.nan
    bright = stars.snr >= min(30, 0.5 * float(np.quantile(stars.snr, 0.9)))
    minor = max(_NARROWEST_FWHM, float(np.median(stars.minor[bright])))
    major = max(_NARROWEST_FWHM, float(np.median(stars.major[bright])))
    return minor, major
