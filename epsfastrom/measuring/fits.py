"""Fitting the ePSF to stamps, and judging the outcome."""

from typing import Any, TypeAlias

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Outcome
from epsfastrom._utils.arrays import Floats
from epsfastrom.measuring.apertures import TAPER, FitSetup
from epsfastrom.measuring.flags import StarFlag
from epsfastrom.measuring.stamps import Stamps, on_image

Fits: TypeAlias = np.ndarray[Any, np.dtype[np.void]]

FIT_DTYPE = np.dtype(
    [
        (name, float)
        for name in (*_kernels.COLUMNS, "sky", "sky_variance", "column", "row", "removed")
    ]
    + [("outcome", np.uint8), ("saturated", bool)],
    align=True,
)
"""A row per star. ``misfit`` is the reduced chi-square with the ePSF's own error allowed for,
``sharpness`` the core's fractional excess over the model, ``lost`` the aperture's masked area,
``column`` and ``row`` the sky annulus's centre and ``removed`` the neighbours' light."""

TOLERANCE = 4e-6
"""A fit ends with a step shorter than this, in pixels."""

_FAILURE_FLAGS = np.zeros(len(Outcome), np.int32)
_FAILURE_FLAGS[Outcome.TOO_FEW_PIXELS] = StarFlag.TOO_FEW_PIXELS
_FAILURE_FLAGS[Outcome.NO_SOURCE] = StarFlag.NO_SOURCE
_FAILURE_FLAGS[Outcome.NOT_CONVERGED] = StarFlag.NOT_CONVERGED
_FAILURE_FLAGS[Outcome.LEFT_STAMP] = StarFlag.WANDERED

_CROWDED_FRACTION = 0.03
_LOWEST_SNR = 4


def blank_fits(n: int) -> Fits:
    """Rows for stars that have not been fitted."""
    fits = np.zeros(n, FIT_DTYPE)
    _numbers(fits)[:, :-1] = np.nan
    fits["removed"], fits["outcome"] = 0, Outcome.NO_SOURCE
    return fits


def _numbers(fits: Fits) -> Floats:
    """The rows as a plain array, which NumPy fills far faster. The last column holds the bytes."""
    return fits.view(float).reshape(len(fits), FIT_DTYPE.itemsize // 8)


def fit_stamps(
    setup: FitSetup, stamps: Stamps, x: Floats, y: Floats, tolerance: float = TOLERANCE
) -> Fits:
    """Fit each stamp from the start (x, y), in the exposure's pixels."""
    values, outcome = _kernels.fit(
        setup.epsf._spline,
        stamps.data,
        stamps.base_variance,
        *stamps.chip_corner(),
        stamps.sky,
        stamps.sky_variance,
        x + stamps.offset[0],
        y + stamps.offset[1],
        inner=setup.aperture,
        outer=setup.outer,
        pedestal=setup.pedestal,
        poisson=stamps.poisson,
        model_variance=setup.model_error**2 * setup.peak,
        tolerance=tolerance,
    )
    fits = np.zeros(len(stamps), FIT_DTYPE)
    _numbers(fits)[:, : values.shape[1]] = values
    fits["x"] -= stamps.offset[0]
    fits["y"] -= stamps.offset[1]
    fits["sky"], fits["sky_variance"] = stamps.sky, stamps.sky_variance
    fits["outcome"], fits["saturated"] = outcome, stamps.saturated
    return fits


def reject_wanderers(setup: FitSetup, fits: Fits, x: Floats, y: Floats) -> None:
    """Void, in place, the fits that ended too far from (x, y)."""
    far = (fits["x"] - x) ** 2 + (fits["y"] - y) ** 2 > setup.farthest_move**2
    rows = np.flatnonzero(far | (fits["outcome"] == Outcome.LEFT_STAMP))
    _numbers(fits)[rows, : len(_kernels.COLUMNS)] = np.nan
    fits["outcome"][rows] = Outcome.LEFT_STAMP


def degrees_of_freedom(setup: FitSetup) -> float:
    """Those of a fit with no masked pixel: (sum of weights)**2 / (sum of their squares) - 3."""
    core, ring = setup.aperture**2, setup.aperture * TAPER
    return float(
        np.pi * (core + ring + TAPER**2 / 3) ** 2 / (core + 2 * ring / 3 + TAPER**2 / 6) - 3
    )


def chi2_quantile(freedom: Any, n_sigma: float) -> Any:
    """The reduced chi-square that lies ``n_sigma`` above the median (Wilson and Hilferty)."""
    spread = 2 / (9 * freedom)
    return (1 - spread + n_sigma * np.sqrt(spread)) ** 3


def flag_fits(setup: FitSetup, fits: Fits, shape: tuple[int, ...]) -> Any:
    """The `StarFlag` bits of each fit on an image of this shape."""
    no_sky = np.isnan(fits["sky"])
    flags = np.where(no_sky, StarFlag.NO_SKY, _FAILURE_FLAGS[fits["outcome"]]).astype(np.int32)
    x, y, flux = fits["x"], fits["y"], fits["flux"]
    lost = fits["lost"] > 0
    margin = setup.outer - 0.5
    inner_shape = (shape[0] - 2 * margin, shape[1] - 2 * margin)
    edge = lost & np.isfinite(x) & ~on_image(x - margin, y - margin, inner_shape)
    conditions = {
        StarFlag.MASKED_PIXELS: lost & ~edge,
        StarFlag.EDGE: edge,
        StarFlag.SATURATED: fits["saturated"],
        StarFlag.CROWDED: fits["removed"] > _CROWDED_FRACTION * flux,
        StarFlag.POOR_FIT: fits["misfit"] > chi2_quantile(degrees_of_freedom(setup), 3.7),
        StarFlag.LOW_SNR: flux < _LOWEST_SNR * fits["flux_err"],
    }
    for flag, applies in conditions.items():
        flags |= applies * np.int32(flag)
    return flags


def fit_columns(fits: Fits, pedestal: Any, flags: Any, unit: Any) -> dict[str, Any]:
    """The public columns, under photutils' names."""
    wings = np.nan_to_num(fits["flux"]) * pedestal
    columns = {
        "x_fit": fits["x"],
        "y_fit": fits["y"],
        "flux_fit": fits["flux"],
        "x_err": fits["x_err"],
        "y_err": fits["y_err"],
        "flux_err": fits["flux_err"],
        "local_bkg": fits["sky"] - wings,
        "qfit": fits["qfit"],
        "reduced_chi2": fits["reduced_chi2"],
        "flags": flags,
    }
    columns = {name: np.ascontiguousarray(values) for name, values in columns.items()}
    if unit is not None:
        for name in ("flux_fit", "flux_err", "local_bkg"):
            columns[name] = columns[name] << unit
    return columns
