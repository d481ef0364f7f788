"""ePSFs in the package's own format."""

from dataclasses import fields
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.cameras import camera_name
from epsfastrom.io.container import Container, opened_container, write_container
from epsfastrom.io.stacking import is_chip
from epsfastrom.model import EPSFGrid
from epsfastrom.model.tables import Tables, check_oversampling, check_shape
from epsfastrom.model.terms import StarTerm, Terms
from epsfastrom.model.wings import Wings


def write_epsf(epsf: EPSFGrid, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the ePSF in the package's own format, with its parameters and metadata."""
    hdus: list[Any] = []
    manifest = {"epsf": pack_epsf(epsf, hdus)}
    version = 3 if epsf._terms else 2 if epsf._wings else 1
    write_container(path, "EPSF", hdus, manifest, overwrite=overwrite, version=version)


def read_epsf(source: Any, *, chip: Any = None) -> EPSFGrid:
    """Read an ePSF file of this package, or the ePSF of a saved result."""
    with opened_container(source) as file:
        epsf = unpack_epsf(file.manifest["epsf"], file)
        recorded = epsf.meta.get("chip")
        if chip is not None and recorded is not None and not is_chip(chip, recorded):
            raise InputError(f"the file holds the ePSF of chip {recorded}, not of chip {chip!r}")
    return epsf


def pack_epsf(epsf: EPSFGrid, hdus: list[Any]) -> dict[str, Any]:
    """Append an HDU with the tables, and return the manifest's entry for the ePSF."""
    # astropy swaps the bytes in place while it writes, and the tables are shared.
    data = epsf.data.astype(">f8")
    hdu = fits.ImageHDU(data, name=f"EPSF{len(hdus)}") if hdus else fits.PrimaryHDU(data)
    hdu.header["OVERSAMP"] = epsf.oversampling, "table points per pixel"
    hdu.header["EPSFNORM"] = epsf.normalization, "where unit flux lies"
    hdus.append(hdu)
    parameters = {name: getattr(epsf, name) for name in epsf.param_names}
    return {
        "hdu": hdu.name,
        **({} if epsf._wings is None else {"wings": _pack_wings(epsf._wings, hdus)}),
        **({} if epsf._terms is None else {"terms": _pack_terms(epsf._terms, hdus)}),
        "x_fiducials": epsf.x_fiducials,
        "y_fiducials": epsf.y_fiducials,
        "oversampling": epsf.oversampling,
        "normalization": epsf.normalization,
        "meta": epsf.meta,
        "name": epsf.name,
        "values": {name: p.value for name, p in parameters.items()},
        "units": {name: str(p.unit) for name, p in parameters.items() if p.unit is not None},
        "fixed": {name: p.fixed for name, p in parameters.items()},
        "bounds": {name: p.bounds for name, p in parameters.items()},
    }


def unpack_epsf(entry: dict[str, Any], file: Container) -> EPSFGrid:
    """Undo `pack_epsf`."""
    check_shape(file.shape(entry["hdu"]))
    values = entry["values"] | {
        name: entry["values"][name] * u.Unit(unit, parse_strict="silent")
        for name, unit in entry["units"].items()
    }
    keys = "x_fiducials y_fiducials oversampling normalization meta name fixed bounds"
    epsf = EPSFGrid(file.data(entry["hdu"]), **{key: entry[key] for key in keys.split()}, **values)
    if "wings" in entry:
        epsf._wings = _unpack_wings(entry["wings"], file)
    if "terms" in entry:
        epsf._set_terms(_unpack_terms(entry["terms"], file))
    # The first release recorded the instrument as the image's header or the library spelt it.
    if "instrument" in epsf.meta:
        if epsf.meta["instrument"] == "VIS":
            epsf.meta.pop("chip", None)  # It counted Euclid's flag maps among the chips.
        epsf.meta["instrument"] = camera_name(epsf.meta)
    return epsf


def _pack_wings(wings: Wings, hdus: list[Any]) -> dict[str, Any]:
    spikes = np.zeros_like(wings.table) if wings.spike_error is None else wings.spike_error
    hdus.append(
        hdu := fits.ImageHDU(np.array([wings.table, spikes], ">f4"), name=f"WINGS{len(hdus)}")
    )
    hdu.header["OVERSAMP"] = wings.oversampling, "table points per pixel"
    return {"hdu": hdu.name, "oversampling": wings.oversampling, "error": wings.error}


def _unpack_wings(entry: dict[str, Any], file: Container) -> Wings:
    planes, ny, nx = file.shape(entry["hdu"])
    check_shape((1, planes, ny, nx))
    table, error = file.data(entry["hdu"]).astype(float), np.array(entry["error"], float, ndmin=1)
    if ny != nx or nx % 2 == 0 or not (np.isfinite(table).all() and np.isfinite(error).all()):
        raise InputError("the file is damaged: its wings are no odd, square table of numbers")
    return Wings(table[0], check_oversampling(entry["oversampling"]), error, table[1])


def _pack_terms(terms: Terms, hdus: list[Any]) -> dict[str, Any]:
    entry = {field.name: getattr(terms, field.name) for field in fields(terms)}
    for name in ("color", "charge"):
        if (term := entry[name]) is not None:
            _, x, y, oversampling = term.tables.spline
            hdu = fits.ImageHDU(term.tables.data.astype(">f8"), name=f"{name.upper()}{len(hdus)}")
            hdu.header["OVERSAMP"] = oversampling, "table points per pixel"
            hdus.append(hdu)
            limits = [term.reference, term.low, term.high]
            entry[name] = {"hdu": hdu.name, "layout": [x, y, oversampling], "limits": limits}
    return entry


def _unpack_terms(entry: dict[str, Any], file: Container) -> Terms:
    parts = dict(entry)
    for name in ("color", "charge"):
        if (saved := entry[name]) is not None:
            check_shape(file.shape(saved["hdu"]))
            tables = Tables(file.data(saved["hdu"]), *saved["layout"])
            parts[name] = StarTerm(tables, *map(float, saved["limits"]))
    return Terms(**parts)
