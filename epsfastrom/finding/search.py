"""The loop that deepens a catalogue."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom._utils.progress import announce
from epsfastrom.epsf.wings import learn_wings
from epsfastrom.finding.artifacts import remove_artifacts
from epsfastrom.finding.cells import SkyGrid
from epsfastrom.finding.outliers import mask_outliers
from epsfastrom.finding.peaks import exceeds_noise, find_stars
from epsfastrom.finding.pruning import prune
from epsfastrom.finding.saturated import find_saturated
from epsfastrom.finding.sky_errors import subtract_nebula, with_sky_errors
from epsfastrom.finding.stack import ResidualStack
from epsfastrom.finding.tiles import each_tile, revise
from epsfastrom.fitting.catalog_fit import fit_catalog
from epsfastrom.fitting.joint_fit import CLOSEST, Precision
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import nearest_neighbor
from epsfastrom.scene.scene import Scene

_SEARCHING = Precision(2e-3, 0.1, 2)
_FINAL = Precision(1e-4, 0.03, 3)

_MOST_WAVES = 8

# Each halves what the nebula has done to the fits.
_WAVES_ON_NEBULA = 5

# A wave that adds a smaller share of stars changes no other star to speak of.
_FEW = 0.01


def hides_stars(scene: Scene) -> bool:
    """Whether a search can change anything: a star is saturated, or more than noise is left."""
    return bool(scene.observations.has(StarFlag.SATURATED).any()) or any(
        each_tile(scene, SkyGrid.of(scene), lambda tile: exceeds_noise(tile.stack))
    )


def deepen(scene: Scene, listed: Ints) -> Scene:
    """Add the stars that the leftovers of all exposures show, and remove those that they do not.

    Each wave takes what stands out from the scatter around it, so bright stars come first. The
    stars with ``listed`` ids stay, whatever they turn out to be.
    """

    def search(part: Scene, stack: ResidualStack) -> Scene:
        return find_stars(prune(part, stack, listed), stack)

    def review(part: Scene, stack: ResidualStack) -> Scene:
        return prune(with_sky_errors(part, stack), stack, listed)

    fresh = not scene.images.outliers
    # Stars that seem to change are judged against the sky's structure.
    if fresh and scene.catalog.has(StarFlag.MOVING | StarFlag.VARIABLE).any():
        scene = revise(scene, with_sky_errors).scene
    scene = fit_catalog(find_saturated(_as_constant(scene)), _SEARCHING)
    most = 0
    for wave in range(_MOST_WAVES):
        announce(f"searching the residuals, wave {wave + 1}, with {len(scene.catalog)} stars")
        # These gain as the stars around them are found, most of which the first waves do.
        if wave in (0, 2):
            scene = learn_wings(scene)
            scene = find_saturated(mask_outliers(scene)) if fresh else scene
            scene = fit_catalog(scene, _SEARCHING)
        known, scene = scene.catalog.id, subtract_nebula(*revise(scene, search))
        most = int(scene.catalog.among(known).sum()) if wave == 0 else most
        scene = prune(fit_catalog(scene, _SEARCHING), None, listed)
        if (cleaned := remove_artifacts(scene, listed)) is not scene:
            scene = fit_catalog(cleaned, _SEARCHING)
        settled = wave >= _WAVES_ON_NEBULA - 1 or not scene.images.structure
        if settled and len(scene.catalog) <= (1 + _FEW) * most:
            break
        most = max(most, len(scene.catalog))
    scene = revise(fit_catalog(scene, _FINAL), review).scene
    forced = _needs_all_exposures(scene)
    return replace(scene, catalog=scene.catalog.flagged(StarFlag.FORCED, forced))


def _as_constant(scene: Scene) -> Scene:
    """Blends seem to move and vary a little. Only a change that the model cannot absorb counts."""
    rows, (x, y, flux, _) = scene.observations, scene.expected
    fwhm = scene.psfs[scene.exposures[0]].fwhm
    with np.errstate(divide="ignore", invalid="ignore"):
        change = np.abs(rows.flux / flux - 1) + 2 * np.hypot(rows.x - x, rows.y - y) / fwhm
    clean = np.isfinite(change) & ~rows.has(StarFlag.POOR_FIT | StarFlag.SATURATED)
    stars = scene.catalog
    least = np.maximum(0.03, 3 * stars.sky_err[:, 0] / np.maximum(stars.flux.max(axis=1), 1e-300))
    real = scene.star_mean(clean, np.isfinite(change)) > 0.5
    real &= scene.star_mean(change, clean) > least
    for flag in (StarFlag.MOVING, StarFlag.VARIABLE):
        stars = stars.flagged(flag, stars.has(flag) & real)
    return replace(scene, catalog=stars)


def _needs_all_exposures(scene: Scene) -> Bools:
    """The stars that a single exposure cannot place within the linear range of a fit.

    That range is an eighth of a FWHM, which a S/N of 5 reaches, or of the way to a neighbour.
    """
    stars, fwhm = scene.catalog, scene.psfs[scene.exposures[0]].fwhm
    count = np.bincount(
        np.concatenate([p.star[p.inside] for p in map(scene.place, scene.exposures)]),
        minlength=len(stars),
    )
    error = stars.joint_err[:, 1:].max(axis=1) * np.sqrt(count)
    room = np.minimum(nearest_neighbor(stars.x, stars.y, 2 * fwhm)[1] - 2 * CLOSEST * fwhm, fwhm)
    return (error > room / 8) & (count > 1) & ~stars.has(StarFlag.MOVING)
