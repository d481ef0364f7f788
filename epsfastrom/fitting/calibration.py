"""Learning the noise of a scene from its observations, and judging the fits by it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.exposure import ChipImage
from epsfastrom.scene.apertures import TAPER
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.noise import LEAST_MODEL_ERROR, TOO_SHARP, NoiseModel, confusion_chi2
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import pixel_noise
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import good_pixels

# One good fit in 10,000 is called poor.
_POOR_SIGMA = 3.7

# So many fits give a quartile to a few per cent, even among the brightest fifth of them.
_MOST_FITS = 3000
_FEWEST_FITS = 16

# The search allows for an unseen error of the ePSF within these limits.
_UNSEEN_ERRORS = 0.3 * LEAST_MODEL_ERROR, LEAST_MODEL_ERROR


def calibrate_noise(scene: Scene) -> Scene:
    """Measure the scale of each exposure's sky noise, and the error of its ePSF.

    An exposure whose PSF differs has a larger error of its own, and so keeps its bright stars.
    No exposure claims a smaller one than its filter's exposures show together.
    """
    if scene.frames.calibrated:
        return scene
    noise = {}
    for k, exposure in scene.exposures.items():
        rows = scene.observations[scene.rows(k)]
        if len(scene.exposures) == 1:
            # Cosmic rays may outnumber the stars, and no other exposure has vetted them.
            rows = rows[rows.sharpness < exposure.noise.sharpest]
        noise[k] = _measure_noise(rows, scene.psfs[k], exposure.noise, len(scene.exposures) > 1)
    for band in {exposure.band for exposure in scene.exposures.values()}:
        members = [k for k, exposure in scene.exposures.items() if exposure.band == band]
        if len(members) == 1:
            continue
        rows = scene.observations[np.isin(scene.observations.image, members)]
        typical = NoiseModel(float(np.median([noise[k].poisson for k in members])))
        together = _measure_noise(rows, scene.typical_psf, typical)
        for k in members:
            error = max(noise[k].model_error, together.model_error)
            noise[k] = replace(noise[k], model_error=error, unseen_error=together.unseen_error)
    return scene.with_each(noise=noise)


def flag_poor_fits(scene: Scene, tolerance: float | None = None) -> Scene:
    """Flag the fits that neither the noise, hidden stars nor an error of the ePSF explain.

    That error is ``tolerance``, or else each exposure's own.
    """
    poor = []
    for k, exposure in scene.exposures.items():
        rows = scene.observations[scene.rows(k)]
        error = exposure.noise.tolerance if tolerance is None else tolerance
        expected = replace(exposure.noise, model_error=error).expected_chi2(rows, scene.psfs[k])
        hidden = scene.stars.sky_err[rows.star, 2 + exposure.band] * exposure.throughput
        expected += confusion_chi2(rows, scene.psfs[k], hidden)
        poor.append(rows.reduced_chi2 > _chi2_quantile(scene.psfs[k], _POOR_SIGMA) * expected)
    rows = scene.observations.flagged(StarFlag.POOR_FIT, np.concatenate(poor))
    return replace(scene, observations=rows)


def estimate_gain(scene: Scene) -> Scene:
    """Give the exposures that have no gain the one that their stars show."""
    lacking = [k for k, exposure in scene.exposures.items() if not exposure.noise.gain_is_known]
    if not lacking:
        return scene
    psf = scene.typical_psf
    rows = _by_flux(scene.observations[np.isin(scene.observations.image, lacking)])
    rows = rows[: max(30, len(rows) // 2)]
    if not len(rows):
        return scene
    shown = scene.exposures[lacking[0]].noise.poisson + _excess(rows, 1, rows.sensitivity, psf, 0)
    # In a crowd the residuals show blends, not photons. A bright star's peak has at least 100.
    shown = float(np.clip(shown, 0, psf.peak * np.median(rows.flux) / 100))
    return _with_poisson(scene, dict.fromkeys(lacking, shown))


def check_gain(scene: Scene) -> Scene:
    """Replace each stated gain that the exposure's stars contradict."""
    stated = [k for k, exposure in scene.exposures.items() if exposure.noise.stated_poisson]
    shown = dict(zip(stated, scene.each(_contradicted_poisson, stated), strict=True))
    return _with_poisson(scene, {k: value for k, value in shown.items() if value is not None})


