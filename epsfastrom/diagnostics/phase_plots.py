"""Plots of the pixel-phase error: by region, by iteration, and before and after."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.diagnostics import canvas
from epsfastrom.diagnostics.canvas import (
    AXIS_COLORS,
    AXIS_MARKERS,
    GRAY,
    LABEL_BOX,
    PHASES,
    Canvas,
)
from epsfastrom.pixel_phase.residuals import Residuals, phase_of, waves
from epsfastrom.results.columns import column
from epsfastrom.results.verdict import with_uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epsfastrom.results.result import BuildResult

__doctest_requires__ = {"plot_*": ["matplotlib"]}


def plot_pixel_phase(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot position residuals against pixel phase in nine regions of the field.

    Each panel gives the amplitude of the systematic trend (SYS) and the random scatter about it
    (RAND), in pixels, as in figures 2, 11 and 14 of Anderson & King (2000). Undithered residuals
    cannot show a trend, so the density of the fitted phases is drawn for such data.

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
    >>> len(diagnostics.plot_pixel_phase(result).axes)
    9
    """
    figure = canvas.new_canvas(figure, (9, 6.8))
    error, residuals = result.pixel_phase, canvas.residuals_of(result)
    if result.chip_epsfs:
        worst = result._images_of(result.history["chip"][-1])
        residuals = residuals.subset(np.isin(residuals.exposure, list(worst)))
    dithered = error.constrained.any()
    if dithered:
        residuals = residuals.subset(residuals.n_measured > 1)
        reach = float(np.fmax(4 * robust_rms(residuals.offsets), 1e-4))
        axes = canvas.region_panels(figure, "Position residual (px)", (-reach, reach))
    else:
        residuals = residuals.subset(np.unique(residuals.star, return_index=True)[1])
        axes = canvas.region_panels(figure, "Density of fitted phases (uniform = 1)", (0, 3))

    regions = residuals.regions(result.settings["bounds"])
    for region, ax in enumerate(axes):
        rows = residuals.subset(regions == region)
        if not len(rows):
            ax.text(0.5, 0.5, "no stars", transform=ax.transAxes, ha="center", color=GRAY)
            continue
        ax.axhline(0 if dithered else 1, color=GRAY, lw=0.6)
        for axis in (0, 1):
            cell = (*divmod(region, 3), axis)
            amplitude = error.region_error[cell], error.region_uncertainty[cell]
            label = f"{'xy'[axis]}: SYS {with_uncertainty(*amplitude, '±')}"
            if dithered:
                _draw_residuals(ax, rows, axis, error.region_coefficients[cell])
                label += f"  RAND {error.region_scatter[cell]:.3f}"
            else:
                _draw_density(ax, rows.means[axis], axis)
            style: dict[str, Any] = {"color": AXIS_COLORS[axis], "size": 8, "bbox": LABEL_BOX}
            ax.text(0.03, 0.91 - 0.09 * axis, label, transform=ax.transAxes, zorder=5, **style)
    axes[7].set_title("Ninths of the field, with x to the right and y upward", size=10)
    return figure


