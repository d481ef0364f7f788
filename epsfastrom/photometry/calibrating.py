"""The public function that gives magnitudes."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from epsfastrom._utils.arrays import Ints
from epsfastrom._utils.checks import check_switch
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.photometry.bands import Band, band_of_fit, value_for
from epsfastrom.photometry.matching import match_reference
from epsfastrom.photometry.of_build import bands_of_build
from epsfastrom.photometry.reference import Calibration, fit_to_reference, numbers, reference_column
from epsfastrom.photometry.zero_points import by_header, by_value
from epsfastrom.results.result import BuildResult
from epsfastrom.scene.flags import StarFlag

_UNFIT_TO_CALIBRATE = (
    StarFlag.SATURATED | StarFlag.POOR_FIT | StarFlag.VARIABLE | StarFlag.EXTENDED
) | StarFlag.DUPLICATE

_DESCRIBES_MAGNITUDES = re.compile(
    r"zero_point|magnitude_system|encircled_energy|ee_radius|color_(term|zero|index)|reference_scat"
)


def magnitudes(
    result_or_table: BuildResult | Table,
    system: str = "AB",
    *,
    zero_point: float | Mapping[str, float] | None = None,
    zero_point_err: float | Mapping[str, float] | None = None,
    per_second: bool = False,
    encircled_energy: float | Mapping[str, float] | None = None,
    reference: Table | None = None,
) -> QTable:
    """Convert fluxes to calibrated magnitudes, with the aperture correction.

    The zero point comes from the headers of Hubble, JWST, Roman and Spitzer, unless it is given or
    is fitted to reference stars. :doc:`/magnitudes` describes each way.

    Parameters
    ----------
    result_or_table : `~epsfastrom.BuildResult` or `~astropy.table.Table`
        A build, or the table of a `~epsfastrom.StarFitter`.
    system : {"AB", "ST"}, optional
        The system of a header's zero point. Any other zero point brings its own.
    zero_point : float or dict, optional
        The magnitude of a star whose whole light is one unit of the data, in the first exposure.
        With several filters it is a dict by filter, as the next two numbers may be.
    zero_point_err : float or dict, optional
        Its error, which is only recorded.
    per_second : bool, optional
        Whether ``zero_point`` is for one count or electron each second.
    encircled_energy : float or dict, optional
        The share of a star's light within ``meta["ee_radius"]`` pixels, in place of the camera's.
        Where that radius is absent, it is the share that the whole ePSF holds.
    reference : `~astropy.table.Table`, optional
        Stars with ``ra`` and ``dec``, or with ``x`` and ``y`` in the table's pixels, and with
        ``mag`` or ``mag_<filter>``. It may also have their ``_err`` columns, and ``color``.

    Returns
    -------
    stars : `~astropy.table.QTable`
        A copy of the catalogue or table with ``mag`` and ``mag_err``, and with ``mag_<filter>`` and
        ``mag_<filter>_err`` for each filter. They are NaN where the flux is not positive. The
        errors leave out that of the zero point, which all stars share. ``meta`` holds
        ``zero_point``, ``zero_point_err``, ``zero_point_source`` and ``magnitude_system``.

    Raises
    ------
    InputError
        If no zero point is known, or too few stars agree with the reference.

    Warns
    -----
    EPSFWarning
        If the aperture correction lacks light, or the exposures' zero points disagree.

    Examples
    --------
    >>> import numpy as np
    >>> from epsfastrom import StarFitter, magnitudes
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(n_stars=40, shape=(150, 150), dithers=1)
    >>> fitter = StarFitter(sim.true_epsf(), gain=sim.gain, read_noise=sim.read_noise)
    >>> stars = magnitudes(fitter(sim.images[0]), zero_point=25.0)
    >>> light = stars["flux_fit"] * stars["aperture_correction"]
    >>> bool(np.allclose(stars["mag"].value, 25 - 2.5 * np.log10(light)))
    True
    >>> stars.meta["zero_point_source"]
    'given'
    """
    if isinstance(result_or_table, BuildResult):
        stars = QTable(result_or_table.catalog, copy=True)
        bands = bands_of_build(result_or_table)
        aperture = result_or_table.settings["aperture"]
        if result_or_table.rejected is None and result_or_table.exposure_epsfs:
            doubt = "the result is from before version 0.3, whose total fluxes followed the seeing"
            warnings.warn(f"{doubt}; build it again", EPSFWarning, stacklevel=2)
    elif isinstance(result_or_table, Table):
        stars = QTable(result_or_table, copy=True)
        bands = [band_of_fit(stars)]
        aperture = stars.meta.get("aperture", stars.meta.get("APERTURE", 1.5))
    else:
        raise InputError(
            "result_or_table must be a BuildResult or a table from StarFitter, not "
            f"{type(result_or_table).__name__}"
        )
    by_filter = {
        "zero_point": zero_point,
        "zero_point_err": zero_point_err,
        "encircled_energy": encircled_energy,
    }
    _check_arguments(bands, system, per_second, reference, by_filter)
    pairs = None if reference is None else _pairs(stars, bands, reference, aperture)

    for key in [key for key in stars.meta if _DESCRIBES_MAGNITUDES.match(str(key))]:
        del stars.meta[key]  # They would describe an earlier calibration.
    for index, band in enumerate(bands):
        given, error, share = (value_for(name, value, band) for name, value in by_filter.items())
        name = None if reference is None else reference_column(reference, band, len(bands) == 1)
        if given is not None:
            is_count = per_second and not _is_rate(stars)
            found = by_value(band, given, error, band.exptime if is_count else 1.0, share)
            found.facts["magnitude_system"] = "given"
        elif reference is not None and name is not None and pairs is not None:
            other = bands[index - 1 if index else 1] if bands[1:] else None
            found = fit_to_reference(band, other, reference, name, pairs)
            found.facts["magnitude_system"] = "reference"
        else:
            found = by_header(band, system, share)
            found.facts["magnitude_system"] = system
        for suffix in dict.fromkeys(["" if index == 0 else band.suffix, band.suffix]):
            _record(stars, suffix, found)
        for doubt in found.doubts:
            warnings.warn(doubt, EPSFWarning, stacklevel=2)
    return stars


def _check_arguments(
    bands: list[Band], system: Any, per_second: Any, reference: Any, by_filter: dict[str, Any]
) -> None:
    """Refuse arguments that contradict each other, or that would not be used."""
    zero_point = by_filter["zero_point"]
    labels = [band.label for band in bands]
    if not isinstance(system, str) or system not in ("AB", "ST"):
        raise InputError(
            f'system must be "AB" or "ST", not {system!r}; for another, give its zero_point'
        )
    check_switch("per_second", per_second)
    for name, value in by_filter.items():
        if isinstance(value, Mapping) and labels[0] and (unknown := set(value) - set(labels)):
            raise InputError(f"{name} names {unknown.pop()!r}, but the filters are {labels}")
        if value is not None and not isinstance(value, Mapping) and len(bands) > 1:
            raise InputError(f"{name} must be a dict by filter, since the result has {labels}")
    if zero_point is None and (per_second or by_filter["zero_point_err"] is not None):
        raise InputError("per_second and zero_point_err describe a zero_point, and none is given")
    if system != "AB" and not (zero_point is None and reference is None):
        raise InputError("system applies to a header's zero point; any other brings its own")
    if reference is None:
        return
    if not isinstance(reference, Table):
        raise InputError(f"reference must be an astropy Table, not {type(reference).__name__}")
    if any(value is not None for value in by_filter.values()):
        raise InputError(
            "reference fixes the zero point, so give no zero_point or encircled_energy"
        )
    if not any(reference_column(reference, band, len(bands) == 1) for band in bands):
        wanted = " or ".join(f"mag{band.suffix}" for band in bands)
        raise InputError(
            f"reference needs a column {wanted}; it has {', '.join(reference.colnames)}"
        )


def _pairs(stars: Table, bands: list[Band], reference: Table, aperture: float) -> tuple[Ints, Ints]:
    """Return the rows of the stars that suit a calibration, and their rows in the reference."""
    brightness = np.nansum([band.flux for band in bands], axis=0)
    names = (reference_column(reference, band, len(bands) == 1) for band in bands)
    mag = numbers(reference, next(filter(None, names)))
    ours, theirs = match_reference(stars, brightness, reference, mag, aperture / 2)
    suits = np.asarray(stars["flags"])[ours] & _UNFIT_TO_CALIBRATE == 0
    return ours[suits], theirs[suits]


def _is_rate(stars: Table) -> bool:
    """Tell whether the fluxes are no sums over the exposure, which counts and electrons are."""
    unit = stars["flux_fit" if "flux_fit" in stars.colnames else "flux"].unit
    names = ("", "adu", "DN", "ct", "electron", "ph")
    return unit is not None and unit.to_string() not in names


def _record(stars: Table, suffix: str, found: Calibration) -> None:
    stars[f"mag{suffix}"] = found.mag * u.mag
    stars[f"mag{suffix}_err"] = found.error * u.mag
    for key, value in found.facts.items():
        stem = key.removesuffix("_err")
        stars.meta[stem + suffix + key[len(stem) :]] = value
