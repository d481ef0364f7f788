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
    """A pixel's variance is ``scale`` times the expected one, plus (model_error * star)**2."""

    scale: float
    model_error: float


def _expected_variance(samplings: Samplings, star: Floats) -> Floats:
    return samplings.base_variance + samplings.poisson[:, None, None] * np.maximum(star, 0)


def calibrate_noise(samplings: Samplings, unit_model: Floats, least_error: float) -> Noise:
    """The faint pixels' residuals give the scale, and the bright ones' the model's error."""
    star = samplings.flux[:, None, None] * unit_model
    variance = _expected_variance(samplings, star)
    good = np.isfinite(variance) & (unit_model != 0)
    star, variance, residual = star[good], variance[good], (samplings.light - star)[good]
    snr = star / np.sqrt(variance)
    faint, bright = snr <= np.median(snr), snr >= np.quantile(snr, 0.96)
    scale = max(1.0, robust_rms(residual[faint] / np.sqrt(variance[faint])) ** 2)
    star, variance, residual = star[bright], variance[bright], residual[bright]
    error = bisect_excess(
        lambda error: robust_rms(residual / np.sqrt(scale * variance + (error * star) ** 2)) - 1,
        _LEAST_MODEL_ERROR,
        1.0,
    )
    return Noise(scale, max(error, least_error, _LEAST_MODEL_ERROR))


def weigh(
    samplings: Samplings, unit_model: Floats, noise: Noise, radius: float
) -> tuple[Floats, Floats]:
    """The residuals and their weights; pixels beyond the table's ``radius`` have none."""
    star = samplings.flux[:, None, None] * unit_model
    residual = samplings.light - star
    weight = 1 / (
        noise.scale * _expected_variance(samplings, star) + (noise.model_error * star) ** 2
    )
    discord = np.minimum(residual * residual * weight / _HALF_WEIGHT**2, 1e6)
    weight *= samplings.within(radius) / (1 + discord * discord * discord)
    return residual, weight
