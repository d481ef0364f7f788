"""The vector-point diagram, and the check of displacements against pixel phase."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.diagnostics import canvas
from epsfastrom.diagnostics.canvas import AXIS_COLORS, GRAY, Canvas
from epsfastrom.exceptions import InputError
from epsfastrom.pixel_phase.residuals import phase_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epsfastrom.results.result import BuildResult

__doctest_requires__ = {"plot_*": ["matplotlib"]}

_MOST_POINTS = 5000
_STARS_PER_BIN = 15


def plot_vector_points(motions: Table, *, figure: "Canvas | None" = None) -> Canvas:
    """Plot the vector-point diagram: all stars, and a close view of the reference population.

    Parameters
    ----------
    motions : `~astropy.table.Table`
        What `~epsfastrom.proper_motions` gave, or some of its rows. The axes are in mas/yr if it
        has sky columns, and else in pixels per year.
    figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
        An empty figure to draw in. By default a new one, which pyplot does not manage.

    Returns
    -------
    `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`
        The figure drawn in.

    Examples
    --------
    >>> from astropy.table import Table
    >>> from epsfastrom.motions import plot_vector_points
    >>> motions = Table(
    ...     [[0.01, -0.01, 0.3], [0.0, 0.01, -0.2], [0.01] * 3, [0.01] * 3, [True, True, False]],
    ...     names=["pm_x", "pm_y", "pm_x_err", "pm_y_err", "reference"],
    ... )
    >>> plot_vector_points(motions).axes[0].get_title()
    '3 stars'
    """
    _check_columns(motions, "pm_x", "pm_y", "pm_x_err", "pm_y_err", "reference")
    names, labels = ["pm_x", "pm_y"], [r"$\mu_x$ (px/yr)", r"$\mu_y$ (px/yr)"]
    if "pm_dec" in motions.colnames:
        names = ["pm_ra_cosdec", "pm_dec"]
        unit = u.Unit(motions["pm_dec"].unit or "mas/yr").to_string().replace(" ", "")
        labels = [rf"$\mu_\alpha \cos\delta$ ({unit})", rf"$\mu_\delta$ ({unit})"]
    motion = np.array([canvas.column(motions, name) for name in names])
    error = np.median([canvas.column(motions, f"{name}_err") for name in names], axis=1)
    members = np.asarray(motions["reference"], dtype=bool)
    reach = np.abs(motion).max(axis=0)
    close = 5 * max(robust_rms(motion[:, members] if members.any() else motion), error.max())
    wide = max(1.2 * np.quantile(reach, 0.99), 2 * close)

    figure = canvas.new_canvas(figure, (10, 4.9))
    axes = canvas.panels(figure, 1, 2)[0]
    size = float(np.clip(120 / np.sqrt(len(motions)), 1.5, 4))
    groups = (~members, AXIS_COLORS[1], "others"), (members, AXIS_COLORS[0], "reference stars")
    for ax, limit in zip(axes, (wide, close), strict=True):
        ax.axhline(0, color=GRAY, lw=0.5)
        ax.axvline(0, color=GRAY, lw=0.5)
        for rows, color, label in groups:
            ax.plot(
                *motion[:, rows], "o", color=color, ms=size, mew=0, label=label, rasterized=True
            )
        ax.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
        ax.set(xlabel=labels[0], ylabel=labels[1])
        ax.locator_params(nbins=6)
    beyond = np.count_nonzero(reach > wide)
    axes[0].set_title(f"{len(motions)} stars" + f" ({beyond} beyond the axes)" * bool(beyond))
    axes[0].legend(loc="best", markerscale=5 / size, handletextpad=0.1)
    axes[1].set_title(f"{members.sum()} reference stars")
    axes[1].errorbar(-0.75 * close, -0.75 * close, error[1], error[0], color="black", capsize=2)
    axes[1].text(-0.75 * close, -0.97 * close, "median error", ha="center", va="bottom", size=8)
    return figure


def plot_displacement_phase(
    motions: Table, results: Sequence["BuildResult"], *, figure: "Canvas | None" = None
) -> Canvas:
    """Plot the reference stars' displacements against their pixel phase at each epoch.

    This is the test of section 5.2 of Anderson & King (2000). True motions know nothing of
    pixels, so a trend is a bias in that epoch's positions. Phases and axes are those of the
    epoch's first exposure. Each title gives the amplitude of the sinusoid that fits best.

    Parameters
    ----------
    motions : `~astropy.table.Table`
        What `~epsfastrom.proper_motions` gave, or some of its rows.
    results : sequence of `~epsfastrom.BuildResult`
        The results that it was given, in the same order.
    figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
        An empty figure to draw in. By default a new one, which pyplot does not manage.

    Returns
    -------
    `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`
        The figure drawn in, with a row per epoch and a column per axis.

    Examples
    --------
    >>> from epsfastrom import IterativeEPSFBuilder, proper_motions
    >>> from epsfastrom.datasets import simulate_exposures
    >>> from epsfastrom.motions import plot_displacement_phase
    >>> setting = {"shape": (200, 200), "dithers": "2x2"}
    >>> first = simulate_exposures(n_stars=150, n_faint=0, **setting)
    >>> second = simulate_exposures(stars=first.stars, seed=1, **setting)
    >>> builder = IterativeEPSFBuilder(gain=7, read_noise=5)
    >>> results = [builder(first.images), builder(second.images)]
    >>> figure = plot_displacement_phase(proper_motions(results, [2020, 2022]), results)
    >>> len(figure.axes)
    4
    """
    _check_columns(motions, "id", "x", "y", "pm_x", "pm_y", "pm_x_err", "pm_y_err", "reference")
    epochs = _from_meta(motions, "epochs", [])
    if len(epochs) != len(results):
        raise InputError(f"motions come from {len(epochs)} results, but {len(results)} were given")
    figure = canvas.new_canvas(figure, (10, 0.4 + 3 * len(results)))
    for k, axes in enumerate(canvas.panels(figure, len(results), 2, gaps=(0.9, 1.0))):
        pixels, shifts, variance = _displacements(motions, results[k], k)
        for axis, ax in enumerate(axes):
            amplitude = _phase_panel(ax, phase_of(pixels[axis]), shifts[axis], variance, axis)
            ax.set_title(f"Epoch {epochs[k]:.2f}, {'xy'[axis]}{amplitude}")
    return figure


def _check_columns(motions: Table, *names: str) -> None:
    missing = [name for name in names if name not in getattr(motions, "colnames", [])]
    if missing or len(motions) == 0:
        cause = f"has no column {missing[0]!r}" if missing else "has no rows"
        raise InputError(f"motions must be a table from proper_motions, but it {cause}")


def _from_meta(motions: Table, key: str, default: Any) -> Any:
    """An entry of the metadata, whose keys a FITS file turns to upper case."""
    return motions.meta.get(key, motions.meta.get(key.upper(), default))


def _displacements(motions: Table, result: "BuildResult", k: int) -> tuple[Floats, Floats, Floats]:
    """Raw positions and displacements (2, n) in an epoch's pixels, and variances as weights."""
    ids = np.asarray(motions[f"id_{k}" if k else "id"])
    table = motions[np.asarray(motions["reference"], dtype=bool) & (ids >= 0)]
    _, ours, theirs = np.intersect1d(
        table[f"id_{k}" if k else "id"], result.catalog["id"], return_indices=True
    )
    if ours.size < len(table):
        raise InputError(f"result {k} is not the one that the motions were measured from")

    def columns(source: Table, *names: str) -> Floats:
        return np.array([canvas.column(source, name) for name in names])

    transform = next(t for t in result.transforms if t is not None)
    pixels = np.array(transform.inverse(*columns(result.catalog, "x", "y")[:, theirs]))
    design = np.vstack([columns(table, "x", "y")[:, ours], np.ones(ours.size)])
    to_pixels = np.linalg.lstsq(design.T, pixels.T, rcond=None)[0][:2].T
    shifts = (
        to_pixels
        @ columns(table, "pm_x", "pm_y")[:, ours]
        * np.ptp(_from_meta(motions, "epochs", []))
    )
    variance = np.mean(columns(table, "pm_x_err", "pm_y_err")[:, ours] ** 2, axis=0)
    return pixels, shifts, variance + _from_meta(motions, "disp", 0) ** 2


