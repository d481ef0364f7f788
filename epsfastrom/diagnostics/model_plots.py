"""Plots of the ePSF itself: its fiducials, and the samplings that it was fitted to."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.diagnostics import canvas
from epsfastrom.diagnostics.canvas import AXIS_COLORS, GRAY, LABEL_BOX, Canvas
from epsfastrom.model import EPSFGrid
from epsfastrom.results.columns import column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epsfastrom.results.result import BuildResult

__doctest_requires__ = {"plot_*": ["matplotlib"]}

VALUE_LABEL = "ePSF (fraction of flux)"
SLICE_HALF_WIDTH = 0.25  # px


def plot_epsf(source: "BuildResult | EPSFGrid", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot contours of each fiducial ePSF, and slices through those of the middle row and column.

    Compare figure 12 of Anderson & King (2000). The contours are 0.2 dex apart, and each fiducial
    is labelled with the fraction of a centred star's flux that falls in its central pixel.

    Parameters
    ----------
    source : `~epsfastrom.BuildResult` or `~epsfastrom.EPSFGrid`
        The ePSF, or a result that holds it.
    figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
        An empty figure to draw in. By default a new one, which pyplot does not manage.

    Returns
    -------
    `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`
        The figure drawn in.

    Examples
    --------
    >>> import numpy as np
    >>> from epsfastrom import EPSFGrid, diagnostics
    >>> y, x = np.mgrid[-10:11, -10:11] / 4
    >>> epsf = EPSFGrid(np.exp(-(x**2 + y**2)) / np.pi)
    >>> contours, along_x, along_y = diagnostics.plot_epsf(epsf).axes
    >>> contours.texts[0].get_text()
    '31.8%'
    """
    epsf = source if isinstance(source, EPSFGrid) else source.epsf
    figure = canvas.new_canvas(figure, (9, 5))
    xs, ys = np.asarray(epsf.x_fiducials), np.asarray(epsf.y_fiducials)
    reach = _core_reach(epsf)
    _draw_contours(canvas.panels(figure, 1, 1, span=(0, 0.58))[0, 0], epsf, reach)

    offsets = np.linspace(-1, 1, 121) * min(1.3 * reach, epsf.radius)
    along_x, along_y = canvas.panels(figure, 2, 1, gaps=(0, 0.6), span=(0.58, 1))[:, 0]
    for ax, name, places in ((along_x, "x", xs), (along_y, "y", ys)):
        chosen = sorted({0, len(places) // 2, len(places) - 1})
        for index, color, line in zip(
            chosen, (AXIS_COLORS[0], "black", AXIS_COLORS[1]), ("-", "--", "-."), strict=False
        ):
            if name == "x":
                values = _values(epsf, offsets, 0, xs[index], ys[len(ys) // 2])
            else:
                values = _values(epsf, 0, offsets, xs[len(xs) // 2], ys[index])
            ax.plot(offsets, values, line, color=color, lw=1.2, label=f"{places[index]:.0f}")
        ax.set(xlabel=f"Δ{name} (px)", ylabel=VALUE_LABEL, xlim=offsets[[0, -1]])
        if len(places) > 1:
            style: dict[str, Any] = {"fontsize": 8, "title_fontsize": 8, "frameon": False}
            ax.legend(title=f"{name} (px)", loc="upper right", **style)
    return figure


def plot_samplings(result: "BuildResult", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot the pixels of stars near the centre of the field as samplings of the ePSF.

    The panels show where the samplings fall, a slice through them with the model, and their
    departures from it (figures 6 and 9 of Anderson & King 2000). Samplings within 0.25 px of the
    slice are moved onto it along the model.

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
    >>> diagnostics.plot_samplings(result).axes[1].get_title()
    'Slice along Δy = 0'
    """
    figure = canvas.new_canvas(figure, (9, 3.2))
    places, profile, misfit = canvas.panels(figure, 1, 3, gaps=(0.85, 0))[0]
    places.set(title="Where they fall", xlabel="Δx (px)", ylabel="Δy (px)")
    profile.set(title="Slice along Δy = 0", xlabel="Δx (px)", ylabel=VALUE_LABEL)
    misfit.set(title="Sampling minus model", xlabel="Radius (px)", ylabel="Fraction of flux")
    epsf, table = result.epsf, result.samplings
    if not len(table):
        for ax in (places, profile, misfit):
            canvas.explain_blank(ax, "no samplings")
        return figure

    dx, dy, value = (column(table, name) for name in ("dx", "dy", "value"))
    where = table.meta["x"], table.meta["y"]
    departure = value - _values(epsf, dx, dy, *where)
    dots: dict[str, Any] = {"marker": ".", "ls": "", "ms": 3.5, "mew": 0, "color": AXIS_COLORS[0]}
    places.plot(dx, dy, **dots)
    places.set(xlim=(-1, 1), ylim=(-1, 1), xticks=[-1, 0, 1], yticks=[-1, 0, 1], aspect="equal")

    near = np.abs(dy) < SLICE_HALF_WIDTH
    offsets = np.linspace(-1, 1, 201) * min(np.abs(dx).max(), epsf.radius)
    profile.plot(dx[near], _values(epsf, dx[near], 0, *where) + departure[near], **dots)
    profile.plot(offsets, _values(epsf, offsets, 0, *where), color="black", lw=0.8)

    radius = np.hypot(dx, dy)
    some = canvas.thin(radius.size, 5000)
    misfit.plot(radius[some], departure[some], alpha=0.3, **dots)
    misfit.axhline(0, color=GRAY, lw=0.6)
    edges = np.linspace(0, radius.max() + 1e-6, 11)
    mean, sigma = canvas.binned_mean(radius, departure, edges)
    canvas.error_bars(misfit, canvas.bin_centers(edges), mean, sigma, "black")
    reach = np.fmax(4 * robust_rms(departure[radius < _core_reach(epsf) / 2]), 1e-4)
    misfit.set_ylim(-reach, reach)
    return figure


def _values(epsf: EPSFGrid, dx: ArrayLike, dy: ArrayLike, x: float, y: float) -> Floats:
    """The ePSF of a star at ``(x, y)``, at offsets from it."""
    return epsf.evaluate(np.add(x, dx), np.add(y, dy), 1.0, x, y)


def _core_reach(epsf: EPSFGrid) -> float:
    """A half-width that frames the core: about 1.3 FWHM, rounded up to half a pixel."""
    mean = epsf.data.mean(axis=(0, 1))
    fwhm = 2 * np.sqrt(np.sum(mean >= mean.max() / 2) / np.pi) / epsf.oversampling
    return float(min(np.ceil(2.6 * fwhm) / 2, epsf.radius))


def _draw_contours(ax: "Axes", epsf: EPSFGrid, reach: float) -> None:
    """One mosaic of all the fiducials, each in a cell of unit size."""
    from matplotlib import colormaps

    xs, ys = np.asarray(epsf.x_fiducials), np.asarray(epsf.y_fiducials)
    offsets = np.linspace(-reach, reach, 41)
    tiles = np.array([[_values(epsf, offsets, offsets[:, None], x, y) for x in xs] for y in ys])
    # A border of NaN keeps contours from running between neighbours.
    padded = np.pad(tiles, ((0, 0), (0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    mosaic = np.block([list(row) for row in padded])
    cell = np.concatenate([[-0.5], offsets / (2.002 * reach), [0.5]])
    u, v = ((np.arange(len(places))[:, None] + 0.9999 * cell).ravel() for places in (xs, ys))
    if tiles.max() > 0:
        levels = tiles.max() * 10 ** np.arange(-1.3, 0, 0.2)
        colors = colormaps["viridis"](np.linspace(0, 0.8, levels.size))
        ax.contour(u, v, mosaic, levels, colors=colors, linewidths=0.9)
    for (iy, ix), peak in np.ndenumerate(tiles[:, :, 20, 20]):
        size = min(9, 36 / max(len(xs), len(ys)))
        ax.text(ix - 0.47, iy + 0.47, f"{peak:.1%}", va="top", size=size, bbox=LABEL_BOX)
    limits = [(-0.5, len(places) - 0.5) for places in (xs, ys)]
    ax.vlines(np.arange(len(xs) - 1) + 0.5, *limits[1], color=GRAY, lw=0.6)
    ax.hlines(np.arange(len(ys) - 1) + 0.5, *limits[0], color=GRAY, lw=0.6)
    ax.set(xlim=limits[0], ylim=limits[1], aspect="equal")
    subject = "each fiducial" if len(xs) * len(ys) > 1 else "the ePSF"
    ax.set_title(f"Central {2 * reach:g} by {2 * reach:g} px of {subject}", size=10)
    for axis, name, places in ((ax.xaxis, "x", xs), (ax.yaxis, "y", ys)):
        if len(places) > 1:
            axis.set_ticks(range(len(places)), [f"{place:.0f}" for place in places])
            axis.set_label_text(f"{name} of the fiducial (px)")
        else:
            axis.set_ticks([-0.5, 0, 0.5], [f"{value:g}" for value in (-reach, 0, reach)])
            axis.set_label_text(f"Δ{name} (px)")
