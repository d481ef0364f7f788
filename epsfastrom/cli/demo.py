"""Build an ePSF from simulated exposures, and test it against the truth."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom.building import BuildResult, IterativeEPSFBuilder
from epsfastrom.cli import console, options
from epsfastrom.cli.staging import staged
from epsfastrom.diagnostics import plot_before_after, plot_residuals, write_report
from epsfastrom.finding.centroids import measure_centroids
from epsfastrom.reading import load_image
from epsfastrom.results.verdict import with_uncertainty

_SETTING: dict[str, Any] = {"n_stars": 1200, "n_faint": 600, "shape": (500, 500), "dithers": 9}
_CLUSTER_SIZE = 140
_FIGURE = "demo_before_after.png"
_CLUSTER = "demo_cluster.png"
_REPORT = "demo_report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "-o",
        "--output",
        type=options.path,
        default="epsfastrom-demo",
        metavar="DIR",
        help="folder for two figures and a report, which are replaced (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the simulation (default: 0)")


def run(args: argparse.Namespace) -> int:
    """Simulate, build, score and draw."""
    from epsfastrom.datasets import simulate_exposures

    with staged(args.output, [_FIGURE, _CLUSTER, _REPORT], overwrite=True) as drafts:
        sim = simulate_exposures(**_SETTING, seed=args.seed)
        console.say(
            f"Simulated {len(sim.images)} dithered exposures of {len(sim.stars)} stars, with a "
            "camera like WFPC2. Building the ePSF...\n"
        )
        noise: dict[str, Any] = {"gain": sim.gain, "read_noise": sim.read_noise}
        with console.warnings_left_to_verdict():
            result = IterativeEPSFBuilder(**noise)(sim.images)
        console.say(f"{result}\n")

        centroids = partial(_centroids, fwhm=result.settings["fwhm"], **noise)
        before, after = (sim.pixel_phase_error(way).max() for way in (centroids, result.epsf))
        console.say(_comparison(result, before, after))
        written = _write(result, sim.images, drafts, args.seed)
    console.say(f"Wrote {', '.join(str(args.output / name) for name in written)}")
    return 0


def _centroids(image: Floats, init_params: Table, fwhm: float, **noise: Any) -> dict[str, Floats]:
    """The builder's starting positions, as a fitter that the simulation can score."""
    exposure = load_image(image, name="the test image", **noise)
    found = measure_centroids(exposure, init_params["x"].value, init_params["y"].value, fwhm)
    return {"x_fit": found.x, "y_fit": found.y, "flux_fit": found.flux}


def _comparison(result: BuildResult, before: float, after: float) -> str:
    lines = [f"{'Pixel-phase error, px':24}{'from the dithers':22}against the truth"]
    for label, row, true in (("before (centroids)", 0, before), ("after (ePSF)", -1, after)):
        seen = result.history[row]
        estimate = with_uncertainty(seen["pixel_phase_error"], seen["pixel_phase_uncertainty"])
        lines.append(f"  {label:22}{estimate:22}{true:.4f}")
    return "\n".join(lines) + "\n"


def _write(result: BuildResult, images: list[Floats], folder: Path, seed: int) -> list[str]:
    write_report(result, folder / _REPORT, images=images)
    try:
        figure: Any = plot_before_after(result)
    except ImportError as error:
        console.note(f"there is no figure, and the report has no plots. {error}")
        return [_REPORT]
    figure.savefig(folder / _FIGURE, dpi=150)
    _cluster_figure(seed).savefig(folder / _CLUSTER, dpi=100)
    return [_FIGURE, _CLUSTER, _REPORT]


def _cluster_figure(seed: int) -> Any:
    """A small, crowded field beside its model."""
    from epsfastrom.datasets import simulate_scene

    sim = simulate_scene("cluster", size=_CLUSTER_SIZE, seed=seed)
    noise: Any = {"gain": sim.gain, "read_noise": sim.read_noise, "saturation": sim.saturation}
    with console.warnings_left_to_verdict():
        result = IterativeEPSFBuilder(**noise)(sim.images)
    console.say(
        f"In {len(sim.images)} exposures of a cluster, {_CLUSTER_SIZE} px wide, the same call "
        f"finds {len(result.catalog)} stars; {_CLUSTER} shows what they leave of the first.\n"
    )
    return plot_residuals(result, sim.images[0])
