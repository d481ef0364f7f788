"""IRAF's TNX and ZPX conventions, whose distortion astropy may refuse or drop without a word.

They are TAN and ZPN with a polynomial in the standard coordinates added to each of these
(https://fits.gsfc.nasa.gov/registry/tnx/tnxdoc.html). As the standard coordinates are linear in
the pixels, that is a SIP distortion exactly.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import Chebyshev, Legendre, Polynomial

from epsfastrom._utils.arrays import Floats

_CARD_LENGTH = 68
_CHEBYSHEV, _LEGENDRE, _POWERS = 1, 2, 3
_NO_CROSS_TERMS, _ALL_CROSS_TERMS, _HALF_CROSS_TERMS = 0, 1, 2
_MOST_TERMS = 20
"""Along one axis. Real solutions have 3 to 6."""


def wat_text(cards: Mapping[Any, Any]) -> str:
    """The WAT cards of both axes, joined. FITS drops the blanks that end a card, which count."""
    keys = sorted(key for key in cards if re.fullmatch(r"WAT[12]_\d{3}", str(key)))
    return "".join(str(cards[key]).ljust(_CARD_LENGTH) for key in keys)


def radial_terms(text: str) -> dict[int, float]:
    """The coefficients of a ZPX header's ZPN projection, by power."""
    return {int(m): float(value) for m, value in re.findall(r"projp(\d+) *= *(\S+)", text)}


def add_corrections(wcs: Any, text: str) -> None:
    """Give a WCS without distortion the corrections in the text of its WAT cards."""
    from astropy.wcs import Sip

    surfaces = dict(re.findall(r'(lng|lat)cor *= *"([^"]*)"', text))
    if len(surfaces) < len(set(re.findall("(lng|lat)cor", text))):
        raise ValueError("its WAT cards are cut short")
    if not surfaces:
        return
    axes = {"lng": wcs.wcs.lng, "lat": wcs.wcs.lat}
    powers = {axes[name]: _power_series(numbers) for name, numbers in surfaces.items()}
    # astropy reads no SIP of order below 2 from a header.
    size = max(3, *(int(np.argwhere(p).sum(axis=1).max(initial=0)) + 1 for p in powers.values()))
    matrix = wcs.pixel_scale_matrix
    xi, eta = (np.array([[0, matrix[axis, 1]], [matrix[axis, 0], 0]]) for axis in axes.values())
    degrees = np.zeros((2, size, size))
    for axis, series in powers.items():
        for m, n in np.argwhere(series):
            term = np.full((1, 1), series[m, n])
            for factor in [xi] * m + [eta] * n:
                term = scipy.signal.convolve2d(term, factor)
            degrees[axis, : len(term), : len(term)] += term
    wcs.sip = Sip(*np.tensordot(np.linalg.inv(matrix), degrees, 1), None, None, wcs.wcs.crpix)
    wcs.wcs.ctype = [f"{kind[:8]}-SIP" for kind in wcs.wcs.ctype]
    wcs.wcs.set()


def _power_series(text: str) -> Floats:
    """The coefficient of xi**m eta**n at [m, n], from the numbers of one surface."""
    try:
        numbers = [float(word) for word in text.upper().replace("D", "E").split()]
        kind, n_xi, n_eta, cross = (int(number) for number in numbers[:4])
        if not (max(n_xi, n_eta) <= _MOST_TERMS and np.isfinite(numbers).all()):
            raise ValueError
        n, m = np.indices((n_eta, n_xi))
        present = {
            _NO_CROSS_TERMS: m * n == 0,
            _ALL_CROSS_TERMS: m >= 0,
            _HALF_CROSS_TERMS: m + n < max(n_xi, n_eta),
        }[cross]
        if len(numbers) != 8 + present.sum():
            raise ValueError
        terms = np.zeros((n_eta, n_xi))
        terms[present] = numbers[8:]
        if kind == _POWERS:
            return terms.T
        family = {_CHEBYSHEV: Chebyshev, _LEGENDRE: Legendre}[kind]
        return _basis(family, n_xi, numbers[4:6]).T @ terms.T @ _basis(family, n_eta, numbers[6:8])
    except (ValueError, KeyError, OverflowError):
        raise ValueError("its WAT cards hold no valid TNX or ZPX surface") from None


def _basis(family: Any, count: int, domain: list[float]) -> Floats:
    """A row for each of the family's first polynomials on the domain, as a power series."""
    if domain[0] == domain[1]:
        raise ValueError
    rows = np.zeros((count, count))
    for degree in range(count):
        series = family.basis(degree, domain).convert(kind=Polynomial).coef
        rows[degree, : len(series)] = series
    return rows
