"""Fitting one image, as a scene with one exposure and the user's constraints on its stars."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.finding.search import deepen, hides_stars
from epsfastrom.finding.vetting import NO_STAR, vet
from epsfastrom.fitting.bleeding import count_bled_charge
from epsfastrom.fitting.calibration import (
    calibrate_noise,
    check_gain,
    estimate_gain,
    flag_poor_fits,
    gain_note,
)
from epsfastrom.fitting.exposure_fit import measure_exposure
from epsfastrom.fitting.saturation import with_bleeding_masked
from epsfastrom.fitting.sky_fit import fit_sky
from epsfastrom.fitting.sky_gradient import fit_sky_gradients
from epsfastrom.frames import FrameSolution, FrameTransform
from epsfastrom.measuring.starts import Starts, constrained
from epsfastrom.measuring.suitability import local_sky_notes, psf_notes, shared_sharpness
from epsfastrom.results.columns import with_whole_errors
from epsfastrom.scene.exposure import ExposureModel
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF, PSFModel, terms_of
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Reason, Stars

# Focus alone changes the peak of a library's ePSF by this much (Anderson & King 2006).
_LIBRARY_TOLERANCE = 0.05


def fit_image(image: ChipImage, psf: PSF, starts: Starts, listed: bool, n_threads: int) -> Scene:
    """Fit the stars, and again if they show another gain or a slope in the sky.

    The scene has a star and an observation for each start, in order.
    """
    image = with_bleeding_masked(image)
    frame = FrameTransform.linear(Geometry.from_wcs(None, image.data.shape))
    exposure = ExposureModel(image.name, lambda: image, frame, noise=NoiseModel.stated_by(image))
    flux, x, y = starts.value.T
    stars = replace(Stars.new(x, y, flux[:, None]), listed=np.full(len(x), listed))
    if starts.color is not None:
        stars = replace(stars, color_index=starts.color)
    terms = terms_of([psf.epsf])
    psfs = PSFModel([psf.epsf], np.zeros(1, int), psf.aperture, psf.sky_annulus, terms=terms)
    frames = FrameSolution.start([frame])
    scene = Scene({0: exposure}, psfs, stars, Observations.blank(0), frames, n_threads)
    scene = _measure(scene, starts)
    # A sky that the user gave is taken as level.
    if starts.sky is None or not np.isfinite(starts.sky).any():
        scene = fit_sky_gradients(scene)
        scene = scene if scene.exposures[0].sky.is_constant else _measure(scene, starts)
    if exposure.noise.gain_is_known:
        checked = check_gain(scene)
        scene = scene if checked is scene else _measure(checked, starts)
    else:
        # The first fit gave the cores too much weight, and so too little chi-square.
        for _ in range(2):
            scene = _measure(estimate_gain(scene), starts)
    return _judged(scene)


def search_image(scene: Scene, starts: Starts, *, keeps_annulus: bool) -> Scene:
    """Add the stars that the residuals show. Listed stars keep their rows, before the new ones."""
    rows = scene.observations
    real = np.isfinite(rows.x) & ~rows.has(StarFlag.DUPLICATE)
    # The residuals of a wrong ePSF would be taken for a companion of every star.
    if not real.any() or any(psf_notes(scene.exposures[0].image(), scene.psfs[0], rows)):
        return scene
    deep = replace(fit_sky(scene.keeping(real)), uses_annulus=keeps_annulus)
    if not hides_stars(deep):
        return scene
    deep = deepen(deep)

    found = deep.stars[np.argsort(-deep.stars.brightness, kind="stable")]
    new = found[~found.listed]
    value = np.column_stack([new.flux, new.x, new.y])
    if scene.stars.listed.any():
        # The model's constraints are meant for the user's stars, and not for their neighbours.
        given = Stars.stack([found[found.listed], scene.stars[~scene.stars.among(found.id)]])
        stars = Stars.stack([given[np.argsort(given.id)], new])
        starts = starts.with_free(value)
    else:
        stars = new
        starts = constrained(scene.psfs[0].epsf, new.x, new.y, scene.exposures[0].image().unit)
        starts = starts._replace(value=np.clip(value, starts.lower, starts.upper))
    return _judged(_measure(replace(deep, stars=stars), starts))


def final_rows(scene: Scene, starts: Starts) -> tuple[Observations, Bools]:
    """Give the rows with their whole errors and flags, and tell which are stars."""
    rows = count_bled_charge(scene).observations
    if len(starts.value):
        # Every start has the model's bounds, unless its flux is fixed.
        bounded = np.flatnonzero(scene.stars.listed | ~scene.stars.listed.any())
        start = bounded * scene.stars.listed[bounded]
        flux = rows.flux.copy()
        flux[bounded] = np.clip(flux[bounded], starts.lower[start, 0], starts.upper[start, 0])
        rows = replace(rows, flux=flux)
    rows = _with_unfittable(with_whole_errors(replace(scene, observations=rows)), scene.stars)
    if scene.stars.listed.any():
        return rows, scene.stars.listed

    reasons = vet(scene, NO_STAR).stars.reason
    measured = np.isfinite(rows.x) & ~rows.has(StarFlag.LOW_SNR | StarFlag.DUPLICATE)
    return rows, measured & (reasons == Reason.NONE)


def fit_notes(scene: Scene, starts: Starts) -> Iterator[str]:
    """Say what is doubtful about the gain, the ePSF or the given sky."""
    exposure = scene.exposures[0]
    noise = exposure.noise
    if noise.gain_is_known and noise.poisson != noise.stated_poisson:
        yield gain_note(noise.stated_poisson, noise.poisson)
    if not scene.stars.searched.any():
        yield from psf_notes(exposure.image(), scene.psfs[0], scene.observations)
    if starts.sky is not None:
        rows = scene.observations[: len(starts.sky)]
        yield from local_sky_notes(exposure.image(), scene.psfs[0], rows[np.isfinite(starts.sky)])


def _measure(scene: Scene, starts: Starts) -> Scene:
    """Fit from the starts, and give the stars the values of the fits that succeed."""
    rows = measure_exposure(
        scene, 0, *starts[:3], scene.traits(0), local_sky=starts.sky, n_threads=scene.n_threads
    )
    stars = scene.stars
    fitted = np.isfinite(rows.x)
    stars = replace(
        stars,
        x=np.where(fitted, rows.x, stars.x),
        y=np.where(fitted, rows.y, stars.y),
        flux=np.where(fitted[:, None], rows.flux[:, None], stars.flux),
    )
    return replace(scene, stars=stars, observations=rows)


def _judged(scene: Scene) -> Scene:
    """Measure the noise and flag the poor fits, allowing for stars that are all too sharp."""
    tolerance = float(scene.psfs[0].epsf.meta.get("model_error", _LIBRARY_TOLERANCE))
    scene = flag_poor_fits(calibrate_noise(scene), tolerance)
    exposure = scene.exposures[0]
    sharpness = shared_sharpness(exposure.image(), scene.psfs[0], scene.observations)
    if sharpness <= 0:
        return scene
    scene = scene.with_each(noise={0: replace(exposure.noise, sharpness=sharpness)})
    return flag_poor_fits(calibrate_noise(scene), tolerance)


def _with_unfittable(rows: Observations, stars: Stars) -> Observations:
    """Let a star that is saturated too widely to be fitted keep what the search has made of it."""
    lost = rows.has(StarFlag.TOO_FEW_PIXELS | StarFlag.NO_SKY) & rows.has(StarFlag.SATURATED)
    lost &= stars.searched & (stars.flux[:, 0] > 0)
    if not lost.any():
        return rows
    names = "x", "y", "flux", "x_err", "y_err", "flux_err"
    pairs = zip(names, (stars.x, stars.y, stars.flux[:, 0], *stars.joint_err.T), strict=True)
    return replace(rows, **{name: np.where(lost, new, getattr(rows, name)) for name, new in pairs})
