"""How the throughput of an exposure changes over its image."""

from dataclasses import dataclass

import numpy as np

from epsfastrom._kernels import sum_series
from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.polynomial import term_powers

DEGREE = 8
"""Polynomials of this degree follow a cloud that is a quarter as wide as the chip."""

_NORM = np.sqrt(2 * np.arange(DEGREE + 1) + 1)

# This is Bonnet's recurrence for Legendre's polynomials.
_RECURRENCE = np.array([[2 - 1 / max(k, 1), 1 - 1 / max(k, 1)] for k in range(DEGREE + 1)])


def _in_box(x: Floats, y: Floats, bounds: tuple[float, ...]) -> Floats:
    return np.array([np.interp(x, bounds[:2], [-1, 1]), np.interp(y, bounds[2:], [-1, 1])])


def legendre_terms(x: Floats, y: Floats, bounds: tuple[float, ...]) -> Floats:
    """Evaluate the polynomials with a mean of 0 and an rms of 1 over a box: shape (n, terms).

    ``bounds`` are (x_min, x_max, y_min, y_max). Beyond them, the values at the edge continue.
    """
    across, down = np.polynomial.legendre.legvander(_in_box(x, y, bounds), DEGREE) * _NORM
    x_power, y_power = term_powers(DEGREE)[:, 1:]
    return across[:, x_power] * down[:, y_power]


@dataclass(frozen=True)
class ThroughputMap:
    """A factor on an exposure's throughput. Its logarithm is a sum of `legendre_terms`.

    Attributes
    ----------
    bounds : tuple of float
        The box of the polynomials, in the image's pixels.
    amplitudes : tuple of float
        Those of the whole map.
    cloud_rms : float
        The rms over the chip of the part that only this exposure has.
    flat_rms : float
        The rms of the error of the flat field, which the exposures of a chip and filter share.
    has_pixel_area : bool
        Whether the map includes the pixel areas of the exposure's distortion.
    """

    bounds: tuple[float, ...]
    amplitudes: tuple[float, ...]
    cloud_rms: float = 0.0
    flat_rms: float = 0.0
    has_pixel_area: bool = False

    def at(self, x: Floats, y: Floats) -> Floats:
        """Give the factor at some pixels."""
        x_power, y_power = term_powers(DEGREE)[:, 1:]
        coefficients = np.zeros((1, DEGREE + 1, DEGREE + 1))
        coefficients[0, y_power, x_power] = self.amplitudes * _NORM[x_power] * _NORM[y_power]
        return np.exp(sum_series(coefficients, _RECURRENCE, _in_box(x, y, self.bounds))[0])
