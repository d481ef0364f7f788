"""What the plots share: figures made without pyplot, panels, colours and binning."""

import io
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.optional import require
from epsfastrom._utils.robust import robust_rms
from epsfastrom.pixel_phase.residuals import Residuals
from epsfastrom.results.columns import column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    from epsfastrom.results.result import BuildResult

Canvas: TypeAlias = "Figure | SubFigure"

# From Okabe and Ito's palette, which stays distinct with the common colour blindnesses.
AXIS_COLORS = ("#0072B2", "#D55E00")
AXIS_MARKERS = ("o", "s")
GRAY = "#777777"
LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
PHASES = np.linspace(-0.5, 0.5, 101)
PHASE_LABEL = "Pixel phase (px)"
NO_REPEATS = "no star was\nmeasured twice"


def new_canvas(figure: "Canvas | None", size: tuple[float, float]) -> Canvas:
    """The caller's figure, or a new one of ``size`` inches that pyplot does not know of."""
    if figure is not None:
        return figure
    module = require("matplotlib.figure", extra="plot", purpose="Plotting")
    created = module.Figure(figsize=size, facecolor="white")
    created._repr_png_ = partial(to_png, created)  # lets a notebook show it without pyplot
    return created


def to_png(figure: Any, dpi: int = 100) -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def panels(
    figure: Canvas,
    n_rows: int,
    n_columns: int,
    *,
    gaps: tuple[float, float] = (0.9, 0.8),
    span: tuple[float, float] = (0, 1),
) -> Any:
    """A 2-D array of axes, ``gaps`` inches apart, across the fraction ``span`` of the width.

    Fixed margins draw in half the time that a layout engine takes.
    """
    width, height = figure.bbox.width / figure.dpi, figure.bbox.height / figure.dpi
    left, right = span[0] * width + 0.9, span[1] * width - 0.2
    bottom, top = 0.6, height - 0.35
    panel_width = (right - left - gaps[0] * (n_columns - 1)) / n_columns
    panel_height = (top - bottom - gaps[1] * (n_rows - 1)) / n_rows
    # A figure too small for these margins gets matplotlib's own.
    margins: dict[str, Any] = {}
    if min(panel_width, panel_height) > 0.3:
        margins = {"left": left / width, "right": right / width, "wspace": gaps[0] / panel_width}
        margins |= {"bottom": bottom / height, "top": top / height}
        margins["hspace"] = gaps[1] / panel_height
    grid = figure.add_gridspec(n_rows, n_columns, **margins)
    return grid.subplots(squeeze=False)


def region_panels(
    figure: Canvas, label: str, limits: tuple[float, float], span: tuple[float, float] = (0, 1)
) -> list["Axes"]:
    """Nine panels against phase, laid out like the field and listed as ``3 * iy + ix``."""
    from matplotlib.ticker import MaxNLocator

    # A label at a panel's edge would run into that of the next panel.
    low, high = limits + 0.07 * np.ptp(limits) * np.array([1, -1])
    ticks = [tick for tick in MaxNLocator(4).tick_values(low, high) if low <= tick <= high]
    axes = panels(figure, 3, 3, gaps=(0.08, 0.08), span=span)[::-1]
    for (iy, ix), ax in np.ndenumerate(axes):
        ax.set(xlim=(-0.5, 0.5), ylim=limits, xticks=[-0.3, 0, 0.3] if iy == 0 else [])
        ax.set_yticks([] if ix else ticks)
    axes[0, 1].set_xlabel(PHASE_LABEL)
    axes[1, 0].set_ylabel(label)
    return list(axes.ravel())


def phase_axis(ax: "Axes") -> None:
    """Make the horizontal axis a pixel phase."""
    ax.set(xlim=(-0.5, 0.5), xticks=[-0.5, 0, 0.5], xlabel=PHASE_LABEL)


def explain_blank(ax: "Axes", reason: str) -> None:
    """Say why a panel has no data."""
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GRAY)
    ax.set(xticks=[], yticks=[])


def residuals_of(result: "BuildResult") -> Residuals:
    """The measurements behind the verdict."""
    table = result.measurements
    return all_residuals(result).subset(np.asarray(table["used"] & table["selected"])).finite()


def all_residuals(result: "BuildResult") -> Residuals:
    """Every measurement. Plots need no Jacobians, so they are unit matrices."""
    table = result.measurements
    names = "x_fit", "y_fit", "x_residual", "y_residual", "x_err", "y_err"
    x, y, dx, dy, x_err, y_err = (column(table, name) for name in names)
    exposure, star = np.asarray(table["exposure"]), np.asarray(table["id"])
    jacobian = np.broadcast_to(np.eye(2), (len(table), 2, 2))
    return Residuals(exposure, star, x, y, dx, dy, x_err, y_err, jacobian)


def thin(n_rows: int, most: int) -> Ints:
    """The indices of a reproducible random sample of at most ``most`` rows."""
    return np.random.default_rng(0).permutation(n_rows)[:most]


def bin_centers(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


def binned_mean(
    x: Floats, values: Floats, edges: Floats, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """The mean in each bin, with outliers clipped, and its error; NaN for under two values."""
    limit = 4 * robust_rms(values)
    clipped = np.clip(values, -limit, limit)
    weights = np.ones(len(values)) if weights is None else weights
    index, size = np.digitize(x, edges), len(edges) + 1
    count = np.bincount(index, minlength=size)
    n = np.where(count > 1, count, np.nan)
    total = np.where(count > 1, np.bincount(index, weights, size), np.nan)
    mean = np.bincount(index, weights * clipped, size) / total
    spread = np.bincount(index, (weights * (clipped - mean[index])) ** 2, size)
    return mean[1:-1], (np.sqrt(spread * n / (n - 1)) / total)[1:-1]


def binned_scatter(x: Floats, values: Floats, edges: Floats) -> Floats:
    """The robust scatter about zero in each bin; NaN for under five values."""
    index = np.digitize(x, edges) - 1
    parts = (values[index == k] for k in range(len(edges) - 1))
    return np.array([robust_rms(part) if part.size >= 5 else np.nan for part in parts])


def error_bars(
    ax: "Axes", x: Floats, y: Floats, sigma: Floats, color: str, marker: str = "o"
) -> None:
    """Points with error bars; NaN leaves a gap. Much quicker than ``Axes.errorbar``."""
    gap = np.full(len(x), np.nan)
    ends = np.column_stack([y - sigma, y + sigma, gap])
    ax.plot(np.repeat(x, 3), ends.ravel(), color=color, lw=1)
    ax.plot(x, y, marker, color=color, ms=4, mec="white", mew=0.5)


def decimal_ticks(ax: "Axes") -> None:
    """Label a logarithmic vertical axis with plain decimals."""
    from matplotlib.ticker import LogLocator

    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    ax.yaxis.set_major_formatter(lambda value, _: np.format_float_positional(value, 9, trim="-"))
    ax.minorticks_off()
