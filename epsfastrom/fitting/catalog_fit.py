"""One position and flux for each star, fitted to the pixels of all exposures."""

from dataclasses import replace
from functools import partial

import numpy as np

from epsfastrom._kernels import Outcome
from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.threads import thread_map
from epsfastrom.fitting.joint_fit import JointFit, Precision, fit_jointly
from epsfastrom.fitting.views import View
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene


def fit_catalog(scene: Scene, precision: Precision) -> Scene:
    """The scene with its stars refitted, in a new order.

    A star that cannot be fitted ends with no flux. One that moves or varies is left as it is.
    """
    scene = scene.reordered(np.argsort(scene.catalog.y, kind="stable"))
    stars, bands = scene.catalog, scene.frames.bands
    held = stars.has(StarFlag.MOVING | StarFlag.VARIABLE)[:, None] & [True, True, True]
    # A star has one amplitude here; its colours come from fits of the fluxes alone.
    amplitude = np.abs(stars.flux).max(axis=1)
    colors = np.divide(
        stars.flux, amplitude[:, None], np.ones_like(stars.flux), where=amplitude[:, None] > 0
    )
    fit = _fit(scene, scene.exposures, amplitude, colors, held, precision)
    # A saturated core may leave no pixel to fit.
    held |= ((fit.outcome == Outcome.TOO_FEW_PIXELS) & np.isfinite(stars.joint_err[:, 0]))[:, None]
    flux, x, y = np.where(held.T, [amplitude, stars.x, stars.y], fit.value.T)
    error = np.where(held, stars.joint_err, fit.error)
    scene = replace(
        scene, catalog=replace(stars, x=x, y=y, flux=flux[:, None] * colors, joint_err=error)
    )
    if colors.shape[1] > 1:
        fluxes = scene.catalog.flux.copy()
        for band, own in enumerate(scene.catalog.flux.T):
            exposures = [k for k in scene.exposures if bands[k] == band]
            forced = held | [False, True, True] | (flux <= 0)[:, None]
            fluxes[:, band] = _fit(
                scene, exposures, own, np.ones_like(colors), forced, precision
            ).value[:, 0]
        scene = replace(scene, catalog=replace(scene.catalog, flux=fluxes))
    return scene


def _fit(
    scene: Scene,
    exposures: list[int],
    flux: Floats,
    colors: Floats,
    held: Bools,
    precision: Precision,
) -> JointFit:
    def view(k: int) -> View:
        star, x, y, shown, jacobian, _ = scene.place(k)
        usual = colors[star, scene.frames.bands[k]] * scene.flux_scale(k)
        ratio = np.divide(shown, flux[star], usual, where=flux[star] != 0)
        load, inflation = (
            partial(scene.images.__getitem__, k),
            scene.frames.flux_scatter.excess[k] ** 2,
        )
        return View(load, scene.psfs[k], star, x, y, ratio, jacobian, inflation=inflation)

    views = list(thread_map(view, exposures, scene.n_threads))
    start = np.column_stack([flux, scene.catalog.x, scene.catalog.y])
    room = np.where(held, 0, [np.inf, *[views[0].psf.farthest_move] * 2])
    return fit_jointly(views, start, start - room, start + room, precision, scene.n_threads)
