"""A build's verdict, plots and tables as one HTML page."""

import base64
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.files import PathLike, atomic_path
from epsfastrom._utils.optional import require
from epsfastrom.diagnostics import captions
from epsfastrom.diagnostics.canvas import to_png
from epsfastrom.diagnostics.class_plots import plot_star_classes
from epsfastrom.diagnostics.dither_plot import plot_dithers
from epsfastrom.diagnostics.exposure_plots import plot_errors, plot_stability
from epsfastrom.diagnostics.frame_plots import plot_distortion
from epsfastrom.diagnostics.image_plots import plot_residuals
from epsfastrom.diagnostics.model_plots import plot_epsf, plot_samplings
from epsfastrom.diagnostics.phase_plots import plot_before_after, plot_pixel_phase, plot_progress
from epsfastrom.diagnostics.photometry_plots import plot_color_magnitude, plot_variability
from epsfastrom.results.columns import column
from epsfastrom.results.originals import originals
from epsfastrom.results.verdict import summary_html, with_uncertainty

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

DPI = 130
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0.5rem }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0.5rem; border-bottom: 1px solid #ccc; break-after: avoid }
.verdict > p { font-size: 1.2rem; background: #f1f5f9; border-left: 4px solid #0072b2;
               padding: 0.7rem 1rem }
