"""The result's tables."""

from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.building.loop import Solution
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.finding.spikes import on_spikes
from epsfastrom.frames import same_star_radius
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.results.columns import fit_columns, quality_columns, with_unit
from epsfastrom.scene.flags import OF_THE_STAR, StarFlag
from epsfastrom.scene.neighbors import close_pairs, separations
from epsfastrom.scene.noise import TOO_SHARP, NoiseModel
from epsfastrom.scene.observations import LOWEST_SNR, Observations
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import on_image

# The rms change of a star's light with its phase, which spans +/- 1.5 % in the paper.
_UNEVEN_PIXELS = 0.007

# A relative error of the ePSF shifts a star by this many of its sigma; from simulated coma.
_MISFIT_SHIFT = 0.4

# Enough for a plot.
_MOST_SAMPLINGS = 20_000


def star_tables(solution: Solution, wcs: Any) -> dict[str, QTable]:
    """The catalogue and the measurements of a solution whose scene is `as_reported`."""
    scene = solution.scene
    ids = np.arange(1, len(scene.catalog) + 1, dtype=np.int64)
    catalog = QTable({"id": ids, **_catalog_columns(solution, scene, wcs)}, copy=False)
    rows = _measurements(solution, scene)
    columns = _measurement_columns(solution, scene, rows)
    measurements = QTable({"exposure": rows.image, "id": ids[rows.star], **columns}, copy=False)
    for name, values in _quality(scene, rows).items():
        measurements[name] = values
        catalog[name] = scene.star_mean(values, rows.used & np.isfinite(values))
    catalog["snr"] = np.asarray(catalog["flux"] / catalog["flux_err"])
    if (given := _input_ids(solution, scene)) is not None:
        catalog["input_id"], measurements["input_id"] = given, given[rows.star]
    return {"catalog": catalog, "measurements": measurements}


def as_reported(scene: Scene, listed: Ints) -> Scene:
    """With the `reported` stars by brightness, and each image's rows in the same order."""
    rows, stars = scene.observations, np.flatnonzero(reported(scene, listed))
    stars = stars[np.argsort(-scene.catalog.flux[stars, 0], kind="stable")]
    rank = np.full(len(scene.catalog), -1)
    rank[stars] = np.arange(len(stars))
    rows = replace(rows, star=rank[rows.star])
    order = np.lexsort((rows.star, rows.image))
    rows = rows[order[rows.star[order] >= 0]]
    return replace(scene, catalog=scene.catalog[stars], observations=rows)


def cut_columns(scene: Scene) -> dict[str, Any]:
    """The catalogue's flags and quality, less the error for pixel phase that only a build knows."""
    rows, flux = scene.observations, _fluxes(scene)
    snr = flux / _catalog_errors(scene, flux, (0, 0, 0))[2]
    columns = {
        name: scene.star_mean(values, rows.used & np.isfinite(values))
        for name, values in _quality(scene, rows).items()
    }
    return {"flags": _catalog_flags(scene, snr), **columns, "snr": snr[0]}


def _quality(scene: Scene, rows: Observations) -> dict[str, Any]:
    own_light = [scene.psfs[k].aperture_profile[0] for k in scene.exposures]
    return quality_columns(rows, np.take(own_light, np.searchsorted(scene.exposures, rows.image)))


def _fluxes(scene: Scene) -> Floats:
    """A row for each filter, with NaN where it has not measured a star."""
    return np.where(np.isfinite(scene.catalog.flux_err), scene.catalog.flux, np.nan).T


def reported(scene: Scene, listed: Ints) -> Bools:
    """The measured stars of the user's list or, without one, all that seem real and on an image."""
    stars, rows = scene.catalog, scene.observations
    bright = stars.flux.max(axis=1) > LOWEST_SNR * stars.joint_err[:, 0]
    measured = (stars.n_used > 0) | bright
    if listed.size:
        return measured & stars.among(listed)
    fwhm = scene.psfs[scene.exposures[0]].fwhm
    measured &= ~on_spikes(stars.x, stars.y, stars.flux.max(axis=1), fwhm)
    x, y, *_ = scene.expected
    seen = [
        ~rows[r].from_beyond(shape) & (np.isfinite(rows.x[r]) | on_image(x[r], y[r], shape, -2))
        for r, shape in ((scene.rows(k), scene.shapes[k]) for k in scene.exposures)
    ]
    # With no second exposure to contradict it, a cosmic ray is known only by its shape.
    lone = (np.bincount(rows.star) == 1)[rows.star] & np.isfinite(stars.joint_err[rows.star, 0])
    ray = lone & rows.has(StarFlag.POOR_FIT) & (rows.sharpness > TOO_SHARP)
    ray &= ~rows.has(StarFlag.SATURATED)
    return measured & (np.bincount(rows.star, np.concatenate(seen) & ~ray, len(stars)) > 0)


