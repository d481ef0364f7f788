"""The first scene, which has centroids for fits and a Moffat profile for an ePSF."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.threads import thread_count
from epsfastrom.building.identification import SAME_WIDTH, Start, identify_stars
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.options import Options
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.plan import EPSFPlan
from epsfastrom.finding.centroids import Centroids, window_sigma
from epsfastrom.finding.sources import Detections
from epsfastrom.fitting.averaging import average
from epsfastrom.fitting.calibrators import calibrators
from epsfastrom.frames import FrameSolution
from epsfastrom.model.conventions import choose_centering, hold_conventions, table_offsets
from epsfastrom.scene.apertures import PAPER_APERTURE
from epsfastrom.scene.exposure import ExposureModel
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF, PSFModel, terms_of
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import Stamps, good_pixels
from epsfastrom.scene.stars import Reason, Stars

# So many sources give the median of a ratio to a fraction of a per cent.
_ENOUGH_SOURCES = 5000


def first_scene(inputs: Inputs, options: Options) -> tuple[Start, Scene]:
    """Find the stars, identify them between the images, and average their centroids."""
    start, reasons = identify_stars(inputs, options)
    matching = start.matching
    stars = Stars.new(matching.x, matching.y, np.zeros((len(reasons), inputs.bands.max() + 1)))
    stars = replace(stars, listed=np.full(len(stars), bool(inputs.lists)))
    exposures = {
        k: ExposureModel(
            found.name,
            start.images[k],
            frame,
            frame.flux_scale,
            lit=found.bounds,
            time=float(found.meta.get("mjd", np.nan)),
            band=int(inputs.bands[k]),
            chip=int(inputs.chip_of[k]),
            noise=replace(found.noise, model_error=_first_misfit(found, start.plan)),
            unlisted=np.setdiff1d(stars.id, matching.star[k]) if inputs.lists[1:] else stars.id[:0],
        )
        for k, (found, frame) in enumerate(zip(start.found, matching.transforms, strict=True))
        if frame
    }
    frames = FrameSolution.start(matching.transforms, inputs.bands, **inputs.layout)
    n_threads = thread_count(options.n_threads)
    scene = Scene(exposures, _first_psfs(start), stars, Observations.blank(0), frames, n_threads)
    scene = replace(scene, executor=options.executor)
    bright = {k: _bright(start.found[k].sources) for k in exposures}
    ratios = scene.without_stars().map(_core_ratio, sources=bright)

    # The others may have a place in the model later, if the search finds them.
    judged = replace(stars, flux=_mean_fluxes(start, scene, ratios), reason=reasons.astype(np.int8))
    real = reasons == Reason.NONE
    # Stars in order of y are drawn fastest.
    order = np.flatnonzero(real)[np.argsort(stars.y[real], kind="stable")]
    chosen = np.zeros(len(stars), bool)
    chosen[real] = calibrators(replace(scene, stars=judged[real]))
    parts = (_centroids(start, k, ratios[k]) for k in exposures)
    scene = replace(
        scene,
        stars=replace(stars, flux=judged.flux * ~chosen[:, None]),
        observations=Observations.stack(rows[chosen[rows.star]] for rows in parts),
        rejected=(judged[~real],),
        # Centroids can add nothing to the frames that the matching has fitted to them.
        frames=replace(frames, held=True),
    )
    scene = average(scene.reordered(order))
    return start, replace(scene, frames=replace(scene.frames, held=False))


def _first_misfit(found: Detections, plan: EPSFPlan) -> float:
    """Give the share of the first ePSF's peak that an exposure with much wider stars lacks."""
    ratio = window_sigma(plan.fwhm[1]) / window_sigma(found.fwhm)
    return 1 - ratio**2 if ratio < 1 / SAME_WIDTH else 0.0


def _first_psfs(start: Start) -> PSFModel:
    options = start.options
    sizes = start.plan
    kinds = start.inputs.kinds
    if (epsf := options.prior) is not None:
        aperture = PSF.from_epsf(epsf, options.aperture).aperture
    else:
        distance = np.hypot(*table_offsets((sizes.width, sizes.width), sizes.oversampling))
        table = (1 + distance**2 / (sizes.fwhm[0] * sizes.fwhm[1])) ** -3.0
        table = hold_conventions(
            table, sizes.oversampling, choose_centering(table, sizes.oversampling)
        )
        epsf = Grid(table[None, None], np.zeros(1), np.zeros(1), sizes.oversampling).to_epsf()
        aperture = options.aperture or PAPER_APERTURE
    epsfs = [epsf] * (kinds.max() + 1)
    return PSFModel(epsfs, kinds, aperture, sizes.sky_annulus, terms=terms_of(epsfs))


def _bright(sources: Centroids) -> Centroids:
    """Choose up to a few thousand of the brighter half."""
    rows = np.flatnonzero(sources.snr >= np.median(sources.snr))
    return sources.rows(rows[:: len(rows) // _ENOUGH_SOURCES + 1])


def _core_ratio(scene: Scene, k: int, sources: Centroids) -> float:
    """Give the factor that scales an image's detected fluxes to those in 5x5 pixels."""
    image = scene.exposures[k].image()
    stamps = Stamps.cut(image, good_pixels(image), sources.x, sources.y, scene.psfs.sky_annulus, 2)
    ratio = (stamps.data.sum(axis=(1, 2)) - 25 * stamps.sky) / sources.flux
    return float(np.nanmedian(ratio)) if np.isfinite(ratio).any() else 1.0


def _mean_fluxes(start: Start, scene: Scene, ratios: dict[int, float]) -> Floats:
    """Average the detections of each matched entry, with shape (entries, filters)."""
    light, count = np.zeros((2, *scene.stars.flux.shape))
    for k, exposure in scene.exposures.items():
        flux = start.found[k].sources.flux * ratios[k] / exposure.throughput
        light[:, exposure.band] += np.bincount(start.matching.star[k], flux, len(light))
        count[:, exposure.band] += np.bincount(start.matching.star[k], minlength=len(light))
    return light / np.maximum(count, 1)


def _centroids(start: Start, k: int, ratio: float) -> Observations:
    """Make an image's detections into observations."""
    found = start.found[k].sources
    fwhm = start.found[k].fwhm
    flux = found.flux * ratio
    # That of a Gaussian on a noisy sky, with a margin for the window. Stage 3 finds the floor.
    error = 0.7 * fwhm / found.snr
    return replace(
        Observations.blank(len(flux)),
        image=np.full(len(flux), k),
        star=start.matching.star[k],
        flux=flux,
        x=found.x,
        y=found.y,
        flux_err=flux / found.snr,
        x_err=error,
        y_err=error,
        sharpness=-np.log(found.minor * found.major),
        flags=(found.saturated * StarFlag.SATURATED + found.thin * StarFlag.POOR_FIT).astype(
            np.int32
        ),
    )