def plot_progress(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot how the errors fell with iteration, and the bias in x in each region as they did.

    Compare figures 9 and 10 of Anderson & King (2000). Iteration 0 is the centroids.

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
    >>> diagnostics.plot_progress(result).axes[0].get_xlabel()
    'Iteration (0 = centroids)'
    """
    figure = canvas.new_canvas(figure, (9, 4.4))
    history = result.history
    iteration = np.asarray(history["iteration"])
    ax = canvas.panels(figure, 1, 1, span=(0, 0.44))[0, 0]
    for name, label, style, color in (
        ("scatter", "Scatter", "s-", GRAY),
        ("pixel_phase_error", "Pixel-phase error, worst region", "o-", AXIS_COLORS[0]),
        ("change", "Change of positions", "^:", AXIS_COLORS[1]),
    ):
        values = column(history, name)
        shown = np.isfinite(values) & (values > 0)
        if shown.any():
            ax.semilogy(iteration[shown], values[shown], style, color=color, ms=4, label=label)
    if ax.lines:
        error, sigma = (column(history, f"pixel_phase_{key}") for key in ("error", "uncertainty"))
        low, high = ax.get_ylim()
        band = np.maximum(error - sigma, low), error + sigma
        ax.fill_between(iteration, *band, color=AXIS_COLORS[0], alpha=0.15, lw=0)
        ax.set_ylim(low, high * (high / low) ** 0.3)
        ax.legend(fontsize=8, loc="upper right")
        canvas.decimal_ticks(ax)
    ax.set(xlabel="Iteration (0 = centroids)", ylabel="Size (px)")
    ax.locator_params(axis="x", integer=True, nbins=6, min_n_ticks=1)

    # The centroids' bias would dwarf the rest; plot_before_after shows it.
    last = len(history) - 1
    rows = sorted({min(row, last) for row in (1, 2, 3, last)})
    curves = _curves(column(history, "region_coefficients")[rows])[:, :, 0]
    reach = _reach(curves)
    axes = canvas.region_panels(figure, "Bias in x (px)", (-reach, reach), span=(0.44, 1))
    colors = [*("#E69F00", "#009E73", "#56B4E9")[: len(rows) - 1], "black"]
    for region, panel in enumerate(axes):
        panel.axhline(0, color=GRAY, lw=0.6)
        for row, curve, color in zip(rows, curves[:, region], colors, strict=True):
            panel.plot(PHASES, curve, color=color, lw=1.2, label=f"iteration {iteration[row]}")
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    axes[7].legend(ncols=4, fontsize=8, columnspacing=1, handlelength=1.2, borderpad=0, **above)
    return figure


def plot_before_after(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot the pixel-phase bias of centroids beside that of the ePSF fits, on one scale.

    There is a curve for each of the nine regions and two axes.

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
    >>> before, after = diagnostics.plot_before_after(result).axes
    >>> before.get_ylim() == after.get_ylim()
    True
    """
    figure = canvas.new_canvas(figure, (9, 3.6))
    history, final = result.history, result.pixel_phase
    first = [column(history, f"pixel_phase_{key}")[0] for key in ("error", "uncertainty")]
    curves = _curves(np.array([history["region_coefficients"][0], final.region_coefficients]))
    reach = 1.15 * _reach(curves)
    stages = (
        ("Before: centroids", first, column(history, "scatter")[0]),
        ("After: ePSF fits", [final.amplitude, final.uncertainty], final.scatter),
    )
    axes = canvas.panels(figure, 1, 2, gaps=(0.4, 0))[0]
    for ax, stage, (title, amplitude, scatter) in zip(axes, curves, stages, strict=True):
        ax.axhline(0, color=GRAY, lw=0.6)
        for axis in (0, 1):
            lines = ax.plot(PHASES, stage[:, axis].T, color=AXIS_COLORS[axis], lw=1.2, alpha=0.7)
            lines[0].set_label(f"{'xy'[axis]}, in each of nine regions")
        text = f"pixel-phase error {with_uncertainty(amplitude[0], amplitude[1], '±')} px"
        if np.isfinite(scatter):
            text += f"\nscatter {scatter:.3f} px"
        ax.text(0.03, 0.96, text, transform=ax.transAxes, va="top", size=9, bbox=LABEL_BOX)
        ax.set(title=title, ylim=(-reach, 1.2 * reach))
        canvas.phase_axis(ax)
    axes[0].set_ylabel("Bias of position (px)")
    axes[1].tick_params(labelleft=False)
    axes[1].legend(fontsize=9, loc="lower right", frameon=False)
    return figure


def _curves(coefficients: Floats) -> Floats:
    """The curves (n, region, axis, phase) of coefficients (n, 3, 3, 2, 4)."""
    return coefficients.reshape(-1, 9, 2, 4) @ waves(PHASES).T


def _reach(curves: Floats) -> float:
    return 1.1 * float(np.abs(curves[np.isfinite(curves)]).max(initial=1e-4))


def _draw_residuals(ax: "Axes", rows: Residuals, axis: int, coefficients: Floats) -> None:
    phase, offset, color = phase_of(rows.means[axis]), rows.offsets[axis], AXIS_COLORS[axis]
    some = canvas.thin(len(rows), 800)
    size, alpha = (3, 0.35) if some.size > 300 else (4.5, 0.5)
    ax.plot(phase[some], offset[some], ".", color=color, ms=size, mew=0, alpha=alpha, zorder=1)
    ax.plot(PHASES, waves(PHASES) @ coefficients, color=color, lw=1.5)
    if len(rows) >= 40:
        edges = np.linspace(-0.5, 0.5, min(len(rows) // 10, 10) + 1)
        mean, sigma = canvas.binned_mean(phase, offset, edges, rows.weights[axis])
        canvas.error_bars(ax, canvas.bin_centers(edges), mean, sigma, color, AXIS_MARKERS[axis])


def _draw_density(ax: "Axes", positions: Floats, axis: int) -> None:
    edges = np.linspace(-0.5, 0.5, int(np.clip(positions.size // 15, 3, 10)) + 1)
    expected = positions.size / (edges.size - 1)
    density = np.histogram(phase_of(positions), edges)[0] / expected
    ax.stairs(density, edges, baseline=None, color=AXIS_COLORS[axis], lw=1.5)
    if axis == 0:
        ax.axhspan(1 - expected**-0.5, 1 + expected**-0.5, color=GRAY, alpha=0.15, lw=0)