def _phase_errors(solution: Solution) -> tuple[float, float, float]:
    """Without dithers, the rms bias of x, y and the relative flux, which no scatter can reveal."""
    error, coverage = solution.history.pixel_phase, solution.method.conventions.coverage
    squares = np.nan_to_num(error.region_error**2 + error.region_uncertainty**2)
    x, y = ~coverage.dithered[:2] * np.sqrt(squares.mean(axis=(0, 1)) / 2)
    return (
        x,
        y,
        0 if coverage.fluxes_dithered else np.hypot(solution.method.flux_bias, _UNEVEN_PIXELS),
    )


def _catalog_columns(solution: Solution, scene: Scene, wcs: Any) -> dict[str, Any]:
    stars, unit = scene.catalog, solution.start.found[0].unit
    flux = _fluxes(scene)
    x_err, y_err, flux_err = _catalog_errors(scene, flux, _phase_errors(solution))
    columns = {
        "x": stars.x,
        "y": stars.y,
        "flux": with_unit(flux[0], unit),
        "x_err": x_err,
        "y_err": y_err,
        "flux_err": with_unit(flux_err[0], unit),
        "n_used": stars.n_used,
        "flags": _catalog_flags(scene, flux / flux_err),
    }
    for band, label in enumerate(solution.start.inputs.filters):
        columns[f"flux_{label}"] = with_unit(flux[band], unit)
        columns[f"flux_{label}_err"] = with_unit(flux_err[band], unit)
    if wcs is not None:
        columns["ra"], columns["dec"] = (a << u.deg for a in wcs.all_pix2world(stars.x, stars.y, 0))
    return columns


def _catalog_errors(scene: Scene, flux: Floats, phase: tuple[float, ...]) -> tuple[Floats, ...]:
    """Those of x, y and each filter's flux.

    A forced fit knows nothing of the error of the positions, which the fit to all pixels does.
    What the ePSF, the neighbours, the sky and the pixel phase add is the same in every exposure.
    """
    stars, rows, frames = scene.catalog, scene.observations, scene.frames
    confusion, images = scene.confusion, range(len(scene.images))
    model_error = np.array([scene.noise.get(k, NoiseModel()).model_error for k in images])
    sigma = scene.psfs[scene.exposures[0]].fwhm / SIGMA_TO_FWHM
    own = np.array([*[np.full(len(rows), _MISFIT_SHIFT * sigma)] * 2, rows.flux])
    confusion = np.hypot(confusion, model_error[rows.image] * own)
    confusion[2] /= scene.row_scales()
    # Where each exposure has its own ePSF it has its own error, which the means allow for.
    confusion[:, np.isin(rows.image, [*scene.psfs.perturbed]) & ~rows.has(StarFlag.SATURATED)] = 0
    shared = np.nan_to_num([scene.star_mean(each, rows.used) for each in confusion])
    shared = np.hypot(shared, stars.sky_err.T[[1, 2, 0]])
    x_bias, y_bias, flux_bias = phase
    joint = stars.joint_err.T * max(frames.position_scatter.scale, 1)
    colors = np.abs(flux) / np.maximum(np.abs(stars.flux).max(axis=1), 1e-300)
    flux_err = np.fmax(stars.flux_err.T, stars.joint_err[:, 0] * colors)
    return (
        np.sqrt(np.fmax(stars.x_err, joint[1]) ** 2 + shared[0] ** 2 + x_bias**2),
        np.sqrt(np.fmax(stars.y_err, joint[2]) ** 2 + shared[1] ** 2 + y_bias**2),
        np.sqrt(flux_err**2 + shared[2] ** 2 + (flux_bias * flux) ** 2),
    )


def _catalog_flags(scene: Scene, snr_by_filter: Floats) -> Ints:
    """A star's own, and those of at least half of its measurements: the fitted ones, if any."""
    rows, snr = scene.observations, np.sqrt(np.nansum(snr_by_filter**2, axis=0))
    fitted = np.isfinite(rows.x) | (scene.catalog.n_used == 0)[rows.star]
    flags = scene.catalog.flags & OF_THE_STAR | (snr < LOWEST_SNR) * np.int32(StarFlag.LOW_SNR)
    seen = np.bitwise_or.reduce(rows.flags[fitted]) & ~np.int32(StarFlag.FORCED | StarFlag.LOW_SNR)
    for flag in StarFlag(int(seen)):
        flags |= (scene.star_mean(rows.has(flag), fitted) >= 0.5) * np.int32(flag)
    return flags


