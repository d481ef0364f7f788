"""The pixel-phase error of a set of measurements, with its uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.robust import robust_rms
from epsfastrom.pixel_phase.evidence import (
    DitherRegression,
    Evidence,
    phases_look_random,
    uniformity_evidence,
)
from epsfastrom.pixel_phase.posterior import UNFITTED_SCALE, draw_coefficients
from epsfastrom.pixel_phase.residuals import N_REGIONS, Residuals, half_range

__all__ = ["PixelPhaseError", "Residuals", "pixel_phase_error"]

# When less of a harmonic than this survives in the residuals, slight differences between the
# exposures' PSFs would pass for a large bias, so the residuals are not used for it.
MIN_COVERAGE = 0.1

# A wrong ePSF biases faint stars more than bright ones, since their pixels are weighted
# differently: one that is 10 % too sharp gives 0.021 px at 400 DN and 0.014 px at 6000 DN in the
# paper's setting. No single amplitude describes a star to better than this fraction.
BRIGHTNESS_SPREAD = 0.15


@dataclass(frozen=True, eq=False)
class PixelPhaseError:
    """The bias of fitted positions with pixel phase, in pixels.

    An amplitude is half the peak-to-peak of the bias, as a posterior median. Uncertainties
    are one sigma, taken from the longer side of the posterior, and include 15 % for the way the
    bias varies with brightness.

    Attributes
    ----------
    amplitude, uncertainty : float
        For the worst of nine regions and two axes. NaN without measurements.
    field_amplitude, field_uncertainty : float
        For the bias averaged over the field, on the worse axis.
    scatter : float
        Robust scatter of one measurement per axis. NaN unless stars were measured repeatedly.
    region_error, region_uncertainty, region_scatter : ndarray, (3, 3, 2)
        Amplitude, its uncertainty, and the scatter about the trend, as ``[iy, ix, axis]``.
    region_coefficients : ndarray, (3, 3, 2, 4)
        The bias as coefficients of the sine and cosine of the first, then the second harmonic.
    constrained : ndarray of bool, (2, 2)
        Whether the dithers constrain each ``[axis, harmonic]``.
    n_stars : int
        The number of stars behind these figures.

    Notes
    -----
    Section 2.2 of [1]_ describes the error, and :ref:`the method <phase-estimate>` its estimate.

    References
    ----------
    .. [1] Anderson, J. & King, I. R. 2000, PASP 112, 1360, https://doi.org/10.1086/316632
    """

    amplitude: float
    uncertainty: float
    field_amplitude: float
    field_uncertainty: float
    scatter: float
    region_error: Floats
    region_uncertainty: Floats
    region_scatter: Floats
    region_coefficients: Floats
    constrained: Bools
    n_stars: int

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain numbers and lists, with None for NaN, as JSON needs them."""
        arrays: dict[str, Any] = {
            item.name: np.asarray(getattr(self, item.name)) for item in fields(self)
        }
        return {
            name: np.where(np.isnan(array), np.array(None), array).tolist()
            for name, array in arrays.items()
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "PixelPhaseError":
        """The inverse of `to_dict`."""
        types = {"constrained": bool, "n_stars": int}
        names = [item.name for item in fields(cls)]
        arrays: list[Any] = [np.array(values[name], dtype=types.get(name, float)) for name in names]
        return cls(*(array if array.ndim else array.item() for array in arrays))


def pixel_phase_error(
    residuals: Residuals, bounds: Sequence[float], unseen: Floats | None = None
) -> PixelPhaseError:
    """Estimate the bias in the ninths of the field ``(x_min, x_max, y_min, y_max)``.

    If these stars made the ePSF, it has followed their noise, and part of its bias cannot show in
    their residuals. ``unseen`` holds draws (n, 9, 2, 4) of that part.
    """
    residuals = residuals.finite()
    if not len(residuals):
        return _unknown()
    regions = residuals.regions(bounds)
    evidence, constrained = _gather_evidence(residuals, regions)
    # An ePSF fitted to these stars has removed what they show, down to about its own noise.
    expected = (
        UNFITTED_SCALE if unseen is None else np.clip(unseen[..., :2].std(), 1e-4, UNFITTED_SCALE)
    )
    draws = draw_coefficients(evidence, expected)
    coefficients = draws.mean(axis=0)
    if unseen is not None:
        draws = draws + np.resize(unseen, draws.shape)

    # A region without stars has no positions that could be wrong.
    counts = np.bincount(regions, minlength=N_REGIONS)
    amplitudes = half_range(draws)
    worst = _summarize(amplitudes[:, counts > 0].max(axis=(1, 2)))
    field = _summarize(half_range(np.average(draws, axis=1, weights=counts)).max(axis=1))
    region_error, region_uncertainty = _summarize(amplitudes)
    return PixelPhaseError(
        amplitude=float(worst[0]),
        uncertainty=float(worst[1]),
        field_amplitude=float(field[0]),
        field_uncertainty=float(field[1]),
        scatter=robust_rms(residuals.deviations),
        region_error=region_error.reshape(3, 3, 2),
        region_uncertainty=region_uncertainty.reshape(3, 3, 2),
        region_scatter=_scatter_about_trend(residuals, regions, coefficients).reshape(3, 3, 2),
        region_coefficients=coefficients.reshape(3, 3, 2, 4),
        constrained=constrained,
        n_stars=int(residuals.star_index.max()) + 1,
    )


def noise_in_harmonics(residuals: Residuals, bounds: Sequence[float], n_tables: int) -> Floats:
    """Draws (n, 9, 2, 4) of what noise alone puts into the harmonics, given so many free tables."""
    residuals = residuals.finite()
    regions = residuals.regions(bounds)
    weight = np.array([np.bincount(regions, row, N_REGIONS) for row in residuals.weights]).T
    # With fewer tables than regions, each table draws on the stars of several.
    weight = np.maximum(weight, weight.sum(axis=0) / n_tables) if n_tables < N_REGIONS else weight
    sigma = np.sqrt(2 / np.where(weight > 0, weight, np.inf))
    return np.random.default_rng(0).standard_normal((50, N_REGIONS, 2, 4)) * sigma[..., None]


def absorbed_by_means(residuals: Residuals, bias: Floats) -> Floats:
    """The part of a bias (2, n) that goes into the stars' means instead of the residuals."""
    star, jacobian = residuals.star_index, np.asarray(residuals.jacobian)
    weights = residuals.weights.mean(axis=0)
    # The transformations are nearly conformal, so the inverse Jacobian is a scaled transpose.
    scale = np.einsum("nij,nij->n", jacobian, jacobian) / 2
    in_reference = np.einsum("nij,in->jn", jacobian, bias * weights)
    sums = np.array([np.bincount(star, row) for row in in_reference])
    means = sums / np.bincount(star, weights * scale)
    return np.einsum("nij,jn->in", jacobian, means.take(star, axis=1))


def evaluate_bias(residuals: Residuals, regions: Ints, coefficients: Floats) -> Floats:
    """The bias (2, n) of each measurement, given coefficients for the regions."""
    local = coefficients.reshape(N_REGIONS, 2, 4).take(regions, axis=0)
    return np.einsum("ank,nak->an", residuals.waves, local)


def _gather_evidence(residuals: Residuals, regions: Ints) -> tuple[Evidence, Bools]:
    """The evidence of the dithers or else of uniformity, and which harmonics the dithers see."""
    dithered = _coverage(residuals.waves, residuals.star_index) >= MIN_COVERAGE
    evidence, constrained = Evidence.none(), dithered
    if dithered.any():
        repeated = residuals.n_measured > 1
        rows = residuals if repeated.all() else residuals.subset(repeated)
        regression = DitherRegression(rows, regions[repeated], dithered)
        evidence = regression.evidence()
        constrained = dithered & (regression.surviving_fraction() >= MIN_COVERAGE / 2)

    by_uniformity = ~dithered
    if by_uniformity[:, 1].any():
        by_uniformity[:, 1] &= ~dithered[:, 0] | phases_look_random(residuals)
    return evidence.plus(uniformity_evidence(residuals, regions, by_uniformity)), constrained


def _coverage(harmonics: Floats, star: Ints) -> Floats:
    """One minus the squared length of each star's mean phasor, averaged over repeated stars."""
    counts = np.bincount(star)
    if counts.max() < 2:
        return np.zeros((2, 2))
    sums = np.array([[np.bincount(star, wave) for wave in axis.T] for axis in harmonics])
    absorbed = (sums**2 / counts)[..., counts > 1].sum(axis=-1) / counts[counts > 1].sum()
    return np.clip(1 - absorbed.reshape(2, 2, 2).sum(axis=-1), 0, 1)


def _summarize(draws: Floats) -> tuple[Floats, Floats]:
    """The median, and the sigma of a Gaussian as wide as the longer arm of the 90 % interval."""
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    return middle, np.hypot(
        np.maximum(high - middle, middle - low) / 1.645, BRIGHTNESS_SPREAD * middle
    )


def _scatter_about_trend(residuals: Residuals, regions: Ints, coefficients: Floats) -> Floats:
    bias = evaluate_bias(residuals, regions, coefficients)
    noise = residuals.deviations - residuals.enlarge(bias - absorbed_by_means(residuals, bias))
    parts = (noise.compress(regions == region, axis=1) for region in range(N_REGIONS))
    return np.array([[robust_rms(row) for row in part] for part in parts])


def _unknown() -> PixelPhaseError:
    blank = np.full((3, 3, 2), np.nan)
    return PixelPhaseError(
        amplitude=np.nan,
        uncertainty=np.nan,
        field_amplitude=np.nan,
        field_uncertainty=np.nan,
        scatter=np.nan,
        region_error=blank,
        region_uncertainty=blank,
        region_scatter=blank,
        region_coefficients=np.full((3, 3, 2, 4), np.nan),
        constrained=np.zeros((2, 2), dtype=bool),
        n_stars=0,
    )
