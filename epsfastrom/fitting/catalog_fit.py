"""One position for each star, and a flux in each filter, fitted to the pixels of all exposures."""

from dataclasses import replace

import numpy as np

from epsfastrom._kernels import Outcome
from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.threads import thread_map
from epsfastrom.fitting.joint_fit import JointFit, Precision, fit_jointly
from epsfastrom.fitting.views import View
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene


def fit_catalog(scene: Scene, precision: Precision, chosen: Bools | None = None) -> Scene:
    """Refit the stars, or just the ``chosen`` ones, and sort them by y.

    A star that cannot be fitted ends with no flux. One that moves or varies is left as it is.
    """
    order = np.argsort(scene.stars.y, kind="stable")
    scene = scene.reordered(order)
    stars = scene.stars
    held = stars.has(StarFlag.MOVING | StarFlag.VARIABLE) | stars.among(scene.held)
    if chosen is not None:
        held |= ~chosen[order]
    # A star has one amplitude here. Its colours come from fits of the fluxes alone.
    amplitude = np.abs(stars.flux / stars.colors).max(axis=1)
    colors = np.tile(stars.colors, (len(stars), 1))
    np.divide(stars.flux, amplitude[:, None], out=colors, where=amplitude[:, None] > 0)
    free = ~held[:, None] & [True, True, True]
    fit = _fit(scene, [*scene.exposures], amplitude, colors, free, precision)

    # A saturated core may leave no pixel to fit.
    held |= (fit.outcome == Outcome.TOO_FEW_PIXELS) & stars.searched
    amplitude, x, y = np.where(held, [amplitude, stars.x, stars.y], fit.value.T)
    errors = np.column_stack([fit.error[:, 1:], fit.error[:, :1] * np.abs(colors)])
    stars = replace(
        stars,
        x=x,
        y=y,
        flux=amplitude[:, None] * colors,
        joint_err=np.where(held[:, None], stars.joint_err, errors),
        joint_snr=np.where(held, stars.joint_snr, np.nan_to_num(amplitude / fit.error[:, 0])),
        searched=np.where(held, stars.searched, np.isfinite(fit.error[:, 0])),
    )
    scene = replace(scene, stars=stars)
    if colors.shape[1] == 1:
        return scene
    return _fit_each_filter(scene, ~held & (amplitude > 0), precision)


def _fit_each_filter(scene: Scene, chosen: Bools, precision: Precision) -> Scene:
    """Fit the fluxes of some stars in each filter, with the positions held."""
    flux = scene.stars.flux.copy()
    errors = scene.stars.joint_err.copy()
    free = chosen[:, None] & [True, False, False]
    for band, own in enumerate(scene.stars.flux.T):
        members = [k for k, exposure in scene.exposures.items() if exposure.band == band]
        fit = _fit(scene, members, own, np.ones_like(flux), free, precision)
        flux[:, band] = fit.value[:, 0]
        errors[:, 2 + band] = np.fmax(errors[:, 2 + band], fit.error[:, 0])
    return replace(scene, stars=replace(scene.stars, flux=flux, joint_err=errors))


def _fit(
    scene: Scene,
    indices: list[int],
    amplitude: Floats,
    colors: Floats,
    free: Bools,
    precision: Precision,
) -> JointFit:
    """Fit the ``free`` ones of amplitude, x and y (stars, 3) to some exposures."""

    def view(k: int) -> View:
        exposure = scene.exposures[k]
        stars = scene.place(k)
        ratio = colors[stars.star, exposure.band] * exposure.throughput_at(stars.x, stars.y)
        np.divide(stars.flux, amplitude[stars.star], out=ratio, where=amplitude[stars.star] != 0)
        return View(
            exposure.clean_image,
            scene.psfs[k],
            stars.star,
            stars.x,
            stars.y,
            ratio,
            stars.jacobian,
            sky=exposure.sky,
            uses_annulus=scene.uses_annulus,
            inflation=scene.frames.flux_scatter.excess[k] ** 2,
            traits=stars.traits,
        )

    views = list(thread_map(view, indices, scene.n_threads))
    start = np.column_stack([amplitude, scene.stars.x, scene.stars.y])
    room = np.where(free, [np.inf, *[scene.typical_psf.farthest_move] * 2], 0)
    bounds = start - room, start + room
    return fit_jointly(views, start, *bounds, precision, scene.n_threads, free[:, 0])
