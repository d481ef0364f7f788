"""The WCS in a FITS header, and the pixel areas that a WCS implies."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, Sip
from numpy.polynomial import chebyshev

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.iraf import add_corrections
from epsfastrom.exposure.keywords import is_resampled
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.world_cards import (
    PLATE_KEY,
    settle_distortion,
    settle_matrix,
    system_cards,
    wcs_cards,
)

_AREA_DEGREE = 7
_AREA_NODES = 20


def header_wcs(chip: Chip, **replacements: Any) -> WCS | None:
    """The celestial WCS of the first two axes, with its polynomial and look-up distortions."""
    header = chip.own_header
    if "CTYPE1" not in header and "AMDX1" not in header and chip.is_alone:
        header = chip.hdus[0].header
    notes: list[str] = []
    try:
        wcs = _standard_wcs(chip, header, replacements, notes)
        if "AMDX1" in header and "PLTRAH" in header and "CQDIS1" not in header:
            wcs = _plate_wcs(chip, header, wcs, notes)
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
    if wcs is None:
        return None
    chip.notes.extend(notes)
    if chip.plane.phase is not None:
        _thin(wcs, chip.plane.phase)
    wcs.array_shape = chip.shape
    return wcs


def _standard_wcs(
    chip: Chip, header: fits.Header, replacements: dict[str, Any], notes: list[str]
) -> WCS | None:
    if not all(key in header or key in replacements for key in ("CTYPE1", "CTYPE2")):
        return None
    cards = wcs_cards(header, notes)
    cards.update(replacements | system_cards(header, chip.hdus[0].header, notes))
    settle_matrix(cards, notes)
    iraf_text = settle_distortion(cards, header, notes)
    kinds = [cards["CTYPE1"], cards["CTYPE2"]]
    lacks_suffix = "A_ORDER" in cards and not kinds[0].endswith("-SIP")
    if lacks_suffix:
        # Only while it is read, since astropy would log a complaint.
        cards["CTYPE1"], cards["CTYPE2"] = (f"{kind:-<8}-SIP" for kind in kinds)
    wcs = WCS(cards, chip.hdus)
    if not wcs.has_celestial:
        return None
    if lacks_suffix:
        wcs.wcs.ctype = kinds
        if is_resampled(chip.header):
            wcs.sip = None  # They are left over from the exposures that it was made of.
    # wcslib takes a CD matrix of zeros for the unit matrix, one degree per pixel.
    has_scale = any(cards[key] for key in cards if key.startswith(("CD", "PC")))
    centre = wcs.pixel_to_world_values(chip.shape[1] / 2, chip.shape[0] / 2)
    if not (has_scale and np.linalg.det(wcs.pixel_scale_matrix) and np.isfinite(centre).all()):
        raise ValueError("it has no valid pixel scale")
    add_corrections(wcs, iraf_text)
    return wcs


def _plate_wcs(chip: Chip, header: fits.Header, standard: WCS | None, notes: list[str]) -> WCS:
    """The plate solution of a DSS scan, unless its standard cards show it to be out of date."""
    cards = fits.Header([(key, header[key]) for key in header if PLATE_KEY.fullmatch(key)])
    cards.update(system_cards(header, chip.hdus[0].header, notes))
    plate = WCS(cards)
    plate.wcs.name = "DSS"  # wcslib leaves stray bytes here if it is given no PLATEID.
    if standard is None:
        return plate
    n_y, n_x = chip.hdu.shape[-2:]
    x, y = np.array([[0.0, n_x, 0, n_x], [0, 0, n_y, n_y]])
    apart = np.linalg.norm(_direction(plate, x, y) - _direction(standard, x, y), axis=-1).max()
    apart /= np.radians(np.sqrt(abs(np.linalg.det(standard.pixel_scale_matrix))))
    # The standard cards are a linear fit, in which the scans' pixel conventions differ by 1 px.
    if apart < 2 + 0.002 * max(n_x, n_y):
        return plate
    notes.append(
        f"its DSS plate solution is {apart:.0f} px from its standard WCS cards, which are used; "
        "the image may have been cut or solved again"
    )
    return standard


def _thin(wcs: WCS, first: tuple[int, int]) -> None:
    """Make the WCS that of every second pixel. `WCS.slice` would bin them, moving the centres."""
    wcs.wcs.crpix = (wcs.wcs.crpix - 1 - first[::-1]) / 2 + 1
    if wcs.wcs.has_cd():
        wcs.wcs.cd = 2 * wcs.wcs.cd
        if wcs.wcs.has_pc():
            wcs.wcs.pc = 2 * wcs.wcs.pc
    else:
        wcs.wcs.cdelt = 2 * wcs.wcs.cdelt
    if wcs.sip is not None:
        a, b = (c * 2.0 ** (sum(np.indices(c.shape)) - 1) for c in (wcs.sip.a, wcs.sip.b))
        wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)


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
