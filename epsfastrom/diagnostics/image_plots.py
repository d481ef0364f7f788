"""An exposure beside its model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from epsfastrom._utils.robust import robust_rms
from epsfastrom.diagnostics.canvas import AXIS_COLORS, Canvas, new_canvas, panels
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import SATURATED, ChipImage
from epsfastrom.results.originals import checked_original, row_of
from epsfastrom.scene.model_images import scene_image

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

# In FWHM. Each then takes three dots of a panel, so that single stars can be told.
_WINDOW = 100

_MASK_COLOR = "#E69F00"


def plot_residuals(
    result: "BuildResult",
    image: Any,
    exposure: int | None = None,
    *,
    region: tuple[float, float, float, float] | None = None,
    mark_stars: bool = False,
    chip: int | None = None,
    mask: Any = None,
    figure: "Canvas | None" = None,
) -> Canvas:
    """Show an exposure, its model and their difference side by side, on one stretch.

    The model is given the fitted sky, or else the median of the residuals, so all three have the
    same background. Saturated and masked pixels are orange.

    Parameters
    ----------
    result : `~epsfastrom.BuildResult`
        The build.
    image, exposure, chip, mask
        As for `~epsfastrom.BuildResult.make_residual_image`.
    region : (x_min, x_max, y_min, y_max), optional
        The pixels to show. By default, the square of 100 FWHM that holds the most stars.
    mark_stars : bool, optional
        Whether to mark the catalogue's stars in the residuals.
    figure : `~matplotlib.figure.Figure` or `~matplotlib.figure.SubFigure`, optional
        Where to draw.

    Returns
    -------
    figure : `~matplotlib.figure.Figure`
        The figure, or the subfigure that was given.

    Examples
    --------
    >>> from epsfastrom import datasets, diagnostics, measure_exposures
    >>> sim = datasets.simulate_exposures(shape=(150, 150), dithers="2x2")
    >>> result = measure_exposures(sim.true_epsf(), sim.images, gain=7, read_noise=5)
    >>> figure = diagnostics.plot_residuals(result, sim.images[1], 1)
    >>> [ax.get_title() for ax in figure.axes[:3]]
    ['Data', 'Model', 'Residuals']
    """
    figure = new_canvas(figure, (11, 4))
    from matplotlib import colormaps, colors

    exposure = row_of(result, image, exposure, chip)
    pixels = checked_original(result, exposure, image, chip, mask)
    scene = result._catalog_scene(exposure)
    psf = scene.psfs[exposure]
    stars = scene.place(exposure)
    x = stars.x[stars.inside]
    y = stars.y[stars.inside]
    window = _busiest(x, y, pixels, psf.fwhm) if region is None else _window(region, pixels)
    model = scene_image(scene, exposure, pixels, window)
    bits = pixels.mask[window]
    data = np.where(bits & ~np.uint8(SATURATED), np.nan, pixels.data[window])
    residual = np.where(bits, np.nan, data - model)
    good = np.isfinite(residual)
    if not good.any():
        raise InputError(f"{pixels.name}: every pixel of the region is masked")
    level = np.median(residual[good])
    fitted = scene.exposures[exposure].sky
    sky = level if fitted.is_constant else fitted.draw(pixels.data.shape)[window]
    noise = max(robust_rms((residual - sky)[good]), 0.1 * np.sqrt(pixels.base_variance))
    top = max(np.quantile(data[good] - level, 0.998), 20 * noise)
    norm = colors.AsinhNorm(4 * noise, vmin=-4 * noise, vmax=top)
    shades = colormaps["gray_r"].with_extremes(bad=_MASK_COLOR)

    rows, columns = window
    extent = np.array([columns.start, columns.stop, rows.start, rows.stop]) - 0.5
    axes = panels(figure, 1, 3, gaps=(0.25, 0), span=(-0.015, 0.92))[0]
    planes = {"Data": data, "Model": model + sky, "Residuals": residual}
    for ax, (title, plane) in zip(axes, planes.items(), strict=True):
        shown = ax.imshow(
            plane - level, shades, norm, origin="lower", extent=extent, interpolation="nearest"
        )
        ax.set(title=title, xlabel="x (px)", xlim=extent[:2], ylim=extent[2:])
        ax.tick_params(labelleft=ax is axes[0])
    axes[0].set_ylabel("y (px)")
    if mark_stars:
        axes[2].plot(x, y, ".", ms=2.5, color=AXIS_COLORS[0], mew=0)
    decades = 10.0 ** np.arange(np.ceil(np.log10(2 * noise)), np.log10(top))
    bar = figure.colorbar(shown, axes[2].inset_axes((1.03, 0, 0.04, 1)), format="%g")
    bar.set_ticks([0, *decades])
    bar.minorticks_off()
    bar.set_label("Above the sky" + (f" ({pixels.unit})" if pixels.unit else ""))
    return figure


def _busiest(x: Any, y: Any, image: ChipImage, fwhm: float) -> tuple[slice, slice]:
    """The rows and columns of the square with the most stars, to a tenth of its side."""
    side, shape = round(_WINDOW * fwhm), image.data.shape
    edges = [np.arange(0, n + side / 10, side / 10) for n in shape]
    counts = scipy.ndimage.uniform_filter(np.histogram2d(y, x, edges)[0], 10, mode="constant")
    middle = np.array(np.unravel_index(counts.argmax(), counts.shape)) * side / 10
    first = np.clip(middle - side / 2, 0, np.maximum(np.subtract(shape, side), 0)).astype(int)
    last = np.minimum(first + side, shape)
    return slice(first[0], last[0]), slice(first[1], last[1])


def _window(region: Any, image: ChipImage) -> tuple[slice, slice]:
    """The rows and columns of a region, as far as it lies on the image."""
    try:
        limits = np.array(region, float).reshape(2, 2)[::-1]
    except (TypeError, ValueError):
        limits = np.full((2, 2), np.nan)
    limits = np.clip(np.rint(limits) + np.array([0, 1]), 0, np.array(image.data.shape)[:, None])
    if not (np.diff(limits) > 1).all():
        raise InputError(
            f"region must be (x_min, x_max, y_min, y_max) of a part of the image, not {region!r}"
        )
    return slice(*limits[0].astype(int)), slice(*limits[1].astype(int))
