"""A whole build, from its checked inputs to the result."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from epsfastrom._utils.progress import reporting
from epsfastrom._utils.threads import single_threaded_blas
from epsfastrom.building import tables
from epsfastrom.building.checkpoints import prepare_folder
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.loop import Solution, iterate
from epsfastrom.building.messages import build_notes, build_warnings, light_notes
from epsfastrom.building.options import FIXED, Options
from epsfastrom.epsf.samplings import take_samplings
from epsfastrom.epsf.selection import MOST_CROWDING
from epsfastrom.fitting.calibration import tolerance
from epsfastrom.frames import reference_wcs
from epsfastrom.frames.distortion import Distortion, detector_name
from epsfastrom.model import EPSFGrid
from epsfastrom.results.columns import provenance
from epsfastrom.results.result import BuildResult
from epsfastrom.scene.psf import PSF, with_wings


def build(inputs: Inputs, options: Options) -> BuildResult:
    """Build, and return the warnings within the result rather than issue them."""
    if options.checkpoint is not None:
        prepare_folder(options.checkpoint)
    with single_threaded_blas(), reporting(options.progress_bar):
        return _result(iterate(inputs, options))


def _result(solution: Solution) -> BuildResult:
    start, scene, psfs = solution.start, solution.scene, solution.scene.psfs
    samplings = take_samplings(
        scene, scene.catalog.among(solution.selected), start.sizes.stamp_half
    )
    members = [
        [k for k in scene.exposures if psfs.kind[k] == kind] for kind in range(len(psfs.epsfs))
    ]
    epsfs = [_published(solution, *pair) for pair in zip(psfs.epsfs, members, strict=True)]
    wcs = reference_wcs(scene.frames.transforms)
    warnings = tuple(build_warnings(solution, samplings))
    notes = (*build_notes(solution), *light_notes(epsfs))
    made = {
        "history": solution.history.table(),
        "exposures": tables.exposure_table(solution),
        "samplings": tables.sampling_table(
            samplings, start.parts[0].bounds(on_chip=True), start.sizes.radius
        ),
    }
    # The scene gives way to the one that is reported, so that only one is in memory.
    solution = replace(solution, scene=(scene := tables.as_reported(scene, start.listed)))
    made |= tables.star_tables(solution, wcs)
    inputs, chip_epsfs = start.inputs, {}
    if inputs.chips:
        numbers = np.take(inputs.chips, inputs.chip_of)
        made["exposures"]["chip"], made["exposures"]["file"] = numbers, inputs.exposures
        made["measurements"]["chip"] = numbers[made["measurements"]["exposure"]]
        keys: Iterable[Any] = (
            product(inputs.chips, inputs.filters) if inputs.filters else inputs.chips
        )
        chip_epsfs = dict(zip(keys, epsfs, strict=True))
    for table in made.values():
        table.meta |= provenance([each.name for each in start.found], start.options)
    return BuildResult(
        **made,
        epsf=epsfs[0],
        transforms=list(scene.frames.transforms),
        distortion=_distortion(solution),
        converged=solution.history.converged,
        pixel_phase=solution.history.pixel_phase,
        reserved_pixel_phase=solution.validation.pixel_phase,
        filter_epsfs=dict(zip(inputs.filters, epsfs, strict=False)),
        chip_epsfs=chip_epsfs,
        exposure_epsfs={k: _published(solution, epsf, [k]) for k, epsf in psfs.perturbed.items()},
        wcs=wcs,
        settings=_settings(solution, epsfs[0]),
        warnings=warnings,
        notes=notes,
    )


def _distortion(solution: Solution) -> Distortion | None:
    start, given = solution.start, solution.start.options.distortion
    chips = [start.inputs.number(k, each.meta) for k, each in enumerate(start.found)]
    # All the images of a build that is no mosaic count as one chip's, whatever their headers say.
    chips = chips if start.inputs.chips or len(set(chips)) == 1 else [None] * len(chips)
    solved = solution.scene.frames.distortion(chips)
    if solved is None:
        return given
    names = {chip: detector_name(each.meta) for chip, each in zip(chips, start.found, strict=True)}
    detectors = names if all(names.values()) else {}
    return replace(solved, notes=(given or solved).notes, _detectors=detectors)


def _published(solution: Solution, epsf: EPSFGrid, images: list[int]) -> EPSFGrid:
    """The ePSF of these images, with what a later fit needs to know."""
    start, scene, prior = solution.start, solution.scene, solution.start.options.prior
    wings = scene.psfs.wings_of(images)
    if prior is not None and start.options.method == FIXED:
        return prior if wings is prior._wings else with_wings(prior, wings)
    epsf = epsf.copy()
    epsf._normalization = "5x5" if prior is None else prior.normalization
    epsf.meta = {
        "method": start.options.method,
        "aperture": float(scene.psfs.aperture),
        "sky_annulus": list(scene.psfs.sky_annulus),
        "centering": solution.method.conventions.centering.tolist(),
        "model_error": float(np.median([tolerance(scene.noise[k]) for k in images])),
    }
    for key in ("instrument", "detector", "chip", "filter"):
        values = {start.found[k].meta.get(key) for k in images}
        if len(values) == 1 and None not in values:
            epsf.meta[key] = values.pop()
    if start.inputs.chips:
        epsf.meta.setdefault("chip", start.inputs.chips[start.inputs.chip_of[images[0]]])
    if start.inputs.filters:
        epsf.meta.setdefault("filter", start.inputs.filters[start.inputs.bands[images[0]]])
    return with_wings(epsf, wings)


def _settings(solution: Solution, epsf: EPSFGrid) -> dict[str, Any]:
    options, scene = solution.start.options, solution.scene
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
        "bounds": [float(edge) for edge in solution.start.bounds()],
        "wide_dithers": scene.frames.planes.wide,
        "deep_catalog": solution.start.searches and not solution.start.inputs.lists,
        "tolerance": solution.history.tolerance,
        "error_scale": float(scene.frames.position_scatter.scale),
        "position_floor": float(scene.frames.position_scatter.floor),
        "flux_floor": float(scene.frames.flux_scatter.floor),
    }
