"""Small shifts that are fixed on a chip: fine distortion, and the loss of charge."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._kernels import sum_series
from epsfastrom._utils.arrays import Floats, Ints

N_CHARGE_TERMS = 6

_FLUX_POWERS = np.array([[-0.25], [-0.5]])
"""In hst1pass's tables for ACS and UVIS the shift goes as flux to the power -0.35 and -0.42."""

_MARGIN = 1.25
"""Half-widths of the chip that the cosines span, so that they need not be level at its edges."""


@dataclass(frozen=True, eq=False)
class ChipShifts:
    """What is added to a raw position, as ``coefficients`` (2, terms) times `terms`.

    The first six terms are two powers of the flux, times 1, x and y. The rest are the products
    of n cosines along y with n along x. The chip has its ``center`` and ``half_size`` (2, 1) in
    the image's pixels. Stars below the flux ``faintest`` are shifted like one of that flux.
    """

    coefficients: Floats
    center: Floats
    half_size: Floats
    faintest: float

    def terms(self, points: Floats, flux: Floats, chosen: Ints) -> Floats:
        """Some of the basis functions (terms, n), in rising order, at points (2, n)."""
        charge = self._charge_terms(points, flux)[chosen[chosen < N_CHARGE_TERMS]]
        values = np.empty((len(chosen), points.shape[1]))
        values[: len(charge)] = charge
        row, column = np.divmod(chosen[len(charge) :] - N_CHARGE_TERMS, self._side)
        x, y = self._cosines(points, max(row.max(initial=0), column.max(initial=0)) + 1)
        for wave, j, i in zip(values[len(charge) :], row, column, strict=True):
            np.multiply(y[j], x[i], out=wave)
        return values

    def __call__(self, points: Floats, flux: Floats) -> Floats:
        """The shifts (2, n). Where the flux is NaN or infinite, no charge is lost."""
        shifts = np.zeros(points.shape)
        if (charge := self.coefficients[:, :N_CHARGE_TERMS]).any():
            shifts += charge @ self._charge_terms(points, flux)
        if n := self._waves.shape[1]:
            # The cosines of multiples of an angle are Chebyshev's polynomials of the first.
            recurrence = np.array([[1.0, 0.0]] * 2 + [[2.0, 1.0]] * n)
            shifts += sum_series(self._waves, recurrence, self._first_cosines(points))
        return shifts

    @property
    def _side(self) -> int:
        return round((self.coefficients.shape[1] - N_CHARGE_TERMS) ** 0.5)

    @cached_property
    def _waves(self) -> Floats:
        """The cosines' coefficients (2, n, n), cut to the orders that are in use."""
        waves = self.coefficients[:, N_CHARGE_TERMS:].reshape(2, self._side, self._side)
        n = np.argwhere(waves.any(axis=0)).max(initial=-1) + 1
        return np.ascontiguousarray(waves[:, :n, :n])

    def undo(self, shifted: Floats, flux: Floats) -> Floats:
        """The points that end up at ``shifted``."""
        # Each round gains a factor of the shifts' slope, which is about 0.001.
        points = shifted
        for _ in range(3):
            points = shifted - self(points, flux)
        return points

    def _unit(self, points: Floats) -> Floats:
        return np.clip((points - self.center) / self.half_size, -_MARGIN, _MARGIN)

    def _charge_terms(self, points: Floats, flux: Floats) -> Floats:
        powers = np.nan_to_num(np.maximum(flux / self.faintest, 1) ** _FLUX_POWERS)
        x, y = self._unit(points)
        return np.vstack([powers * factor for factor in (np.ones_like(x), x, y)])

    def _first_cosines(self, points: Floats) -> Floats:
        return -np.sin(np.pi / 2 / _MARGIN * self._unit(points))

    def _cosines(self, points: Floats, n: int) -> Floats:
        """Give the first n cosines along x and y by their recurrence: shape (2, n, points)."""
        cosines = np.empty((max(n, 2), *points.shape))
        cosines[0] = 1
        cosines[1] = self._first_cosines(points)
        twice = 2 * cosines[1]
        for order in range(2, n):
            np.multiply(twice, cosines[order - 1], out=cosines[order])
            cosines[order] -= cosines[order - 2]
        return cosines[:n].swapaxes(0, 1)

    def to_arrays(self) -> dict[str, Floats]:
        """Named arrays that `from_arrays` takes."""
        chip = np.r_[self.center[:, 0], self.half_size[:, 0], self.faintest]
        return {"shifts": self.coefficients, "shifts_chip": chip}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ArrayLike]) -> "ChipShifts":
        """Undo `to_arrays`."""
        shifts, chip = (np.array(arrays[name], dtype=float) for name in ("shifts", "shifts_chip"))
        return cls(shifts, chip[:2, None], chip[2:4, None], float(chip[4]))
