"""The WCS in a FITS header, and the pixel areas that a WCS implies."""

import re
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, Sip
from numpy.polynomial import chebyshev

from epsfastrom._utils.arrays import Floats
from epsfastrom.io.fits_image.chip import Chip

_SIP_KEY = re.compile(r"(A|B|AP|BP)_(ORDER|\d+_\d+)")
_WCS_KEY = re.compile(
    r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|CPDIS|CPERR|D2IMDIS|D2IMERR)[12]|(CD|PC)[12]_[12]|"
    r"(PC|CD)00[12]00[12]|PV[12]_\d+|(DP|D2IM)[12](\..*)?|AXISCORR|LONPOLE|LATPOLE|RADESYS|"
    rf"RADECSYS|EQUINOX|EPOCH|WCSNAME|{_SIP_KEY.pattern}"
)
_AREA_DEGREE = 7
_AREA_NODES = 20


def header_wcs(chip: Chip, **replacements: Any) -> WCS | None:
    """The celestial WCS of the first two axes, with its polynomial and look-up distortions."""
    try:
        header = _wcs_cards(chip.own_header)
        if "CTYPE1" not in header and chip.is_alone:
            header = _wcs_cards(chip.hdus[0].header)
        header.update(replacements)
        if "CTYPE1" not in header or "CTYPE2" not in header:
            return None
        _agree_on_sip(header)
        wcs = WCS(header, chip.hdus)
        if not wcs.has_celestial:
            return None
        # wcslib takes a CD matrix of zeros for the unit matrix, one degree per pixel.
        has_scale = any(header[key] for key in header if key.startswith(("CD", "PC")))
        centre = wcs.pixel_to_world_values(chip.shape[1] / 2, chip.shape[0] / 2)
        if not (has_scale and np.linalg.det(wcs.pixel_scale_matrix) and np.isfinite(centre).all()):
            raise ValueError("it has no valid pixel scale")
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        MemoryError,
        fits.VerifyError,
    ) as error:
        # wcslib reports some faulty distortion keywords as MemoryError.
        reason = str(error).strip().rpartition("\n")[2].rstrip(".")
        chip.notes.append(f"the header's WCS is not used: {reason}")
        return None
    if chip.plane.phase is not None:
        _thin(wcs, chip.plane.phase)
    wcs.array_shape = chip.shape
    return wcs


def _thin(wcs: WCS, first: tuple[int, int]) -> None:
    """Make the WCS that of every second pixel. `WCS.slice` would bin them, moving the centres."""
    wcs.wcs.crpix = (wcs.wcs.crpix - 1 - first[::-1]) / 2 + 1
    if wcs.wcs.has_cd() and not wcs.wcs.has_pc():
        wcs.wcs.cd = 2 * wcs.wcs.cd
    else:
        wcs.wcs.cdelt = 2 * wcs.wcs.cdelt
    if wcs.sip is not None:
        a, b = (c * 2.0 ** (sum(np.indices(c.shape)) - 1) for c in (wcs.sip.a, wcs.sip.b))
        wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)


def _wcs_cards(header: fits.Header) -> fits.Header:
    """Only these cards are parsed, so that a fault in another one does no harm."""
    cards = [card for card in header.cards if _WCS_KEY.fullmatch(card.keyword)]
    kept = fits.Header([(card.keyword, card.value) for card in cards])
    if any(_SIP_KEY.fullmatch(key) and "ORDER" in key and kept[key] > 99 for key in kept):
        raise ValueError("its SIP order is over 99")
    return kept


def _agree_on_sip(header: fits.Header) -> None:
    """Make the axis types and the SIP terms agree, where astropy would log a complaint."""
    if "A_ORDER" not in header or str(header["CTYPE1"]).endswith("-SIP"):
        return
    if str(header["CTYPE1"]).endswith("TAN") and "PV1_5" not in header:
        header["CTYPE1"] += "-SIP"
        header["CTYPE2"] += "-SIP"
        return
    for key in [key for key in header if _SIP_KEY.fullmatch(key)]:
        del header[key]  # The projection describes the same distortion in its own terms.


def pixel_areas(wcs: Any, shape: tuple[int, int], nominal_scale: float | None) -> Floats:
    """Each pixel's area on the sky, relative to a nominal pixel.

    That has the side ``nominal_scale`` (arcsec) or, without one, is the pixel at the centre.
    The area is smooth, so it is sampled coarsely and expanded as a polynomial.
    """
    n_y, n_x = shape
    nodes = chebyshev.chebpts1(_AREA_NODES)
    x, y = np.meshgrid((nodes + 1) / 2 * (n_x - 1), (nodes + 1) / 2 * (n_y - 1))
    along_x = _direction(wcs, x + 0.5, y) - _direction(wcs, x - 0.5, y)
    along_y = _direction(wcs, x, y + 0.5) - _direction(wcs, x, y - 0.5)
    areas = np.linalg.norm(np.cross(along_x, along_y), axis=-1)

    solver = np.linalg.pinv(chebyshev.chebvander(nodes, _AREA_DEGREE))
    coefficients = solver @ areas @ solver.T
    nominal = chebyshev.chebval2d(0, 0, coefficients)
    if nominal_scale is not None and getattr(wcs, "has_celestial", True):
        stated = np.radians(nominal_scale / 3600) ** 2
        # The stated scale can be that of unbinned pixels.
        nominal = stated * max(round(np.sqrt(nominal / stated)), 1) ** 2
    rows, columns = (chebyshev.chebvander(np.linspace(-1, 1, n), _AREA_DEGREE) for n in shape)
    return (rows @ coefficients / nominal).astype(np.float32) @ columns.T.astype(np.float32)


def _direction(wcs: Any, x: Floats, y: Floats) -> Floats:
    """Unit vectors on the sky or, for a WCS that has only a distortion, points in its plane."""
    if not getattr(wcs, "has_celestial", True):
        return np.stack([*wcs.pix2foc(x, y, 0), np.zeros_like(x)], axis=-1)
    angles = np.radians(wcs.pixel_to_world_values(x, y))
    longitude, latitude = angles[::-1] if isinstance(wcs, WCS) and wcs.wcs.lat == 0 else angles
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=-1)
