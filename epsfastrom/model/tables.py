"""The checked, unchanging part of an ePSF grid, which all copies of a model share."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._kernels import PackedSpline, make_spline, pack
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.limits import MAX_EPSF_VALUES, MAX_FIDUCIALS_PER_AXIS, MAX_OVERSAMPLING
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.model.conventions import within_circle

NORMALIZATIONS = ("5x5", "r5.5", "unknown")

# The spline's matrix grows with the square of a side, whatever the other side is.
MAX_TABLE_WIDTH = 4097


class Tables:
    """Read-only tables at their fiducials, with the spline through them."""

    def __init__(
        self,
        data: ArrayLike,
        x_fiducials: ArrayLike | None,
        y_fiducials: ArrayLike | None,
        oversampling: int | tuple[int, int],
    ) -> None:
        self.data = _checked_data(data)
        self.spline = make_spline(
            self.data,
            _checked_fiducials("x_fiducials", x_fiducials, self.data.shape[1]),
            _checked_fiducials("y_fiducials", y_fiducials, self.data.shape[0]),
            check_oversampling(oversampling),
        )
        for array in (self.data, *self.spline[:3]):
            array.flags.writeable = False

    @cached_property
    def packed(self) -> PackedSpline:
        """The spline as the fit reads it."""
        return pack(self.spline)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Tables":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, (self.data, *self.spline[1:])

    def blend(self, x: float, y: float) -> Floats:
        """The table at a place on the chip: bilinear between fiducials, constant beyond them."""
        return np.tensordot(np.outer(*self._weights(x, y)), self.data)

    def light(self, x: Floats, y: Floats, radius: float | None = None) -> Floats:
        """The integral of that table at each place, or of its part within a radius."""
        oversampling = self.spline.oversampling
        inside = 1 if radius is None else within_circle(self.data.shape, oversampling, radius)
        sums = np.trapezoid(np.trapezoid(self.data * inside)) / oversampling**2
        return np.einsum("ji,j...,i...->...", sums, *self._weights(x, y))

    def _weights(self, x: Any, y: Any) -> list[Floats]:
        """Those of each row of fiducials, then of each column."""
        return [
            np.array([np.interp(place, nodes, unit) for unit in np.eye(nodes.size)])
            for place, nodes in ((y, self.spline.y_fiducials), (x, self.spline.x_fiducials))
        ]


def check_oversampling(oversampling: Any) -> int:
    """The setting as one number. photutils gives a pair, for y and x."""
    if isinstance(oversampling, tuple | list | np.ndarray) and np.shape(oversampling) == (2,):
        if oversampling[0] != oversampling[1]:
            raise InputError(f"oversampling must be the same along y and x, not {oversampling}")
        oversampling = oversampling[0]
    return check_integer("oversampling", oversampling, high=MAX_OVERSAMPLING)


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a grid (y fiducials, x fiducials, ny, nx) that is unusable or beyond the limits."""
    if min(shape[2:]) < 4:
        raise InputError(f"an ePSF table needs at least 4x4 points, not {shape[3]}x{shape[2]}")
    if not 1 <= min(shape[:2]) <= max(shape[:2]) <= MAX_FIDUCIALS_PER_AXIS:
        raise InputError(
            f"an ePSF grid has from 1 to {MAX_FIDUCIALS_PER_AXIS} fiducials along each axis, "
            f"not {shape[1]}x{shape[0]}"
        )
    if max(shape[2:]) > MAX_TABLE_WIDTH or math.prod(shape) > MAX_EPSF_VALUES:
        raise InputError(
            f"an ePSF grid of shape {shape} is too large: the limits are {MAX_TABLE_WIDTH:,} "
            f"points along a side and {MAX_EPSF_VALUES:,} values in all"
        )


def warn_if_misnormalized(tables: Tables, *, stacklevel: int) -> None:
    """Warn if the values cannot be fractions of a star's flux in whole pixels.

    Under every sound convention the whole table holds most of the flux or more, and the central
    5x5 pixels hold about all of it or less, however broad the ePSF is.
    """
    mean = tables.data.mean(axis=(0, 1))
    oversampling = tables.spline.oversampling
    # Each point stands for a cell, of which this share lies within the central 5 pixels.
    y_share, x_share = (
        np.clip(2.5 * oversampling + 0.5 - np.abs(np.arange(n) - (n - 1) / 2), 0, 1)
        for n in mean.shape
    )
    total, central = np.array([mean.sum(), y_share @ mean @ x_share]) / oversampling**2
    holds_the_core = min(mean.shape) > 2 * oversampling
    if central < 1.5 and (total > 0.5 or not holds_the_core):
        _warn_if_point_sampled(mean, oversampling, stacklevel + 1)
        return
    advice = (
        f"it sums to 1, so multiply it by oversampling**2 = {oversampling**2}"
        if math.isclose(mean.sum(), 1, rel_tol=0.1)
        else "rescale it, or check the oversampling"
    )
    warnings.warn(
        f"the ePSF's normalization is unexpected: a star of flux 1 would give {central:.3g} in "
        f"its central 5x5 pixels and {total:.3g} in all, so fluxes will be wrong. Each value "
        "should be the fraction of the flux in one whole pixel, which makes a table sum to about "
        f"oversampling**2; {advice}",
        EPSFWarning,
        stacklevel=stacklevel + 1,
    )


def _warn_if_point_sampled(table: Floats, oversampling: int, stacklevel: int) -> None:
    """Pixels tile the plane, so the sum of a star's pixels hardly depends on where it falls.

    The most uneven detectors in use, such as IRAC's, vary by 8 %.
    """
    if min(table.shape) < 4 * oversampling:
        return
    sums = [
        table[j::oversampling, i::oversampling].sum()
        for j, i in np.ndindex(oversampling, oversampling)
    ]
    if (change := np.ptp(sums) / np.mean(sums)) > 0.15:
        warnings.warn(
            f"the sum of a star's pixels changes by {change:.0%} with its pixel phase under this "
            "ePSF: unless the detector is that uneven, the PSF was sampled at points and must "
            "first be integrated over the pixels",
            EPSFWarning,
            stacklevel=stacklevel + 1,
        )


def _checked_data(data: ArrayLike) -> Floats:
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"the ePSF data must be an array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"the ePSF data must be an array of real numbers, not of {array.dtype}")
    if array.ndim not in (2, 4):
        raise InputError(
            "the ePSF data must have the shape (ny, nx) or (y fiducials, x fiducials, ny, nx), "
            f"not {array.shape}"
        )
    check_shape((1, 1, *array.shape)[-4:])
    n_bad = np.count_nonzero(~np.isfinite(array) | np.ma.getmask(data))
    if n_bad:
        raise InputError(
            f"the ePSF data must be finite, but {n_bad:,} values are not or are masked"
        )
    return np.array(array, dtype=float, order="C", ndmin=4)


def _checked_fiducials(name: str, positions: ArrayLike | None, count: int) -> Floats:
    if positions is None:
        if count > 1:
            raise InputError(f"{name} is needed: the data have {count} tables along {name[0]}")
        return np.zeros(1)
    try:
        nodes = np.array(positions, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {positions!r}") from None
    if nodes.shape != (count,):
        raise InputError(
            f"{name} has shape {nodes.shape}, but the data have {count} tables along {name[0]}; "
            "their shape is (y fiducials, x fiducials, ny, nx)"
        )
    if not (np.isfinite(nodes).all() and (nodes[1:] > nodes[:-1]).all()):
        raise InputError(f"{name} must be finite and increasing, not {nodes.tolist()}")
    return nodes
