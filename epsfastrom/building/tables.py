"""The result's tables."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.building.loop import Solution
from epsfastrom.building.samplings import Samplings
from epsfastrom.measuring.fits import fit_columns
from epsfastrom.measuring.flags import StarFlag

_MOST_SAMPLINGS = 20_000


def star_ids(solution: Solution) -> Ints:
    """From 1, brightest first; 0 for an entry that could be fitted nowhere, or was dropped."""
    means = solution.state.means
    measured = np.flatnonzero(np.isfinite(means.x) & ~solution.state.dropped)
    flux = np.nan_to_num(means.flux[0, measured])
    ids = np.zeros(len(means.x), np.int64)
    ids[measured[np.argsort(-flux, kind="stable")]] = np.arange(1, len(measured) + 1)
    return ids


def _with_unit(values: Any, solution: Solution) -> Any:
    unit = solution.field.surveys[0].unit
    return values if unit is None else values << unit


def _shared_bias(solution: Solution) -> Floats:
    """The rms pixel-phase error along an undithered x or y, which no scatter can reveal."""
    error = solution.progress.pixel_phase
    squares = np.nan_to_num(error.region_error**2 + error.region_uncertainty**2)
    return ~solution.method.coverage.dithered[:2] * np.sqrt(squares.mean(axis=(0, 1)) / 2)


def _flux_error(solution: Solution, error: Floats, flux: Floats) -> Floats:
    """Without dithers, a flux also keeps the ePSF's error at its one phase."""
    method = solution.method
    return np.hypot(error, flux * (0 if method.coverage.dithered[:2].all() else method.flux_bias))


def catalog_table(solution: Solution, ids: Ints, labels: Sequence[str], wcs: Any) -> QTable:
    """A row per star. It carries the flags that at least half of its fitted measurements have."""
    field, state, means = solution.field, solution.state, solution.state.means
    fitted = np.isfinite(state.fits["x"])
    flags = means.moving * np.int32(StarFlag.MOVING) | means.variable * np.int32(StarFlag.VARIABLE)
    for flag in StarFlag(int(np.bitwise_or.reduce(state.flags[fitted]))):
        flags |= (field.star_mean(state.flags & flag != 0, fitted) >= 0.5) * np.int32(flag)
    flux_err = _flux_error(solution, means.flux_err, means.flux)
    columns = {
        "id": ids,
        "x": means.x,
        "y": means.y,
        "flux": _with_unit(means.flux[0], solution),
        "x_err": np.hypot(means.x_err, _shared_bias(solution)[0]),
        "y_err": np.hypot(means.y_err, _shared_bias(solution)[1]),
        "flux_err": _with_unit(flux_err[0], solution),
        "n_used": means.n_used,
        "flags": flags,
    }
    for band, label in enumerate(labels):
        columns[f"flux_{label}"] = _with_unit(means.flux[band], solution)
        columns[f"flux_{label}_err"] = _with_unit(flux_err[band], solution)
    table = QTable(columns)[np.argsort(ids)[np.count_nonzero(ids == 0) :]]
    if wcs is not None:
        table["ra"], table["dec"] = (
            a << u.deg for a in wcs.all_pix2world(table["x"], table["y"], 0)
        )
    return table


def measurement_table(solution: Solution, ids: Ints) -> QTable:
    """A row per star per exposure, with errors that include the scatter between exposures."""
    field, state, means = solution.field, solution.state, solution.state.means
    fits, star = state.fits.copy(), field.star
    for name, bias in zip(("x_err", "y_err"), _shared_bias(solution), strict=True):
        fits[name] = np.hypot(means.position_error(fits[name]), bias)
    flux_err = np.hypot(means.flux_error_scale * fits["flux_err"], means.flux_floor * fits["flux"])
    fits["flux_err"] = _flux_error(solution, flux_err * means.flux_excess, fits["flux"])
    flags = state.flags | (np.isfinite(fits["x"]) & ~means.used) * np.int32(StarFlag.OUTLIER)
    flags |= means.moving[star] * np.int32(StarFlag.MOVING)
    flags |= means.variable[star] * np.int32(StarFlag.VARIABLE)
    setups = solution.method.setups()
    pedestal = np.concatenate(
        [np.full(len(v.star), setups[v.exposure].pedestal) for v in field.views]
    )
    columns = {
        "exposure": field.exposure,
        "id": ids[star],
        **fit_columns(fits, pedestal, flags, field.surveys[0].unit),
        "x_ref": means.x_ref,
        "y_ref": means.y_ref,
        "x_residual": fits["x"] - means.x_mean,
        "y_residual": fits["y"] - means.y_mean,
        "flux_residual": fits["flux"] / np.where(means.flux_mean > 0, means.flux_mean, np.nan) - 1,
        "used": means.used,
        "selected": solution.selection.selected[star],
        "reserved": solution.check.reserved[star],
    }
    order = np.lexsort((ids[star], field.exposure))
    order = order[ids[star][order] > 0]
    return QTable({name: values[order] for name, values in columns.items()}, copy=False)


def exposure_table(solution: Solution, labels: Sequence[str]) -> QTable:
    """A row per exposure."""
    field, means = solution.field, solution.state.means
    surveys, transforms = field.surveys, means.transforms
    filters = (
        [labels[band] for band in field.bands]
        if labels
        else [str(s.meta.get("filter", "")) for s in surveys]
    )
    return QTable(
        {
            "exposure": np.arange(len(surveys)),
            "name": [survey.name for survey in surveys],
            "used": [transform is not None for transform in transforms],
            "filter": filters,
            **{
                key: [float(s.meta.get(key, np.nan)) for s in surveys] for key in ("mjd", "exptime")
            },
            "n_stars": np.bincount(field.exposure[means.used], minlength=len(surveys)),
            **{
                key: [np.nan if t is None else float(getattr(t, key)) for t in transforms]
                for key in ("flux_scale", "scale", "rotation")
            },
            **solution.check.stability,
        }
    )


def sampling_table(samplings: Samplings, bounds: tuple[float, ...], radius: float) -> QTable:
    """The samplings of the first filter's stars that lie nearest to the field's centre."""
    x, y = np.mean(bounds[:2]), np.mean(bounds[2:])
    distance = np.where(samplings.band == 0, np.hypot(samplings.x - x, samplings.y - y), np.inf)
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
