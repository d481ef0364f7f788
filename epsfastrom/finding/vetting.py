"""The one step that decides which sources are no stars, with a test for each `Reason`."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.finding.companions import false_companions
from epsfastrom.finding.spikes import on_spikes
from epsfastrom.finding.trails import on_trails
from epsfastrom.fitting.variability import errors_of_changes
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import LOWEST_SNR
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import on_image
from epsfastrom.scene.stars import Reason

NO_LIGHT = (Reason.DUPLICATE, Reason.TRANSIENT)
"""The reasons that every iteration tests, since such a source spoils the fits around it."""

NO_STAR = (Reason.TOO_SHARP, Reason.SPIKE, Reason.TRAIL, Reason.BEYOND_EDGE)
"""The reasons that a single image can show."""

IN_LINES = (Reason.SPIKE, Reason.TRAIL)
"""The reasons whose tests need the whole field, and no observations."""

# These sources stand for real light, so they stay in the model and keep it off their neighbours.
_KEPT_IN_MODEL = (Reason.NONE, Reason.TOO_FAINT, *NO_STAR)

# Below this S/N the shape of a source, of which the edge cuts off a part, tells nothing.
_CLEAR_AT_EDGE = 10

# No cosmic ray gives a flux that is so many times what its residuals could fake.
_STELLAR = 7


def vet(scene: Scene, reasons: Iterable[Reason]) -> Scene:
    """Test the stars for some reasons in turn, and turn away those that fail."""
    for reason in reasons:
        if reason is Reason.PSF_RESIDUAL:
            fails, margin = false_companions(scene)
            scene = _with_margin(scene, margin)
        else:
            fails = _TESTS[reason](scene)
        fails &= ~scene.stars.among(scene.held)
        scene = turn_away(scene, np.where(fails, reason, Reason.NONE))
    return scene


def vet_finally(scene: Scene, but: Collection[Reason] = ()) -> Scene:
    """Give a reason to every source that the catalogue is to leave out, ``but`` for some."""
    return vet(scene, [reason for reason in _TESTS if reason not in but])


def turn_away(scene: Scene, reasons: Ints) -> Scene:
    """Record a `Reason` for each star that has none yet, and drop those without light."""
    if not reasons.any():
        return scene
    old = scene.stars.reason
    stars = replace(scene.stars, reason=np.where(old, old, reasons).astype(old.dtype))
    kept = np.isin(stars.reason, _KEPT_IN_MODEL)
    return replace(scene, stars=stars, rejected=(*scene.rejected, stars[~kept])).keeping(kept)


def _with_margin(scene: Scene, margin: float) -> Scene:
    """Raise the error of the stars' models, so that the false companions are not found again."""
    low = {k: each.noise for k, each in scene.exposures.items() if each.noise.margin < margin}
    return scene.with_each(noise={k: replace(noise, margin=margin) for k, noise in low.items()})


def _duplicates(scene: Scene) -> Bools:
    """Find the entries whose fits mostly settle on another's star."""
    rows = scene.observations
    return scene.star_mean(rows.has(StarFlag.DUPLICATE), np.ones(len(rows), bool)) > 0.5


