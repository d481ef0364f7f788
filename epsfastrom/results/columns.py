"""The public columns of a fit, and the record of how a table was made."""

from dataclasses import fields
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import astropy.units as u
import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import Distortion
from epsfastrom.model import EPSFGrid
from epsfastrom.scene.observations import Observations

QUALITY_COLUMNS = ("snr", "sharpness", "crowding")


def with_unit(values: Any, unit: Any) -> Any:
    """A Quantity, if there is a unit."""
    return values if unit is None else values << unit


def fit_columns(rows: Observations, unit: Any) -> dict[str, Any]:
    """Under photutils' names."""
    return {
        "x_fit": rows.x,
        "y_fit": rows.y,
        "flux_fit": with_unit(rows.flux, unit),
        "x_err": rows.x_err,
        "y_err": rows.y_err,
        "flux_err": with_unit(rows.flux_err, unit),
        "local_bkg": with_unit(rows.sky, unit),
        "qfit": rows.qfit,
        "reduced_chi2": rows.reduced_chi2,
        "flags": rows.flags,
    }


def quality_columns(rows: Observations, own_light: float | Floats) -> dict[str, Any]:
    """To cut on. ``own_light`` is the share of a star's flux that lies in its aperture."""
    with np.errstate(divide="ignore", invalid="ignore"):
        added = np.where(rows.flux > 0, rows.neighbor_light / (own_light * rows.flux), np.nan)
        values = rows.flux / rows.flux_err, rows.sharpness, 2.5 * np.log10(1 + added.clip(0))
    return dict(zip(QUALITY_COLUMNS, values, strict=True))


def corrected_columns(
    image: ChipImage, x: Floats, y: Floats, distortion: Distortion | None, chip: int | None
) -> dict[str, Any]:
    """Positions free of known distortion, and on the sky, where the image gives them."""
    if image.wcs is None and "row_shift" not in image.meta and distortion is None:
        return {}
    geometry = Geometry.from_exposure(image)
    columns: dict[str, Any] = {}
    if distortion is not None:
        chip = distortion._chip_of(image.meta, image.meta.get("chip", chip), image.name)
        geometry, (left, low) = distortion._correct(geometry, chip, image.name), geometry.corner
        columns["x_corrected"], columns["y_corrected"] = distortion(x + left, y + low, chip=chip)
    elif geometry.has_distortion:
        columns["x_corrected"], columns["y_corrected"] = geometry.undistort(x, y)
    if geometry.has_sky:
        columns["ra"], columns["dec"] = (angle << u.deg for angle in geometry.to_sky(x, y))
    return columns


@cache
def package_version() -> str:
    """That of the installed package."""
    try:
        return version("epsfastrom")
    except PackageNotFoundError:
        return "0+unknown"


def provenance(inputs: list[str], settings: Any) -> dict[str, Any]:
    """For a table's ``meta``: the version, the inputs' names, and the settings that were given."""
    given = {field.name: getattr(settings, field.name) for field in fields(settings)}
    # These change where the work runs, and not what it gives.
    for name in ("n_threads", "executor", "progress_bar", "checkpoint"):
        given.pop(name, None)
    plain = {name: _plain(value) for name, value in given.items() if value is not None}
    return {"version": package_version(), "inputs": inputs, "settings": plain}


def _plain(value: Any) -> Any:
    if isinstance(value, EPSFGrid):
        return f"EPSFGrid {value.data.shape}" + (f" {value.name}" if value.name else "")
    if isinstance(value, u.Quantity | Distortion):
        return str(value)
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return value if isinstance(value, str) else np.asarray(value).tolist()
