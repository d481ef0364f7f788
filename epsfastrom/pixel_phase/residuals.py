"""Position residuals, and the regions and harmonics in which their bias is described."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints

N_REGIONS = 9
HARMONICS = np.array([1, 1, 2, 2])  # of the four coefficients: sin, cos, sin, cos


@dataclass(frozen=True)
class Residuals:
    """Measurements of stars, a row each, with their departures from the stars' means.

    ``x, y`` is the fitted position and ``dx, dy`` the fit minus the mean carried back into that
    exposure, all in the exposure's pixels. ``jacobian`` (n, 2, 2) is d(pixel)/d(reference).
    """

    exposure: Ints
    star: Ints
    x: Floats
    y: Floats
    dx: Floats
    dy: Floats
    x_err: Floats
    y_err: Floats
    jacobian: Floats

    def __len__(self) -> int:
        return len(self.star)

    def subset(self, mask: Bools | Ints) -> "Residuals":
        """The rows that ``mask`` selects."""
        return Residuals(*(np.asarray(getattr(self, item.name))[mask] for item in fields(self)))

    def finite(self) -> "Residuals":
        """The rows that have a position and a residual."""
        good = np.isfinite(self.x + self.y + self.dx + self.dy)
        return self if good.all() else self.subset(good)

    @cached_property
    def offsets(self) -> Floats:
        """The residuals, (2, n)."""
        return np.array([self.dx, self.dy], dtype=float)

    @cached_property
    def means(self) -> Floats:
        """The carried-back means, (2, n), from which phases are taken.

        A fitted position shares its noise with its residual, which would fake a trend with
        phase. A weighted mean is uncorrelated with the residuals about it.
        """
        return np.array([self.x, self.y], dtype=float) - self.offsets

    @cached_property
    def waves(self) -> Floats:
        """The harmonics of the means' phases, (2, n, 4)."""
        return waves(self.means)

    @cached_property
    def errors(self) -> Floats:
        """The position errors, (2, n), with the typical one where none is known."""
        errors = np.array([self.x_err, self.y_err], dtype=float)
        known = np.isfinite(errors) & (errors > 0)
        if not known.all():
            errors[~known] = np.median(errors[known]) if known.any() else 1.0
        return errors

    @cached_property
    def weights(self) -> Floats:
        """Inverse variances, (2, n), capped so that a few bright stars cannot speak for all."""
        return 1 / (self.errors**2 + (0.5 * np.median(self.errors)) ** 2)

    @cached_property
    def star_index(self) -> Ints:
        """The stars renumbered from 0 without gaps."""
        return renumber(self.star)

    @cached_property
    def n_measured(self) -> Ints:
        """For each row, the number of rows of its star."""
        return np.bincount(self.star_index)[self.star_index]

    @cached_property
    def deviations(self) -> Floats:
        """The residuals, (2, n), enlarged to estimate the errors of the measurements."""
        return self.enlarge(self.offsets)

    def enlarge(self, values: Floats) -> Floats:
        """Make up for the noise that the means absorb; NaN for a star's only measurement."""
        n = self.n_measured
        return values * np.sqrt(n / np.where(n > 1, n - 1, np.nan))

    def regions(self, bounds: Sequence[float]) -> Ints:
        """Each row's ninth of the field ``(x_min, x_max, y_min, y_max)``, as ``3 * iy + ix``."""
        ix = np.searchsorted(np.linspace(bounds[0], bounds[1], 4)[1:3], self.means[0])
        iy = np.searchsorted(np.linspace(bounds[2], bounds[3], 4)[1:3], self.means[1])
        return 3 * iy + ix


def renumber(labels: Ints) -> Ints:
    """Non-negative labels, renumbered in order from 0 without gaps."""
    labels = np.asarray(labels, dtype=np.intp)
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def phase_of(position: Floats) -> Floats:
    """The offset from the nearest pixel centre, from -0.5 to 0.5."""
    return position - np.floor(position + 0.5)


def waves(position: Floats) -> Floats:
    """The sine and cosine of the first two harmonics of the pixel phase, on a new last axis."""
    angle = (2 * np.pi * phase_of(position)).astype(np.float32)  # ample, and several times faster
    sine, cosine = np.sin(angle), np.cos(angle)
    return np.stack([sine, cosine, 2 * sine * cosine, 1 - 2 * sine**2], axis=-1, dtype=float)


def half_range(coefficients: Floats) -> Floats:
    """Half the peak-to-peak of the curves with these coefficients (..., 4) of `waves`."""
    curves = waves(np.arange(48) / 48) @ coefficients.reshape(-1, 4).T
    return (np.ptp(curves, axis=0) / 2).reshape(coefficients.shape[:-1])
