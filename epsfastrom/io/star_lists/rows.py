"""Long columns of numbers as rows of text, without a Python call for each number."""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from epsfastrom._utils.arrays import Floats

Characters = NDArray[np.uint8]
"""A row of ASCII codes for each value, in which zeros are padding."""

_WIDTH = 24  # -1.2345678901234567e-308
_PLACES = 10 ** np.arange(3, -1, -1)
_FOUR_DIGITS = (np.arange(10_000)[:, None] // _PLACES % 10 + ord("0")).astype(np.uint8)


def format_rows(columns: list[np.ndarray], delimiter: str) -> bytes:
    """A line for each row. Floats have 17 digits, so that they are read back exactly."""
    parts = []
    for index, column in enumerate(columns, 1):
        ending = "\n" if index == len(columns) else delimiter
        parts.append(_scientific(column) if column.dtype.kind == "f" else _as_printed(column))
        parts.append(np.full((len(column), 1), ord(ending), np.uint8))
    return np.hstack(parts).tobytes().translate(None, b"\0")


def _as_printed(values: np.ndarray) -> Characters:
    return values.astype(f"S{_WIDTH}").view(np.uint8).reshape(-1, _WIDTH)


def _scientific(values: Floats) -> Characters:
    size = np.abs(values, dtype=float)
    is_ordinary = (size > 1e-98) & (size < 1e99)
    size[~is_ordinary] = 1
    # The nudge may make the first digit 0; a logarithm that fell short would make it 10.
    exponent = np.floor(np.log10(size) + 1e-12).astype(int)
    digits = _times_power_of_ten(size, 16 - exponent)

    text = np.zeros((len(values), _WIDTH), np.uint8)
    for start in (15, 11, 7, 3):
        digits, group = np.divmod(digits, 10_000)
        text[:, start : start + 4] = _FOUR_DIGITS.take(group, axis=0)
    text[:, 0] = np.where(values < 0, ord("-"), 0)
    text[:, 1] = digits + ord("0")
    text[:, 2] = ord(".")
    text[:, 19] = ord("e")
    text[:, 20] = np.where(exponent < 0, ord("-"), ord("+"))
    text[:, 21:23] = _FOUR_DIGITS.take(np.abs(exponent), axis=0)[:, 2:]
    text[~is_ordinary] = _as_printed(values[~is_ordinary])
    return text


def _times_power_of_ten(values: Floats, powers: np.ndarray) -> NDArray[np.int64]:
    """The nearest integers to values * 10**powers (above 2**53), by Dekker's exact product."""
    exact = [Fraction(10) ** power for power in range(powers.min(), powers.max() + 1)]
    factors = np.array([(float(f), float(f - Fraction(float(f)))) for f in exact])
    factor, factor_error = factors.take(powers - powers.min(), axis=0).T
    product = values * factor
    (a, b), (c, d) = _halves(values), _halves(factor)
    error = ((a * c - product) + a * d + b * c) + b * d + values * factor_error
    return product.astype(np.int64) + np.rint(error).astype(np.int64)


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """Two parts of at most 26 bits each, whose products are therefore exact."""
    scaled = values * (2**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high
