"""The first scene, which has centroids for fits and a Moffat profile for an ePSF."""

from dataclasses import replace
from functools import partial

import numpy as np

from epsfastrom._utils.threads import thread_count
from epsfastrom.building.identification import SAME_WIDTH, Start, identify_stars
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.options import Options
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.plan import EPSFPlan
from epsfastrom.finding.centroids import window_sigma
from epsfastrom.finding.sources import Detections
from epsfastrom.fitting.averaging import average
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
    centroids = scene.each(partial(_centroids, start, scene), [*exposures])
    scene = replace(scene, observations=Observations.stack(centroids))

    # The others may have a place in the model later, if the search finds them.
    rows = scene.observations
    flux = rows.flux / scene.by_row(lambda exposure: exposure.throughput)
    band = scene.by_row(lambda exposure: exposure.band)
    means = [scene.star_mean(flux, band == each) for each in range(stars.flux.shape[1])]
    judged = replace(stars, flux=np.nan_to_num(means).T, reason=reasons.astype(np.int8))
    real = reasons == Reason.NONE
    return start, average(replace(scene, rejected=(judged[~real],)).keeping(real))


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


def _centroids(start: Start, scene: Scene, k: int) -> Observations:
    """An image's detections as observations, with fluxes scaled to those in 5x5 pixels."""
    image = scene.exposures[k].image()
    found = start.found[k].sources
    fwhm = start.found[k].fwhm
    bright = found.rows(found.snr >= np.median(found.snr))
    stamps = Stamps.cut(image, good_pixels(image), bright.x, bright.y, start.plan.sky_annulus, 2)
    ratio = (stamps.data.sum(axis=(1, 2)) - 25 * stamps.sky) / bright.flux
    flux = found.flux * (np.nanmedian(ratio) if np.isfinite(ratio).any() else 1)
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
