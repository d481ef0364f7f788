"""The warnings and notes of a build: reasons for doubt, and choices made."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from epsfastrom._utils.names import name_exposures, span
from epsfastrom.building.flux_messages import flux_warnings, throughput_notes
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.loop import Build
from epsfastrom.building.options import Options, default_radius
from epsfastrom.building.term_messages import term_notes, term_warnings
from epsfastrom.epsf.anderson_king import region_rows
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.plan import FIXED
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.exposure import consistency_notes
from epsfastrom.exposure.loading import LEVEL_IS
from epsfastrom.finding.sources import Detections
from epsfastrom.fitting.calibration import gain_note
from epsfastrom.measuring.suitability import mismatches
from epsfastrom.scene.flags import StarFlag

# This is the paper's minimum number of stars for a good ePSF.
_ENOUGH_STARS = 100

# This is the paper's systematic error in pixels. One that is surely several times larger deserves a
# warning.
_PAPER_ERROR = 0.002


def build_warnings(build: Build, samplings: Samplings) -> Iterator[str]:
    """Yield the build's warnings, each as a sentence that names its cause."""
    options = build.start.options
    labels = build.start.inputs.filters
    yield from build.start.inputs.warnings
    yield from build.start.matching.warnings
    yield from build.scene.frames.warnings
    yield from _about_exposures(build, options, per_filter=bool(labels))
    yield from _about_kinds(samplings, build.start.inputs)
    yield from _about_phases(build, options)
    yield from flux_warnings(build)
    yield from _about_dates(build)
    yield from term_warnings(build)
    n_stars = len(build.selected)
    history = build.history
    if options.method != FIXED:
        yield from _about_table(build, options, samplings)
        if n_stars < _ENOUGH_STARS and options.prior is None:
            yield (
                f"only {n_stars} stars are bright and isolated enough for the ePSF, which needs "
                f"about {_ENOUGH_STARS}; a library ePSF as prior would help"
            )
    if not history.converged:
        yield (
            f"not converged after {len(history.rows) - 1} iterations: the last moved the stars by "
            f"{history.change:.2g} px, against a tolerance of {history.tolerance:.2g} px"
        )
    error = history.pixel_phase
    if error.amplitude - 3 * error.uncertainty > 2.5 * _PAPER_ERROR:
        yield (
            f"a pixel-phase error of {error.amplitude:.3f} px remains: the ePSF does not describe "
            "these stars well"
        )


def _about_exposures(build: Build, options: Options, *, per_filter: bool) -> Iterator[str]:
    start = build.start
    kept = [start.found[k] for k in build.scene.exposures]
    for k, reason in start.matching.left_out.items():
        yield f"{start.found[k].name} was left out: {reason}"
    named: dict[str, list[Detections]] = {}
    levels: dict[str, list[float]] = {}
    for found in kept:
        foreign = [] if options.prior is None else mismatches(options.prior, found.meta)
        for note in (*found.notes, *foreign):
            text, _, level = note.partition(LEVEL_IS)
            named.setdefault(text, []).append(found)
            if level:
                levels.setdefault(text, []).append(float(level))
    noises = {k: exposure.noise for k, exposure in build.scene.exposures.items()}
    if wrong := [k for k, n in noises.items() if n.stated_poisson not in (0, n.poisson)]:
        pairs = [(noises[k].stated_poisson, noises[k].poisson) for k in wrong]
        stated, shown = np.median(pairs, axis=0)
        named[gain_note(stated, shown)] = [start.found[k] for k in wrong]
    for note, members in named.items():
        level = LEVEL_IS + span(levels[note], "g") if note in levels else ""
        yield f"{name_exposures(members)}: {note}{level}"
    for index, chip in enumerate(build.scene.chips()):
        own = [start.found[k] for k in chip.exposures]
        metas = [each.meta for each in own]
        names = [each.name for each in own]
        yield from consistency_notes(metas, names, per_filter=per_filter or index > 0)
        yield from _about_subarrays(own)
    if unmodelled := build.scene.unmodelled:
        which = name_exposures(start.found[k] for k in unmodelled)
        yield (
            f"the ePSF does not describe the stars of {which} (are they defocused or doubled?), "
            "so they give no positions, and their flux_scale is unreliable"
        )
        if min(build.scene.exposures) in unmodelled:
            yield "the first exposure sets the unit of every flux, so put a better one first"
    if not build.scene.psfs.perturbed:
        yield from _differing(build, "which leaves pixel-phase error in its positions")


def _about_subarrays(images: Sequence[Detections]) -> Iterator[str]:
    largest = tuple(np.max([each.geometry.shape for each in images], axis=0))
    small = [each for each in images if each.geometry.shape != largest]
    if unplaced := [each for each in small if each.geometry.origin is None]:
        yield (
            f"{name_exposures(unplaced)}: the shape is not that of the other exposures, and the "
            "place on the chip is unknown, so the ePSF and the distortion of the chip's first "
            'corner were taken; give meta["detector_offset"]'
        )


def _differing(build: Build, consequence: str) -> Iterator[str]:
    assert build.validation is not None
    stability = build.validation.stability
    differing = np.flatnonzero(stability["differs"])
    if not differing.size:
        return
    sharper = stability["sharpness"][differing] > np.nanmedian(stability["sharpness"])
    for shape, members in (("sharper", differing[sharper]), ("broader", differing[~sharper])):
        if members.size:
            names = name_exposures([build.start.found[k] for k in members])
            yield f"the PSF of {names} is {shape} than the others', {consequence}"


