"""Fitting one image on its own, where its own stars must show the noise."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.measuring.flags import StarFlag
from epsfastrom.measuring.noise import (
    TOO_SHARP,
    contradicted_poisson,
    estimate_poisson,
    gain_note,
    lacks_gain,
    measure_noise,
)
from epsfastrom.measuring.observations import Observations, measure_image
from epsfastrom.measuring.psf import PSF
from epsfastrom.measuring.rendering import Residual
from epsfastrom.measuring.saturation import with_bleeding_masked
from epsfastrom.measuring.stamps import measure_sky, nearest_pixel
from epsfastrom.measuring.starts import Starts
from epsfastrom.measuring.suitability import psf_notes, shared_sharpness

# Focus alone changes the peak of a library's ePSF by this much (Anderson & King 2006).
_LIBRARY_TOLERANCE = 0.05


def fit_image(
    image: ChipImage, psf: PSF, starts: Starts, n_threads: int, *, sift: bool
) -> tuple[Observations, list[str]]:
    """The fits, judged and with their whole errors, and what the user must be told.

    With ``sift``, the starts are mere peaks, and only those that prove to be stars are kept.
    """
    image, notes = with_bleeding_masked(image), []

    def fit(poisson: float) -> Observations:
        pixels = replace(image, poisson=poisson)
        return measure_image(pixels, psf, *starts[:3], sky=starts.sky, n_threads=n_threads)

    poisson, rows = image.poisson, fit(image.poisson)
    if lacks_gain(image):
        # The first fit gave the cores too much weight, and so too little chi-square.
        for _ in range(2):
            rows = fit(poisson := estimate_poisson(rows, psf, poisson))
    elif (shown := contradicted_poisson(rows, psf, image)) is not None:
        notes.append(gain_note(poisson, shown))
        rows = fit(poisson := shown)

    noise = measure_noise(rows, psf, poisson)
    tolerance = float(psf.epsf.meta.get("model_error", _LIBRARY_TOLERANCE))
    poor = replace(noise, model_error=tolerance).poor_fits(rows, psf, poisson)
    rows = rows.flagged(StarFlag.POOR_FIT, poor)
    notes += [*psf_notes(image, psf, rows), *_sky_notes(image, psf, rows, starts.sky)]
    return noise.with_whole_errors(
        _only_stars(image, psf, rows) if sift else rows, psf, poisson
    ), notes


def _only_stars(image: ChipImage, psf: PSF, rows: Observations) -> Observations:
    """Stars are told from other peaks by the fit, which, unlike a shape cut, knows phases."""
    poor = rows.has(StarFlag.POOR_FIT) & ~rows.has(StarFlag.SATURATED)
    sharp = rows.sharpness > 1.25 * max(shared_sharpness(image, psf, rows), 0) + TOO_SHARP
    return rows[
        np.isfinite(rows.x) & ~(poor & sharp) & ~rows.has(StarFlag.LOW_SNR | StarFlag.DUPLICATE)
    ]


def _sky_notes(
    image: ChipImage, psf: PSF, rows: Observations, given: Floats | None
) -> Iterator[str]:
    """Whether the sky that the user gave is far from that around most stars."""
    if given is None or not len(rows := rows[np.isfinite(given + rows.x)]):
        return
    residual = Residual(image, psf).subtract(rows.x, rows.y, rows.flux).pixels
    sky, variance = measure_sky(
        residual, nearest_pixel(rows.x), nearest_pixel(rows.y), psf.sky_annulus
    )
    if (
        np.mean((sky - rows.sky) ** 2 > 10**2 * np.maximum(variance, 0.01 * image.base_variance))
        > 0.5
    ):
        yield (
            f"local_bkg in init_params is used as the sky, but the sky around the stars differs "
            f"from it by {np.nanmedian(sky - rows.sky):+.3g}; remove the column to have it measured"
        )
