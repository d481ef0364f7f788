"""The zero point that a header gives, and the aperture through which stars are tied to it.

A zero point refers to all of a star's light, of which an ePSF holds only the inner part. So each
camera has a standard radius, and the published share of the light within it (the encircled energy).
"""

import math
from typing import Any

import astropy.units as u
import numpy as np

from epsfastrom.exposure.keywords import Keywords

_CHARGES = (u.electron,)
_COUNTS = (u.DN, u.adu, u.count)
_PHOTFLAM_IS_FOR = {"WFPC2": _COUNTS, "NICMOS": _COUNTS, "STIS": _COUNTS}
"""ACS and WFC3 state it for electrons."""

_ARCSEC_PER_PIXEL = {
    **{"PC1": 0.0455, "WF2": 0.0996, "WF3": 0.0996, "WF4": 0.0996},
    **{"WFC": 0.05, "UVIS": 0.0396, "IR": 0.128, "NIC1": 0.043, "NIC2": 0.076, "NIC3": 0.203},
}
"""For a header without a CD matrix."""

# The radius in arcsec, and the encircled energy at pivot wavelengths in nm. The manual's page on
# magnitudes names the sources.
_HUBBLE_APERTURES: dict[str, tuple[float, dict[int, float]]] = {
    "WFPC2": (0.5, {555: 1 / 1.096}),
    "ACS/WFC": (0.5, {433: 0.909, 536: 0.913, 592: 0.916, 769: 0.918, 805: 0.914, 903: 0.893}),
    "WFC3/UVIS": (
        0.4,
        {200: 0.831, 300: 0.880, 400: 0.899, 500: 0.911, 600: 0.910, 800: 0.906, 1000: 0.900},
    ),
    "WFC3/IR": (0.4, {900: 0.869, 1000: 0.859, 1100: 0.850, 1300: 0.841, 1600: 0.836}),
    "NIC1": (0.5, {1600: 1 / 1.15}),
    "NIC2": (0.5, {1600: 1 / 1.15}),
    "NIC3": (1.0, {1600: 1 / 1.075}),
}

# The radius in pixels, and the share of the light within 10 px, to which IRAC is calibrated.
_IRAC_APERTURES = {
    "IRAC1": (5.0, 1 / 1.0482),
    "IRAC2": (5.0, 1 / 1.0500),
    "IRAC3": (10.0, 1.0),
    "IRAC4": (10.0, 1.0),
}


def header_zero_point(header: Keywords, unit: Any, meta: dict[str, Any]) -> dict[str, Any] | None:
    """Return the AB magnitude of a star whose pixels sum to 1, with what belongs to it.

    The keys are ``zero_point`` and ``source``, the ``unit`` that it is for and, where they are
    known, ``pivot`` in angstroms, ``ee_radius`` in pixels and ``ee_fraction``.
    """
    if unit is None:
        return None
    found = _from_physical_unit(header, unit) or _from_photflam(header, unit, meta)
    if found is None:
        return None
    if aperture := _standard_aperture(header, meta, found.get("pivot")):
        found["ee_radius"] = aperture[0]
        found["ee_fraction"] = aperture[1]
    return found | {"unit": unit.to_string()}


def _from_physical_unit(header: Keywords, unit: Any) -> dict[str, Any] | None:
    """Convert flux densities, surface brightnesses, and the rates that Roman's pipeline leaves."""
    value = 1 * unit
    cards = ["BUNIT"]
    if unit == u.DN / u.s and (conversion := header.positive("PHOTMJSR")[0]):
        value = conversion * u.MJy / u.sr
        cards = ["PHOTMJSR"]
    if value.unit.is_equivalent(u.Jy / u.sr) and (area := _pixel_area(header)):
        value = value * area[1]
        cards.append(area[0])
    if not value.unit.is_equivalent(u.Jy):
        return None
    return {"zero_point": float(value.to_value(u.ABmag)), "source": " and ".join(cards)}


def _pixel_area(header: Keywords) -> tuple[str, u.Quantity] | None:
    """Return the card that gives the nominal pixel's solid angle, and that angle."""
    if area := header.positive("PIXAR_SR")[0]:
        return "PIXAR_SR", area * u.sr
    if area := header.positive("PIXAR_A2")[0]:
        return "PIXAR_A2", area * u.arcsec**2
    if area := abs((header.number("PXSCAL1") or 0) * (header.number("PXSCAL2") or 0)):
        return "PXSCAL", area * u.arcsec**2
    return None


def _from_photflam(header: Keywords, unit: Any, meta: dict[str, Any]) -> dict[str, Any] | None:
    """Convert Hubble's inverse sensitivity, which is for a rate."""
    key = "PHOTFLAM"
    own = f"PHTFLAM{header.text('CCDCHIP')}"
    # The flux correction scales the second chip of UVIS to the first.
    if header.positive(own)[0] and header.text("FLUXCORR").upper() != "COMPLETE":
        key = own
    flam = header.positive(key)[0]
    pivot = header.positive("PHOTPLAM")[0]
    units = _PHOTFLAM_IS_FOR.get(meta.get("instrument", ""), _CHARGES)
    is_rate = unit * u.s in units
    seconds = 1.0 if is_rate else meta.get("exptime") if unit in units else None
    if flam is None or pivot is None or seconds is None:
        return None
    density = flam / seconds * u.erg / u.s / u.cm**2 / u.AA
    zero_point = float(density.to_value(u.ABmag, u.spectral_density(pivot * u.AA)))
    source = f"{key} and PHOTPLAM" if is_rate else f"{key}, PHOTPLAM and the exposure time"
    return {"zero_point": zero_point, "source": source, "pivot": pivot}


def _standard_aperture(
    header: Keywords, meta: dict[str, Any], pivot: float | None
) -> tuple[float, float] | None:
    """Return the camera's standard radius in pixels, and the encircled energy there."""
    detector, _, binning = str(meta.get("detector", "")).partition(" ")
    if detector in _IRAC_APERTURES:
        radius, share = _IRAC_APERTURES[detector]
        # A mosaic has smaller pixels than the detector's 1.22 arcsec.
        return radius * round(1.22 / abs(header.number("PXSCAL2") or 1.22), 1), share
    aperture = _HUBBLE_APERTURES.get(meta.get("instrument", ""), _HUBBLE_APERTURES.get(detector))
    if aperture is None or pivot is None or detector not in _ARCSEC_PER_PIXEL:
        return None
    radius, shares = aperture
    matrix = [[header.number(f"CD{i}_{j}") or 0 for j in (1, 2)] for i in (1, 2)]
    scale = 3600 * math.sqrt(abs(np.linalg.det(matrix)))
    scale = scale or _ARCSEC_PER_PIXEL[detector] * int(binning[:1] or 1)
    return radius / scale, float(np.interp(pivot / 10, list(shares), list(shares.values())))
