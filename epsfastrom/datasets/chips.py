"""A chip with a distortion of no simple form, and its place in the focal plane."""

import math
from dataclasses import dataclass

import numpy as np

from epsfastrom._utils.arrays import Floats

_POWERS = np.array([(2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3)])
_TERM_SIZES = (1.0, 2.0)  # Pixels, on a chip of the following width.
_FULL_WIDTH = 400
_RIPPLE = 0.03  # Pixels.
_WAVELENGTHS = (140.0, 250.0)  # Pixels, on that chip.


@dataclass(frozen=True, eq=False)
class SimulatedChip:
    """Carries the focal plane to a chip's pixels. Both are x + iy, counted from the centre."""

    half_width: float
    skew: complex
    """The coefficient of x - iy, where the chip runs from -1 to 1."""
    coefficients: np.ndarray
    """Of the terms in `_POWERS`."""
    waves: np.ndarray
    """The wave vectors of the ripple, indexed [axis displaced, wave], in cycles per half-width."""
    phases: Floats
    place: complex = 0
    pixel: complex = 1
    """The step in the focal plane from one column to the next."""

    def to_pixels(self, focal: np.ndarray) -> np.ndarray:
        """Where points of the focal plane fall."""
        ideal = (focal - self.place) / self.pixel
        # Far from the chip the cubic would fold stars back on to it, so it is held there.
        u, v = (np.clip(part / self.half_width, -1.5, 1.5) for part in (ideal.real, ideal.imag))
        conjugate = u - 1j * v
        ripple = np.sin(2 * np.pi * (conjugate[:, None, None] * self.waves).real + self.phases)
        return (
            ideal
            + self.skew * conjugate
            + _terms(u, v) @ self.coefficients
            + _RIPPLE * ripple.prod(axis=2) @ [1, 1j]
        )


def random_chip(width: int, rng: np.random.Generator) -> SimulatedChip:
    """A chip whose skew, quadratic and cubic each move some pixel by 1 to 2 in 400."""

    def directions(*shape: int) -> np.ndarray:
        return np.exp(2j * np.pi * rng.random(shape))

    skew, *sizes = rng.uniform(*_TERM_SIZES, 3) * width / _FULL_WIDTH
    coefficients = directions(len(_POWERS))
    terms = _terms(*np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1))
    for degree, size in enumerate(sizes, 2):
        these = _POWERS.sum(axis=1) == degree
        coefficients[these] *= size / np.abs(terms[:, these] @ coefficients[these]).max()
    # Along each axis, the ripple is the product of two waves at right angles.
    waves = _FULL_WIDTH / 2 / rng.uniform(*_WAVELENGTHS, (2, 2)) * directions(2, 1) * [1, 1j]
    phases = rng.uniform(0, 2 * np.pi, (2, 2))
    return SimulatedChip(
        width / 2, skew / math.sqrt(2) * directions(1)[0], coefficients, waves, phases
    )


def _terms(u: Floats, v: Floats) -> Floats:
    return u[:, None] ** _POWERS[:, 0] * v[:, None] ** _POWERS[:, 1]
