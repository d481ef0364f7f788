"""The part of a result's scene that its tables do not hold: skies, noise, outliers, all stars."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from astropy.table import Table

from epsfastrom.io.container import Container
from epsfastrom.io.packed_arrays import pack_arrays, unpack_arrays
from epsfastrom.io.saved_tables import pack_table, unpack_table
from epsfastrom.scene.color_shift import ColorShift
from epsfastrom.scene.exposure import ExposureModel
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.sky import Nebula, Sky
from epsfastrom.scene.stars import Stars
from epsfastrom.scene.throughput import ThroughputMap


def pack_scene(scene: Scene, hdus: list[Any]) -> dict[str, Any]:
    """Append the scene's HDUs, and return the manifest's entry for it."""
    stars = scene.stars
    meta = {"colors": stars.colors, "next_id": stars.next_id, "color_name": stars.color_name}
    table = Table(stars._columns(), meta=meta)
    exposures = scene.exposures.values()
    return {
        "stars": pack_table(table, "stars", hdus),
        "exposures": [_numbers(exposure) for exposure in exposures],
        "skies": pack_arrays(map(_maps, exposures), "SKIES", ">f4", hdus),
        "indices": pack_arrays(map(_indices, exposures), "INDICES", ">i4", hdus),
        "uses_annulus": scene.uses_annulus,
        "n_searches": scene.n_searches,
        "phase_error": scene.phase_error,
    }


def unpack_scene(entry: dict[str, Any], file: Container, from_tables: Scene) -> Scene:
    """Complete the scene that the tables describe with what `pack_scene` saved."""
    table = unpack_table(entry["stars"], file)
    columns: dict[str, Any] = {name: np.array(column) for name, column in table.columns.items()}
    stars = replace(
        Stars.new(columns["x"], columns["y"], columns["flux"]),
        **columns,
        colors=tuple(table.meta["colors"]),
        next_id=table.meta["next_id"],
        color_name=table.meta.get("color_name", ""),
    )
    parts = zip(
        from_tables.exposures.items(),
        entry["exposures"],
        unpack_arrays(entry["skies"], "SKIES", np.float32, file),
        unpack_arrays(entry["indices"], "INDICES", np.intp, file),
        strict=True,
    )
    return replace(
        from_tables,
        stars=stars,
        exposures={k: _completed(exposure, *saved) for (k, exposure), *saved in parts},
        uses_annulus=entry["uses_annulus"],
        n_searches=entry["n_searches"],
        phase_error=tuple(entry["phase_error"]),
    )


def _numbers(exposure: ExposureModel) -> dict[str, Any]:
    nebula = exposure.sky.nebula
    return {
        "lit": exposure.lit,
        "noise": asdict(exposure.noise),
        "throughput_map": exposure.throughput_map and asdict(exposure.throughput_map),
        "color_shift": exposure.color_shift and asdict(exposure.color_shift),
        "sky_step": exposure.sky.step,
        "nebula": nebula and {"step": nebula.step, "n_columns": nebula.n_columns},
    }


def _maps(exposure: ExposureModel) -> dict[str, np.ndarray]:
    maps = {"level": exposure.sky.level}
    if (nebula := exposure.sky.nebula) is not None:
        maps |= {"light": nebula.light, "variance": nebula.variance}
    return maps


def _indices(exposure: ExposureModel) -> dict[str, np.ndarray]:
    indices = {"outliers": exposure.outliers, "unlisted": exposure.unlisted}
    if (nebula := exposure.sky.nebula) is not None:
        indices["cells"] = nebula.cells
    return indices


def _completed(
    exposure: ExposureModel,
    numbers: dict[str, Any],
    maps: dict[str, np.ndarray],
    indices: dict[str, np.ndarray],
) -> ExposureModel:
    nebula = numbers["nebula"] and Nebula(
        **numbers["nebula"], cells=indices["cells"], light=maps["light"], variance=maps["variance"]
    )
    shading = numbers.get("throughput_map")
    shift = numbers.get("color_shift")
    return replace(
        exposure,
        color_shift=shift and ColorShift(**shift),
        throughput_map=shading and ThroughputMap(**shading),
        lit=tuple(numbers["lit"]),
        noise=NoiseModel(**numbers["noise"]),
        sky=Sky(maps["level"], numbers["sky_step"], nebula),
        outliers=indices["outliers"],
        unlisted=indices["unlisted"],
    )