def _measurements(solution: Solution, scene: Scene) -> Observations:
    """With their whole errors. A forced position has that of the catalogue."""
    rows, frames, stars = scene.observations, scene.frames, scene.catalog
    x_bias, y_bias, flux_bias = _phase_errors(solution)
    forced, sky = rows.has(StarFlag.FORCED), stars.sky_err[rows.star].T[[1, 2, 0]]
    sky[2] *= scene.row_scales()
    x_err, y_err = np.where(forced, stars.joint_err[rows.star, 1:].T, [rows.x_err, rows.y_err])
    errors = (
        np.hypot(frames.position_error(x_err, rows.image), x_bias),
        np.hypot(frames.position_error(y_err, rows.image), y_bias),
        np.hypot(frames.flux_error(rows.flux_err, rows.flux, rows.image), flux_bias * rows.flux),
    )
    x_err, y_err, flux_err = np.hypot(errors, np.hypot(scene.confusion, sky))
    flags = rows.flags | stars.flags[rows.star] & OF_THE_STAR
    rows = replace(rows, x_err=x_err, y_err=y_err, flux_err=flux_err, flags=flags)
    return rows.flagged(StarFlag.OUTLIER, np.isfinite(rows.x) & ~rows.used)


def _measurement_columns(solution: Solution, scene: Scene, rows: Observations) -> dict[str, Any]:
    x, y, flux, _ = scene.expected
    parts = [(k, scene.rows(k)) for k in scene.exposures]
    x_ref, y_ref = np.hstack(
        [scene.frames.to_reference(k, rows.x[r], rows.y[r], flux[r]) for k, r in parts]
    )
    return {
        **fit_columns(rows, solution.start.found[0].unit),
        "x_ref": x_ref,
        "y_ref": y_ref,
        "x_residual": rows.x - x,
        "y_residual": rows.y - y,
        "flux_residual": rows.flux / np.where(flux > 0, flux, np.nan) - 1,
        "used": rows.used,
        "selected": scene.catalog.among(solution.selected)[rows.star],
        "reserved": scene.catalog.among(solution.validation.reserved)[rows.star],
    }


def _input_ids(solution: Solution, scene: Scene) -> MaskedColumn | None:
    """For each star, the id of the nearest entry in the first of the user's lists that has it."""
    lists = {
        k: stars for k, stars in enumerate(solution.start.inputs.lists) if stars.ids is not None
    }
    if not (lists := {k: stars for k, stars in lists.items() if k in scene.exposures}):
        return None
    n, index, before = len(scene.catalog), np.full(len(scene.catalog), -1), 0
    for k, stars in lists.items():
        x, y = (np.append(a, b) for a, b in zip(scene.predict(k), stars[:2], strict=False))
        radius = max(scene.psfs[k].farthest_move, same_star_radius(scene.psfs[k].fwhm))
        star, entry = close_pairs(
            x, y, np.append(np.where(index < 0, radius, -1), [-1] * len(stars.x))
        )
        star, entry = star[entry >= n], entry[entry >= n]
        order = np.argsort(-separations(x, y, star, entry), kind="stable")
        index[star[order]] = before + entry[order] - n
        before += len(stars.x)
    return MaskedColumn(
        np.concatenate([stars.ids for stars in lists.values()])[index], mask=index < 0
    )


def exposure_table(solution: Solution) -> QTable:
    """A row per exposure."""
    found, inputs, rows = solution.start.found, solution.start.inputs, solution.scene.observations
    transforms = solution.scene.frames.transforms
    own = [str(each.meta.get("filter", "")) for each in found]
    return QTable(
        {
            "exposure": np.arange(len(found)),
            "name": [each.name for each in found],
            "used": [transform is not None for transform in transforms],
            "filter": [inputs.filters[band] for band in inputs.bands] if inputs.filters else own,
            **{key: [float(s.meta.get(key, np.nan)) for s in found] for key in ("mjd", "exptime")},
            "n_stars": np.bincount(rows.image[rows.used], minlength=len(found)),
            **{
                key: [np.nan if t is None else float(getattr(t, key)) for t in transforms]
                for key in ("flux_scale", "scale", "rotation")
            },
            **solution.validation.stability,
        }
    )


def sampling_table(samplings: Samplings, bounds: tuple[float, ...], radius: float) -> QTable:
    """The samplings of the first filter's stars that lie nearest to the field's centre."""
    x, y = np.mean(bounds[:2]), np.mean(bounds[2:])
    distance = np.where(samplings.kind == 0, np.hypot(samplings.x - x, samplings.y - y), np.inf)
    nearest = np.argsort(distance, kind="stable")[: _MOST_SAMPLINGS // samplings.size**2 + 1]
    near = samplings[nearest[np.isfinite(distance[nearest])]]
    good = np.isfinite(near.base_variance) & near.within(radius)
    dx, dy = np.broadcast_arrays(*near.offsets())
    columns = {
        "dx": dx[good],
        "dy": dy[good],
        "value": (near.light / near.flux[:, None, None])[good],
    }
    return QTable(columns, meta={"x": float(x), "y": float(y)})
