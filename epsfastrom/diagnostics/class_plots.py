"""A plot of how the ePSF and the pixel-phase error depend on colour and on brightness."""

from typing import TYPE_CHECKING

import numpy as np

from epsfastrom.diagnostics import canvas
from epsfastrom.diagnostics.canvas import AXIS_COLORS, AXIS_MARKERS, GRAY, Canvas
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import sample_table
from epsfastrom.pixel_phase.residuals import phase_of
from epsfastrom.results.classes import StarClass

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epsfastrom.results.result import BuildResult

__doctest_requires__ = {"plot_*": ["matplotlib"]}

_PHASE_EDGES = np.linspace(-0.5, 0.5, 9)


def plot_star_classes(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot how the ePSF and the position residuals depend on colour and on brightness.

    The top row is for colour, and the bottom row for brightness. On the left is the change of the
    first ePSF at the two ends of the range. The other panels have the residuals of the quarter of
    the well-exposed stars at each end, in the filter that has the largest bias.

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
    >>> len(diagnostics.plot_star_classes(result).axes)
    6
    """
    figure = canvas.new_canvas(figure, (9, 5.6))
    classes = result._star_classes
    axes = canvas.panels(figure, 2, 3)
    for row, is_flux in zip(axes, (False, True), strict=True):
        _draw_term(row[0], result.epsf, "charge" if is_flux else "color")
        own = [each for each in classes if (each.trait == "flux") == is_flux]
        if not own:
            reason = (
                "too few stars\nor dithers" if is_flux or not classes else "no colours\nare known"
            )
            for ax in row[1:]:
                canvas.explain_blank(ax, reason)
            continue
        worst = max(own, key=lambda each: each.error.field_amplitude)
        for axis, ax in enumerate(row[1:]):
            _draw_ends(ax, [each for each in own if each.filter == worst.filter], axis)
    return figure


def _draw_term(ax: "Axes", epsf: EPSFGrid, name: str) -> None:
    """Draw a slice along x through the term, at the ends of the range that it was fitted on."""
    title = "brightness" if name == "charge" else "colour"
    ax.set_title(f"The ePSF's change with {title}", size=10)
    if epsf._terms is None or (term := getattr(epsf._terms, name)) is None:
        canvas.explain_blank(ax, "the ePSF has\nno such term")
        return
    dx = np.linspace(-1, 1, 121) * epsf.radius
    table = term.tables.data.mean(axis=(0, 1))
    change = sample_table(table, term.tables.spline.oversampling, dx, 0 * dx)[0]
    change *= 100 / epsf.data.mean(axis=(0, 1)).max()
    ax.axhline(0, color=GRAY, lw=0.6)
    for value, color in zip((term.low, term.high), AXIS_COLORS, strict=True):
        ax.plot(dx, change * (value - term.reference), color=color)
    ax.set(xlabel="Offset in x (px)", ylabel="Change (% of the peak)")


def _draw_ends(ax: "Axes", ends: list[StarClass], axis: int) -> None:
    ax.axhline(0, color=GRAY, lw=0.6)
    for number, each in enumerate(ends):
        rows = each.residuals
        mean, error = canvas.binned_mean(
            phase_of(rows.means[axis]), rows.offsets[axis], _PHASE_EDGES, rows.weights[axis]
        )
        phases = canvas.bin_centers(_PHASE_EDGES) + 0.02 * (number - 0.5)
        canvas.error_bars(ax, phases, mean, error, AXIS_COLORS[number], AXIS_MARKERS[number])
        ax.lines[-1].set_label(each.name)
    reach = 1.5 * np.abs(ax.get_ylim()).max()
    canvas.phase_axis(ax)
    ax.set(ylim=(-reach, reach))
    where = f", {ends[0].filter}" if ends[0].filter else ""
    ax.set_title(f"Residual in {'xy'[axis]} (px){where}", size=10)
    ax.legend(fontsize=8, ncols=2, loc="upper center", frameon=False, handletextpad=0)