def _phase_panel(ax: "Axes", phase: Floats, shift: Floats, variance: Floats, axis: int) -> str:
    """Draw one panel, and return the end of its title."""
    if phase.size < 6:
        canvas.explain_blank(ax, "too few reference stars")
        return ""

    def harmonics(phase: Floats) -> Floats:
        return np.array([np.sin(2 * np.pi * phase), np.cos(2 * np.pi * phase), np.ones(phase.size)])

    design, scaled = harmonics(phase) / np.sqrt(variance), shift / np.sqrt(variance)
    covariance = np.linalg.pinv(design @ design.T)
    coefficients = covariance @ design @ scaled
    covariance *= np.sum((scaled - coefficients @ design) ** 2) / (phase.size - 3)
    error = np.sqrt((covariance[0, 0] + covariance[1, 1]) / 2)

    shown = canvas.thin(phase.size, _MOST_POINTS)
    ax.plot(phase[shown], shift[shown], ".", color=GRAY, ms=3, mew=0, alpha=0.5, rasterized=True)
    ax.axhline(0, color="black", lw=0.5)
    ax.plot(canvas.PHASES, coefficients @ harmonics(canvas.PHASES), color=AXIS_COLORS[axis])
    edges = np.linspace(-0.5, 0.5, np.clip(phase.size // _STARS_PER_BIN, 2, 10) + 1)
    means = canvas.binned_mean(phase, shift, edges)
    canvas.error_bars(ax, canvas.bin_centers(edges), *means, "black")
    limit = 3 * max(robust_rms(shift), 1e-6)
    ax.set(ylim=(-limit, limit), ylabel=f"Displacement in {'xy'[axis]} (px)")
    canvas.phase_axis(ax)
    return f": amplitude {np.hypot(*coefficients[:2]):.4f} ± {error:.4f} px"
