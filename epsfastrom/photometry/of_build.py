"""The bands of a build: its mean fluxes, corrected where each star fell on each chip."""

from typing import Any

import numpy as np
import scipy
from astropy.table import Table

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.model import EPSFGrid
from epsfastrom.photometry.bands import Band
from epsfastrom.results.aperture_correction import StandardAperture
from epsfastrom.results.columns import column
from epsfastrom.results.headers import ZERO_POINT_COLUMNS
from epsfastrom.results.result import BuildResult

# So many common stars tie two chips' flux scales in a build.
_FEWEST_CROSSING = 10


def bands_of_build(result: BuildResult) -> list[Band]:
    """Return a band for each filter, in the order of the catalogue's columns."""
    exposures = result.exposures
    used = np.asarray(exposures["used"])
    filters = np.asarray(exposures["filter"], str)
    if result.filter_epsfs:
        return [_band(result, name, used & (filters == name)) for name in result.filter_epsfs]
    if len(names := sorted(set(np.char.upper(filters[used]).tolist()) - {""})) > 1:
        raise InputError(
            f"the result averages the fluxes of the filters {', '.join(names)}, so they have no "
            "magnitude; build it with filters="
        )
    return [_band(result, "", used)]


def _band(result: BuildResult, label: str, chosen: Any) -> Band:
    exposures = result.exposures
    chips = np.asarray(exposures["chip"]) if result.chip_epsfs else np.zeros(len(exposures), int)
    numbers = list(dict.fromkeys(chips[chosen].tolist()))
    members: list[Ints] = [np.flatnonzero(chosen & (chips == number)) for number in numbers]
    epsfs = [_epsf(result, number, label) for number in numbers]
    facts = [_header_facts(exposures, images) for images in members]
    apertures = list(map(StandardAperture.choose, epsfs, facts))

    # Each exposure's header tells the magnitude of the catalogue's unit of flux.
    stated = np.full(len(exposures), np.nan)
    if "zero_point" in exposures.colnames:
        stated = column(exposures, "zero_point") - 2.5 * np.log10(column(exposures, "flux_scale"))
    known = [stated[images][np.isfinite(stated[images])] for images in members]
    details: dict[str, Any] = {}
    if all(len(values) for values in known):
        zero_points = np.array([np.median(values) for values in known])
        weights = 10 ** (-0.4 * (zero_points - zero_points[0]))
        departures = np.concatenate([values - np.median(values) for values in known])
        details = {key: facts[0][key] for key in ("source", "pivot") if key in facts[0]}
        details["zero_point"] = float(zero_points[0])
        details["spread"] = float(np.sqrt(np.mean(departures**2)))
    else:
        weights = _tied_weights(result, members, epsfs, apertures)

    suffix = f"_{label}" if label else ""
    factor = _mean_corrections(result, members, epsfs, apertures, weights)
    return Band(
        label=label,
        flux=column(result.catalog, f"flux{suffix}") * factor,
        error=column(result.catalog, f"flux{suffix}_err") * factor,
        apertures=apertures,
        exptime=float(exposures["exptime"][members[0][0]]),
        **details,
    )


def _epsf(result: BuildResult, chip: int, label: str) -> EPSFGrid:
    if result.chip_epsfs:
        return result.chip_epsfs[(chip, label) if label else chip]
    return result.filter_epsfs[label] if label else result.epsf


def _header_facts(exposures: Table, images: Ints) -> dict[str, Any]:
    """Return what belongs to the zero point of the first of these images that has one."""
    if "zero_point" not in exposures.colnames:
        return {}
    for row in exposures[images]:
        if np.isfinite(row["zero_point"]):
            facts = {key: float(row[key]) for key in ZERO_POINT_COLUMNS if np.isfinite(row[key])}
            return facts | {"source": str(row["zero_point_source"])}
    return {}


def _typical(epsf: EPSFGrid, aperture: StandardAperture) -> float:
    """Return the mean correction between the outermost fiducials."""
    x = np.linspace(epsf.x_fiducials[0], epsf.x_fiducials[-1], 25)
    y = np.linspace(epsf.y_fiducials[0], epsf.y_fiducials[-1], 25)
    return float(aperture.correction(epsf, x, y[:, None]).mean())


def _tied_weights(
    result: BuildResult,
    members: list[Ints],
    epsfs: list[EPSFGrid],
    apertures: list[StandardAperture],
) -> Floats:
    """Return the factors that keep a chip's aperture correction from counting twice.

    Where stars cross between chips, the flux scales have already put their fluxes on the scale of
    the first of those chips, whose mean correction then serves for all of them.
    """
    if len(members) == 1:
        return np.ones(1)
    rows = result.measurements["exposure", "id"][np.asarray(result.measurements["used"])]
    ids = np.unique(rows["id"])
    seen = np.array([np.isin(ids, rows["id"][np.isin(rows["exposure"], m)]) for m in members], int)
    groups = scipy.sparse.csgraph.connected_components(seen @ seen.T >= _FEWEST_CROSSING)[1]
    typical = np.array(list(map(_typical, epsfs, apertures)))
    return typical[(groups[:, None] == groups).argmax(axis=1)] / typical


def _has_solved_flat(result: BuildResult, image: int) -> bool:
    """Tell whether an image's throughput has a part that is fixed on the chip."""
    if (scene := result._kept_scene()) is not None:
        found = scene.exposures[image].throughput_map
        return found is not None and found.flat_rms > 0
    # The catalogue has been edited, so only the tables are left to tell.
    rows = result.measurements
    if not result.settings.get("wide_dithers") or "throughput" not in rows.colnames:
        return False
    return len(np.unique(rows["throughput"][rows["exposure"] == image])) > 1


def _mean_corrections(
    result: BuildResult,
    members: list[Ints],
    epsfs: list[EPSFGrid],
    apertures: list[StandardAperture],
    weights: Floats,
) -> Floats:
    """Average each star's correction over the images that show it.

    A flat field that the build has solved for includes the correction's change over the chip. The
    catalogue's fluxes then need that at their own coordinates or, in a mosaic, the chip's mean.
    """
    x_ref = column(result.catalog, "x")
    y_ref = column(result.catalog, "y")
    sums = np.zeros(len(x_ref))
    counts = np.zeros(len(x_ref))
    for images, epsf, aperture, weight in zip(members, epsfs, apertures, weights, strict=True):
        has_flat = _has_solved_flat(result, images[0])
        if has_flat and not result.chip_epsfs:
            return aperture.correction(epsf, x_ref, y_ref)
        for k in images:
            transform = result.transforms[k]
            assert transform is not None
            x, y = transform.inverse(x_ref, y_ref)
            n_y, n_x = transform.geometry.shape
            # A star just off the image can still be measured from its flank.
            inside = (abs(x - (n_x - 1) / 2) < n_x / 2 + 2) & (abs(y - (n_y - 1) / 2) < n_y / 2 + 2)
            left, low = transform.geometry.corner
            if has_flat:
                sums[inside] += weight * _typical(epsf, aperture)
            else:
                local = aperture.correction(epsf, x[inside] + left, y[inside] + low)
                sums[inside] += weight * local
            counts[inside] += 1
    return sums / np.where(counts, counts, np.nan)
