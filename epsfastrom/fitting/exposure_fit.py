"""Stage 2: fitting the stars of each exposure on its own pixels."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epsfastrom._kernels import Outcome
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure import ChipImage
from epsfastrom.fitting.joint_fit import EXACT, JointFit, Precision, fit_jointly
from epsfastrom.fitting.variability import dim_rows
from epsfastrom.fitting.views import View
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import sum_neighbors
from epsfastrom.scene.observations import LOWEST_SNR, Observations
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import pixel_noise
from epsfastrom.scene.scene import Placement, Scene
from epsfastrom.scene.stamps import on_image

# Neighbours with this share of a star's flux in its aperture would shift it by about 0.01 FWHM.
_CROWDED_FRACTION = 0.03

_FAILURE_FLAGS = np.zeros(len(Outcome), np.int32)
_FAILURE_FLAGS[Outcome.TOO_FEW_PIXELS] = StarFlag.TOO_FEW_PIXELS
_FAILURE_FLAGS[[Outcome.NO_SOURCE, Outcome.MERGED]] = StarFlag.NO_SOURCE
_FAILURE_FLAGS[Outcome.NOT_CONVERGED] = StarFlag.NOT_CONVERGED


def measure_stars(scene: Scene, precision: Precision, chosen: Bools | None = None) -> Scene:
    """Fit the stars in every exposure, starting from the catalogue.

    Those that are not ``chosen`` are subtracted as they stand, and get no observations.
    """
    chosen = ~scene.stars.among(scene.held) if chosen is None else chosen
    unmodelled = scene.unmodelled
    parts = scene.each(
        partial(_measure_on, precision=precision, chosen=chosen),
        [*scene.exposures],
        dim=scene.stars_by_exposure(dim_rows(scene)),
        is_unmodelled={k: k in unmodelled for k in scene.exposures},
    )
    return replace(scene, observations=Observations.stack(parts))


def _measure_on(
    scene: Scene, k: int, precision: Precision, chosen: Bools, dim: Ints, is_unmodelled: bool
) -> Observations:
    """Fit the chosen stars on one exposure, and hold the positions that it cannot tell."""
    stars = scene.place(k)
    start = np.column_stack([stars.flux, stars.x, stars.y])
    forced = scene.stars.has(StarFlag.FORCED)[stars.star] | _too_faint(scene, k, stars)
    forced |= is_unmodelled | np.isin(stars.star, dim)
    wanted = stars.inside & chosen[stars.star]
    held = ~wanted[:, None] | (forced[:, None] & [False, True, True])
    bounds = np.where(held, start, -np.inf), np.where(held, start, np.inf)
    rows = measure_exposure(
        scene, k, start, *bounds, stars.traits, precision=precision, wanted=wanted
    )
    listed = ~np.isin(scene.stars.id[stars.star], scene.exposures[k].unlisted)
    return replace(rows, star=stars.star)[wanted & listed]


def _too_faint(scene: Scene, k: int, stars: Placement) -> Bools:
    """Find the stars that an exposure hardly shows, but that the search or a filter has placed."""
    # For a Gaussian, the sum of the squares of the pixels is half the peak.
    error = np.sqrt(2 * scene.exposures[k].base_variance / scene.psfs[k].peak)
    catalog = scene.stars
    band = scene.exposures[k].band
    in_other_filter = catalog.brightness > 2 * catalog.flux[:, band] / catalog.colors[band]
    placed = catalog.searched | in_other_filter | catalog.has(StarFlag.VARIABLE)
    too_faint = placed[stars.star] & (stars.flux < LOWEST_SNR * error)
    # A bright star in which the last fit found next to nothing has faded, or been eclipsed.
    last = scene.observations[scene.rows(k)]
    last = last[~last.has(StarFlag.SATURATED)]
    faded = last.star[last.has(StarFlag.NO_SOURCE | StarFlag.WANDERED | StarFlag.LOW_SNR)]
    too_faint |= np.isin(stars.star, faded) & (stars.flux > 3 * LOWEST_SNR * error)
    return too_faint & ~catalog.has(StarFlag.MOVING)[stars.star] & (len(scene.times) > 1)


def measure_exposure(
    scene: Scene,
    k: int,
    start: Floats,
    lower: Floats,
    upper: Floats,
    traits: Floats,
    *,
    local_sky: Floats | None = None,
    precision: Precision = EXACT,
    wanted: Bools | None = None,
    n_threads: int = 1,
) -> Observations:
    """Fit stars together on one exposure. The rows keep their order.

    ``start`` and the bounds have shape (stars, 3), for the flux, x and y. A flux of 0 stands for
    one that is unknown, and equal bounds fix a parameter. ``traits`` are the `star_traits`.
    Stars that are not ``wanted`` are only subtracted, and their rows mean nothing.
    """
    exposure = scene.exposures[k]
    image = exposure.image()
    psf = scene.psfs[k]
    # A star off the image cannot be fitted, but if it is known its light is still subtracted.
    inside = on_image(start[:, 1], start[:, 2], exposure.shape)
    off = np.flatnonzero(~inside)
    is_known = (lower[off] == upper[off]).all(axis=1)
    inside[off] = is_known & (np.abs(start[off, 1:]) < 1e9).all(axis=1)
    rows = np.flatnonzero(inside)
    rows = rows[np.argsort((start[:, 2] * exposure.shape[1] + start[:, 1])[rows], kind="stable")]
    first, lower, upper = (each.take(rows, axis=0) for each in (start, lower, upper))
    first = np.minimum(np.maximum(first, lower), upper)
    room = np.array([np.inf, *[1.01 * psf.farthest_move] * 2])

    view = View(
        lambda: image,
        psf,
        np.arange(len(rows)),
        first[:, 1],
        first[:, 2],
        sky=exposure.sky,
        uses_annulus=scene.uses_annulus,
        local_sky=None if local_sky is None else local_sky[rows],
        traits=traits[rows],
    )
    bounds = np.maximum(lower, first - room), np.minimum(upper, first + room)
    wanted = None if wanted is None else wanted[rows]
    fitted = fit_jointly([view], first, *bounds, precision, n_threads, wanted)
    found = _describe(fitted, first, lower, upper, image, psf, wanted)

    index = np.full(len(start), len(rows))
    index[rows] = fitted.original
    repeats = np.zeros(len(start), bool)
    repeats[rows] = fitted.original != np.arange(len(rows))
    if len(rows) < len(start):
        found = Observations.stack([found, Observations.blank(1, StarFlag.OUTSIDE)])
    found = replace(found[index], image=np.full(len(start), k), star=np.arange(len(start)))
    return found.flagged(StarFlag.DUPLICATE, repeats)


def _describe(
    fitted: JointFit,
    start: Floats,
    lower: Floats,
    upper: Floats,
    image: ChipImage,
    psf: PSF,
    wanted: Bools | None,
) -> Observations:
    """Make the rows and their flags. `StarFlag.POOR_FIT` waits for the model of the noise."""
    flux, x, y = fitted.value.T.copy()
    reach = psf.reach(flux, 0.1 * pixel_noise(image)) + psf.aperture
    terms = (flux, psf.aperture_profile), (flux * flux, psf.misfit_profile / psf.peak)
    light, power = sum_neighbors(x, y, reach, *terms, wanted=wanted)
    flags = _FAILURE_FLAGS[fitted.outcome]
    wandered = (x - start[:, 1]) ** 2 + (y - start[:, 2]) ** 2 > psf.farthest_move**2
    flags[wandered & (flux > 0)] = StarFlag.WANDERED
    flags[np.isnan(fitted.sky)] = StarFlag.NO_SKY
    good = flags == 0
    numbers = np.vstack([flux, x, y, fitted.error.T, fitted.quality.T])
    numbers[:, ~good] = np.nan

    lost = numbers[-1] > 0
    edge = ~on_image(x, y, image.data.shape, 0.5 - psf.outer)
    fixed = lower == upper
    pressed = ((fitted.value == lower) | (fitted.value == upper)) & ~fixed
    for flag, applies in {
        StarFlag.MASKED_PIXELS: lost & ~edge,
        StarFlag.EDGE: lost & edge,
        StarFlag.SATURATED: fitted.saturated,
        StarFlag.CROWDED: light > _CROWDED_FRACTION * np.abs(numbers[0]),
        StarFlag.LOW_SNR: numbers[0] < LOWEST_SNR * numbers[3],
        StarFlag.FORCED: fixed[:, 1] & fixed[:, 2],
        StarFlag.AT_BOUND: good & (pressed[:, 0] | pressed[:, 1] | pressed[:, 2]),
    }.items():
        flags |= applies * np.int32(flag)
    labels = np.zeros(len(x), np.intp), np.arange(len(x))
    columns: Any = *labels, *numbers[:-1], fitted.sky, light, power, flags, np.zeros(len(x), bool)
    return Observations(*columns)
