"""Facts about an exposure, from the usual spellings of their FITS keywords."""

import math
import re
from collections.abc import Mapping
from typing import Any

import astropy.units as u
from astropy.io import fits

from epsfastrom.exposure.cameras import camera_name
from epsfastrom.exposure.units import electrons_per_unit

META_KEYS = (
    "instrument",
    "detector",
    "chip",
    "filter",
    "exptime",
    "mjd",
    "observer_xyz",
    "barycentric_delay",
    "cube_frame",
    "header_zero_point",
    "gain",
    "read_noise",
    "saturation",
    "detector_offset",
    "row_shift",
)

RESAMPLED_NOTE = (
    "the image is drizzled or otherwise resampled, so its PSF changes from pixel to pixel and its "
    "noise is correlated: no ePSF describes it and errors come out too small; use the individual "
    "calibrated exposures"
)

# EGAIN comes first because CMOS cameras that write it use GAIN for a dial setting.
_GAIN = (
    "EGAIN GAIN CCDGAIN ATODGAIN ADCGAIN DETGAIN CCD_GAIN DET_GAIN GAINEFF EFFGAIN EPERADU EPERDN "
    "EPADU PHPADU CONAD GAIN1 GAIN_1 GAIN01 GAINA ARAWGAIN CELL.GAIN"
)
_READ_NOISE = (
    "RDNOISE READNOIS READNOISE READ_NOISE READNSE RD_NOISE RNOISE RON RONOISE CCDRON ENOISE "
    "READ_NOI RDNOIS RDNSE CCDNOISE CCDRDNOI RDNOISE1 RDNOIS1 RDNOIS01 RON1 RDNOISEA READNSEA "
    "READNOIA CELL.READNOISE"
)
_SATURATION = (
    "SATURATE SATURATION SATLEVEL SATUR SATURAT SATLEV SAT_LEV SAT_LEVEL SATURLEV SATLIMIT SATVAL "
    "SAT_VAL SATUVAL MAXLIN SATURATA CELL.SATURATION"
)
# EXPOSURE comes late because JWST uses it for a serial number.
_EXPTIME = (
    "EXPTIME EFFEXPTM XPOSURE EXP_TIME EXP-TIME EXPOSURE EXPOSURE_TIME ITIME INTTIME TEXPTIME "
    "TRUITIME EXPOSED AEXPTIME"
)
_SECONDS = (
    (r"us|usecs?|micro-?sec(?:ond)?s?", 1e-6),
    (r"ms|msecs?|milli-?sec(?:ond)?s?", 1e-3),
    (r"s|secs?|seconds?", 1.0),
    (r"ks|ksec", 1e3),
    (r"mins?|minutes?", 60.0),
    (r"h|hrs?|hours?", 3600.0),
    (r"d|days?", 86400.0),
)
_LABELS = {
    "instrument": "INSTRUME INSTRUMENT",
    "detector": "DETECTOR",
}
_FILTER = "FILTER FILTERS FILTNAM FILTNAME FILTERID FILT_ID FILTER_NAME FILT INSFLNAM"
_ESO_FILTER = ("ESO INS FILT NAME", "ESO INS FILT1 NAME")
_WHEELS = (
    "FILTNAM1 FILTNAM2",
    "FILTER1 FILTER2 FILTER3",
    "FILTER01 FILTER02",
    "FILT1 FILT2",
)
_EMPTY_SLOT = re.compile(r"(?:clear|open|empty|none|blank|free)\w*|n/a", re.IGNORECASE)
_COUNT_WORD = r"(?:adus?|dns?|counts?)"
_ELECTRON_WORD = r"(?:electrons?|e-?)"
_IN_COUNTS = re.compile(rf"\b{_COUNT_WORD}\b", re.IGNORECASE)
_IN_ELECTRONS = re.compile(rf"\b{_ELECTRON_WORD}(?![\w.])", re.IGNORECASE)
_INVERSE_GAIN = re.compile(rf"\b{_COUNT_WORD} *(?:/|per) *{_ELECTRON_WORD}\b", re.IGNORECASE)
_UNIT_WORDS = (
    (r"adus?", u.adu),
    (r"dns?|data ?numbers?", u.DN),
    (r"counts?|cts?", u.count),
    (_ELECTRON_WORD, u.electron),
)
_PER_SECOND = r"( ?(?:/|per) ?(?:s|secs?|seconds?)| s\^?-1)?"


class Keywords:
    """Look-up in a FITS header or any mapping, blind to letter case and to broken cards."""

    def __init__(self, *sources: Mapping[Any, Any]) -> None:
        """Earlier sources win, so an extension's header goes before the primary one."""
        self._sources = [
            source
            if isinstance(source, fits.Header)
            else {str(key).upper(): value for key, value in source.items()}
            for source in sources
        ]

    def get(self, key: str) -> Any:
        """The value of one keyword, or None."""
        for source in self._sources:
            try:
                value = source.get(key)
            except fits.VerifyError:
                continue
            if value is not None:
                return value
        return None

    def text(self, keys: str) -> str:
        """The first non-blank value among space-separated keywords, or an empty string."""
        values = (self.get(key) for key in keys.split())
        return next(filter(None, (str(v).strip() for v in values if v is not None)), "")

    def number(self, keys: str) -> float | None:
        """The first finite number among space-separated keywords."""
        return next(
            (n for key in keys.split() if (n := _as_number(self.get(key))) is not None), None
        )

    def positive(self, keys: str) -> tuple[float | None, str]:
        """The first positive number and its comment; 0 and -1 are common for "unknown"."""
        for key in keys.split():
            number = _as_number(self.get(key))
            if number is not None and number > 0:
                return number, self.comment(key)
        return None, ""

    def comment(self, key: str) -> str:
        """The comment of a keyword, or an empty string."""
        source = next((source for source in self._sources if key in source), None)
        return str(source.comments[key]) if isinstance(source, fits.Header) else ""

    def without(self, keys: str) -> "Keywords":
        """The same look-up, blind to these space-separated keywords."""
        sources = [source.copy() for source in self._sources]
        for source in sources:
            for key in keys.split():
                source.pop(key, None)
        return Keywords(*sources)


