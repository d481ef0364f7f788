"""The plot of a dither pattern."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.pixel_scales import check_pixel_scales
from epsfastrom.diagnostics import canvas
from epsfastrom.diagnostics.canvas import AXIS_COLORS, Canvas
from epsfastrom.exceptions import InputError
from epsfastrom.pixel_phase.residuals import phase_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epsfastrom.results.result import BuildResult

__doctest_requires__ = {"plot_*": ["matplotlib"]}

MOST_LABELS = 40


def plot_dithers(
    source: "BuildResult | Table",
    pixel_scales: ArrayLike | None = None,
    *,
    figure: "Canvas | None" = None,
) -> Canvas:
    """Plot the offsets of a dither pattern and the pixel phases that they give in each camera.

    Compare figure 15 of Anderson & King (2000). Pointings are numbered from 0.

    Parameters
    ----------
    source : `~astropy.table.Table` or `~epsfastrom.BuildResult`
        A table with ``dx`` and ``dy`` in pixels of the first camera, such as
        `~epsfastrom.plan_dithers` gives; or a result, whose offsets are taken at the centre of
        the field.
    pixel_scales : array-like or `~astropy.units.Quantity`, optional
        The pixel size of each camera, in arcseconds. By default the table's
        ``meta["pixel_scales"]``, or else one camera.
    figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
        An empty figure to draw in. By default a new one, which pyplot does not manage.

    Returns
    -------
    `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`
        The figure drawn in.

    Examples
    --------
    >>> from astropy.table import Table
    >>> from epsfastrom import diagnostics
    >>> pattern = Table({"dx": [0, 2.5, 0, 2.5], "dy": [0, 0, 2.5, 2.5]})
    >>> figure = diagnostics.plot_dithers(pattern, pixel_scales=[0.0996, 0.0455])
    >>> [ax.get_title() for ax in figure.axes]
    ['Offsets', 'Phases, 0.0996" pixels', 'Phases, 0.0455" pixels']
    """
    numbers: Ints
    if isinstance(source, Table):
        numbers, offsets = np.arange(len(source)), _offsets_of_table(source)
        pixel_scales = source.meta.get("pixel_scales") if pixel_scales is None else pixel_scales
    else:
        numbers, offsets = _offsets_of_result(source)
    given = check_pixel_scales(pixel_scales)
    scales = np.empty(0) if given is None else given
    cameras = [(f'Phases, {scale:g}" pixels', scales[0] / scale) for scale in scales]
    cameras = cameras or [("Phases", 1.0)]

    figure = canvas.new_canvas(figure, (max(9, 3 * len(cameras)), 3.9 if len(cameras) < 2 else 3.2))
    whole, *phases = canvas.panels(figure, 1, 1 + len(cameras), gaps=(0.8, 0))[0]
    unit = f'{scales[0]:g}" pixels' if scales.size else "px"
    _draw_pointings(whole, offsets, numbers)
    low, high = offsets.min(axis=1), offsets.max(axis=1)
    limits = (low + high)[:, None] / 2 + 0.62 * max((high - low).max(), 1) * np.array([-1, 1])
    whole.set(title="Offsets", xlabel=f"Δx ({unit})", ylabel=f"Δy ({unit})")
    whole.set(xlim=limits[0], ylim=limits[1])
    for ax, (title, factor) in zip(phases, cameras, strict=True):
        _draw_pointings(ax, phase_of(offsets * factor), numbers)
        ax.set(title=title, xlabel="Phase in x (px)", ylabel="Phase in y (px)")
        ax.set(xlim=(-0.6, 0.6), ylim=(-0.6, 0.6), xticks=[-0.5, 0, 0.5], yticks=[-0.5, 0, 0.5])
        ax.fill([-0.5, 0.5, 0.5, -0.5], [-0.5, -0.5, 0.5, 0.5], color="#EEEEEE", zorder=0)
    return figure


def _offsets_of_table(table: Table) -> Floats:
    if not {"dx", "dy"} <= set(table.colnames):
        raise InputError(f"a dither table needs the columns dx and dy, not {table.colnames}")
    offsets = np.array([canvas.column(table, "dx"), canvas.column(table, "dy")])
    if not (offsets.size and np.isfinite(offsets).all()):
        raise InputError("a dither table needs at least one row, and finite dx and dy")
    return offsets


def _offsets_of_result(result: "BuildResult") -> tuple[Ints, Floats]:
    """The used exposures, and how far each moves the star at the centre of the first."""
    kept = result._images_of()
    center = np.reshape(result.settings["bounds"], (2, 2)).mean(axis=1, keepdims=True)
    reference = next(iter(kept.values()))(*center)
    places = np.hstack([transform.inverse(*reference) for transform in kept.values()])
    return np.array(list(kept)), places - center


def _draw_pointings(ax: "Axes", points: Floats, numbers: Ints) -> None:
    """Numbered points; those that would overlap share a label."""
    ax.plot(*points, "o", color=AXIS_COLORS[0], ms=5)
    ax.set_aspect("equal")
    if numbers.size > MOST_LABELS:
        return
    near = np.abs(points[:, :, None] - points[:, None]).max(axis=0)
    leader = (near < 0.035 * max(np.ptp(points, axis=1).max(), 1)).argmax(axis=0)
    style: dict[str, Any] = {"textcoords": "offset points", "size": 8, "ha": "center"}
    for index in np.unique(leader):
        names = [str(number) for number in numbers[leader == index]]
        text = ", ".join(names) if len(names) < 5 else f"{len(names)} pointings"
        ax.annotate(text, tuple(points[:, index]), (0, 5), **style)
