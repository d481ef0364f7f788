"""Whether all exposures share one PSF (section 4.8 of Anderson & King 2000)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.pixel_phase.residuals import Residuals, half_range, waves

MIN_STARS = 8
# To be named, an exposure's core must differ from the typical one both surely and enough to matter.
SIGNIFICANCE = 4.5
NEGLIGIBLE_SHARPNESS = 0.02


def exposure_stability(
    residuals: Residuals, sharpness: Sequence[Floats]
) -> dict[str, NDArray[Any]]:
    """Columns that describe each exposure; NaN where it has too few measurements.

    ``sharpness`` holds, for each exposure, the fractional excesses of its stars' cores over the
    model. The pixel-phase error is the field-wide trend of that exposure's residuals.
    """
    n_exposures = len(sharpness)
    repeated = residuals.finite()
    repeated = repeated.subset(repeated.n_measured > 1)
    values = np.full((5, n_exposures), np.nan)
    for exposure in range(n_exposures):
        rows = repeated.exposure == exposure
        if rows.any():
            values[0, exposure] = robust_rms(repeated.deviations[:, rows])
        if rows.sum() >= MIN_STARS:
            values[1:3, exposure] = _trend_amplitude(repeated, rows)
        values[3:, exposure] = _robust_mean(sharpness[exposure])
    names = "scatter", "pixel_phase_error", "pixel_phase_uncertainty", "sharpness", "sharpness_err"
    return dict(zip(names, values, strict=True)) | {"differs": _differs(*values[3:])}


def _trend_amplitude(residuals: Residuals, rows: Bools) -> tuple[float, float]:
    """The amplitude on the worse axis, less what noise contributes, and its uncertainty."""
    results = []
    for means, offsets, weights in zip(
        residuals.means, residuals.offsets, residuals.weights, strict=True
    ):
        root = np.sqrt(weights[rows])
        design = np.column_stack([waves(means[rows]), np.ones(root.size)]) * root[:, None]
        # The ridge (a prior of 1 px) only matters if all the stars have one phase.
        inverse = np.linalg.inv(design.T @ design + np.eye(5))
        data = cleaned = offsets[rows] * root
        for _ in range(3):
            coefficients = inverse @ (design.T @ cleaned)
            misfit = data - design @ coefficients
            noise = robust_rms(misfit) * np.sqrt(root.size / (root.size - 5))
            cleaned = data - misfit + np.clip(misfit, -2.5 * noise, 2.5 * noise)
        noise_power = noise**2 * np.trace(inverse[:4, :4])
        real_share = 1 - noise_power / max(np.sum(coefficients[:4] ** 2), noise_power, 1e-30)
        amplitude = half_range(coefficients[:4]) * np.sqrt(real_share)
        results.append((float(amplitude), float(np.sqrt(noise_power / 2))))
    return max(results)


def _robust_mean(values: Floats) -> tuple[float, float]:
    """Huber's mean of the finite values and its error."""
    values = values[np.isfinite(values)]
    if values.size < MIN_STARS:
        return np.nan, np.nan
    median = np.median(values)
    limit = 2 * robust_rms(values - median)
    clipped = np.clip(values, median - limit, median + limit)
    inside = np.mean(np.abs(values - median) <= limit)
    # The last factor is the width of Student's t: a few stars know their own scatter poorly.
    error = clipped.std(ddof=1) / inside / np.sqrt(values.size) * (1 + 5 / values.size)
    return float(clipped.mean()), float(error)


def _differs(sharpness: Floats, error: Floats) -> Bools:
    """Which exposures stand apart from the median one. Of just two, both do or neither."""
    known = np.isfinite(sharpness)
    if known.sum() < 2:
        return np.zeros(known.size, dtype=bool)
    departure = np.abs(sharpness - np.median(sharpness[known]))
    noise = np.hypot(error, np.median(error[known]) / np.sqrt(known.sum()))
    return departure > np.maximum(SIGNIFICANCE * noise, NEGLIGIBLE_SHARPNESS)
