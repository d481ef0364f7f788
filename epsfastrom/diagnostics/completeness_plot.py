"""What artificial stars show of a catalogue."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epsfastrom.building.artificial.completeness import REGIONS, half_limit
from epsfastrom.diagnostics.canvas import (
    AXIS_COLORS,
    GRAY,
    Canvas,
    decimal_ticks,
    error_bars,
    explain_blank,
    new_canvas,
    panels,
    thin,
)
from epsfastrom.exceptions import InputError
from epsfastrom.results.columns import column

if TYPE_CHECKING:
    from epsfastrom.building import Completeness

_MOST_DOTS = 4000


def plot_completeness(completeness: "Completeness", *, figure: "Canvas | None" = None) -> Canvas:
    """Plot the share of artificial stars recovered, against flux and place, and their errors.

    Parameters
    ----------
    completeness : `~epsfastrom.building.Completeness`
        From `~epsfastrom.measure_completeness`.
    figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
        Where to draw.

    Returns
    -------
    figure : `~matplotlib.figure.Figure`
        The figure, or the subfigure that was given.

    Examples
    --------
    >>> from epsfastrom import datasets, diagnostics, measure_completeness, measure_exposures
    >>> sim = datasets.simulate_exposures(shape=(150, 150), dithers="2x2")
    >>> result = measure_exposures(sim.true_epsf(), sim.images, gain=7, read_noise=5)
    >>> figure = diagnostics.plot_completeness(measure_completeness(result, sim.images, 60))
    >>> figure.axes[0].get_ylabel()
    'Share recovered'
    """
    if not hasattr(completeness, "table"):
        raise InputError(
            f"completeness must come from measure_completeness, not be a "
            f"{type(completeness).__name__}"
        )
    figure, table = new_canvas(figure, (9, 7)), completeness.table()
    (share, place), (fluxes, positions) = panels(figure, 2, 2, span=(0, 0.94))
    low, high = column(table, "flux_min"), column(table, "flux_max")
    middle, unit = np.sqrt(low * high), table["flux_min"].unit
    for ax in (share, fluxes, positions):
        ax.set(xscale="log", xlim=(low[0] / 1.1, high[-1] * 1.1))
        ax.set_xlabel(f"Flux added ({unit or 'image units'})")

    found, error = column(table, "completeness"), column(table, "completeness_err")
    share.plot(middle, found, color=AXIS_COLORS[0], lw=1)
    error_bars(share, middle, found, error, AXIS_COLORS[0])
    share.set(ylim=(-0.03, 1.03), ylabel="Share recovered", title="Completeness")
    share.grid(axis="y", color="#e2e2e2")
    if np.isfinite(limit := half_limit(table)):
        share.axvline(limit, color=GRAY, ls="--", lw=1, label=f"50 % at {float(f'{limit:.2g}'):g}")
        share.legend(loc="lower right", frameon=False)
    _map(place, completeness)
    _errors(fluxes, positions, completeness.stars, table, middle)
    return figure


def _map(ax: Any, completeness: "Completeness") -> None:
    stars = completeness.stars
    left, right, low, high = stars.meta["bounds"]
    table, shares = completeness.table([0, np.inf], regions=REGIONS), np.full(REGIONS, np.nan)
    rows = np.rint((table["y_min"] - low) / (high - low) * REGIONS[0]).astype(int)
    columns = np.rint((table["x_min"] - left) / (right - left) * REGIONS[1]).astype(int)
    shares[rows, columns] = table["completeness"]
    # A scale that followed the values would make much of their noise.
    extent = left, right, low, high
    shown = ax.imshow(shares, "Blues", origin="lower", extent=extent, vmin=0, vmax=1)
    ax.figure.colorbar(shown, ax.inset_axes((1.03, 0, 0.04, 1)))
    for cell in table:
        ax.text(
            (cell["x_min"] + cell["x_max"]) / 2,
            (cell["y_min"] + cell["y_max"]) / 2,
            f"{cell['completeness']:.2f}\n± {cell['completeness_err']:.2f}",
            ha="center",
            va="center",
            size="small",
            bbox={"color": "white", "alpha": 0.85, "pad": 1},
        )
    missed = stars[~stars["recovered"]]
    missed = missed[thin(len(missed), _MOST_DOTS)]
    ax.plot(missed["x"], missed["y"], ".", color=AXIS_COLORS[1], ms=5, mec="white", mew=0.4)
    ax.set(xlabel="x (px)", ylabel="y (px)", title="At all fluxes; dots were missed")


def _errors(fluxes: Any, positions: Any, stars: Any, table: Any, middle: Any) -> None:
    if not np.isfinite(scatter := column(table, "position_scatter")).any():
        for ax in (fluxes, positions):
            explain_blank(ax, "too few stars\nwere recovered")
        return
    stars = stars[stars["recovered"]]
    stars = stars[thin(len(stars), _MOST_DOTS)]
    flux, dots = column(stars, "flux"), {"color": GRAY, "ms": 3, "mew": 0, "alpha": 0.5}
    fluxes.axhline(0, color="black", lw=0.5)
    fluxes.plot(flux, 100 * (column(stars, "flux_fit") / flux - 1), ".", **dots)
    bias, spread = (100 * column(table, name) for name in ("flux_bias", "flux_scatter"))
    error_bars(fluxes, middle, bias, spread, AXIS_COLORS[0])
    fluxes.set(ylabel="Flux error (%)", title="Median and scatter of the fluxes")

    offsets = np.hypot(stars["x_fit"] - stars["x"], stars["y_fit"] - stars["y"]) / np.sqrt(2)
    positions.plot(flux, offsets, ".", **dots)
    positions.plot(middle, scatter, "o-", color=AXIS_COLORS[0], ms=4, lw=1)
    positions.set(yscale="log", ylabel="Error per axis (px)", title="Scatter of the positions")
    positions.set_ylim(bottom=np.nanmin(scatter) / 5)
    decimal_ticks(positions)
