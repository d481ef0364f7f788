"""A whole build, from the user's arguments to the result."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import NDData

from epsfastrom._utils.arrays import Ints
from epsfastrom._utils.blas import single_threaded_blas
from epsfastrom.building import tables
from epsfastrom.building.gathering import Listed, gather_field
from epsfastrom.building.loop import Solution, iterate
from epsfastrom.building.messages import build_notes, build_warnings
from epsfastrom.building.options import FIXED, Options
from epsfastrom.building.result import BuildResult
from epsfastrom.building.samplings import take_samplings
from epsfastrom.building.selection import MOST_CROWDING
from epsfastrom.building.survey import Source
from epsfastrom.building.workers import is_path
from epsfastrom.exceptions import InputError
from epsfastrom.frames import reference_wcs
from epsfastrom.measuring.columns import starting_positions
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import core_axes

_MOST_FILTERS = 8


def as_list(images: Any) -> list[Any]:
    """The exposures. One image alone, or a 3-D stack, serves as well as a sequence."""
    if is_path(images) or isinstance(images, NDData) or getattr(images, "ndim", 3) != 3:
        return [images]
    if not isinstance(images, Iterable):
        raise InputError(
            f"images must be a sequence of images or paths, not {type(images).__name__}"
        )
    listed = list(images)
    if not listed:
        raise InputError("images is empty: at least one exposure is needed")
    return listed


def _one_each(name: str, values: Any, count: int) -> list[Any]:
    single = (
        isinstance(values, str) or hasattr(values, "colnames") or not isinstance(values, Iterable)
    )
    listed = [values] if single else list(values)
    if len(listed) != count:
        raise InputError(
            f"{name} needs one entry for each of the {count} exposures, but has {len(listed)}"
        )
    return listed


def _bands(filters: Any, count: int) -> tuple[list[str], Ints]:
    if filters is None:
        return [], np.zeros(count, int)
    names = [str(name) for name in _one_each("filters", filters, count)]
    labels = list(dict.fromkeys(names))
    if len(labels) > _MOST_FILTERS:
        raise InputError(f"filters names {len(labels)} filters; the limit is {_MOST_FILTERS}")
    if "err" in labels:
        raise InputError('a filter cannot be called "err", since the column flux_err is taken')
    return labels, np.array([labels.index(name) for name in names])


@single_threaded_blas()
def build(
    images: Any, catalogs: Any, filters: Any, chip: int | None, options: Options
) -> BuildResult:
    """Build, and return the warnings within the result rather than issue them."""
    images = as_list(images)
    if options.executor is not None:
        # A worker may have another working directory.
        images = [Path(os.fspath(i)).expanduser().absolute() if is_path(i) else i for i in images]
    sources = [
        Source(image, f"exposure {k}", chip, options.gain, options.read_noise, options.saturation)
        for k, image in enumerate(images)
    ]
    listed: list[Listed] = [None] * len(sources)
    if catalogs is not None:
        listed = [
            starting_positions(table, f"catalogs[{k}]")[:2]
            for k, table in enumerate(_one_each("catalogs", catalogs, len(sources)))
        ]
    labels, bands = _bands(filters, len(sources))
    field = gather_field(sources, listed, bands, options)
    for band, label in enumerate(labels):
        if not any(bands[view.exposure] == band for view in field.views):
            raise InputError(f"no exposure in filter {label} shares stars with the others")
    return _result(iterate(field, options), options, labels)


def _result(solution: Solution, options: Options, labels: Sequence[str]) -> BuildResult:
    field, method, state = solution.field, solution.method, solution.state
    samplings = take_samplings(field, method.setups(), state, solution.selection.selected)
    epsfs = [
        method.epsf(band, meta=_meta(solution, options, labels, band))
        for band in range(method.n_bands)
    ]
    wcs = reference_wcs(state.means.transforms)
    ids = tables.star_ids(solution)
    return BuildResult(
        epsf=epsfs[0],
        catalog=tables.catalog_table(solution, ids, labels, wcs),
        measurements=tables.measurement_table(solution, ids),
        transforms=list(state.means.transforms),
        history=solution.progress.history(),
        converged=solution.converged,
        pixel_phase=solution.progress.pixel_phase,
        reserved_pixel_phase=solution.check.pixel_phase,
        exposures=tables.exposure_table(solution, labels),
        filter_epsfs=dict(zip(labels, epsfs, strict=False)),
        exposure_epsfs={
            k: method.epsf(field.bands[k], k, dict(epsfs[field.bands[k]].meta))
            for k in method.exposures
            if method.corrections
        },
        samplings=tables.sampling_table(samplings, method.bounds, field.sizes.radius),
        wcs=wcs,
        settings=_settings(solution, options, epsfs[0]),
        warnings=tuple(build_warnings(solution, options, samplings, labels)),
        notes=tuple(build_notes(solution, options)),
    )


def _meta(solution: Solution, options: Options, labels: Sequence[str], band: int) -> dict[str, Any]:
    """What a later fit with this ePSF needs to know."""
    field, method = solution.field, solution.method
    meta = {
        "method": options.method,
        "aperture": float(method.aperture),
        "sky_annulus": list(field.sizes.sky_annulus),
        "centering": method.centering.tolist(),
        "model_error": float(method.allowances.common),
    }
    headers = [
        field.surveys[v.exposure].meta for v in field.views if field.bands[v.exposure] == band
    ]
    for key in ("instrument", "detector", "chip", "filter"):
        values = {header.get(key) for header in headers}
        if len(values) == 1 and None not in values:
            meta[key] = values.pop()
    if labels:
        meta.setdefault("filter", labels[band])
    return meta


def _settings(solution: Solution, options: Options, epsf: EPSFGrid) -> dict[str, Any]:
    field, method, means = solution.field, solution.method, solution.state.means
    minor, major = core_axes(epsf.data.mean(axis=(0, 1)), epsf.oversampling)[0]
    return {
        "method": None if options.method == FIXED else options.method,
        "prior": options.prior is not None and options.method != FIXED,
        "grid_shape": list(epsf.data.shape[:2]),
        "oversampling": epsf.oversampling,
        "radius": float(epsf.radius),
        "aperture": float(method.aperture),
        "sky_annulus": list(field.sizes.sky_annulus),
        "max_crowding": MOST_CROWDING,
        "fwhm": float(np.sqrt(minor * major)),
        "bounds": [float(edge) for edge in field.bounds()],
        "tolerance": solution.progress.tolerance,
        "error_scale": float(means.error_scale),
        "position_floor": float(means.position_floor),
        "flux_floor": float(means.flux_floor),
    }
