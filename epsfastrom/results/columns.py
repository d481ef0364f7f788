"""The public columns of a fit, and the record of how a table was made."""

from dataclasses import fields, replace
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
from epsfastrom.scene.errors import measurement_errors
from epsfastrom.scene.flags import OF_THE_STAR
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.scene import Scene

QUALITY_COLUMNS = ("snr", "sharpness", "crowding")


def with_unit(values: Any, unit: Any) -> Any:
    """Attach the unit to the values, if there is one."""
    return values if unit is None else values << unit


def fit_columns(rows: Observations, unit: Any) -> dict[str, Any]:
    """Return the columns of a fit under photutils' names."""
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


def column(table: Any, name: str) -> Floats:
    """Give a column as plain floats, with NaN where it is masked."""
    values = table[name]
    return np.ma.filled(np.ma.asarray(getattr(values, "value", values), dtype=float), np.nan)


def with_whole_errors(scene: Scene) -> Observations:
    """Give the observations with the errors of the whole budget, and with their stars' flags."""
    rows = scene.observations
    x_err, y_err, flux_err = measurement_errors(scene)
    flags = rows.flags | scene.stars.flags[rows.star] & OF_THE_STAR
    return replace(rows, x_err=x_err, y_err=y_err, flux_err=flux_err, flags=flags)


def quality_columns(scene: Scene, rows: Observations) -> dict[str, Any]:
    """Make the columns to cut on, for some rows of a scene."""
    shares = [scene.psfs[k].aperture_profile[0] for k in scene.exposures]
    own_light = np.take(shares, np.searchsorted([*scene.exposures], rows.image))
    with np.errstate(divide="ignore", invalid="ignore"):
        added = np.where(rows.flux > 0, rows.neighbor_light / (own_light * rows.flux), np.nan)
        values = rows.flux / rows.flux_err, rows.sharpness, 2.5 * np.log10(1 + added.clip(0))
    return dict(zip(QUALITY_COLUMNS, values, strict=True))


def corrected_columns(
    image: ChipImage, x: Floats, y: Floats, distortion: Distortion | None, chip: int | None
) -> dict[str, Any]:
    """Return positions free of known distortion, and on the sky, where the image gives them."""
    if image.wcs is None and "row_shift" not in image.meta and distortion is None:
        return {}
    geometry = Geometry.from_exposure(image)
    columns: dict[str, Any] = {}
    if distortion is not None:
        chip = distortion._chip_of(image.meta, image.meta.get("chip", chip), image.name)
        left, low = geometry.corner
        geometry = distortion._correct(geometry, chip, image.name)
        columns["x_corrected"], columns["y_corrected"] = distortion(x + left, y + low, chip=chip)
    elif geometry.has_distortion:
        columns["x_corrected"], columns["y_corrected"] = geometry.undistort(x, y)
    if geometry.has_sky:
        columns["ra"], columns["dec"] = (angle << u.deg for angle in geometry.to_sky(x, y))
    return columns


@cache
def package_version() -> str:
    """Return the version of the installed package."""
    try:
        return version("epsfastrom")
    except PackageNotFoundError:
        return "0+unknown"


def provenance(inputs: list[str], settings: Any) -> dict[str, Any]:
    """Return the version, the inputs' names and the given settings, for a table's ``meta``."""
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
