"""Learning from the residuals of bright stars what the noise model lacks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.measuring.apertures import FitSetup
from epsfastrom.measuring.fits import chi2_quantile, degrees_of_freedom, fit_stamps
from epsfastrom.measuring.stamps import Stamps

Trial = tuple[FitSetup, Stamps, Floats, Floats]
"""Stamps with their ePSF and their stars' x and y."""


def bisect_excess(excess: Callable[[float], float], low: float, high: float) -> float:
    """The value, to 2 %, at which a falling function crosses 0; 0 if it is below 0 at ``low``."""
    if not excess(low) > 0:
        return 0.0
    while high > 1.02 * low:
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return float(high)


def _excess_misfit(trials: Sequence[Trial]) -> float:
    """The lower quartile of the misfit over its expected value: blends and rays lie above."""
    misfit = np.concatenate([fit_stamps(*trial, tolerance=1e-3)["misfit"] for trial in trials])
    misfit = misfit[np.isfinite(misfit)]
    if not misfit.size:
        return 0.0
    expected = chi2_quantile(degrees_of_freedom(trials[0][0]), -0.674)
    return float(np.quantile(misfit, 0.25) / expected - 1)


def estimate_poisson(trials: Sequence[Trial]) -> float:
    """The variance per unit of signal (1 / gain) that explains the stars' residuals."""
    peaks = [
        np.max(stamps.data - stamps.sky[:, None, None], axis=(1, 2)) for _, stamps, _, _ in trials
    ]
    positive = np.concatenate([peak[peak > 0] for peak in peaks])
    if not positive.size:
        return 0.0
    # In a crowd the residuals show blends, not photons; a bright star's peak has at least 100.
    highest = float(np.median(positive)) / 100

    def excess(poisson: float) -> float:
        return _excess_misfit(
            [
                (replace(setup, model_error=0), replace(stamps, poisson=poisson), x, y)
                for setup, stamps, x, y in trials
            ]
        )

    return bisect_excess(excess, 1e-7 * highest, highest)


def _excess_with(trials: Sequence[Trial], error: float) -> float:
    return _excess_misfit(
        [(replace(setup, model_error=error), stamps, x, y) for setup, stamps, x, y in trials]
    )


def estimate_model_error(trials: Sequence[Trial]) -> float:
    """The fractional error of the ePSF that explains the stars' residuals."""
    return bisect_excess(partial(_excess_with, trials), 1e-3, 3.0)


def exceeds_allowance(trial: Trial, error: float) -> bool:
    """Whether the residuals are more than this fractional error of the ePSF explains."""
    return _excess_with([trial], error) > 0


def lacks_gain(exposure: ChipImage) -> bool:
    """Whether nothing tells how the noise grows with the signal."""
    return exposure.variance is None and exposure.poisson == 0
