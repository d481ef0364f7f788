"""Express a map from pixels to the sky as a FITS WCS with SIP distortion."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.tangent import TangentPlane
from epsfastrom.exposure.geometry import on_grid, pixel_grid
from epsfastrom.exposure.polynomial import PolynomialMap, term_powers

if TYPE_CHECKING:
    from astropy.wcs import WCS

_TOLERANCE = 2e-4
_MAX_ORDER = 7

_MOST_NODES = 257
"""Along the side of a lookup table: thirty to the shortest wave that a build solves for."""

_N_PROBES = 20_000


def fit_sip(to_sky: Callable[[Floats], Floats], shape: tuple[int, int]) -> tuple["WCS", float]:
    """The WCS of lowest order that follows ``to_sky``, and its largest error in pixels.

    astropy's ``fit_wcs_from_points`` needs a non-linear search for this, and gives no inverse.
    With the reference pixel at the image's centre the problem is linear.
    """
    from astropy.wcs import Sip

    center = (np.array(shape[::-1]) - 1) / 2
    pixels = pixel_grid(shape, (41, 41))
    tangent = TangentPlane.at(to_sky(center[:, None])[:, 0])
    offsets = tangent.from_sky(to_sky(pixels))
    best, least = None, np.inf
    for order in range(1, _MAX_ORDER + 1):
        forward = PolynomialMap.fit(pixels, offsets, shape, order)
        error = np.hypot(*np.linalg.solve(forward.matrix, forward(pixels) - offsets)).max()
        # Lookup tables and uneven rows leave an error that no higher order removes.
        if error < 0.8 * least and least > _TOLERANCE:
            best, least = forward, error
    assert best is not None

    origin = tangent.to_sky(best.coefficients[:, :1])[:, 0]
    wcs = TangentPlane(origin, center, best.matrix).to_wcs()
    if best.degree > 1:
        bends = np.linalg.solve(best.matrix, best.coefficients)
        bends[:, :3] = 0
        shifts = PolynomialMap(bends, shape)(pixels)
        inverse = PolynomialMap.fit(pixels + shifts, -shifts, shape, best.degree + 1)
        wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
        matrices = *_sip_matrices(PolynomialMap(bends, shape)), *_sip_matrices(inverse)
        wcs.sip = Sip(*matrices, wcs.wcs.crpix)
        wcs.wcs.set()
    wcs.array_shape = shape
    return wcs, float(least)


def add_lookups(wcs: "WCS", to_sky: Callable[[Floats], Floats]) -> tuple["WCS", float]:
    """Add tables of what a WCS misses of ``to_sky``, and give its largest error in pixels."""
    from astropy.wcs import DistortionLookupTable

    def missed(pixels: Floats) -> Floats:
        return np.array(wcs.wcs_world2pix(*to_sky(pixels), 0)) - wcs.pix2foc(*pixels, 0)

    last = np.array(wcs.pixel_shape) - 1
    probes = np.random.default_rng(0).random((2, _N_PROBES)) * last[:, None]
    if np.hypot(*missed(probes)).max() > _TOLERANCE:
        nodes = np.minimum(last + 1, _MOST_NODES)
        tables = on_grid(missed, *map(np.linspace, (0, 0), last, nodes)).astype(np.float32)
        wcs.cpdis1, wcs.cpdis2 = (
            DistortionLookupTable(table, (1, 1), (1, 1), last / (nodes - 1)) for table in tables
        )
    return wcs, float(np.hypot(*missed(probes)).max())


def _sip_matrices(polynomial: PolynomialMap) -> Floats:
    powers = term_powers(polynomial.degree)
    matrices = np.zeros((2, polynomial.degree + 1, polynomial.degree + 1))
    matrices[:, *powers] = polynomial.coefficients / np.prod(polynomial.half_size**powers, axis=0)
    return matrices
