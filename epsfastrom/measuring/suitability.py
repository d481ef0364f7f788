"""Whether an ePSF suits an image and its stars."""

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
from epsfastrom.scene.rendering import Residual

# Below this S/N, a source fits almost any ePSF.
_TELLING_SNR = 50

# Fewer stars could be alike by chance, and more would not change a median.
_FEWEST, _MOST = 5, 300


def mismatches(epsf: EPSFGrid, meta: Mapping[str, Any]) -> Iterator[str]:
    """Where the ePSF's record says that it belongs to other data than an image's."""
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
    bright = np.flatnonzero(
        (rows.flux > _TELLING_SNR * rows.flux_err) & ~rows.has(StarFlag.SATURATED)
    )
    return rows[bright[:: len(bright) // _MOST + 1]]


def shared_sharpness(image: ChipImage, psf: PSF, rows: Observations) -> float:
    """The sharpness of the bright stars if most fit poorly, and all alike; otherwise 0.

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
    """Whether the stars' variance exceeds the model's by that of a pixel, 1/12, on both axes."""
    rows = _telling(rows)
    if len(rows) < _FEWEST or not np.quantile(rows.sharpness, 0.75) < 0:
        return False
    model = Residual(replace(image, data=np.zeros(image.data.shape, np.float32)), psf)
    drawn = replace(image, data=model.subtract(rows.x, rows.y, -rows.flux).pixels)
    seen, made = (measure_centroids(each, rows.x, rows.y, psf.fwhm) for each in (image, drawn))
    excess = np.array([seen.minor**2 - made.minor**2, seen.major**2 - made.major**2])
    return bool(np.all(np.abs(12 * np.median(excess, axis=1) / SIGMA_TO_FWHM**2 - 1) < 1 / 3))


def psf_notes(image: ChipImage, psf: PSF, rows: Observations) -> Iterator[str]:
    """How the stars differ from the ePSF, if they clearly do."""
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