def _transients(scene: Scene) -> Bools:
    """Find the cosmic rays and trails: their light is in poor fits, and the others deny it."""
    rows = scene.observations
    poor = rows.has(StarFlag.POOR_FIT)
    visible = ~rows.has(StarFlag.SATURATED | StarFlag.TOO_FEW_PIXELS | StarFlag.NO_SKY)
    lit = visible & (rows.flux > 0.3 * scene.expected[2])
    mostly_dark = (scene.star_mean(lit, visible) <= 0.5) & (scene.star_mean(poor, lit) >= 0.5)

    n_stars, n_bands = scene.stars.flux.shape
    scale = scene.throughputs
    source = rows.star * n_bands + scene.by_row(lambda exposure: exposure.band)

    def mean_flux(chosen: Bools) -> tuple[Floats, Floats]:
        chosen = chosen & (rows.flux_err > 0)
        weight = (scale / rows.flux_err)[chosen] ** 2
        total = np.bincount(source[chosen], weight, n_stars * n_bands) + 1e-300
        light = np.bincount(source[chosen], weight * (rows.flux / scale)[chosen], len(total))
        return (light / total).reshape(-1, n_bands), (total**-0.5).reshape(-1, n_bands)

    # A forced fit to a trail may look good, but it disagrees with the others.
    doubted = poor | (rows.has(StarFlag.FORCED) & ~rows.used)
    good, error = mean_flux(~doubted)
    doubtful = mean_flux(doubted)[0]
    denied = doubtful - good > 2 * LOWEST_SNR * error
    empty = (good < (LOWEST_SNR - 1) * error) & (denied | (doubtful == 0))
    suspect = mostly_dark | (empty.all(axis=1) & denied.any(axis=1))
    # Another filter may lack a star for its colour, so there only a sharp source is denied.
    is_repeated = np.bincount(source, visible)[source] > 1
    is_sharp = lit & (rows.sharpness > scene.by_row(lambda exposure: exposure.noise.sharpest))
    suspect &= np.bincount(rows.star, is_repeated | is_sharp, n_stars) > 0
    if not suspect.any():
        return suspect
    # A nova beside a hidden star fits poorly too, but its light has the shape of a star's.
    is_stellar = lit & (rows.flux > _STELLAR * errors_of_changes(scene))
    return suspect & (np.bincount(rows.star, is_stellar, n_stars) < 2)


def _too_sharp(scene: Scene) -> Bools:
    """Find the sources that only one exposure covers, and that are sharper than its stars."""
    rows = scene.observations
    poor = rows.has(StarFlag.POOR_FIT) & ~rows.has(StarFlag.SATURATED)
    lone = np.bincount(rows.star, minlength=len(scene.stars))[rows.star] == 1
    limit = scene.by_row(lambda exposure: exposure.noise.sharpest)
    sharp = np.bincount(rows.star, lone & poor & (rows.sharpness > limit), len(scene.stars)) > 0
    return sharp & ~scene.stars.listed


def _unmeasured(scene: Scene) -> Bools:
    """Find the sources that neither a single exposure nor all together could measure."""
    return (scene.stars.n_used == 0) & ~(scene.stars.joint_snr > LOWEST_SNR)


def _beyond_edge(scene: Scene) -> Bools:
    """Find the sources that may show only the rings or the flank of a star off the images."""
    rows = scene.observations
    x, y, *_ = scene.expected
    shape = tuple(scene.by_row(lambda exposure: exposure.shape).T)
    faint = rows.has(StarFlag.EDGE) & ~(rows.flux > _CLEAR_AT_EDGE * rows.flux_err)
    cut_off = rows.has(StarFlag.POOR_FIT) & ~on_image(rows.x, rows.y, shape, -1)
    seen = ~faint & ~cut_off & (on_image(rows.x, rows.y, shape) | on_image(x, y, shape, -2))
    return (np.bincount(rows.star, seen, len(scene.stars)) == 0) & ~scene.stars.listed


def _spikes(scene: Scene) -> Bools:
    stars = scene.stars
    return on_spikes(stars.x, stars.y, stars.brightness, scene.typical_psf.fwhm) & ~stars.listed


def _trails(scene: Scene) -> Bools:
    stars = scene.stars
    return on_trails(stars.x, stars.y, stars.brightness, scene.typical_psf.fwhm) & ~stars.listed


_TESTS: dict[Reason, Callable[[Scene], Bools]] = {
    Reason.DUPLICATE: _duplicates,
    Reason.TRANSIENT: _transients,
    Reason.TOO_SHARP: _too_sharp,
    Reason.SPIKE: _spikes,
    Reason.TRAIL: _trails,
    Reason.BEYOND_EDGE: _beyond_edge,
    Reason.TOO_FAINT: _unmeasured,
}
