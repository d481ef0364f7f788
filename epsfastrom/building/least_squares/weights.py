"""How much each pixel counts: by its modelled variance, and not at all if it is discordant."""

from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.building.samplings import Samplings
from epsfastrom.measuring.noise import bisect_excess

# Flat fields are no better than this, and it keeps a few bright stars from deciding everything.
_LEAST_MODEL_ERROR = 0.003

# The weight is flat for ordinary residuals, and halves at this many sigma.
_HALF_WEIGHT = 3.5


class Noise(NamedTuple):
    """A pixel's variance is ``scale`` times the expected one, plus the model's own.

    The model's error is ``model_error`` of a star's ``peak`` there, and goes as the root of the
    ePSF elsewhere.
    """

    scale: float
    model_error: float
    peak: float


def _model_variance(samplings: Samplings, star: Floats, peak: float) -> Floats:
    return (peak * samplings.flux)[:, None, None] * np.abs(star)


def _expected_variance(samplings: Samplings, star: Floats) -> Floats:
    return samplings.base_variance + samplings.poisson[:, None, None] * np.maximum(star, 0)


def calibrate_noise(samplings: Samplings, unit_model: Floats, least_error: float) -> Noise:
    """The faint pixels' residuals give the scale, and the bright ones' the model's error."""
    star = samplings.flux[:, None, None] * unit_model
    variance = _expected_variance(samplings, star)
    good, peak = np.isfinite(variance) & (unit_model != 0), float(unit_model.max())
    unit_variance = _model_variance(samplings, star, peak)[good]
    variance, residual = variance[good], (samplings.light - star)[good]
    ratio = unit_variance / variance
    faint, bright = ratio <= np.median(ratio), ratio >= np.quantile(ratio, 0.96)
    scale = max(1.0, robust_rms(residual[faint] / np.sqrt(variance[faint])) ** 2)
    unit_variance, variance, residual = unit_variance[bright], variance[bright], residual[bright]
    error = bisect_excess(
        lambda error: (
            robust_rms(residual / np.sqrt(scale * variance + error**2 * unit_variance)) - 1
        ),
        _LEAST_MODEL_ERROR,
        1.0,
    )
    return Noise(scale, max(error, least_error, _LEAST_MODEL_ERROR), peak)


def weigh(
    samplings: Samplings, unit_model: Floats, noise: Noise, radius: float
) -> tuple[Floats, Floats]:
    """The residuals and their weights; pixels beyond the table's ``radius`` have none."""
    star = samplings.flux[:, None, None] * unit_model
    residual = samplings.light - star
    variance = noise.scale * _expected_variance(samplings, star)
    weight = 1 / (variance + _model_variance(samplings, star, noise.model_error**2 * noise.peak))
    discord = np.minimum(residual * residual * weight / _HALF_WEIGHT**2, 1e6)
    weight *= samplings.within(radius) / (1 + discord * discord * discord)
    return residual, weight