def standard_meta(meta: Mapping[Any, Any], unit: u.UnitBase | None) -> dict[str, Any]:
    """The known facts under the package's names. Keys that have those names are taken as given."""
    given = {}
    if not isinstance(meta, fits.Header):
        given = {key: meta[key] for key in META_KEYS if meta.get(key) is not None}
        meta = {key: value for key, value in meta.items() if key not in META_KEYS}
    found = (header_meta(Keywords(meta), unit) if meta else {}) | given
    return found | {"instrument": camera_name(found)} if "instrument" in found else found


def header_meta(header: Keywords, unit: u.UnitBase | None) -> dict[str, Any]:
    """What ordinary keywords say, with the gain in electrons per unit of the data."""
    exptime = _exposure_time(header)
    gain, comment = header.positive(_GAIN)
    if gain and _INVERSE_GAIN.search(comment):
        gain = 1 / gain
    read_noise, comment = header.positive(_READ_NOISE)
    if read_noise and _IN_COUNTS.search(comment) and not _IN_ELECTRONS.search(comment):
        read_noise = read_noise * gain if gain else None
    found: dict[str, Any] = {name: header.text(keys) or None for name, keys in _LABELS.items()}
    found |= {
        "filter": _filter_name(header),
        "exptime": exptime,
        "gain": electrons_per_unit(unit, gain, exptime),
        "read_noise": read_noise,
        "saturation": header.positive(_SATURATION)[0],
    }
    return {key: value for key, value in found.items() if value is not None}


def header_offset(header: Keywords) -> tuple[float, float] | None:
    """The (x, y) of the first pixel on the full chip, in the image's own pixels, if stated."""
    if header.number("LTV1 LTV2") is None:
        x, y = header.number("SUBSTRT1"), header.number("SUBSTRT2")  # JWST, from 1.
        return None if x is None or y is None else (x - 1, y - 1)
    # image = LTM * detector + LTV, from 1, so a whole binned chip has LTV = (1 - LTM) / 2.
    x, y = (
        (1 - (header.number(f"LTM{axis}_{axis}") or 1)) / 2 - (header.number(f"LTV{axis}") or 0)
        for axis in (1, 2)
    )
    return x, y


def header_unit(header: Keywords) -> u.UnitBase | None:
    """The unit in BUNIT, or the counts or electrons in UNITS; None if there is none."""
    text = header.text("BUNIT UNITS")
    for word, unit in _UNIT_WORDS:
        if match := re.fullmatch(rf"(?:{word})(?:/pix(?:el)?)?{_PER_SECOND}", text, re.IGNORECASE):
            return unit / u.s if match[1] else unit
    unit = u.Unit(header.text("BUNIT"), parse_strict="silent")
    return None if isinstance(unit, u.UnrecognizedUnit) or unit == u.one else unit


def is_resampled(header: Keywords) -> bool:
    """Whether drizzle, the JWST pipeline or SWarp made the image.

    DRIZCORR does not tell: it is also set in the exposures that went into a drizzled image.
    """
    return bool(
        header.positive("NDRIZIM NDRIZ")[0]
        or header.text("D001DATA D001KERN RESAMPT1")
        or header.text("S_RESAMP").upper() == "COMPLETE"
    )


def _as_number(value: Any) -> float | None:
    if isinstance(value, bool):
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def _filter_name(header: Keywords) -> str | None:
    """The filter or, with several wheels, those of them that are not empty."""
    if name := header.text(_FILTER):
        return name
    for wheels in _WHEELS:
        if names := [name for key in wheels.split() if (name := header.text(key))]:
            return "+".join(name for name in names if not _EMPTY_SLOT.fullmatch(name)) or names[0]
    return next((str(name).strip() for key in _ESO_FILTER if (name := header.get(key))), None)


def _exposure_time(header: Keywords) -> float | None:
    """In seconds, from the unit that the card's comment names, or else TIMEUNIT."""
    time, comment = header.positive(_EXPTIME)
    if time is None:
        return None
    # A unit stands in brackets, after "in" or a comma, or alone: "30 min maximum" names none.
    for place in (
        r"[\[(] *(?:in )?({}) *[\])]",
        r"(?:^|\bin |, *|units? ?[=:] ?|time )({})\.?(?:$|[ ,;])",
    ):
        for words, seconds in _SECONDS:
            if re.search(place.format(words), comment, re.IGNORECASE):
                return time * seconds
    for words, seconds in _SECONDS:
        # TIMEUNIT is often meant for the dates alone, and no single exposure lasts a day.
        if re.fullmatch(words, header.text("TIMEUNIT"), re.IGNORECASE) and time * seconds < 86400:
            return time * seconds
    return time
