"""A whole build, from its checked inputs to the result."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from epsfastrom._utils.allocator import reusing_memory
from epsfastrom._utils.progress import announce, reporting
from epsfastrom._utils.threads import single_threaded_blas
from epsfastrom.building import tables
from epsfastrom.building.checkpoints import prepare_folder
from epsfastrom.building.flux_messages import light_notes
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.loop import Build, iterate
from epsfastrom.building.messages import build_notes, build_warnings
from epsfastrom.building.options import Options
from epsfastrom.epsf.plan import FIXED
from epsfastrom.epsf.samplings import take_samplings
from epsfastrom.epsf.selection import MOST_CROWDING
from epsfastrom.frames import reference_wcs
from epsfastrom.frames.distortion import Distortion, detector_name
from epsfastrom.model import EPSFGrid
from epsfastrom.results.columns import provenance
from epsfastrom.results.headers import header_columns
from epsfastrom.results.result import BuildResult
from epsfastrom.results.summary import as_reported
from epsfastrom.scene.psf import PSF, with_terms, with_wings


def build(inputs: Inputs, options: Options) -> BuildResult:
    """Build, and return the warnings within the result rather than issue them."""
    if options.checkpoint is not None:
        prepare_folder(options.checkpoint)
    with single_threaded_blas(), reusing_memory(), reporting(options.progress_bar):
        return _result(iterate(inputs, options))


def _result(state: Build) -> BuildResult:
    announce("making the tables")
    assert state.validation is not None
    start = state.start
    scene = state.scene
    psfs = scene.psfs
    samplings = take_samplings(scene, state.epsf_stars, start.plan.stamp_half)
    epsfs = [
        _published(state, psf, [k for k in scene.exposures if psfs.kind[k] == kind])
        for kind, psf in enumerate(psfs.shared)
    ]
    exposure_epsfs = {k: _published(state, psfs[k], [k]) for k in psfs.perturbed}
    wcs = reference_wcs(scene.frames.transforms)
    warnings = tuple(build_warnings(state, samplings))
    notes = (*build_notes(state), *light_notes(epsfs))
    bounds = scene.chips()[0].lit_area(on_chip=True)
    made = {
        "history": state.history.table(),
        "exposures": tables.exposure_table(state),
        "samplings": tables.sampling_table(samplings, bounds, start.plan.radius),
        "rejected": tables.rejected_table(state, wcs),
    }
    del samplings
    # The scene gives way to the one that is reported, so that only one is in memory.
    scene, count = as_reported(scene, only_listed=bool(start.inputs.lists))
    state.scene = scene
    made |= tables.star_tables(state, replace(scene, stars=scene.stars[:count]), wcs)
    inputs = start.inputs
    chip_epsfs = {}
    if inputs.chips:
        numbers = np.take(inputs.chips, inputs.chip_of)
        made["exposures"]["chip"] = numbers
        made["exposures"]["file"] = inputs.exposures
        made["measurements"]["chip"] = numbers[made["measurements"]["exposure"]]
        keys: Iterable[Any] = (
            product(inputs.chips, inputs.filters) if inputs.filters else inputs.chips
        )
        chip_epsfs = dict(zip(keys, epsfs, strict=True))
    made["exposures"].update(header_columns([each.meta for each in start.found]))
    for table in made.values():
        table.meta |= provenance([each.name for each in start.found], start.options)
    result = BuildResult(
        **made,
        epsf=epsfs[0],
        transforms=list(scene.frames.transforms),
        distortion=_distortion(state),
        converged=state.history.converged,
        pixel_phase=state.history.pixel_phase,
        reserved_pixel_phase=state.validation.pixel_phase,
        filter_epsfs=dict(zip(inputs.filters, epsfs, strict=False)),
        chip_epsfs=chip_epsfs,
        exposure_epsfs=exposure_epsfs,
        wcs=wcs,
        settings=_settings(state, epsfs[0]),
        warnings=warnings,
        notes=notes,
    )
    result._keep(replace(scene, executor=None))
    return result


def _distortion(state: Build) -> Distortion | None:
    start = state.start
    given = start.options.distortion
    chips = [start.inputs.number(k, each.meta) for k, each in enumerate(start.found)]
    # All the images of a build that is no mosaic count as one chip's, whatever their headers say.
    chips = chips if start.inputs.chips or len(set(chips)) == 1 else [None] * len(chips)
    solved = state.scene.frames.distortion(chips)
    if solved is None:
        return given
    names = {chip: detector_name(each.meta) for chip, each in zip(chips, start.found, strict=True)}
    detectors = names if all(names.values()) else {}
    return replace(solved, notes=(given or solved).notes, _detectors=detectors)


def _published(state: Build, psf: PSF, images: list[int]) -> EPSFGrid:
    """Give the ePSF of these images, with what a later fit needs to know in its ``meta``."""
    start = state.start
    scene = state.scene
    prior = start.options.prior
    wings = psf.wings
    if prior is not None and start.options.method == FIXED:
        return with_terms(prior if wings is prior._wings else with_wings(prior, wings), psf.terms)
    epsf = psf.epsf.copy()
    epsf._normalization = "5x5" if prior is None else prior.normalization
    if psf not in scene.psfs.shared:
        # It has the total light of the shared one, and so another share of that in its core.
        epsf._normalization = "unknown"
    epsf.meta = {
        "method": start.options.method,
        "aperture": float(scene.psfs.aperture),
        "sky_annulus": list(scene.psfs.sky_annulus),
        "centering": state.method.conventions.centering.tolist(),
        "model_error": float(np.median([scene.exposures[k].noise.tolerance for k in images])),
    }
    for key in ("instrument", "detector", "chip", "filter"):
        values = {start.found[k].meta.get(key) for k in images}
        if len(values) == 1 and None not in values:
            epsf.meta[key] = values.pop()
    if start.inputs.chips:
        epsf.meta.setdefault("chip", start.inputs.chips[start.inputs.chip_of[images[0]]])
    if start.inputs.filters:
        epsf.meta.setdefault("filter", start.inputs.filters[start.inputs.bands[images[0]]])
    epsf._set_terms(psf.terms)
    return with_wings(epsf, wings)


def _settings(state: Build, epsf: EPSFGrid) -> dict[str, Any]:
    options = state.start.options
    scene = state.scene
    return {
        "method": None if options.method == FIXED else options.method,
        "prior": options.prior is not None and options.method != FIXED,
        "grid_shape": list(epsf.data.shape[:2]),
        "oversampling": epsf.oversampling,
        "radius": float(epsf.radius),
        "aperture": float(scene.psfs.aperture),
        "sky_annulus": list(scene.psfs.sky_annulus),
        "max_crowding": MOST_CROWDING,
        "fwhm": PSF(epsf, scene.psfs.aperture, scene.psfs.sky_annulus).fwhm,
        "bounds": [float(edge) for edge in scene.lit_area()],
        "wide_dithers": scene.frames.planes.wide,
        "deep_catalog": state.start.searches and not state.start.inputs.lists,
        "tolerance": state.history.tolerance,
        "error_scale": float(scene.frames.position_scatter.scale),
        "position_floor": float(scene.frames.position_scatter.floor),
        "flux_floor": float(scene.frames.flux_scatter.floor),
    }
