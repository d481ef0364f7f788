"""Checks that an ePSF suits an image and its stars."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epsfastrom._utils.robust import robust_rms
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.cameras import camera_name
from epsfastrom.finding.centroids import measure_centroids
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import less_stars
from epsfastrom.scene.stamps import measure_sky, nearest_pixel

# Below this S/N, a source fits almost any ePSF.
_TELLING_SNR = 50

# Fewer stars could be alike by chance, and more would not change a median.
_FEWEST = 5
_MOST = 300


def mismatches(epsf: EPSFGrid, meta: Mapping[str, Any]) -> Iterator[str]:
    """Yield a note wherever the ePSF's metadata show that it belongs to other data."""
    ours, theirs = ({**m, "instrument": camera_name(m)} for m in (epsf.meta, meta))
    for key in ("instrument", "filter", "chip"):
        if None not in (ours.get(key), theirs.get(key)) and (
            str(ours[key]).upper() != str(theirs[key]).upper()
        ):
            yield (
                f"its {key} is {theirs[key]}, but the ePSF is for {ours[key]}, "
                "which may leave pixel-phase error"
            )


def _telling(rows: Observations) -> Observations:
    significant = rows.flux > _TELLING_SNR * rows.flux_err
    bright = np.flatnonzero(significant & ~rows.has(StarFlag.SATURATED))
    return rows[bright[:: len(bright) // _MOST + 1]]


def shared_sharpness(image: ChipImage, psf: PSF, rows: Observations) -> float:
    """Return the sharpness of the bright stars if most fit poorly, and all alike; otherwise 0.

    Cosmic rays and blends also fit poorly, but each in its own way. Hot pixels are all alike, but
    too thin.
    """
    rows = _telling(rows)
    if np.count_nonzero(rows.has(StarFlag.POOR_FIT)) < max(_FEWEST, 0.6 * len(rows)):
        return 0.0
    rows = rows[~measure_centroids(image, rows.x, rows.y, psf.fwhm).thin]
    if np.count_nonzero(rows.has(StarFlag.POOR_FIT)) < max(_FEWEST, 0.6 * len(rows)):
        return 0.0
    typical = float(np.median(rows.sharpness))
    return typical if robust_rms(rows.sharpness - typical) < 0.25 * abs(typical) else 0.0


def lacks_pixel(image: ChipImage, psf: PSF, rows: Observations) -> bool:
    """Tell whether the stars' variance exceeds the model's by a pixel's, 1/12, on both axes."""
    rows = _telling(rows)
    if len(rows) < _FEWEST or not np.quantile(rows.sharpness, 0.75) < 0:
        return False
    blank = replace(image, data=np.zeros(image.data.shape, np.float32))
    drawn = replace(image, data=less_stars(blank, psf, rows.x, rows.y, -rows.flux))
    seen, made = (measure_centroids(each, rows.x, rows.y, psf.fwhm) for each in (image, drawn))
    excess = np.array([seen.minor**2 - made.minor**2, seen.major**2 - made.major**2])
    return bool(np.all(np.abs(12 * np.median(excess, axis=1) / SIGMA_TO_FWHM**2 - 1) < 1 / 3))


def psf_notes(image: ChipImage, psf: PSF, rows: Observations) -> Iterator[str]:
    """Yield a note on how the stars differ from the ePSF, if they clearly do."""
    if lacks_pixel(image, psf, rows):
        yield (
            "its stars are broader than the ePSF by the width of a pixel, which biases their fits; "
            "a PSF that was sampled at points must first be integrated over the pixels"
        )
    elif sharpness := shared_sharpness(image, psf, rows):
        yield (
            f"its stars are {'sharper' if sharpness > 0 else 'broader'} than the ePSF, which "
            "biases their fits and prevents a search for hidden stars; build from this image, with "
            "that ePSF as prior"
        )


def local_sky_notes(image: ChipImage, psf: PSF, rows: Observations) -> Iterator[str]:
    """Yield a note if the user's sky for these rows is far from that around most of them."""
    rows = rows[np.isfinite(rows.x)]
    if not len(rows):
        return
    residual = less_stars(image, psf, rows.x, rows.y, rows.flux)
    places = nearest_pixel(rows.x), nearest_pixel(rows.y)
    sky, variance = measure_sky(residual, *places, psf.sky_annulus)
    far = (sky - rows.sky) ** 2 > 10**2 * np.maximum(variance, 0.01 * image.base_variance)
    if far.mean() > 0.5:
        yield (
            f"local_bkg in init_params is used as the sky, but the sky around the stars differs "
            f"from it by {np.nanmedian(sky - rows.sky):+.3g}; remove the column to have it measured"
        )
