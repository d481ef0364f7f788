"""The tables of a build's result."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable

from epsfastrom._utils.arrays import Floats
from epsfastrom.building.listed import input_ids
from epsfastrom.building.loop import Build
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.frames import same_star_radius
from epsfastrom.model.terms import color_column
from epsfastrom.results.blends import blend_probability
from epsfastrom.results.columns import fit_columns, quality_columns, with_unit, with_whole_errors
from epsfastrom.results.summary import summarize, variability
from epsfastrom.scene.errors import compare_with_others, repeat_errors
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import close_pairs
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Reason, Stars

# So many are enough for a plot.
_MOST_SAMPLINGS = 20_000


def star_tables(build: Build, scene: Scene, wcs: Any) -> dict[str, QTable]:
    """Make the catalogue and the measurements from the scene of the reported stars."""
    stars = scene.stars
    unit = build.start.found[0].unit
    labels = build.start.inputs.filters
    summary = summarize(scene)
    columns = {
        "id": np.arange(1, len(stars) + 1, dtype=np.int64),
        "x": stars.x.copy(),
        "y": stars.y.copy(),
        "flux": with_unit(summary.flux[:, 0].copy(), unit),
        "x_err": summary.errors[:, 0].copy(),
        "y_err": summary.errors[:, 1].copy(),
        "flux_err": with_unit(summary.errors[:, 2].copy(), unit),
        "n_used": stars.n_used,
        "flags": summary.flags,
    }
    for band, label in enumerate(labels):
        columns[f"flux_{label}"] = with_unit(summary.flux[:, band].copy(), unit)
        columns[f"flux_{label}_err"] = with_unit(summary.errors[:, 2 + band].copy(), unit)
    columns |= _sky_columns(stars, wcs) | summary.quality
    catalog = QTable(columns, copy=False)
    measurements = _measurement_table(build, scene)
    if (given := input_ids(build.start.inputs, scene)) is not None:
        catalog["input_id"] = given
        measurements["input_id"] = given[scene.observations.star]
    for band, label in enumerate(labels):
        catalog[f"snr_{label}"] = summary.snr[:, band]
    snr = np.sqrt(np.nansum(summary.snr**2, axis=1))
    shape = summary.quality["sharpness"], scene.typical_psf.fwhm
    catalog["blend"] = blend_probability(stars.x, stars.y, stars.brightness, snr, *shape)
    measurements["throughput"] = scene.throughputs
    if len(scene.exposures) > 1:
        errors = repeat_errors(scene)
        others = compare_with_others(scene, errors)
        errors = np.hypot(errors, others.relative_error * scene.observations.flux)
        measurements["throughput"] = others.throughput
        measurements["flux_repeat_err"] = with_unit(errors, unit)
        catalog["variability"] = variability(scene, others.throughput, errors)
        motion = np.nan_to_num(stars.motion.T)
        for name, values in zip(("x_rate", "y_rate", "rate_err", "rate_time"), motion, strict=True):
            catalog[name] = MaskedColumn(values, mask=~stars.has(StarFlag.MOVING))
    if stars.color_name:
        catalog[color_column(stars.color_name)] = stars.color_index.copy()
        catalog.meta["color"] = stars.color_name
    return {"catalog": catalog, "measurements": measurements}


def rejected_table(build: Build, wcs: Any) -> QTable:
    """List the sources that the vetting has turned away, brightest first."""
    scene = build.scene
    sources = Stars.stack([scene.stars, *scene.rejected])
    # A source may have been turned away several times, or have been found later as a star.
    radius = same_star_radius(scene.typical_psf.fwhm)
    this, other = close_pairs(sources.x, sources.y, np.where(sources.reason, radius / 2, -1))
    superseded = np.bincount(this, other < this, len(sources)) > 0
    superseded &= sources.reason != Reason.DUPLICATE
    sources = sources[(sources.reason != Reason.NONE) & ~superseded]
    sources = sources[np.argsort(-sources.brightness, kind="stable")]

    unit = build.start.found[0].unit
    columns = {"x": sources.x, "y": sources.y, "flux": with_unit(sources.flux[:, 0], unit)}
    columns["reason"] = np.array([reason.label for reason in Reason])[sources.reason]
    for band, label in enumerate(build.start.inputs.filters):
        columns[f"flux_{label}"] = with_unit(sources.flux[:, band], unit)
    return QTable(columns | _sky_columns(sources, wcs))


def _sky_columns(stars: Stars, wcs: Any) -> dict[str, Any]:
    if wcs is None:
        return {}
    ra, dec = wcs.all_pix2world(stars.x, stars.y, 0)
    return {"ra": ra << u.deg, "dec": dec << u.deg}


def _measurement_table(build: Build, scene: Scene) -> QTable:
    assert build.validation is not None
    rows = with_whole_errors(scene)
    rows = rows.flagged(StarFlag.OUTLIER, np.isfinite(rows.x) & ~rows.used)
    x, y, flux, _ = scene.expected
    places = []
    for k, exposure in scene.exposures.items():
        own = scene.rows(k)
        places.append(exposure.frame(*scene.achromatic_places[:, own], flux=flux[own]))
    x_ref, y_ref = np.hstack(places)
    columns = {
        "exposure": rows.image,
        "id": rows.star.astype(np.int64) + 1,
        **fit_columns(rows, build.start.found[0].unit),
        "x_ref": x_ref,
        "y_ref": y_ref,
        "x_residual": rows.x - x,
        "y_residual": rows.y - y,
        "flux_residual": rows.flux / np.where(flux > 0, flux, np.nan) - 1,
        "used": rows.used,
        "selected": scene.stars.among(build.selected)[rows.star],
        "reserved": scene.stars.among(build.validation.reserved)[rows.star],
        **quality_columns(scene, rows),
    }
    return QTable(columns, copy=False)


def exposure_table(build: Build) -> QTable:
    """Make a row per exposure."""
    assert build.validation is not None
    found = build.start.found
    inputs = build.start.inputs
    rows = build.scene.observations
    transforms = build.scene.frames.transforms
    own = [str(each.meta.get("filter", "")) for each in found]
    columns: dict[str, Any] = {
        "exposure": np.arange(len(found)),
        "name": [each.name for each in found],
        "used": [transform is not None for transform in transforms],
        "filter": [inputs.filters[band] for band in inputs.bands] if inputs.filters else own,
        "mjd": [float(each.meta.get("mjd", np.nan)) for each in found],
        "exptime": [float(each.meta.get("exptime", np.nan)) for each in found],
        "n_stars": np.bincount(rows.image[rows.used], minlength=len(found)),
    }
    for key in ("flux_scale", "scale", "rotation"):
        columns[key] = [np.nan if t is None else float(getattr(t, key)) for t in transforms]
    return QTable(columns | build.validation.stability)


def sampling_table(samplings: Samplings, bounds: tuple[float, ...], radius: float) -> QTable:
    """List the samplings of the first filter's stars that lie nearest to the field's centre."""
    x = np.mean(bounds[:2])
    y = np.mean(bounds[2:])
    distance = np.where(samplings.kind == 0, np.hypot(samplings.x - x, samplings.y - y), np.inf)
    nearest = np.argsort(distance, kind="stable")[: _MOST_SAMPLINGS // samplings.size**2 + 1]
    near = samplings[nearest[np.isfinite(distance[nearest])]]
    good = np.isfinite(near.base_variance) & near.within(radius)
    dx, dy = np.broadcast_arrays(*near.offsets())
    value: Floats = near.light / near.flux[:, None, None]
    columns = {"dx": dx[good], "dy": dy[good], "value": value[good]}
    return QTable(columns, meta={"x": float(x), "y": float(y)})
