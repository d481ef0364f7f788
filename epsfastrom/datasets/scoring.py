"""Scores of measured positions against the truth."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom.datasets.wings import AnyPSF
from epsfastrom.exceptions import EPSFWarning, InputError

_TEST_FLUX = 1500.0
_START_ERROR = 0.1
_EDGE_MARGIN = 8
_MIN_FITTED_FRACTION = 0.9


def fit_isolated_stars(
    fitter: Callable[..., Any], psf: AnyPSF, shape: tuple[int, int], sky: float, n_stars: int
) -> Table:
    """Fit noise-free stars at random phases: a table of ``x, y, flux`` and the fitted values."""
    spacing = max(2 * psf.radius + 1, 25)
    if min(shape) < 2 * spacing:
        raise InputError(f"scoring needs images at least {2 * spacing} pixels wide, not {shape}")
    rng = np.random.default_rng(0)
    batches: list[Floats] = []
    while sum(map(len, batches)) < n_stars:
        rows, columns = (_lattice(n, spacing, rng) for n in shape)
        x, y = (grid.ravel() + rng.random(grid.size) for grid in np.meshgrid(columns, rows))
        flux = np.full(len(x), _TEST_FLUX)
        start = np.array([x, y]) + rng.normal(0, _START_ERROR, (2, len(x)))
        with warnings.catch_warnings():
            # How badly a wrong ePSF does is what the caller asks for.
            warnings.filterwarnings("ignore", ".* than the ePSF", EPSFWarning)
            fit = fitter(
                psf.draw(shape, x, y, flux) + sky,
                init_params=Table([*start, flux], names=("x", "y", "flux")),
            )
        batches.append(np.column_stack([x, y, flux, fit["x_fit"], fit["y_fit"], fit["flux_fit"]]))
    return Table(np.vstack(batches), names=("x", "y", "flux", "x_fit", "y_fit", "flux_fit"))


def _lattice(n: int, spacing: int, rng: np.random.Generator) -> Floats:
    first = _EDGE_MARGIN + float(rng.integers(spacing))
    return np.arange(first, n - _EDGE_MARGIN - 1, spacing)


def regional_amplitudes(fits: Table, shape: tuple[int, int]) -> Floats:
    """Pixel-phase amplitudes [iy, ix, axis] in 3 x 3 regions; NaN where too many fits failed."""
    true = np.column_stack([fits["x"], fits["y"]])
    error = np.column_stack([fits["x_fit"], fits["y_fit"]]) - true
    region, place = np.divmod(3 * (true + 0.5) / shape[::-1], 1)
    fitted = np.isfinite(error).all(axis=1)
    waves = _harmonics(np.linspace(0, 1, 200))
    amplitudes = np.full((3, 3, 2), np.nan)
    for iy, ix, axis in np.ndindex(amplitudes.shape):
        here = (region == (ix, iy)).all(axis=1)
        if not here.any() or fitted[here].mean() < _MIN_FITTED_FRACTION:
            continue
        here &= fitted
        u, v = place[here].T
        # The quadratic absorbs the choice of the ePSF's centre, which is only a convention.
        design = np.column_stack([_harmonics(true[here, axis]), u**0, u, v, u * u, u * v, v * v])
        coefficients = np.linalg.lstsq(design, error[here, axis])[0]
        amplitudes[iy, ix, axis] = np.ptp(waves @ coefficients[:4]) / 2
    return amplitudes


def _harmonics(position: Floats) -> Floats:
    angle = 2 * math.pi * np.outer(position, [1, 2])
    return np.hstack([np.sin(angle), np.cos(angle)])


def cramer_rao_bounds(
    psf: AnyPSF, x: Floats, y: Floats, flux: Floats, base_variance: float, gain: float
) -> Floats:
    """The least possible errors (n, 3) of x, y and flux, for lone stars on a known sky."""
    step = 0.005
    flux = flux[:, None, None]
    profile = psf.stamps(x, y)
    slope_x = (psf.stamps(x, y, (step, 0)) - psf.stamps(x, y, (-step, 0))) / (2 * step)
    slope_y = (psf.stamps(x, y, (0, step)) - psf.stamps(x, y, (0, -step))) / (2 * step)
    derivatives = np.stack([flux * slope_x, flux * slope_y, profile], axis=1)
    variance = np.maximum(base_variance + flux * profile / gain, np.finfo(np.float32).eps)
    fisher = np.einsum("nayx,nbyx->nab", derivatives / variance[:, None], derivatives)
    return np.sqrt(np.diagonal(np.linalg.inv(fisher), axis1=1, axis2=2))
