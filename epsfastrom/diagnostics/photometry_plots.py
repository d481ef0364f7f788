"""Plots of the stars' fluxes: in time, and between filters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.diagnostics import canvas
from epsfastrom.diagnostics.canvas import AXIS_COLORS, GRAY, Canvas
from epsfastrom.exceptions import InputError
from epsfastrom.results.columns import column
from epsfastrom.scene.flags import StarFlag

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epsfastrom.results.result import BuildResult

__doctest_requires__ = {"plot_*": ["matplotlib"]}

_MOST_DOTS = 20_000
_FILTER_COLORS = ("#0072B2", "#009E73", "#CC79A7", "#E69F00")


def plot_variability(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot the scatter of the light curves against brightness, and the six most variable stars.

    Parameters
    ----------
    result : `~epsfastrom.BuildResult`
        The build to show.
    figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
        An empty figure to draw in. By default a new one, which pyplot does not manage.

    Returns
    -------
    `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`
        The figure drawn in.

    Examples
    --------
    >>> from epsfastrom import IterativeEPSFBuilder, datasets, diagnostics
    >>> sim = datasets.simulate_exposures(n_faint=0, shape=(200, 200), dithers="2x2")
    >>> result = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise)(sim.images)
    >>> diagnostics.plot_variability(result).axes[0].get_ylabel()
    'Scatter of the flux (%)'
    """
    figure = canvas.new_canvas(figure, (9.6, 8))
    halves: Any = figure.subfigures(2, 1, height_ratios=(3.4, 4.6))
    top, bottom = halves
    ((scatter,),) = canvas.panels(top, 1, 1)
    scatter.set(xlabel="Instrumental magnitude", ylabel="Scatter of the flux (%)")
    catalog = result.catalog
    if "variability" not in catalog.colnames or not catalog["variability"].any():
        older = "throughput" not in result.measurements.colnames
        reason = "this result is too old to have light curves" if older else canvas.NO_REPEATS
        canvas.explain_blank(scatter, reason)
        return figure
    _draw_scatter(scatter, result)

    measure = column(catalog, "variability")
    order = np.lexsort((-measure, np.asarray(catalog["flags"]) & StarFlag.VARIABLE == 0))
    axes = canvas.panels(bottom, 2, 3, gaps=(0.9, 0.9))
    for ax, row in zip(axes.ravel(), order, strict=False):
        _draw_curve(ax, result, int(catalog["id"][row]))
        ax.set_title(f"Star {catalog['id'][row]}, variability {measure[row]:.1f}", fontsize=10)
    for ax in axes[:, 0]:
        ax.set_ylabel("Flux over its mean")
    return figure


def plot_color_magnitude(
    result: "BuildResult",
    filters: tuple[str, str] | None = None,
    *,
    figure: "Canvas | None" = None,
) -> Canvas:
    """Plot the colour-magnitude diagram, in instrumental magnitudes.

    Parameters
    ----------
    result : `~epsfastrom.BuildResult`
        A build that was given ``filters``.
    filters : pair of str, optional
        The colour is the first less the second, against the second. By default the first two.
    figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
        An empty figure to draw in. By default a new one, which pyplot does not manage.

    Returns
    -------
    `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`
        The figure drawn in.

    Examples
    --------
    >>> from epsfastrom import IterativeEPSFBuilder, datasets, diagnostics
    >>> sim = datasets.simulate_exposures(n_faint=0, shape=(200, 200), dithers=8)
    >>> builder = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise)
    >>> result = builder(sim.images, filters=["V"] * 4 + ["I"] * 4)
    >>> diagnostics.plot_color_magnitude(result).axes[0].get_xlabel()
    'V - I'
    """
    known = list(result.filter_epsfs)
    names = known[:2] if filters is None else list(filters)
    if len(names) != 2 or not set(names) <= set(known):
        raise InputError(f"filters must be two of the build's, which has {known or 'no filters'}")
    catalog = result.catalog
    flux = np.array([column(catalog, f"flux_{name}") for name in names])
    error = np.array([column(catalog, f"flux_{name}_err") for name in names])
    flags = np.asarray(catalog["flags"])
    varies = flags & StarFlag.VARIABLE != 0
    good = (flux > np.where(varies, 0, 5 * error)).all(axis=0)
    good &= flags & (StarFlag.POOR_FIT | StarFlag.EXTENDED) == 0
    first, second = -2.5 * np.log10(flux[:, good])

    figure = canvas.new_canvas(figure, (9.6, 5.5))
    ((ax,),) = canvas.panels(figure, 1, 1, span=(0.2, 0.8))
    _draw_stars(ax, first - second, second, varies[good])
    if good.any():
        low, high = np.quantile(first - second, [0.005, 0.995])
        ax.set_xlim(low - 0.2, high + 0.2)
    ax.set(xlabel=f"{names[0]} - {names[1]}", ylabel=names[1])
    ax.invert_yaxis()
    return figure


