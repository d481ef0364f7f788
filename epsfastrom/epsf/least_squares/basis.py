"""The functions that an ePSF's table is built from.

A table has about a thousand values, but an ePSF is smooth, and ever smoother and fainter outward.
That belief is a Gaussian process: cosines whose power falls with frequency, in a coordinate that
stretches outward, under an envelope. Its Karhunen-Loeve modes are ordered by how well star images
can measure them. So a few hundred suffice, and the normal matrix is small enough to be dense.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from epsfastrom._kernels import to_coefficients
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.model.conventions import SIGMA_TO_FWHM, core_axes, table_offsets, table_slopes

# This limit is in cycles per FWHM. Diffraction passes about one, and the pixel's edges add some
# beyond that.
_HIGHEST_FREQUENCY = 3.0

# The time to find the modes goes as the cube of the number of cosines.
_MOST_COSINES = 1100

# The power at frequency f is exp(-4.5 f**2), for a smooth core, plus a little exp(-4 f), for rings
# and the pixel's edges. Shapes that the dithers cannot see follow from this spectrum alone.
_SMOOTH_DECAY = 4.5
_ROUGH_DECAY = 4.0
_ROUGH_SHARE = 0.015

# The coordinate begins to stretch at this many FWHM.
_STRETCH = 1.5

# Below this fraction of its peak, a typical star's noise is that of the sky.
_SKY_LEVEL = 0.01


class Kind(IntEnum):
    """The meaning of a basis function."""

    GAUGE = 0
    """A change of scale or centre, which the conventions forbid."""
    BLUR = 1
    """The effect of focus, jitter or seeing on a known ePSF."""
    MODE = 2


@dataclass(frozen=True)
class Basis:
    """Basis tables of shape (functions, width, width), the most important first."""

    tables: Floats
    kind: Ints
    depth: Floats
    """The log of how much less information the stars give on a mode than on the first."""

    def __len__(self) -> int:
        return len(self.kind)

    def __add__(self, other: "Basis") -> "Basis":
        return Basis(
            np.concatenate([self.tables, other.tables]),
            np.concatenate([self.kind, other.kind]),
            np.concatenate([self.depth, other.depth]),
        )

    @cached_property
    def coefficients(self) -> Floats:
        """The spline coefficients of the tables: shape (coefficients, functions)."""
        return np.ascontiguousarray(to_coefficients(self.tables).reshape(len(self), -1).T)


def _of_kind(tables: list[Floats], kind: Kind) -> Basis:
    return Basis(np.array(tables), np.full(len(tables), kind), np.zeros(len(tables)))


def edge_taper(width: int, oversampling: int) -> Floats:
    """Return a window that falls to 0 over the outermost pixel, so corrections leave no step."""
    inward = np.minimum(np.arange(width), np.arange(width)[::-1]) / oversampling
    ramp = np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2
    return np.outer(ramp, ramp)


def _scales(table: Floats, oversampling: int) -> Floats:
    """Return the FWHM of the table's finest detail, and its major FWHM.

    A defocused star is wide but has sharp edges. For a Gaussian, the summed square of the slope
    over that of the value is 1 / (2 sigma**2).
    """
    minor, major = core_axes(table, oversampling)[0]
    slopes = table_slopes(table, oversampling).reshape(2, -1)
    sigma = np.sqrt(np.sum(table**2) / (2 * np.linalg.eigvalsh(slopes @ slopes.T)[-1]))
    return np.array([min(minor, 1.2 * SIGMA_TO_FWHM * sigma), major])


def _envelope(table: Floats, oversampling: int, fwhm: Floats) -> Floats:
    """Blur the table beyond its own detail, and add a floor that allows for unseen wings."""
    dx, dy = table_offsets(table.shape, oversampling)
    blur = np.exp(-0.5 * ((dx - dy) / (0.4 * fwhm[0])) ** 2)
    blur /= blur.sum(axis=1, keepdims=True)
    blurred = blur @ np.abs(table) @ blur.T
    return (blurred / blurred.max()) ** 1.25 + 0.02 * (1 + (dx**2 + dy**2) / fwhm[1] ** 2) ** -1.5


def _cosines(width: int, oversampling: int, fwhm: Floats, highest: float) -> Floats:
    """Return stretched cosines, each with the amplitude that the process gives it."""
    scale = _STRETCH * fwhm[1]
    stretched = scale * np.arcsinh(table_offsets((1, width), oversampling)[0][0] / scale)
    # Cosines are flat at the ends of their interval, so it reaches beyond the table.
    length = 2.2 * stretched[-1]
    orders = np.arange(int(2 * length * highest / fwhm[0]) + 1)
    waves = np.cos(np.pi * orders[:, None] * (stretched / length + 0.5))
    waves[0] /= np.sqrt(2)
    frequency = np.hypot(orders, orders[:, None]).ravel() * fwhm[0] / (2 * length)
    count = min(_MOST_COSINES, np.sum(frequency <= highest))
    chosen = np.argsort(frequency, kind="stable")[:count]
    smooth = np.exp(-_SMOOTH_DECAY * frequency[chosen] ** 2)
    rough = np.exp(-_ROUGH_DECAY * frequency[chosen])
    amplitude = np.sqrt(smooth / smooth.sum() + _ROUGH_SHARE * rough / rough.sum())
    j, i = np.divmod(chosen, len(orders))
    return waves[j, :, None] * waves[i, None, :] * amplitude[:, None, None]


def mode_basis(
    table: Floats, oversampling: int, *, tapered: bool, most: int | None = None
) -> Basis:
    """Make the modes for an ePSF like this table. Unit amplitudes give about the table's size."""
    fwhm = _scales(table, oversampling)
    envelope = _envelope(table, oversampling, fwhm)
    window = table.max() * envelope * (edge_taper(len(table), oversampling) if tapered else 1)
    highest = _HIGHEST_FREQUENCY if most is None else 2.0
    functions = (window * _cosines(len(table), oversampling, fwhm, highest)).reshape(-1, table.size)
    whitened = functions / np.sqrt(envelope + _SKY_LEVEL).ravel()
    information, vectors = np.linalg.eigh(whitened @ whitened.T)
    chosen = np.flatnonzero(information > 1e-13 * information[-1])[::-1][:most]
    tables = (vectors[:, chosen].T @ functions).reshape(-1, *table.shape)
    depth = np.log(information[-1] / information[chosen])
    return Basis(tables, np.full(len(tables), Kind.MODE), depth)


def gauge_basis(table: Floats, oversampling: int) -> Basis:
    """Return the table and its slopes, which change the scale and the centre."""
    return _of_kind([table, *table_slopes(table, oversampling)], Kind.GAUGE)


def blur_basis(table: Floats, oversampling: int, *, tapered: bool) -> Basis:
    """Return the changes from stretching the table or convolving it with a narrow kernel."""
    dx, dy = table_offsets(table.shape, oversampling)
    x, y = table_slopes(table, oversampling)
    (xx, xy), (_, yy) = (table_slopes(slope, oversampling) for slope in (x, y))
    variance = (core_axes(table, oversampling)[0][0] / SIGMA_TO_FWHM) ** 2
    shapes = [2 * table + dx * x + dy * y, *(variance * second for second in (xx, yy, xy))]
    taper = edge_taper(len(table), oversampling) if tapered else 1
    return _of_kind([taper * shape for shape in shapes], Kind.BLUR)
