"""Recognising a raw colour mosaic from its header."""

import re

import numpy as np

from epsfastrom.exposure.keywords import Keywords

_OWN_KEYS = (
    *("BAYERPAT", "BAYER", "BAYERPATTERN", "BAYER_PATTERN", "BAYERPTN", "BAYERTYP", "COLORTYP"),
    *("CFA", "CFAPAT", "CFA_PAT", "CFAPATT", "CFAPATTERN", "CFA_PATTERN", "CFATYPE", "CFAIMAGE"),
)
# Converters of raw files put the pattern where the filter's name would be.
_SHARED_KEYS = ("FILTER", "FILTERS", "FILTNAM", "FILTNAME", "MOSAIC")
_CELLS = {"RG": "RGGB", "GR": "GRBG", "GB": "GBRG", "BG": "BGGR"}
_UNNAMED = "????"


def bayer_pattern(header: Keywords) -> str:
    """The colours of the first 2x2 pixels, row by row; empty if the image is no mosaic.

    They are question marks if the header does not name them. A larger cell, such as the 6x6 of
    X-Trans, gives a longer string.
    """
    is_mosaic = False
    for key in (*_OWN_KEYS, *_SHARED_KEYS):
        text = re.sub(r"[^A-Z]", "", header.text(key).upper())
        is_own = key in _OWN_KEYS or "BAYER" in text
        is_mosaic |= key in _OWN_KEYS[:2] and text in ("TRUE", "T", "YES", "VALID")
        is_mosaic |= text == "BAYER"
        letters = text.replace("BAYER", "")
        pattern = _CELLS.get(letters, letters) if is_own else letters
        if sorted(pattern) in (sorted("RGGB"), sorted("CMYG")):
            return _shifted(pattern, header)
        if text == "XTRANS" or (len(pattern) in (16, 36) and set(pattern) == set("RGB")):
            return pattern
    return _UNNAMED if is_mosaic else ""


def _shifted(pattern: str, header: Keywords) -> str:
    """The pattern of a subframe that starts at an odd pixel."""
    shifts = [int(header.number(f"{axis}BAYROFF BAYOFF{axis}") or 0) % 2 for axis in "YX"]
    return "".join(np.roll(np.reshape(list(pattern), (2, 2)), shifts, axis=(0, 1)).ravel())
