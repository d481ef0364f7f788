"""The WCS cards of a header, rewritten so that astropy reads them as they were meant."""

import re
from typing import Any

import numpy as np
from astropy.io import fits

from epsfastrom.exposure.celestial import read_equinox
from epsfastrom.exposure.iraf import radial_terms, wat_text
from epsfastrom.exposure.keywords import Keywords

SIP_KEY = re.compile(r"(A|B|AP|BP)_(ORDER|\d+_\d+)")
PLATE_KEY = re.compile(r"PLTRA[HMS]|PLTDEC(SN|[DMS])|CNPIX[12]|[XY]PIXELSZ|PPO\d|AMD[XY]\d+")
"""The plate solution of the Digitized Sky Survey."""

_NUMBER_KEY = re.compile(
    r"(CRPIX|CRVAL|CDELT|CROTA)[12]|(CD|PC)([12]_[12]|00[12]00[12])|PV[12]_\d+|PROJP\d|"
    rf"LONPOLE|LATPOLE|{SIP_KEY.pattern}"
)
_OTHER_KEY = re.compile(
    r"(CTYPE|CUNIT|C[PQ]DIS|C[PQ]ERR|D2IMDIS|D2IMERR)[12]|(D[PQ]|D2IM)[12](\..*)?|AXISCORR|WCSNAME"
)
_SYSTEM_KEYS = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
_STANDARD_YEARS = {"ICRS": 2000, "FK5": 2000, "FK4": 1950, "FK4-NO-E": 1950}


def wcs_cards(header: fits.Header, notes: list[str]) -> fits.Header:
    """Only these cards are parsed, so that a fault in another one does no harm."""
    values: dict[str, Any] = {}
    for card in header.cards:
        key = card.keyword
        if _NUMBER_KEY.fullmatch(key):
            value: Any = _number(key, card.value)
        elif _OTHER_KEY.fullmatch(key):
            value = str(card.value).upper() if key.startswith("CTYPE") else card.value
        else:
            continue
        if values.get(key, value) != value and key != "WCSNAME":
            notes.append("WCS cards are repeated with other values; the last ones are used")
        values[key] = value
    return fits.Header(list(values.items()))


def _number(key: str, value: Any) -> float:
    """wcslib passes over a number in quotes, and takes the card's default without a word."""
    try:
        number = float(str(value).upper().replace("D", "E"))
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(f"its {key} is not a number")
    if "ORDER" in key and number > 99:
        raise ValueError("its SIP order is over 99")
    return int(number) if "ORDER" in key else number


def system_cards(own: fits.Header, primary: fits.Header, notes: list[str]) -> dict[str, Any]:
    """RADESYS and EQUINOX, from their old and loose spellings."""
    cards = _system(Keywords(own), notes)
    if cards or own is primary:
        return cards
    # Hubble's files say EQUINOX = 2000 in the primary header of images that are in the ICRS.
    cards = _system(Keywords(primary), notes)
    return {} if cards.get("EQUINOX") == 2000 and cards["RADESYS"] == "FK5" else cards


def _system(header: Keywords, notes: list[str]) -> dict[str, Any]:
    new, old, equinox, epoch = (_text(header.get(key)) for key in _SYSTEM_KEYS)
    if new and old and new != old:
        notes.append(f"RADESYS is {new} but RADECSYS is {old}; RADESYS is used")
    system = new or old
    if (dated := read_equinox(system)) is not None:
        system, equinox = dated[1], equinox or system
    # Beside ICRS, which has no equinox, EPOCH can only be the date of the observation.
    key, text = ("EQUINOX", equinox) if equinox or system == "ICRS" else ("EPOCH", epoch)
    if (dated := read_equinox(text)) is None:
        if text:
            notes.append(f"{key} is {text}, which is no equinox, so it is not used")
        return {"RADESYS": system} if system else {}
    year, implied = dated
    if key == "EPOCH" and year not in (1950, 2000):
        notes.append(
            f"EPOCH = {text} is taken for the equinox, as the FITS standard says; if it is the "
            "date of the observation, positions on the sky are wrong until EQUINOX is added"
        )
    elif system == "ICRS" and year != 2000:
        notes.append(f"RADESYS is ICRS, which has no equinox, so EQUINOX = {text} is not used")
    elif year in (1950, 2000) and _STANDARD_YEARS.get(system, year) != year:
        notes.append(
            f"{key} = {text} goes with {implied}, but RADESYS is {system}; both are used as they "
            "stand, and positions on the sky are wrong if either is"
        )
    return {"RADESYS": system or implied, "EQUINOX": year}


