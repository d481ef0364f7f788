"""A result's measurements as light curves."""

import warnings
from typing import Any

import numpy as np
from astropy.table import QTable

from epsfastrom._utils.arrays import Ints
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.results.columns import column, with_unit
from epsfastrom.results.times import barycentric_times, exposure_times


def light_curves(result: Any, ids: Any) -> QTable:
    """Make the table of `BuildResult.light_curves`."""
    table = result.measurements
    exposures = result.exposures
    catalog = result.catalog
    star = np.asarray(table["id"])
    exposure = np.asarray(table["exposure"])
    index = np.flatnonzero(np.isin(star, _checked_ids(ids, catalog)))
    mjd = column(exposures, "mjd")[exposure[index]]
    index = index[np.lexsort((exposure[index], mjd, star[index]))]
    star = star[index]
    exposure = exposure[index]

    if "throughput" in table.colnames:
        throughput = column(table, "throughput")[index]
    else:
        warnings.warn(
            "this result is from a release before 0.3, whose fluxes let neighbours trade light and "
            "ignore how the throughput changes over the chip; build it again for light curves",
            EPSFWarning,
            stacklevel=3,
        )
        throughput = column(exposures, "flux_scale")[exposure]
    error = "flux_repeat_err" if "flux_repeat_err" in table.colnames else "flux_err"
    unit = table["flux_fit"].unit
    columns = {
        "id": star,
        "exposure": exposure,
        "time": exposure_times(exposures)[exposure],
        "filter": np.asarray(np.ma.filled(exposures["filter"], ""))[exposure],
        "flux": with_unit(column(table, "flux_fit")[index] / throughput, unit),
        "flux_err": with_unit(column(table, error)[index] / throughput, unit),
        "flags": np.asarray(table["flags"])[index],
    }
    ra = dec = None
    if "ra" in catalog.colnames:
        order = np.argsort(catalog["id"])
        row = order[np.searchsorted(catalog["id"], star, sorter=order)]
        ra = catalog["ra"][row]
        dec = catalog["dec"][row]
    if (barycentric := barycentric_times(exposures, exposure, ra, dec)) is not None:
        columns["time_bary"] = barycentric
    return QTable(columns, meta=dict(table.meta), copy=False)


def with_plain_times(curves: QTable) -> QTable:
    """Replace the times by modified Julian dates, which every format of table can hold."""
    plain = curves.copy(copy_data=False)
    for name, new_name in (("time", "mjd_utc"), ("time_bary", "bmjd_tdb")):
        if name in curves.colnames:
            time = curves[name]
            mjd = time.mjd
            plain[name] = np.where(time.mask, np.nan, np.asarray(getattr(mjd, "unmasked", mjd)))
            plain.rename_column(name, new_name)
    return plain


def _checked_ids(ids: Any, catalog: QTable) -> Ints:
    known = np.asarray(catalog["id"])
    if ids is None:
        return known
    wanted = np.ravel(ids)
    if wanted.size and wanted.dtype.kind not in "iu":
        raise InputError(f"ids must be whole numbers from the catalogue's id, not {wanted.dtype}")
    if (missing := np.setdiff1d(wanted, known)).size:
        raise InputError(f"ids: the catalogue has no star {missing[0]}; its ids start from 1")
    return wanted