.verdict th { white-space: nowrap; vertical-align: top; padding-left: 0 }
.warning th { color: #a33d00 }
table { border-collapse: collapse }
th, td { padding: 0.15rem 0.6rem; overflow-wrap: break-word }
.numbers { overflow-x: auto; font-size: 0.85rem; font-variant-numeric: tabular-nums }
.numbers th, .numbers td { text-align: right; border-bottom: 1px solid #e2e2e2 }
figure { margin: 0; break-inside: avoid }
img { width: 100% }
figcaption { font-size: 0.9rem; color: #444 }
"""
PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def write_report(
    result: "BuildResult",
    path: PathLike,
    *,
    images: Any = None,
    chip: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write the verdict, the diagnostic plots and the tables as one self-contained HTML page.

    Without matplotlib the page holds the verdict and the tables, and says how to get the plots.

    Parameters
    ----------
    result : `~epsfastrom.BuildResult`
        The build to describe.
    path : str or path-like
        The file to write.
    images : sequence, optional
        The exposures, as the build was given them. The page then shows one beside its model.
    chip : int, optional
        Which chip of the files to read, if the result does not tell.
    overwrite : bool, optional
        Whether an existing file may be replaced.

    Raises
    ------
    FileExistsError
        If the file exists and ``overwrite`` is false.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from epsfastrom import IterativeEPSFBuilder, datasets, diagnostics
    >>> sim = datasets.simulate_exposures(n_faint=0, shape=(200, 200), dithers="2x2")
    >>> result = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise)(sim.images)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     diagnostics.write_report(result, path)
    ...     "Pixel-phase error" in path.read_text(encoding="utf-8")
    True
    """
    with atomic_path(path, overwrite=overwrite) as draft:
        parts = [summary_html(result), *_figures(result, images, chip), *_tables(result)]
        page = PAGE.format(title=escape(_title(result)), style=STYLE, body="\n".join(parts))
        # File names need not be valid Unicode.
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")


def _title(result: "BuildResult") -> str:
    meta = result.epsf.meta
    parts = [str(meta[key]) for key in ("instrument", "filter") if meta.get(key)]
    if meta.get("chip") is not None and not result.chip_epsfs:
        parts.append(f"chip {meta['chip']}")
    return "ePSF report" + (f": {', '.join(parts)}" if parts else "")


def _figures(result: "BuildResult", images: Any, chip: int | None) -> Iterator[str]:
    try:
        require("matplotlib.figure", extra="plot", purpose="Drawing the plots")
    except ImportError as error:
        yield f"<h2>Plots</h2>\n<p>{escape(str(error))}. Then write the report again.</p>"
        return
    by_region = captions.RESIDUALS if result.pixel_phase.constrained.any() else captions.DENSITY
    sections: list[tuple[str, Callable[..., Any], str]] = [
        ("Before and after", plot_before_after, captions.BEFORE_AFTER),
        ("Pixel-phase error by region", plot_pixel_phase, by_region),
        ("Progress", plot_progress, captions.PROGRESS),
        ("The ePSF", plot_epsf, captions.EPSF),
        ("Samplings", plot_samplings, captions.SAMPLINGS),
        ("Errors", plot_errors, captions.ERRORS),
    ]
    if images is not None:
        k = next(k for k, transform in enumerate(result.transforms) if transform)
        plot = partial(plot_residuals, image=originals(result, images, chip)(k), exposure=k)
        caption = captions.IMAGES.format(name=result.exposures["name"][k])
        sections.insert(1, ("Data, model and residuals", plot, caption))
    if result._star_classes or "terms" in result.epsf.meta:
        sections.append(("Colour and brightness", plot_star_classes, captions.STAR_CLASSES))
    if len(result._images_of()) > 1:
        sections.append(("Stability", plot_stability, captions.STABILITY))
        sections.append(("Dithers", plot_dithers, captions.DITHERS))
        sections.append(("Distortion", plot_distortion, captions.DISTORTION))
        sections.append(("Light curves", plot_variability, captions.VARIABILITY))
    if len(result.filter_epsfs) > 1:
        sections.append(("Colours", plot_color_magnitude, captions.COLOR_MAGNITUDE))
    for number, (title, draw, caption) in enumerate(sections, 1):
        image = base64.b64encode(to_png(draw(result), DPI)).decode("ascii")
        yield (
            f'<h2>{title}</h2>\n<figure><img alt="{title}" src="data:image/png;base64,{image}">\n'
            f"<figcaption><b>Figure {number}.</b> {escape(caption)}</figcaption></figure>"
        )


def _tables(result: "BuildResult") -> Iterator[str]:
    exposures, history = result.exposures, result.history
    status = np.where(
        exposures["differs"], "PSF differs", np.where(exposures["used"], "", "left out")
    )
    sharpness = (100 * column(exposures, name) for name in ("sharpness", "sharpness_err"))
    yield _table(
        "Exposures",
        {
            "": exposures["exposure"],
            "Name": exposures["name"],
            "Filter": np.ma.filled(exposures["filter"], ""),
            "Time (s)": _numbers(exposures, "exptime", "g"),
            "Stars": exposures["n_stars"],
            **_accuracy(exposures),
            "Sharpness (%)": _measured(*sharpness),
            "Remark": status,
        },
    )
    yield _table(
        "Iterations",
        {
            "": history["iteration"],
            "Stars": history["n_stars"],
            **_accuracy(history),
            "Change (px)": _numbers(history, "change", ".5f"),
        },
    )
    values = map(_setting, result.settings.values())
    yield _table("Settings", {"Name": result.settings, "Value": values})


def _table(title: str, columns: Mapping[str, Iterable[Any]]) -> str:
    """A table of the columns that are not blank."""
    texts = {head: [escape(str(cell)) for cell in cells] for head, cells in columns.items()}
    texts = {head: cells for head, cells in texts.items() if any(cells)}
    lines = ["".join(f"<th>{head}</th>" for head in texts)]
    lines += [
        "".join(f"<td>{cell}</td>" for cell in row) for row in zip(*texts.values(), strict=True)
    ]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<h2>{title}</h2>\n<div class="numbers"><table>\n{body}\n</table></div>'


def _accuracy(table: Any) -> dict[str, list[str]]:
    error = (column(table, f"pixel_phase_{key}") for key in ("error", "uncertainty"))
    return {
        "Scatter (px)": _numbers(table, "scatter", ".4f"),
        "Pixel-phase error (px)": _measured(*error),
    }


def _numbers(table: Any, name: str, style: str) -> list[str]:
    return [format(value, style) if math.isfinite(value) else "" for value in column(table, name)]


def _measured(values: Floats, uncertainties: Floats) -> list[str]:
    pairs = zip(values, uncertainties, strict=True)
    return [
        with_uncertainty(value, sigma, "±") if math.isfinite(value) else ""
        for value, sigma in pairs
    ]


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value))
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_setting(item)}" for key, item in value.items())
    return f"{value:.5g}" if isinstance(value, float) else str(value)
