"""Fitting a zero point and a colour term to reference stars."""

from typing import Any, NamedTuple

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.photometry.bands import Band
from epsfastrom.results.columns import column

# With fewer stars for each unknown, an outlier cannot be told from the rest.
_STARS_PER_UNKNOWN = 5

# At a larger error a magnitude is biased, and its noise passes for a colour term.
_LARGEST_ERROR = 0.05

# Stars that are truly matched, in filters that are at all alike, agree better than this.
_LARGEST_SCATTER = 0.3

_CLIP = 3.5


class Calibration(NamedTuple):
    """The magnitudes of one band, and the entries of ``meta`` that describe them."""

    mag: Floats
    error: Floats
    facts: dict[str, Any]
    doubts: tuple[str, ...] = ()


class Line(NamedTuple):
    """A fit of magnitude differences against colour."""

    values: Floats
    """The intercept and, if it was fitted, the slope."""
    errors: Floats
    scatter: float
    kept: Bools


def reference_column(reference: Table, band: Band, is_alone: bool) -> str | None:
    """Return the name of the reference's magnitudes in a band, if it has them."""
    names = [f"mag{band.suffix}", *["mag"] * is_alone]
    return next((name for name in names if name in reference.colnames), None)


def fit_to_reference(
    band: Band, other: Band | None, reference: Table, name: str, pairs: tuple[Ints, Ints]
) -> Calibration:
    """Calibrate a band by the reference's column ``name``.

    The colour is the instrumental one against the ``other`` band or, without such a band, the
    reference's. Only the first is known for every star, and so only it is applied.
    """
    ours, theirs = pairs
    mag = band.instrumental
    error = band.magnitude_error
    difference = numbers(reference, name)[theirs] - mag[ours]
    variance = error[ours] ** 2
    if f"{name}_err" in reference.colnames:
        variance = variance + np.nan_to_num(numbers(reference, f"{name}_err")[theirs]) ** 2
    good = np.isfinite(difference) & (error[ours] < _LARGEST_ERROR)
    if good.sum() < _STARS_PER_UNKNOWN:
        raise InputError(
            f"only {good.sum()} stars with a S/N above 22 match one with a {name} in reference, "
            f"and {_STARS_PER_UNKNOWN} are needed; are its positions those of this field?"
        )

    color = None
    if other is not None:
        color = np.where(other.magnitude_error < _LARGEST_ERROR, mag - other.instrumental, np.nan)
        color = color[ours]
    elif "color" in reference.colnames:
        color = numbers(reference, "color")[theirs]
    doubts: tuple[str, ...] = ()
    if (
        color is not None
        and len(np.unique(color[good & np.isfinite(color)])) < 2 * _STARS_PER_UNKNOWN
    ):
        doubts = (f"too few reference stars have a colour, so {name} has no colour term",)
        color = None
    design = np.ones((len(ours), 1))
    if color is not None:
        good &= np.isfinite(color)
        middle = float(np.median(color[good]))
        design = np.column_stack([design, color - middle])
    line = _fit_line(design[good], difference[good], variance[good])
    if line.scatter > _LARGEST_SCATTER:
        raise InputError(
            f"the stars differ from the {name} of reference by {line.scatter:.2f} mag rms, so they "
            "are not the same stars or not the same filter; check its positions and the WCS"
        )

    facts = {
        "zero_point": float(line.values[0]),
        "zero_point_err": float(line.errors[0]),
        "zero_point_source": f"{line.kept.sum()} reference stars",
        "reference_scatter": line.scatter,
    }
    mag = mag + line.values[0]
    if color is not None:
        facts["color_term"] = float(line.values[1])
        facts["color_term_err"] = float(line.errors[1])
        facts["color_zero"] = middle
        facts["color_index"] = "reference" if other is None else f"{band.label}-{other.label}"
        if other is not None:
            spread = float(np.std(color[good]))
            term, error = _color_term(band, other, line.values[1], middle, spread)
            mag = mag + term
    return Calibration(mag, error, facts, doubts)


def _color_term(
    band: Band, other: Band, slope: float, middle: float, spread: float
) -> tuple[Floats, Floats]:
    """Return each star's colour term, and its magnitude's error with that term.

    A star whose colour is known less well than the reference stars' colours spread gets their
    median colour, with that spread as its error.
    """
    own = band.magnitude_error
    color = band.instrumental - other.instrumental
    is_known = other.magnitude_error < max(spread, _LARGEST_ERROR)
    error = np.where(
        is_known,
        np.hypot((1 + slope) * own, slope * other.magnitude_error),
        np.hypot(own, slope * spread),
    )
    return np.where(is_known, slope * (color - middle), 0), error


def _fit_line(design: Floats, difference: Floats, variance: Floats) -> Line:
    """Fit by weighted least squares, with outliers clipped and the excess scatter as a variance."""
    residual = difference - np.median(difference)
    # The excess scatter and the outliers settle within a few rounds.
    for _ in range(10):
        excess = max(mad_std(residual) ** 2 - np.median(variance), np.finfo(float).eps)
        sigma = np.sqrt(variance + excess)
        kept = np.abs(residual - np.median(residual)) <= _CLIP * sigma
        weighted = design[kept] / sigma[kept, None]
        covariance = np.linalg.pinv(weighted.T @ weighted)
        values = covariance @ weighted.T @ (difference / sigma)[kept]
        residual = difference - design @ values
    reduced_chi2 = np.sum((residual / sigma)[kept] ** 2) / max(kept.sum() - len(values), 1)
    errors = np.sqrt(np.diag(covariance) * max(reduced_chi2, 1))
    return Line(values, errors, float(mad_std(residual)), kept)


def numbers(reference: Table, name: str) -> Floats:
    """Return a column of the reference as floats."""
    try:
        return column(reference, name)
    except ValueError:
        raise InputError(f"the column {name} of reference must hold numbers") from None
