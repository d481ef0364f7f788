"""The world coordinates of an image, checked."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.celestial import icrs_converter, read_equinox, unsliced
from epsfastrom.exposure.iraf import add_corrections, wat_text
from epsfastrom.exposure.keywords import Keywords, is_resampled
from epsfastrom.exposure.lookup import lookups_of

_SAME_MATRIX = 1e-4
"""The fraction by which cards that were rounded to four digits can differ."""


def checked_wcs(
    wcs: Any, given: Mapping[Any, Any], shape: tuple[int, ...]
) -> tuple[Any, list[str]]:
    """The WCS to use for an image with this header or ``meta``, and what the user must be told."""
    if wcs is None:
        return None, []
    # NDData wraps a WCS that has only the low-level interface.
    wcs = wcs if hasattr(wcs, "pixel_to_world_values") else getattr(wcs, "low_level_wcs", wcs)
    try:
        return _checked(wcs, given, shape)
    except ValueError:
        return wcs, []  # `Geometry.from_exposure` gives the cause, once the WCS is needed.


def _checked(wcs: Any, given: Mapping[Any, Any], shape: tuple[int, ...]) -> tuple[Any, list[str]]:
    from astropy.wcs import WCS

    whole, corner = unsliced(wcs)
    notes = []
    stated = wcs.array_shape
    if stated is not None and 0 not in stated[-2:] and tuple(stated[-2:]) != shape:
        notes.append(
            f"its WCS is for an image of shape {tuple(stated)}, not {shape}; if the pixels were "
            "cut or binned and the WCS was not, positions on the sky are wrong"
        )
    if not (isinstance(whole, WCS) and whole.has_celestial):
        return wcs, notes

    # The reader has seen the cards of a file already, and a file's tables are where it says.
    if "reading_notes" not in given:
        mended = _with_ignored_cards(whole, given, notes)
        if mended is not whole:
            x, y = corner.astype(int)
            mended.array_shape = None
            wcs = whole = mended.slice(np.s_[y:, x:])
            wcs.array_shape = shape
        if whole is wcs:
            notes += _misplaced_tables(whole, shape)
    return wcs, [*notes, *_doubts(whole)]


def _with_ignored_cards(wcs: Any, given: Mapping[Any, Any], notes: list[str]) -> Any:
    """The WCS, or a copy with what astropy passed over in the header that it was made from."""
    from astropy.io import fits
    from astropy.wcs import WCS

    header = Keywords(given)
    cards = fits.Header.fromstring(wcs.wcs.to_header(relax=True))
    # wcslib turns TNX and ZPX into a sequent distortion, and can lose all its terms on the way.
    if "CQDIS1" in cards and "cor" in (text := wat_text(given)):
        kept = [card for card in cards.cards if not re.match("CQDIS|DQ|CQERR|DVERR", card.keyword)]
        wcs = WCS(fits.Header(kept), fix=False)
        try:
            add_corrections(wcs, text)
        except ValueError as error:
            notes.append(f"no distortion is removed, because {error}")
    elif cards.get("CQDIS1") == "TPD" and not any(".TPD." in key for key in cards):
        notes.append(
            "its WCS has a distortion without terms, as astropy makes of some TNX headers; "
            "pass the file, or its header with the WAT cards as meta"
        )
    if wcs.sip is not None and not wcs.wcs.ctype[0].endswith("-SIP") and is_resampled(header):
        wcs = wcs.deepcopy()
        wcs.sip = None
    written = header.get("EQUINOX")
    equinox = read_equinox(written) if isinstance(written, str) else None
    if equinox is not None and equinox[0] != 2000 and wcs.wcs.radesys == "ICRS":
        notes.append(f"its WCS says ICRS, but is taken to be for its header's EQUINOX, {written}")
        wcs = wcs.deepcopy()
        wcs.wcs.equinox, wcs.wcs.radesys = equinox
        wcs.wcs.set()
    return wcs


def _misplaced_tables(wcs: Any, shape: tuple[int, ...]) -> list[str]:
    """Cutout2D moves the reference pixel and leaves the distortion tables where they were."""
    lookups = lookups_of(wcs, np.zeros(2)).values()
    for values, (first, step) in lookups:
        last = first + step * (np.array(values.shape[::-1]) - 2)
        if (first > -step - 1).all() and (last > np.array(shape[::-1]) + step).any():
            size = sum(float(np.ptp(lookup.values)) for lookup in lookups)
            return [
                "the lookup tables of its WCS start at its first pixel but cover a larger image; "
                "Cutout2D does not move them, which would put positions on the sky off by up to "
                f"{size:.2g} px, so cut the WCS as wcs[rows, columns]"
            ]
    return []


def _doubts(wcs: Any) -> Iterator[str]:
    """Where a celestial FITS WCS contradicts itself or cannot give ra and dec."""
    kinds = list(wcs.wcs.ctype)
    if icrs_converter(wcs) is None:
        system = f" in the system {wcs.wcs.radesys}" if wcs.wcs.radesys else ""
        yield (
            f"its WCS has the axes {kinds[0]} and {kinds[1]}{system}, which cannot be converted "
            "to the ICRS, so there are no ra and dec"
        )
        return
    if len(kinds[0]) <= 4:
        yield (
            f"its CTYPE cards, {kinds[0]} and {kinds[1]}, name no projection, so the sky is taken "
            "to be flat, with no factor cos(dec); write RA---TAN and DEC--TAN if that is meant"
        )
    if wcs.sip is not None and not kinds[0].endswith("-SIP"):
        yield (
            "its WCS has SIP terms but no -SIP in its CTYPE cards. They are applied, as astropy "
            "does; add -SIP to confirm them, or delete them if the distortion was already removed"
        )
    if wcs.sip is None and kinds[0].endswith("-SIP"):
        yield "its CTYPE cards end in -SIP but it has no SIP terms, so no distortion is removed"
    if wcs.wcs.has_cd() and wcs.wcs.has_pc():
        difference = _relative_difference(wcs.pixel_scale_matrix, wcs.wcs.cd)
        if difference > _SAME_MATRIX:
            yield (
                f"its CD and PC matrices differ by {100 * difference:.2g} %. PC with CDELT is "
                "used, as astropy does; delete the cards of the one that is out of date"
            )


def _relative_difference(matrix: Floats, other: Floats) -> float:
    return float(np.abs(matrix - other).max() / max(np.abs(matrix).max(), np.abs(other).max()))