def _about_phases(build: Build, options: Options) -> Iterator[str]:
    coverage = build.method.conventions.coverage
    missing = " and ".join(
        axis for axis, ok in zip("xy", coverage.dithered, strict=False) if not ok
    )
    if not missing:
        return
    start = f"the dithers give no pixel-phase coverage in {missing}"
    if not coverage.uniform:
        yield (
            f"{start}, and the stars too lie near one phase: the ePSF is unknown at the other "
            "phases, and so is the pixel-phase error"
        )
        return
    n_stars = len(build.selected)
    # Each of a harmonic's two coefficients is known to sqrt(2 / N) / (2 pi).
    limit = 1 / (np.pi * np.sqrt(n_stars))
    if build.history.pixel_phase.field_uncertainty < limit / 4:
        yield f"{start} to speak of, so the result relies on the ePSF being smooth"
        return
    action = "the check" if options.method == FIXED else "the ePSF"
    yield (
        f"{start}, so {action} relies on the true phases being uniform; {n_stars} stars show that "
        f"to about {limit:.2g} px over the whole field, and fluxes too may vary with phase"
    )


def _about_table(build: Build, options: Options, samplings: Samplings) -> Iterator[str]:
    """Warn of settings that ask for more detail than the stars hold."""
    sizes = build.start.plan
    grid = Grid.from_epsf(build.scene.psfs.epsfs[0])
    usual_radius = default_radius(sizes.fwhm[1], options.method)
    if options.radius is not None and options.radius > usual_radius:
        dx, dy = samplings.offsets()
        outermost = np.maximum(np.abs(dx), np.abs(dy)) > sizes.radius - 1
        ring = samplings.within(sizes.radius) & outermost
        information = np.sum(samplings.flux[:, None, None] ** 2 / samplings.base_variance * ring)
        noise = np.sqrt(8 * sizes.radius / max(information, 1e-300))
        edge = grid.resized(sizes.width).mean_table()[sizes.oversampling // 2]
        if np.mean(edge) < 2 * noise:
            yield (
                f"the stars are too faint to constrain the ePSF out to {sizes.radius:g} px: "
                f"the noise per pixel there, {noise:.1g} of a star's flux, hides the wings"
            )
    if options.method == "anderson_king":
        yield from _about_regions(grid, samplings)
    if options.grid_shape not in (None, grid.tables.shape[:2]) and options.prior is None:
        yield f"grid_shape {options.grid_shape} was not reached: it needs a second iteration"
    if options.per_exposure and not build.scene.psfs.perturbed:
        yield "per_exposure had no effect: it needs 3 iterations, and 2 exposures in a filter"


def _about_regions(grid: Grid, samplings: Samplings) -> Iterator[str]:
    """Warn of sparse regions, since the paper's method solves each table from its own alone."""
    counts = [len(rows) for rows in region_rows(grid, samplings).values()]
    if sparse := sum(count < 2 * grid.oversampling**2 for count in counts):
        yield (
            f"{sparse} of the {len(counts)} table(s) have too few star images for an oversampling "
            f"of {grid.oversampling}; least squares copes better with few"
        )


def _about_kinds(samplings: Samplings, inputs: Inputs) -> Iterator[str]:
    """Warn of the chips and filters that have too small a share of the stars."""
    chips = [f"chip {n}" for n in inputs.chips]
    filters = [f"filter {f}" for f in inputs.filters]
    for kind, names in enumerate(product(*filter(None, [chips, filters]))):
        count = len(np.unique(samplings.star[samplings.kind == kind]))
        if names and count < min(_ENOUGH_STARS, samplings.n_stars / 2):
            yield f"only {count} stars could be used for the ePSF of {', '.join(names)}"


def _about_saturation(build: Build) -> Iterator[str]:
    rows = build.scene.observations
    stars = build.scene.stars
    saturated = np.unique(rows.star[rows.has(StarFlag.SATURATED)])
    if count := np.count_nonzero(stars.n_used[saturated] == 0):
        yield (
            f"{count} star(s) are too saturated to fit; a row for one has only the sum and the "
            "centre of its pixels"
        )


def _about_dates(build: Build) -> Iterator[str]:
    scene = build.scene
    undated = [k for k, exposure in scene.exposures.items() if np.isnan(exposure.time)]
    if 0 < len(undated) < len(scene.exposures) and scene.stars.has(StarFlag.MOVING).any():
        yield (
            f"{name_exposures(build.start.found[k] for k in undated)}: there is no date, so the "
            "rates of moving stars are in pixels per exposure, and not per day"
        )


def build_notes(build: Build) -> Iterator[str]:
    """Yield notes on the build's choices, which are no reason for doubt."""
    options = build.start.options
    yield from build.start.inputs.notes
    yield from build.start.matching.notes
    yield from build.scene.frames.notes
    if options.distortion is not None:
        for note in options.distortion.notes:
            yield f"Of the distortion that was given: {note}"
    yield from _about_saturation(build)
    yield from throughput_notes(build)
    yield from term_notes(build)
    ny, nx = build.scene.psfs.epsfs[0].data.shape[:2]
    if options.grid_shape is None and options.prior is None and ny * nx < 9:
        chips = build.start.inputs.chips
        stars = f"the stars of chip {chips[0]}" if chips else f"{len(build.selected)} stars"
        yield f"{stars} support only {ny}x{nx} fiducials, rather than 3x3"
    if build.scene.psfs.perturbed:
        reason = (
            "as asked" if options.per_exposure else "since the reserved stars show that it helps"
        )
        yield f"each exposure has its own correction to the ePSF, {reason}"
        yield from _differing(build, "which its correction allows for")