def _text(value: Any) -> str:
    return "" if value is None or value is fits.card.UNDEFINED else str(value).strip().upper()


def settle_matrix(cards: fits.Header, notes: list[str]) -> None:
    """Take out or tell of the cards that would leave the linear terms at a wrong default."""
    has_cd, has_pc = (any(re.match(rf"{name}\d", key) for key in cards) for name in ("CD", "PC"))
    if has_cd and has_pc and cards.get("CDELT1", 1) == cards.get("CDELT2", 1) == 1:
        keys = [key for key in cards if key.startswith("PC")]
        # A bare rotation would hide the CD matrix, and make the pixels a degree wide.
        if max(abs(cards[key]) for key in keys) > 0.7:
            _remove(cards, re.compile("PC.*"))
    if not (has_cd or has_pc):
        if cards.get("CROTA1") and "CROTA2" not in cards and "DEC" in cards["CTYPE2"]:
            notes.append("CROTA1 is not used, since the FITS standard takes only CROTA2")
        if ("CDELT1" in cards) != ("CDELT2" in cards):
            raise ValueError("it has a pixel scale for only one axis")
    if missing := [key for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2") if key not in cards]:
        notes.append(f"its WCS lacks {', '.join(missing)}, for which 0 is taken")


def settle_distortion(cards: fits.Header, header: fits.Header, notes: list[str]) -> str:
    """Leave one description of the distortion. Give the WAT text, if that is the one."""
    projection, has_suffix = cards["CTYPE1"][5:8], cards["CTYPE1"].endswith("-SIP")
    latitude = 1 if re.match("DEC|.LAT", cards["CTYPE1"]) else 2
    text = wat_text(header)
    if projection in ("TNX", "ZPX"):
        if not text:
            notes.append(f"its {projection} WCS has no WAT cards, so no distortion is removed")
        _remove(cards, re.compile(rf"PV.*|{SIP_KEY.pattern}"))
        _set_projection(cards, "TAN" if projection == "TNX" else "ZPN")
        if projection == "ZPX":
            cards.update({f"PV{latitude}_{m}": term for m, term in radial_terms(text).items()})
        return text

    # TAN has no parameter on its latitude axis, so one there is from an early SCAMP.
    is_scamp = projection == "TAN" and any(
        re.fullmatch(rf"PV{latitude}_\d+|PV\d_([5-9]|\d\d)", key) and cards[key] for key in cards
    )
    if is_scamp and has_suffix and "A_ORDER" in cards:
        _remove(cards, re.compile("PV.*"))
    elif is_scamp or projection == "TPV":
        _remove(cards, SIP_KEY)
        _set_projection(cards, "TPV")
        # Without its linear terms the polynomial would fold the image onto a point.
        for key in ("PV1_1", "PV2_1"):
            cards.setdefault(key, 1.0)
    elif "A_ORDER" not in cards and re.search("(lng|lat)cor", text):
        notes.append(f"the distortion in its WAT cards is not applied, as CTYPE says {projection}")
    elif "A_ORDER" not in cards and "CO1_1" in header:
        notes.append("the plate polynomial in its CO1_n and CO2_n cards is not applied")
    return ""


def _set_projection(cards: fits.Header, code: str) -> None:
    for key in ("CTYPE1", "CTYPE2"):
        cards[key] = cards[key][:5] + code


def _remove(cards: fits.Header, pattern: re.Pattern[str]) -> None:
    for key in [key for key in cards if pattern.fullmatch(key)]:
        del cards[key]
