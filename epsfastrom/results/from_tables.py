"""The scene that a result's tables describe.

It serves for the files of releases that saved no scene, and for a result whose tables the user has
changed. It has no sky, and knows nothing of the noise.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.frames import FrameSolution
from epsfastrom.model.terms import color_column
from epsfastrom.results.columns import column
from epsfastrom.scene.exposure import ExposureModel
from epsfastrom.scene.flags import OF_THE_STAR, StarFlag
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSFModel, terms_of
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars


def flux_names(result: Any) -> list[str]:
    """Name the catalogue's column for each filter."""
    return [f"flux_{label}" for label in result.filter_epsfs] or ["flux"]


def scene_from_tables(result: Any) -> Scene:
    """Make the scene of a `BuildResult`, with its frames held."""
    table = result.exposures
    labels = list(result.filter_epsfs)
    bands = np.array([labels.index(name) if labels else 0 for name in table["filter"]])
    chips = np.zeros(len(table), int)
    layout = {}
    if result.chip_epsfs:
        numbers = list(dict.fromkeys(table["chip"].tolist()))
        chips = np.array([numbers.index(number) for number in table["chip"].tolist()])
        layout = {"chips": chips, "exposures": np.array(table["file"])}
    exposures = {
        k: ExposureModel(
            str(table["name"][k]),
            None,
            frame,
            frame.flux_scale,
            time=float(table["mjd"][k]),
            band=int(bands[k]),
            chip=int(chips[k]),
        )
        for k, frame in enumerate(result.transforms)
        if frame
    }
    epsfs = result.chip_epsfs or result.filter_epsfs or {"": result.epsf}
    inner, outer = result.settings["sky_annulus"]
    kind = chips * max(len(labels), 1) + bands
    aperture = result.settings["aperture"]
    psfs = PSFModel([*epsfs.values()], kind, aperture, (inner, outer), result.exposure_epsfs)
    psfs = replace(psfs, terms=terms_of(psfs.epsfs))
    frames = replace(FrameSolution.start(result.transforms, bands, **layout), held=True)
    return Scene(exposures, psfs, _stars(result), _changing_observations(result), frames)


def matches_tables(scene: Scene, result: Any) -> bool:
    """Tell whether the catalogue still has the scene's first stars, as they are there."""
    table = result.catalog
    stars = scene.stars[: len(table)]
    flux = np.nan_to_num([column(table, name) for name in flux_names(result)]).T
    pairs = (
        (_color_indices(table), stars.color_index),
        (column(table, "x"), stars.x),
        (column(table, "y"), stars.y),
        (flux, stars.flux),
        (np.asarray(table["flags"]) & OF_THE_STAR, stars.flags & OF_THE_STAR),
    )
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _color_indices(table: Any) -> Floats:
    color_name = table.meta.get("color", "")
    if color_name and color_column(color_name) in table.colnames:
        return column(table, color_column(color_name)).copy()
    return np.full(len(table), np.nan)


def _stars(result: Any) -> Stars:
    table = result.catalog
    rows = result.measurements
    names = flux_names(result)
    flux = np.nan_to_num([column(table, name) for name in names]).T
    errors = np.transpose([column(table, f"{name}_err") for name in ("x", "y", *names)])
    stars = replace(
        Stars.new(column(table, "x").copy(), column(table, "y").copy(), flux),
        joint_err=errors,
        joint_snr=np.sqrt(np.nansum((flux / errors[:, 2:]) ** 2, axis=1)),
        searched=np.ones(len(table), bool),
        flags=np.asarray(table["flags"], np.int32) & OF_THE_STAR,
    )
    if np.isfinite(color := _color_indices(table)).any():
        stars = replace(stars, color_index=color, color_name=table.meta["color"])
    forced = rows["id"][np.asarray(rows["flags"]) & StarFlag.FORCED != 0]
    return stars.flagged(StarFlag.FORCED, np.isin(table["id"], forced)).with_colors()


def _changing_observations(result: Any) -> Observations:
    """Take the measurements of the stars that move or vary, which are a part of the model."""
    ids = np.asarray(result.catalog["id"])
    changing = np.asarray(result.catalog["flags"]) & (StarFlag.MOVING | StarFlag.VARIABLE) != 0
    rows = result.measurements[np.isin(result.measurements["id"], ids[changing])]
    rows = rows[np.argsort(rows["exposure"], kind="stable")]
    order = np.argsort(ids)
    return replace(
        Observations.blank(len(rows)),
        image=np.array(rows["exposure"], np.intp),
        star=order[np.searchsorted(ids, rows["id"], sorter=order)],
        x=column(rows, "x_fit"),
        y=column(rows, "y_fit"),
        flux=column(rows, "flux_fit"),
    )
