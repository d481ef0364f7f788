"""Plots of the distortion, and of what the frame leaves in the residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epsfastrom._utils.affine import apply_affine, nearest_similarity
from epsfastrom._utils.arrays import Floats
from epsfastrom.diagnostics import canvas
from epsfastrom.diagnostics.canvas import AXIS_COLORS, AXIS_MARKERS, GRAY, Canvas
from epsfastrom.exposure.geometry import pixel_grid
from epsfastrom.exposure.polynomial import PolynomialMap
from epsfastrom.results.columns import column
from epsfastrom.scene.flags import StarFlag

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epsfastrom.results.result import BuildResult

__doctest_requires__ = {"plot_*": ["matplotlib"]}

_ARROWS = 300
"""In one panel, over all chips."""

_INVISIBLE = 1e-3
"""Pixels of distortion that are not worth an arrow."""


def plot_distortion(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot the distortion as arrows, and the mean residuals against position and flux.

    The upper panels have the whole correction of each chip, and what a cubic leaves of it. In the
    lower ones, a trend with position is distortion that remains, and one with flux is lost charge.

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
    >>> from epsfastrom import datasets, diagnostics, measure_exposures
    >>> sim = datasets.simulate_exposures(n_faint=0, shape=(200, 200), dithers="2x2")
    >>> result = measure_exposures(sim.true_epsf(), sim.images, gain=7, read_noise=5)
    >>> diagnostics.plot_distortion(result).axes[-1].get_xlabel()
    'Instrumental magnitude'
    """
    figure = canvas.new_canvas(figure, (9.6, 7))
    margins = {"left": 0.1, "right": 0.98, "bottom": 0.08, "top": 0.95}
    grid: Any = figure.add_gridspec(2, 1, height_ratios=(1.7, 1), hspace=0.28, **margins)
    whole, fine = grid[0].subgridspec(1, 2, wspace=0.25).subplots()
    places, shifts, rest, cell = _corrections(result)
    _draw_arrows(whole, "Distortion", places, shifts, cell)
    _draw_arrows(fine, "Beyond a cubic", places, rest, cell)

    table, residuals = result.measurements, canvas.all_residuals(result)
    flux = column(table, "flux_fit") / (1 + column(table, "flux_residual"))
    rows = np.asarray(table["used"]) & np.isfinite(residuals.dx) & (flux > 0)
    rows &= np.asarray(table["flags"]) & StarFlag.FORCED == 0
    residuals, magnitude = residuals.subset(rows), -2.5 * np.log10(flux[rows])
    repeated = residuals.n_measured > 1
    axes = grid[1].subgridspec(1, 3, wspace=0.4).subplots()
    labels = "x in the image (px)", "y in the image (px)", "Instrumental magnitude"
    for ax, label, values in zip(axes, labels, (*residuals.means, magnitude), strict=True):
        ax.set_xlabel(label)
        if not repeated.any():
            canvas.explain_blank(ax, canvas.NO_REPEATS)
            continue
        n_bins = int(np.clip(repeated.sum() // 100, 3, 16))
        low, high = np.quantile(values[repeated], [0.005, 0.995])
        edges = np.linspace(low, high + 1e-6, n_bins + 1)
        ax.axhline(0, color=GRAY, lw=0.8)
        for axis, (color, marker) in enumerate(zip(AXIS_COLORS, AXIS_MARKERS, strict=True)):
            offsets, weights = residuals.offsets[axis, repeated], residuals.weights[axis, repeated]
            mean, error = canvas.binned_mean(values[repeated], offsets, edges, weights)
            centers = canvas.bin_centers(edges) + (axis - 0.5) * 0.25 * (edges[1] - edges[0])
            canvas.error_bars(ax, centers, mean, error, color, marker)
            ax.lines[-1].set_label(f"in {'xy'[axis]}")
    axes[0].set_ylabel("Mean residual (px)")
    if repeated.any():
        axes[0].legend(ncols=2, fontsize=9, frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _corrections(result: "BuildResult") -> tuple[Floats, Floats, Floats, float]:
    """Where the chips' points would lie undistorted, their shifts, and those less a cubic."""
    if result.distortion is None:
        chips = dict.fromkeys(result.exposures["chip"]) if result.chip_epsfs else [None]
        maps = [next(iter(result._images_of(chip).values())) for chip in chips]
    else:
        maps = list(result.distortion._maps.values())
    sizes = np.array([np.multiply(t.geometry.shape, t.scale) for t in maps])
    cell = float(np.sqrt(sizes.prod(axis=1).sum() / _ARROWS))
    parts = []
    for transform, size in zip(maps, sizes, strict=True):
        shape, (rows, columns) = transform.geometry.shape, np.maximum(size // cell, 5).astype(int)
        # The middles of the cells, so that the arrows of two chips keep apart.
        points = pixel_grid(shape, (2 * rows + 1, 2 * columns + 1))
        points = points.reshape(2, 2 * rows + 1, -1)[:, 1::2, 1::2].reshape(2, -1)
        true = np.array(transform(*points))
        places = apply_affine(nearest_similarity(points, true), points)
        parts.append(
            [places, true - places, true - PolynomialMap.fit(points, true, shape, 3)(points)]
        )
    places, shifts, rest = np.concatenate(parts, axis=-1)
    return places, shifts, rest, cell


def _draw_arrows(ax: "Axes", title: str, places: Floats, shifts: Floats, cell: float) -> None:
    longest = np.hypot(*shifts).max()
    if longest < _INVISIBLE:
        ax.set_title(title)
        canvas.explain_blank(ax, "none in the header,\nand none was solved")
        return
    style = {"angles": "xy", "scale_units": "xy", "scale": longest / (1.3 * cell), "width": 0.004}
    ax.quiver(*places, *shifts, color=AXIS_COLORS[0], **style)
    ax.set(title=f"{title}: longest arrow {longest:.2g} px", xlabel="x (px)", ylabel="y (px)")
    ax.set_aspect("equal", "datalim")
    ax.margins(0.08)
