"""The loop that deepens a catalogue."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom._utils.progress import announce
from epsfastrom.epsf.wings import learn_halos, learn_wings
from epsfastrom.finding.outliers import mask_outliers
from epsfastrom.finding.peaks import exceeds_noise, find_stars
from epsfastrom.finding.pruning import prune
from epsfastrom.finding.saturated import find_saturated
from epsfastrom.finding.sky_errors import with_sky_errors
from epsfastrom.finding.stack import ResidualStack, fit_sky_and_stack
from epsfastrom.finding.vetting import vet
from epsfastrom.fitting.catalog_fit import fit_catalog
from epsfastrom.fitting.joint_fit import CLOSEST, Precision
from epsfastrom.fitting.sky_fit import fit_sky
from epsfastrom.fitting.variability import has_events
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import close_pairs, nearest_neighbor
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Reason, Stars
from epsfastrom.scene.tiles import each_tile, in_tiles, is_tiled

# The next wave goes on from where a fit has stopped, so one round is enough.
_SEARCHING = Precision(2e-3, 0.2, 1, only_cores=True)
_FINAL = Precision(1e-4, 0.05, 2, 0.5)

_WAVES_PER_SEARCH = 2
_MOST_SEARCHES = 7

# The wings and the outliers gain as the stars around them are found, which the first searches do.
_SEARCHES_THAT_LEARN = 2

# After a search that adds a smaller share of stars, neither the ePSF nor the sky will show more.
_FEW_IN_SEARCH = 0.03

# A wave that adds a smaller share of stars changes no other star to speak of.
_FEW_IN_WAVE = 0.01

# In FWHM. A star this far away changes another's flux by under a hundredth of its own.
_SHARES_PIXELS = 2

# The seeing changes no blend's flux by this fraction, while its fit stays nearly as good.
_BEYOND_BLENDS = 0.2


def hides_stars(scene: Scene) -> bool:
    """Tell whether a search can change anything: a star is saturated, or light is left over."""
    if scene.observations.has(StarFlag.SATURATED).any():
        return True
    return any(each_tile(scene, _leaves_light))


def deepen(scene: Scene) -> Scene:
    """Search with the ePSF held, until few stars are added. Listed stars stay in any case."""
    scene = replace(scene, n_searches=0)
    while True:
        deeper = search(scene)
        if is_exhausted(scene, deeper):
            return conclude(deeper)
        scene = join_skies(deeper)


def search(scene: Scene) -> Scene:
    """Add the stars that the residuals of all exposures show, and drop those that they do not.

    Either `conclude` or `join_skies` must follow.
    """
    scene = _as_constant(scene)
    if scene.n_searches < _SEARCHES_THAT_LEARN:
        scene = learn_wings(scene)
    announce(f"searching the residuals, with {len(scene.stars)} stars")
    return replace(in_tiles(scene, _search_tile), n_searches=scene.n_searches + 1)


def is_exhausted(before: Scene, after: Scene) -> bool:
    """Tell whether a search has changed the stars too little for another to be worth its time."""
    if _is_nebulous(after) and after.n_searches < _SEARCHES_THAT_LEARN:
        return False
    # The wings of saturated stars, and each exposure's own ePSF, gain from being learnt again.
    learns = after.observations.has(StarFlag.SATURATED).any() or after.psfs.perturbed
    if after.n_searches == 1 and after.last_gain < _FEW_IN_WAVE and not learns:
        return True
    change = abs(len(after.stars) / len(before.stars) - 1)
    return change < _FEW_IN_SEARCH or after.n_searches >= _MOST_SEARCHES


def conclude(scene: Scene) -> Scene:
    """Fit the stars of a search more closely, and give them the errors from their surroundings."""
    return join_skies(in_tiles(learn_halos(scene), _conclude_tile))


def join_skies(scene: Scene) -> Scene:
    """Fit one sky to each exposure, if each of several tiles has just fitted its own."""
    return fit_sky(scene) if is_tiled(scene) else scene


def _leaves_light(scene: Scene) -> bool:
    return exceeds_noise(ResidualStack.of(scene))


def _search_tile(scene: Scene) -> Scene:
    if scene.n_searches < _SEARCHES_THAT_LEARN:
        scene = find_saturated(mask_outliers(scene))
    scene = fit_catalog(scene, _SEARCHING)
    for _ in range(_WAVES_PER_SEARCH):
        known = scene.stars
        scene, stack = fit_sky_and_stack(scene)
        scene = find_stars(prune(scene, stack), stack)
        del stack
        scene = fit_catalog(scene, _SEARCHING, _near_changes(scene, known))
        scene = vet(prune(scene), [Reason.PSF_RESIDUAL])
        scene = replace(scene, last_gain=float(np.mean(~scene.stars.among(known.id))))
        # Late in a search, most new stars only take the place of others that were dropped.
        growth = len(scene.stars) / len(known) - 1
        gain = scene.last_gain if scene.n_searches < _SEARCHES_THAT_LEARN else growth
        if gain < _FEW_IN_WAVE and not _is_nebulous(scene):
            break
    return _with_forced(scene)


def _near_changes(scene: Scene, before: Stars) -> Bools:
    """Find the stars that are new, and those that share pixels with one that has come or gone."""
    stars = scene.stars
    gone = before[~before.among(stars.id)]
    changed = np.append(~stars.among(before.id), np.ones(len(gone), bool))
    reach = np.where(changed, _SHARES_PIXELS * scene.typical_psf.fwhm, -1)
    near = close_pairs(np.append(stars.x, gone.x), np.append(stars.y, gone.y), reach)[1]
    changed[near] = True
    return changed[: len(stars)]


def _conclude_tile(scene: Scene) -> Scene:
    scene = fit_catalog(fit_sky(scene), _FINAL)
    stack = ResidualStack.of(scene)
    return _with_forced(prune(with_sky_errors(scene, stack), stack))


def _is_nebulous(scene: Scene) -> bool:
    """Tell whether the stars and the sky need several passes, each of which halves their bias."""
    covered = []
    for exposure in scene.exposures.values():
        nebula = exposure.sky.nebula
        area = 0 if nebula is None else np.count_nonzero(nebula.variance) * nebula.step**2
        covered.append(area / np.prod(exposure.shape))
    return bool(np.median(covered) > 0.05)


def _as_constant(scene: Scene) -> Scene:
    """Clear the flags of blends, which seem to move and vary a little.

    Only a change that neither the model nor the sky's structure explains is kept.
    """
    if not scene.stars.has(StarFlag.MOVING | StarFlag.VARIABLE).any():
        return scene
    rows = scene.observations
    stars = scene.stars
    x, y, flux, _ = scene.expected
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.hypot(rows.x - x, rows.y - y) / scene.typical_psf.fwhm
        change = np.abs(rows.flux / flux - 1) + 2 * shift
    clean = np.isfinite(change) & ~rows.has(StarFlag.POOR_FIT | StarFlag.SATURATED)
    by_sky = stars.sky_err[:, 2] / stars.colors[0] / np.maximum(stars.brightness, 1e-300)
    real = scene.star_mean(clean, np.isfinite(change)) > 0.5
    real &= scene.star_mean(change, clean) > np.maximum(0.03, 3 * by_sky)
    real |= has_events(scene, _BEYOND_BLENDS)
    for flag in (StarFlag.MOVING, StarFlag.VARIABLE):
        stars = stars.flagged(flag, stars.has(flag) & real)
    return replace(scene, stars=stars)


def _with_forced(scene: Scene) -> Scene:
    """Flag the stars that a single exposure cannot place within the linear range of a fit.

    That range is an eighth of a FWHM, which a S/N of 5 reaches, or of the way to a neighbour.
    """
    stars = scene.stars
    fwhm = scene.typical_psf.fwhm
    shown = np.concatenate([each.star[each.inside] for each in map(scene.place, scene.exposures)])
    count = np.bincount(shown, minlength=len(stars))
    error = stars.joint_err[:, :2].max(axis=1) * np.sqrt(count)
    room = np.minimum(nearest_neighbor(stars.x, stars.y, 2 * fwhm)[1] - 2 * CLOSEST * fwhm, fwhm)
    forced = (error > room / 8) & (count > 1) & ~stars.has(StarFlag.MOVING)
    return replace(scene, stars=stars.flagged(StarFlag.FORCED, forced))
