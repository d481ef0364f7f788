"""Calibrating a band by the headers' zero point, or by one that the user gives."""

from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np

from epsfastrom._utils.checks import check_number
from epsfastrom.exceptions import InputError
from epsfastrom.photometry.bands import Band
from epsfastrom.photometry.reference import Calibration

# Headers state no error. This is assumed for a camera's calibration and its encircled energy.
_HEADER_ERROR = 0.02

# Above the atmosphere, focus and flat fields change a camera's throughput by less than this.
_LARGEST_SPREAD = 0.05


def by_header(band: Band, system: str, share: Any) -> Calibration:
    """Calibrate by the zero point of the headers."""
    which = f" for {band.label}" if band.label else ""
    if np.isnan(band.zero_point):
        raise InputError(
            f"the headers gave no zero point{which}: only calibrated files of Hubble, JWST, Roman "
            "and Spitzer do, in a build or fit of version 0.3 or later; give zero_point=, the "
            "magnitude of a star of unit flux, or reference=, a table of stars with known mag"
        )
    zero_point = band.zero_point
    if system == "ST":
        if np.isnan(band.pivot):
            raise InputError(
                'system="ST" needs a pivot wavelength (PHOTPLAM), and the headers gave none'
                f'{which}; use system="AB"'
            )
        at_pivot = u.spectral_density(band.pivot * u.AA)
        zero_point = float((zero_point * u.ABmag).to_value(u.STmag, at_pivot))
    error = float(np.hypot(_HEADER_ERROR, band.spread))
    found = _calibration(band, zero_point, error, f"header: {band.source}", share)
    if band.spread > _LARGEST_SPREAD:
        doubt = (
            f"the stars show the exposures' zero points{which} to disagree by {band.spread:.2f} "
            "mag rms, and their median is used; are the exposure times and units right?"
        )
        return found._replace(doubts=(*found.doubts, doubt))
    return found


def by_value(band: Band, given: Any, given_error: Any, seconds: float, share: Any) -> Calibration:
    """Calibrate by a zero point for fluxes that have been divided by ``seconds``."""
    zero_point = check_number("zero_point", _in_mag(given), low=-100, high=100)
    error = np.nan
    if given_error is not None:
        error = check_number("zero_point_err", _in_mag(given_error), allow_low=True)
    if np.isnan(seconds):
        raise InputError(
            "per_second needs the exposure time, and the header gave none; add 2.5 log10 of it to "
            "zero_point instead"
        )
    return _calibration(band, zero_point + 2.5 * float(np.log10(seconds)), error, "given", share)


def _in_mag(value: Any) -> Any:
    is_magnitude = isinstance(value, u.Magnitude) or getattr(value, "unit", None) == u.mag
    return value.value if is_magnitude else value


def _calibration(
    band: Band, zero_point: float, error: float, source: str, share: Any
) -> Calibration:
    first = band.apertures[0]
    mag = band.instrumental + zero_point
    if share is not None:
        share = check_number("encircled_energy", share, high=1)
        if len({each.share is None for each in band.apertures}) > 1:
            raise InputError(
                "one encircled_energy cannot serve, since only some of the chips' ePSFs reach the "
                "camera's standard radius; build those chips apart"
            )
        mag = mag + 2.5 * np.log10(share / (first.share or 1))
    facts: dict[str, Any] = {
        "zero_point": zero_point,
        "zero_point_err": error,
        "zero_point_source": source,
        "encircled_energy": share or first.share or 1.0,
    }
    if first.radius is not None:
        facts["ee_radius"] = first.radius
    return Calibration(mag, band.magnitude_error, facts, tuple(_doubts(band, share)))


def _doubts(band: Band, share: float | None) -> Iterator[str]:
    """Say why the aperture correction may lack light."""
    name = f"the ePSF of {band.label}" if band.label else "the ePSF"
    radii = [each.radius for each in band.apertures if each.share is None and each.radius]
    if radii and share is None:
        yield (
            f"{name} holds the light within {min(radii):g} px, but the zero point is for all of "
            "it, so the magnitudes are too faint by the rest; give encircled_energy=, the share "
            "of a star's light within that radius"
        )
    if any(each.lacks_wings for each in band.apertures):
        yield (
            f"{name} has no wings, so its aperture correction lacks the light that was taken for "
            "sky, and the magnitudes are too faint; build with search=True, or give reference="
        )
