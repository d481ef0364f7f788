"""The yearly ellipse of each star, fitted together with its straight line."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy import units as u

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.dates import to_mjd
from epsfastrom._utils.ephemeris import body_place
from epsfastrom._utils.tangent import TangentPlane, local_axes
from epsfastrom.exposure.observer import FAR_FROM_EARTH, NEAR_EARTH
from epsfastrom.exposure.polynomial import apply_2x2, invert_2x2
from epsfastrom.motions.catalogs import epsf_meta
from epsfastrom.motions.tracks import Lines, fit_lines
from epsfastrom.results.columns import column
from epsfastrom.results.times import stated_places

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

LEAST_LEVER = 0.5
"""The root sum of squares, in units of the parallax, of what a straight line leaves of the ellipse.
Below it a parallax has over twice the error of a position, and would spoil the motion."""

DATES = (1900, 2100)
"""The years that the ephemeris covers. Epochs outside them are counted from some other zero."""


class Parallaxes(NamedTuple):
    """In mas and mas squared; NaN for a star whose epochs cannot show one."""

    value: Floats
    variance: Floats


def observer_place(result: "BuildResult", year: float) -> Floats:
    """The mean barycentric place of a result's telescope in au; NaN if it is unknown.

    A telescope near Earth is placed by ``year``, which may be the user's correction of the dates.
    """
    exposures = result.exposures[np.asarray(result.exposures["used"])]
    earth = body_place("earth", to_mjd(year))
    places = stated_places(exposures)
    stated = np.isfinite(places[:, 0])
    if not stated.any():
        return np.full(3, np.nan) if far_instrument(result) else earth
    offset = np.mean(places[stated] - body_place("earth", column(exposures, "mjd")[stated]), axis=0)
    return earth + offset if np.linalg.norm(offset) < NEAR_EARTH else places[stated].mean(axis=0)


def far_instrument(result: "BuildResult") -> str | None:
    """The name of an instrument of the exposures that does not follow Earth's orbit, if any."""
    table = result.exposures
    names = [epsf_meta(result).get("instrument")]
    if "instrument" in table.colnames and any(table["instrument"]):
        names = list(table["instrument"])
    return next((str(name) for name in names if str(name).upper() in FAR_FROM_EARTH), None)


def parallax_factors(places: Floats, sky: TangentPlane, points: Floats) -> Floats:
    """The pixels (epochs, 2, n) by which a parallax of 1 mas moves stars, seen from the places."""
    on_sky = -np.einsum("akn,ek->ean", local_axes(sky.to_sky(points))[:2], places)
    to_pixels = invert_2x2(sky.slopes(points) * u.deg.to(u.mas))
    return np.array([apply_2x2(to_pixels, offsets) for offsets in on_sky])


def lever(times: Floats, factors: Floats, sky: TangentPlane) -> Floats:
    """How much of each star's ellipse is left by a line through its epochs; NaN marks the rest."""
    mas_per_pixel = np.sqrt(abs(np.linalg.det(sky.matrix))) * u.deg.to(u.mas)
    chi2 = fit_lines(times, factors, np.ones_like(factors)).chi2
    return np.sqrt(np.nan_to_num(chi2)) * mas_per_pixel


def fit_parallaxes(
    times: Floats, points: Floats, variance: Floats, factors: Floats
) -> tuple[Lines, Parallaxes]:
    """`fit_lines` with a parallax as well, for the stars whose ``factors`` are not NaN.

    Only the part of the ellipse that is no straight line measures the parallax. The rest then
    tells how much of the fitted line was parallax.
    """
    lines = fit_lines(times, points, variance)
    fitted = np.isfinite(factors).any(axis=(0, 1))
    ellipse = fit_lines(
        times, np.where(np.isfinite(points), np.nan_to_num(factors), np.nan), variance
    )
    curved = factors - ellipse.position - ellipse.motion * times[:, None, None]
    error2 = 1 / np.where(fitted, ellipse.chi2, np.inf)
    value = np.nansum(curved * points / variance, axis=(0, 1)) * error2
    lines = Lines(
        lines.position - value * ellipse.position,
        lines.motion - value * ellipse.motion,
        lines.variance + error2 * ellipse.motion**2,
        lines.chi2 - value**2 * ellipse.chi2,
    )
    return lines, Parallaxes(*np.where(fitted, [value, error2], np.nan))
