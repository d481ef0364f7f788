"""Plots that compare the exposures, and the errors of single measurements."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.diagnostics import canvas
from epsfastrom.diagnostics.canvas import AXIS_COLORS, AXIS_MARKERS, GRAY, Canvas
from epsfastrom.pixel_phase.residuals import Residuals, phase_of
from epsfastrom.pixel_phase.stability import NEGLIGIBLE_SHARPNESS
from epsfastrom.results.columns import column
from epsfastrom.scene.flags import StarFlag

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epsfastrom.results.result import BuildResult

__doctest_requires__ = {"plot_*": ["matplotlib"]}


def plot_stability(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot how the exposures differ, and how the scatter depends on pixel phase.

    The upper panels give each exposure's sharpness, pixel-phase error and scale. The lower ones
    give its residuals against phase, and the scatter against phase (figure 13 of Anderson & King
    2000). Exposures whose PSF differs are numbered and drawn in another colour.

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
    >>> diagnostics.plot_stability(result).axes[0].get_ylabel()
    'Excess of core over ePSF (%)'
    """
    figure = canvas.new_canvas(figure, (9.6, 6))
    (sharpness, error, scale), (*trends, scatter) = canvas.panels(figure, 2, 3, gaps=(1, 0.9))
    table = result.exposures
    excess = 100 * column(table, "sharpness")
    _draw_by_exposure(sharpness, table, excess, 100 * column(table, "sharpness_err"))
    sharpness.set(title="Sharpness", ylabel="Excess of core over ePSF (%)")
    if np.isfinite(excess).any():
        band = np.nanmedian(excess) + 100 * NEGLIGIBLE_SHARPNESS * np.array([-1, 1])
        sharpness.axhspan(*band, color=GRAY, alpha=0.15, lw=0)
    amplitude = (column(table, f"pixel_phase_{key}") for key in ("error", "uncertainty"))
    _draw_by_exposure(error, table, *amplitude)
    error.set(title="Pixel-phase error", ylabel="Amplitude (px)", ylim=(0, None))
    _draw_scale(scale, table)

    residuals = canvas.residuals_of(result)
    residuals = residuals.subset(residuals.n_measured > 1)
    scatter.set(title="Scatter against phase", ylabel="Scatter (px)")
    if not len(residuals):
        for ax in (*trends, scatter):
            canvas.explain_blank(ax, canvas.NO_REPEATS)
        return figure
    edges = np.linspace(-0.5, 0.5, int(np.clip(len(residuals) // 100, 4, 10)) + 1)
    for axis, ax in enumerate(trends):
        _draw_trends(ax, residuals, axis, table)
        phase = phase_of(residuals.means[axis])
        values = canvas.binned_scatter(phase, residuals.deviations[axis], edges)
        style = {"color": AXIS_COLORS[axis], "marker": AXIS_MARKERS[axis], "ms": 4}
        scatter.plot(canvas.bin_centers(edges), values, label="xy"[axis], **style)
    canvas.phase_axis(scatter)
    scatter.set_ylim(0, 1.2 * scatter.get_ylim()[1])
    scatter.legend(loc="lower center", ncols=2, frameon=False)
    return figure


def plot_errors(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot the position error and ``qfit`` of the measurements against magnitude.

    The scatter measured between exposures is drawn over the errors that the fits report, so the
    two can be compared.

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
    >>> [ax.get_yscale() for ax in diagnostics.plot_errors(result).axes]
    ['log', 'log']
    """
    figure = canvas.new_canvas(figure, (9, 3.8))
    axes = canvas.panels(figure, 1, 2)[0]
    table = result.measurements
    flux, qfit = column(table, "flux_fit"), column(table, "qfit")
    error = np.hypot(column(table, "x_err"), column(table, "y_err")) / np.sqrt(2)
    magnitude = -2.5 * np.log10(np.where(flux > 0, flux, np.nan))
    used = np.asarray(table["used"]) & np.isfinite(magnitude)
    selected = used & np.asarray(table["selected"])
    groups = (
        ("other stars", used & ~selected, "#AAAAAA"),
        ("well-exposed stars", selected, AXIS_COLORS[0]),
        ("rejected", ~used, AXIS_COLORS[1]),
    )
    sample = np.zeros(len(table), dtype=bool)
    sample[canvas.thin(len(table), 8000)] = True
    labels = "Position error per axis (px)", "qfit (sum of |residuals| / flux)"
    for ax, values, label in zip(axes, (error, qfit), labels, strict=True):
        ax.set(xlabel="Instrumental magnitude", ylabel=label)
        valid = np.isfinite(values + magnitude) & (values > 0)
        if not valid.any():
            canvas.explain_blank(ax, "no measurements")
            continue
        dots = {"ms": 3 if valid.sum() > 1500 else 5, "mew": 0, "alpha": 0.6}
        for name, members, color in groups:
            rows = members & valid & sample
            if rows.any():
                ax.semilogy(magnitude[rows], values[rows], ".", color=color, label=name, **dots)
        low, high = np.quantile(values[valid], [0, 0.995])
        ax.set_ylim(low / 2, 2 * high)
        canvas.decimal_ticks(ax)
    # A forced position is the mean itself, and so has no scatter about it.
    free = used & (np.asarray(table["flags"]) & StarFlag.FORCED == 0)
    _draw_measured_scatter(axes[0], canvas.all_residuals(result).subset(free), magnitude[free])
    if axes[0].lines:
        axes[0].legend(fontsize=8, loc="upper left", markerscale=1.6)
    return figure


def _draw_by_exposure(ax: "Axes", table: Any, values: Floats, sigma: Floats) -> None:
    index, differs = column(table, "exposure"), np.asarray(table["differs"])
    if not np.isfinite(values).any():
        canvas.explain_blank(ax, "too few\nmeasurements")
        return
    for rows, color in zip((~differs, differs), AXIS_COLORS, strict=True):
        canvas.error_bars(ax, index[rows], values[rows], sigma[rows], color)
    for number, value in zip(index[differs], values[differs], strict=True):
        ax.annotate(f"{number:.0f}", (number, value), (5, 0), textcoords="offset points", size=9)
    ax.set(xlabel="Exposure", xlim=(-0.7, len(table) - 0.3))
    ax.locator_params(axis="x", integer=True, nbins=5, min_n_ticks=1)
    ax.locator_params(axis="y", nbins=5)


def _draw_scale(ax: "Axes", table: Any) -> None:
    """The scale against time, or against exposure if times are unknown."""
    scale, mjd = column(table, "scale"), column(table, "mjd")
    known = np.isfinite(scale)
    ax.set(title="Scale", ylabel="Change from median (ppm)")
    if not known.any():
        canvas.explain_blank(ax, "unknown")
        return
    chips = column(table, "chip") if "chip" in table.colnames else np.zeros(len(table))
    usual = {chip: np.nanmedian(scale[chips == chip]) for chip in np.unique(chips)}
    change = 1e6 * (scale / [usual[chip] for chip in chips] - 1)
    if not (np.isfinite(mjd[known]).all() and np.ptp(mjd[known]) > 0):
        _draw_by_exposure(ax, table, change, np.zeros(len(table)))
        return
    start, days = mjd[known].min(), np.ptp(mjd[known])
    unit, per_day = ("Days", 1) if days > 3 else ("Hours", 24)
    differs = np.asarray(table["differs"])
    for rows, color in zip((~differs, differs), AXIS_COLORS, strict=True):
        ax.plot((mjd[rows] - start) * per_day, change[rows], "o", color=color, ms=3.5)
    ax.set_xlabel(f"{unit} after MJD {start:.3f}")
    ax.locator_params(nbins=5)


def _draw_trends(ax: "Axes", residuals: Residuals, axis: int, table: Any) -> None:
    """Each exposure's mean residual against phase."""
    exposures = np.unique(residuals.exposure)
    n_bins = int(np.clip(len(residuals) // (25 * exposures.size), 4, 8))
    edges = np.linspace(-0.5, 0.5, n_bins + 1)
    phase = phase_of(residuals.means[axis])
    for exposure in exposures:
        rows, differs = residuals.exposure == exposure, bool(table["differs"][exposure])
        offsets, weights = residuals.offsets[axis, rows], residuals.weights[axis, rows]
        mean, _ = canvas.binned_mean(phase[rows], offsets, edges, weights)
        style: dict[str, Any] = {"lw": 1.8, "zorder": 3} if differs else {"lw": 0.8, "alpha": 0.6}
        ax.plot(canvas.bin_centers(edges), mean, color=AXIS_COLORS[differs], **style)
    canvas.phase_axis(ax)
    ax.set(title=f"Trend in {'xy'[axis]}, by exposure", ylabel="Mean residual (px)")
    ax.locator_params(axis="y", nbins=5)


def _draw_measured_scatter(ax: "Axes", residuals: Residuals, magnitude: Floats) -> None:
    repeated = residuals.n_measured > 1
    if not repeated.any():
        return
    # Binning by the star's mean keeps a measurement's own noise from choosing its bin.
    star = residuals.star_index
    mean = (np.bincount(star, magnitude) / np.bincount(star))[star][repeated]
    edges = np.linspace(mean.min(), mean.max() + 1e-6, int(np.clip(mean.size // 40, 2, 14)) + 1)
    both = np.tile(mean, 2)
    scatter = canvas.binned_scatter(both, residuals.deviations[:, repeated].ravel(), edges)
    shown = scatter > 0
    if shown.any():
        centers = canvas.bin_centers(edges)
        ax.plot(centers[shown], scatter[shown], "ko-", ms=3, lw=1, label="measured scatter")