def _draw_stars(ax: "Axes", x: Floats, y: Floats, varies: Any) -> None:
    shown = canvas.thin(len(x), _MOST_DOTS)
    ax.plot(x[shown], y[shown], ".", color=GRAY, ms=3, mew=0)
    ax.plot(x[varies], y[varies], "o", color=AXIS_COLORS[1], ms=3.5, mew=0, label="Variable")
    if varies.any():
        ax.legend(frameon=False)


def _draw_scatter(ax: "Axes", result: "BuildResult") -> None:
    """Draw the stars' rms in the first filter, from the measurements that count in their means."""
    catalog = result.catalog
    curves = result.light_curves()
    good = np.isfinite(column(curves, "flux")) & (curves["flags"] & StarFlag.OUTLIER == 0)
    if result.filter_epsfs:
        good &= curves["filter"] == next(iter(result.filter_epsfs))
    ids, star, count = np.unique(curves["id"][good], return_inverse=True, return_counts=True)
    flux = column(curves, "flux")[good]
    mean = np.bincount(star, flux) / count
    rms = np.sqrt(np.bincount(star, (flux - mean[star]) ** 2) / np.maximum(count - 1, 1))
    error = np.sqrt(np.bincount(star, column(curves, "flux_err")[good] ** 2) / count)
    shown = (rms > 0) & (mean > 0)
    if not shown.any():
        canvas.explain_blank(ax, canvas.NO_REPEATS)
        return
    magnitude = -2.5 * np.log10(mean[shown])
    varies = np.isin(ids, catalog["id"][catalog["flags"] & StarFlag.VARIABLE != 0])
    _draw_stars(ax, magnitude, 100 * rms[shown] / mean[shown], varies[shown])
    parts = np.array_split(np.argsort(magnitude), int(np.clip(shown.sum() // 20, 1, 200)))
    line = np.array([magnitude, 100 * error[shown] / mean[shown]])
    ax.plot(
        *np.transpose([np.median(line[:, part], axis=1) for part in parts]), color="black", lw=1
    )
    ax.set_yscale("log")
    ax.set_ylim(top=min(ax.get_ylim()[1], 500))
    canvas.decimal_ticks(ax)


def _draw_curve(ax: "Axes", result: "BuildResult", star: int) -> None:
    curve = result.light_curves(star)
    exposure = np.asarray(curve["exposure"])
    mjd = column(result.exposures, "mjd")
    used = np.asarray(result.exposures["used"])
    if np.ptp(mjd[used]) > 0:
        start = np.floor(mjd[used].min())
        times = mjd[exposure] - start
        ax.set_xlabel(f"MJD - {start:.0f}")
    else:
        times = 1.0 * exposure
        ax.set_xlabel("Exposure")
        ax.locator_params(axis="x", integer=True)
    flux = column(curve, "flux")
    error = column(curve, "flux_err")
    for number, label in enumerate(result.filter_epsfs or [None]):
        own = np.isfinite(flux) & (label is None or curve["filter"] == label)
        if own.any():
            mean = np.abs(flux[own].mean())
            color = _FILTER_COLORS[number % len(_FILTER_COLORS)]
            canvas.error_bars(ax, times[own], flux[own] / mean, error[own] / mean, color)
