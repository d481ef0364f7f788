"""Stage 3: each exposure's frame and throughput, and each star's mean."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.fitting.color_shifts import fit_color_shifts
from epsfastrom.fitting.motion import with_motions
from epsfastrom.fitting.throughput_fit import fit_throughput_maps
from epsfastrom.fitting.variability import dim_rows, errors_of_changes, has_events
from epsfastrom.frames import Measurements, solve_frames
from epsfastrom.frames.solving.means import CLEAR_OF_CONFUSION
from epsfastrom.scene.errors import formal_errors, neighbor_errors
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import LOWEST_SNR
from epsfastrom.scene.scene import Scene


def average(scene: Scene) -> Scene:
    """Refit the frames and the throughputs, and give each star the mean of its measurements."""
    rows = scene.observations
    stars = scene.stars
    clean, usable = _usable_rows(scene)
    # The errors of a fit that is poor in every exposure follow its residuals.
    misfit = np.sqrt(np.where(clean, 1, np.fmax(rows.reduced_chi2, 1)))
    errors = np.hypot(misfit * formal_errors(scene), neighbor_errors(scene))
    # Centroids, which have no chi-square, give fluxes too rough for a map.
    if not scene.frames.calibrated:
        scene = fit_throughput_maps(scene, errors[2], clean & np.isfinite(rows.reduced_chi2))
    scene = fit_color_shifts(scene, np.hypot(*errors[:2]) / np.sqrt(2), clean)
    shading = scene.throughputs / scene.by_row(lambda exposure: exposure.throughput)
    forced = rows.has(StarFlag.FORCED) | dim_rows(scene)
    x, y = scene.achromatic_places
    values = x, y, rows.flux, errors[0], errors[1], errors[2]
    confusion = stars.sky_err[rows.star, 2 + scene.by_row(lambda exposure: exposure.band)]
    varies = stars.has(StarFlag.VARIABLE)[rows.star]
    table = Measurements(rows.image, rows.star, *values, usable, forced, shading, confusion, varies)
    transforms = list(scene.frames.transforms)
    for k, exposure in scene.exposures.items():
        transforms[k] = replace(exposure.frame, flux_scale=exposure.throughput)
    frames, means = solve_frames(table, replace(scene.frames, transforms=transforms), len(stars))

    # A star that was not fitted stays as it is, and so does one that only the search can fit.
    has_no_rows = np.bincount(rows.star, minlength=len(stars)) == 0
    unmeasured = (has_no_rows | ((means.n_used == 0) & stars.searched))[:, None]
    flux_err = np.where(unmeasured, stars.joint_err[:, 2:], means.flux_err.T)
    stars = replace(
        stars,
        x=np.where(np.isfinite(means.x), means.x, stars.x),
        y=np.where(np.isfinite(means.x), means.y, stars.y),
        flux=np.where(unmeasured, stars.flux, np.nan_to_num(means.flux.T)),
        mean_err=np.column_stack([means.x_err, means.y_err, flux_err]),
        n_used=means.n_used,
    )
    # What the sky's structure does to a fit changes with the pixel phase and the seeing.
    allowed = (
        CLEAR_OF_CONFUSION * stars.sky_err[:, :2] / np.sqrt(np.maximum(means.n_used, 1))[:, None]
    )
    moves = ~(np.hypot(means.x_err, means.y_err) < np.hypot(*allowed.T))
    stars = replace(stars, scattered=means.moving & moves)

    solved = {k: transform for k, transform in enumerate(frames.transforms) if transform}
    scene = scene.with_each(frame=solved, throughput={k: t.flux_scale for k, t in solved.items()})
    rows = replace(rows, used=means.used)
    stars = stars if frames.calibrated else stars.with_colors()
    scene = replace(scene, frames=frames, stars=stars, observations=rows)
    variable = means.variable | has_events(scene)
    scene = replace(scene, stars=scene.stars.flagged(StarFlag.VARIABLE, variable))
    position_errors = frames.position_error(np.hypot(*errors[:2]) / np.sqrt(2), rows.image)
    return with_motions(scene, np.where(usable & ~forced, position_errors, np.nan))


def _usable_rows(scene: Scene) -> tuple[Bools, Bools]:
    """Find the clean observations, and those that may enter the means.

    A cosmic ray spoils one measurement. A blend spoils all in a filter, and still deserves a mean.
    """
    rows = scene.observations
    fitted = np.isfinite(rows.flux_err) & ~rows.has(StarFlag.DUPLICATE)
    clean = fitted & ~rows.has(StarFlag.SATURATED | StarFlag.POOR_FIT)
    source = rows.star + len(scene.stars) * scene.by_row(lambda exposure: exposure.band)
    n_clean = np.bincount(source, clean)[source]
    n_fitted = np.bincount(source, fitted)[source]
    blended = (scene.star_mean(clean, fitted) < 0.5)[rows.star] | (2 * n_clean + 1 < n_fitted)
    usable = clean | (fitted & blended)
    if (varies := scene.stars.has(StarFlag.VARIABLE)[rows.star]).any():
        # What is left of a faded star, or a flare beside a neighbour, is a poor fit and still real.
        errors = errors_of_changes(scene)
        change = np.abs(rows.flux - scene.expected[2])
        usable |= fitted & varies & (change > LOWEST_SNR * errors)
    return clean, usable
