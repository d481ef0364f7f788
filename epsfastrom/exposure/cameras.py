"""The one name of each camera, which headers, libraries and older ePSF files spell differently."""

from collections.abc import Mapping
from typing import Any

_NAMES = {
    "KEPLER PHOTOMETER": "Kepler",
    "TESS PHOTOMETER": "TESS",
    "VIS": "Euclid/VIS",
    **{name.upper(): name for name in ("Kepler", "TESS", "Euclid/VIS", "Roman/WFI")},
    **{name: name for name in ("WFPC2", "ACS/WFC", "WFC3/UVIS", "WFC3/IR", "NICMOS", "STIS")},
    **{name: name for name in ("NIRCAM", "NIRISS", "MIRI", "FGS")},
}
# These instruments hold several cameras, which the detector tells apart.
_CHANNELS = {"ACS": ("WFC", "HRC", "SBC"), "WFC3": ("UVIS", "IR")}
_WEBB_DETECTORS = {"NRC": "NIRCAM", "NIS": "NIRISS", "MIRI": "MIRI", "FGS": "FGS", "GUIDER": "FGS"}


def camera_name(meta: Mapping[str, Any]) -> Any:
    """The name for the ``instrument`` and ``detector`` in ``meta``. Unknown ones are left alone."""
    given = meta.get("instrument")
    if not isinstance(given, str):
        return given
    name, detector = given.strip().upper(), str(meta.get("detector", "")).upper()
    for channel in _CHANNELS.get(name, ()):
        if detector.startswith(channel):
            return f"{name}/{channel}"
    if name == "JWST":
        if not detector and "chip" in meta:
            return "NIRCAM"  # Only its libraries hold several chips.
        return next(
            (n for start, n in _WEBB_DETECTORS.items() if detector.startswith(start)), given
        )
    if name == "WFI" and detector.startswith(("WFI", "SCA")):  # La Silla has a WFI too.
        return "Roman/WFI"
    return _NAMES.get(name, given)
