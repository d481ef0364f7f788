"""ePSFs in the package's own format."""

from typing import Any

import astropy.units as u
from astropy.io import fits

from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.cameras import camera_name
from epsfastrom.io.container import Container, opened_container, write_container
from epsfastrom.io.stacking import is_chip
from epsfastrom.model import EPSFGrid
from epsfastrom.model.tables import check_shape


def write_epsf(epsf: EPSFGrid, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the ePSF in the package's own format, with its parameters and metadata."""
    hdus: list[Any] = []
    manifest = {"epsf": pack_epsf(epsf, hdus)}
    write_container(path, "EPSF", hdus, manifest, overwrite=overwrite)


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
    # The first release recorded the instrument as the image's header or the library spelt it.
    if "instrument" in epsf.meta:
        if epsf.meta["instrument"] == "VIS":
            epsf.meta.pop("chip", None)  # It counted Euclid's flag maps among the chips.
        epsf.meta["instrument"] = camera_name(epsf.meta)
    return epsf