def gain_note(stated: float, shown: float) -> str:
    """Say that `check_gain` has replaced a variance per unit of signal."""
    return (
        f"the residuals of the stars show a gain of {1 / shown:.3g}, not {1 / stated:.3g} (were "
        "frames averaged, or is the gain in another unit?), so the stars' is used"
    )


def _with_poisson(scene: Scene, poisson: Mapping[int, float]) -> Scene:
    noise = {k: replace(scene.exposures[k].noise, poisson=value) for k, value in poisson.items()}
    return scene.with_each(noise=noise) if noise else scene


def _chi2_quantile(psf: PSF, n_sigma: float) -> float:
    """Give the reduced chi-square that lies ``n_sigma`` above the median (Wilson and Hilferty)."""
    core = psf.aperture**2
    ring = psf.aperture * TAPER
    # A fit with no masked pixel has (sum of weights)**2 / (sum of their squares) - 3 of these.
    freedom = np.pi * (core + ring + TAPER**2 / 3) ** 2 / (core + 2 * ring / 3 + TAPER**2 / 6) - 3
    spread = 2 / (9 * freedom)
    return float((1 - spread + n_sigma * np.sqrt(spread)) ** 3)


def _excess(
    rows: Observations, base: Floats | float, slope: Floats, psf: PSF, margin: float
) -> float:
    """Find the t for which ``base + t * slope`` explains the lower quartile of the chi-squares.

    Blends and cosmic rays lie above that quartile. It is lowered by ``margin`` standard errors.
    """
    if not len(rows):
        return 0.0
    quartile = _chi2_quantile(psf, -0.674 + margin * 1.363 / np.sqrt(len(rows)))
    needed = (rows.reduced_chi2 / quartile - base) / np.maximum(slope, 1e-300)
    return float(np.partition(needed, len(needed) // 4)[len(needed) // 4])


def _by_flux(rows: Observations) -> Observations:
    """Choose the clean fits of real light, brightest first, and thin them evenly."""
    spoilt = StarFlag.SATURATED | StarFlag.LOW_SNR | StarFlag.DUPLICATE | StarFlag.AT_BOUND
    clean = np.flatnonzero(~rows.has(spoilt) & (rows.sensitivity > 0) & (rows.reduced_chi2 >= 0))
    clean = clean[np.argsort(-rows.flux[clean])]
    return rows[clean[:: len(clean) // _MOST_FITS + 1]]


def _like_the_best(rows: Observations, psf: PSF, noise: NoiseModel) -> Observations:
    """Drop the fits that need an error of the ePSF far above what the three best fits allow."""
    if len(rows) < 3:
        return rows
    base = replace(noise, model_error=0).expected_chi2(rows, psf)
    slope = replace(noise, model_error=1).expected_chi2(rows, psf) - base
    allowed = np.maximum(rows.reduced_chi2, base) / _chi2_quantile(psf, -2) / slope
    return rows[(rows.reduced_chi2 - base) / slope < 3**2 * np.sort(allowed)[2]]


def _measure_noise(
    rows: Observations, psf: PSF, noise: NoiseModel, is_vetted: bool = True
) -> NoiseModel:
    """Take the scale of the sky's variance from faint stars, and the ePSF's error from bright ones.

    Each is as small as two standard errors allow, so that an exact model is found to be exact.
    """
    rows = _by_flux(rows)
    faint = rows[(noise.poisson * rows.sensitivity < 0.5) & (rows.sharpness < TOO_SHARP)]
    faint = faint[len(faint) // 2 :]
    if not is_vetted:
        rows = _like_the_best(rows, psf, noise)
    # Hidden neighbours pass for an error of the ePSF, and least so in the very brightest stars.
    counts = np.unique(np.geomspace(_FEWEST_FITS, max(8, len(rows) * 0.15), 4).astype(int))
    # Among stars of like fluxes the brightest rows are the blends, with up to twice the light.
    samples = [rows[rows.flux >= rows[:n].flux.min(initial=np.inf) / 2] for n in counts]

    def fit(stars: Observations, zero: NoiseModel, one: NoiseModel, margin: float = 2) -> float:
        base = zero.expected_chi2(stars, psf)
        return _excess(stars, base, one.expected_chi2(stars, psf) - base, psf, margin)

    noise = replace(noise, sky_scale=1.0)
    for _ in range(2):
        limits = replace(noise, model_error=0), replace(noise, model_error=1)
        variance = min(fit(bright, *limits) for bright in samples)
        noise = replace(noise, model_error=float(np.sqrt(max(variance, 0))))
        scale = fit(faint, replace(noise, sky_scale=0), replace(noise, sky_scale=1))
        noise = replace(noise, sky_scale=max(scale, 1))
    if len(rows) < _FEWEST_FITS:
        return noise
    highest = np.sqrt(max(min(fit(bright, *limits, margin=-1) for bright in samples), 0))
    return replace(noise, unseen_error=float(np.clip(highest, *_UNSEEN_ERRORS)))


def _contradicted_poisson(scene: Scene, k: int) -> float | None:
    """Give the ``poisson`` that the stars show, if the stated one is wrong by over a factor of 2.

    No error of the model makes residuals small. Large ones are photon noise only if they grow as
    the root of the flux, where the ePSF's error would grow with the flux itself.
    """
    image = scene.exposures[k].image()
    poisson = image.poisson
    rows = _by_flux(scene.observations[scene.rows(k)])
    # Where many stars have neighbours, more have hidden ones, whose residuals pass for noise.
    sparse = np.count_nonzero(rows.has(StarFlag.CROWDED)) < len(rows) / 4
    rows = rows[(poisson * rows.sensitivity > 0.1) & ~rows.has(StarFlag.CROWDED)]
    # The errors of an image without noise are meant as predictions.
    noiseless = pixel_noise(image) ** 2 < 0.01 * image.base_variance
    if len(rows) < 20 or image.variance is not None or noiseless:
        return None

    def limits(part: Observations) -> list[float]:
        return [poisson + _excess(part, 1, part.sensitivity, scene.psfs[k], m) for m in (2, 0, -2)]

    bright = rows[: max(10, len(rows) // 10)]
    faint = rows[len(rows) // 2 :]
    bright_low, bright_value, bright_high = limits(bright)
    faint_low, faint_value, faint_high = limits(faint)
    if bright_value > 0 and bright_high < poisson / 2:
        return bright_value
    # The errors must exclude even half of the growth, in the log, that an ePSF's error would give.
    ratio = np.median(bright.flux) / np.median(faint.flux)
    telling = bright_high - poisson < np.sqrt(ratio) * (faint_low - poisson)
    agree = bright_low < faint_high and faint_low < bright_high
    if sparse and telling and agree and min(bright_low, faint_low) > 2 * poisson:
        # Any other misfit can only have raised the two.
        return None if _sky_confirms_gain(image) else min(bright_value, faint_value)
    return None


def _sky_confirms_gain(image: ChipImage) -> bool:
    """Tell whether a bright sky has the photon noise that the stated gain predicts, within 2.

    A nebula spoils the fits of stars, but hardly the second differences of adjacent pixels.
    """
    pixels = good_pixels(image)[:: len(image.data) // 256 + 1]
    middle = pixels[:, 1:-1]
    photons = image.poisson * np.maximum(middle, 0)
    curvature = pixels[:, :-2] + pixels[:, 2:] - 2 * middle
    pulls = curvature / np.sqrt(6 * (image.base_variance + photons))
    return bool(np.nanmedian(photons) > image.base_variance and robust_rms(pulls) ** 2 < 2)
