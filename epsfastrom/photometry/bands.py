"""The whole light of each star in one filter, and what is known of its scale."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError
from epsfastrom.results.aperture_correction import StandardAperture
from epsfastrom.results.columns import column


@dataclass(frozen=True)
class Band:
    """One filter's fluxes."""

    label: str
    """The filter as the columns name it; empty if they name none."""
    flux: Floats
    """With the aperture correction, on the scale of the filter's first image."""
    error: Floats
    apertures: list[StandardAperture]
    """That of each chip."""
    exptime: float
    """Of the first image, in seconds; NaN if it is unknown."""
    zero_point: float = np.nan
    """The AB magnitude of unit flux according to the headers; NaN if they give none."""
    source: str = ""
    """The cards that give it."""
    pivot: float = np.nan
    """The filter's pivot wavelength in angstroms."""
    spread: float = 0.0
    """The rms in magnitudes by which the stars show the exposures' zero points to differ."""

    @property
    def suffix(self) -> str:
        """What the filter adds to the name of a column or of an entry in ``meta``."""
        return f"_{self.label}" if self.label else ""

    @property
    def instrumental(self) -> Floats:
        """The magnitudes for a zero point of 0; NaN for a flux that is not positive."""
        return -2.5 * np.log10(np.where(self.flux > 0, self.flux, np.nan))

    @property
    def magnitude_error(self) -> Floats:
        """The error of the magnitudes, to first order."""
        return 2.5 / np.log(10) * self.error / np.where(self.flux > 0, self.flux, np.nan)


def band_of_fit(stars: Table) -> Band:
    """Take the fluxes of a table from `~epsfastrom.StarFitter`, which may have been saved."""
    meta = {str(key).lower(): value for key, value in stars.meta.items()}
    record = meta.get("photcal")
    if isinstance(record, str):  # A FITS header holds it as text.
        record = json.loads(record)
    needed = {"flux_fit", "flux_err", "aperture_correction"}
    if not (needed <= set(stars.colnames) and isinstance(record, Mapping)):
        raise InputError(
            "the table has no aperture correction; give the BuildResult itself in place of its "
            "catalogue or its light curves, or a table from StarFitter with its columns and meta "
            "(CSV loses the meta)"
        )
    inputs = meta.get("inputs")
    if isinstance(inputs, list) and len(inputs) > 1:
        raise InputError(
            f"the table joins the fits of {len(inputs)} images, which have their own zero points; "
            "call magnitudes on each before joining them"
        )
    correction = column(stars, "aperture_correction")
    return Band(
        label="",
        flux=column(stars, "flux_fit") * correction,
        error=column(stars, "flux_err") * correction,
        apertures=[StandardAperture(*(record[key] for key in StandardAperture._fields))],
        exptime=record["exptime"] or np.nan,
        **{key: record[key] for key in ("zero_point", "source", "pivot") if key in record},
    )


def value_for(name: str, given: Any, band: Band) -> Any:
    """Return an argument's value for a band, from one value or from a dict by filter."""
    if not isinstance(given, Mapping):
        return given
    if not band.label:
        raise InputError(f"{name} must be a number, since the stars have only one flux")
    return given.get(band.label)
