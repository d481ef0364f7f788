"""The published geometry of the WFPC2 chips.

The distortion is that of Anderson & King (2003, PASP 115, 113), as tabulated in
``wfpc2_metric.pro`` of the IDL Astronomy Library. The 34th-row shift follows an IDL routine that
cites Anderson & King (1999, PASP 111, 1095).
"""

import numpy as np
from astropy.wcs import WCS, Sip
from numpy.polynomial import Polynomial

from epsfastrom._utils.arrays import Floats

CHIP_SIZE = 800

_CENTRE, _HALF_WIDTH = 425, 375
# The powers of X and Y, then the coefficients for x and for y of PC, WF2, WF3 and WF4, in pixels.
_DISTORTION = {
    (1, 0): ((0, 0.418), (0, 0.051), (0, -0.028), (0, 0.070)),
    (0, 1): ((0, -0.016), (0, -0.015), (0, -0.036), (0, 0.059)),
    (2, 0): ((-0.525, -0.280), (-0.624, -0.038), (-0.349, -0.027), (-0.489, -0.050)),
    (1, 1): ((-0.268, -0.292), (-0.411, -0.568), (-0.353, -0.423), (-0.391, -0.485)),
    (0, 2): ((-0.249, -0.470), (-0.092, -0.444), (0.009, -0.373), (-0.066, -0.406)),
    (3, 0): ((-1.902, -0.011), (-1.762, 0.003), (-1.791, 0.004), (-1.821, -0.015)),
    (2, 1): ((0.024, -1.907), (0.016, -1.832), (0.006, -1.848), (0.022, -1.890)),
    (1, 2): ((-1.890, 0.022), (-1.825, 0.011), (-1.841, 0.006), (-1.875, 0.022)),
    (0, 3): ((-0.004, -1.923), (0.010, -1.730), (0.021, -1.788), (-0.006, -1.821)),
}
_ROW_PERIOD = 34.1333


def add_distortion(wcs: WCS, detector: int, offset: tuple[float, float], binning: int) -> None:
    """Give a WCS without distortion the published one, as SIP terms about its reference pixel."""
    # X = (x - 425) / 375 in unbinned pixels from 1, as a polynomial in the image's x - CRPIX.
    scaled_x, scaled_y = (
        Polynomial([(reference + start - 0.5) * binning + 0.5 - _CENTRE, binning]) / _HALF_WIDTH
        for reference, start in zip(wcs.wcs.crpix, offset, strict=True)
    )
    terms = np.zeros((2, 4, 4))
    for (i, j), chips in _DISTORTION.items():
        monomial = np.multiply.outer((scaled_x**i).coef, (scaled_y**j).coef)
        terms[:, : i + 1, : j + 1] += np.multiply.outer(chips[detector - 1], monomial) / binning

    if wcs.has_celestial:
        # Newer headers have the skew in their matrix already. Undistorted pixels are square, so
        # the matrix keeps only the scale and rotation that remain beside the linear terms.
        linear = np.eye(2) + np.column_stack([terms[:, 1, 0], terms[:, 0, 1]])
        left, stretches, right = np.linalg.svd(wcs.pixel_scale_matrix @ np.linalg.inv(linear))
        matrix = np.sqrt(stretches.prod()) * left @ right
        if wcs.wcs.has_cd():
            del wcs.wcs.cd
        wcs.wcs.pc, wcs.wcs.cdelt = matrix, [1.0, 1.0]
    wcs.wcs.ctype = [f"{str(kind)[:8]:-<8}-SIP" for kind in wcs.wcs.ctype]
    wcs.sip = Sip(terms[0], terms[1], None, None, wcs.wcs.crpix)
    wcs.wcs.set()


def row_shift_table() -> tuple[Floats, Floats]:
    """The 34th-row correction to y as a sawtooth, with 0-based y.

    With p = (y + 3.70) mod 34.1333 for y from 1, it falls from 0.015 px to -0.015 px as p runs
    from 0 to 0.5, across the narrow row, and climbs back over the rest of the period.
    """
    starts = np.arange(CHIP_SIZE // _ROW_PERIOD + 2) * _ROW_PERIOD - 3.70 - 1
    knots = np.add.outer(starts, [0.0, 0.5]).ravel()
    return knots, np.tile([0.015, -0.015], starts.size)
