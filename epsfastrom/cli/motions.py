"""Measure proper motions between the saved builds of two or more epochs."""

import argparse

import numpy as np

from epsfastrom.building import BuildResult
from epsfastrom.cli import console, options
from epsfastrom.cli.inputs import expand, result_file
from epsfastrom.cli.staging import staged
from epsfastrom.io.star_lists import write_stars
from epsfastrom.motions import plot_vector_points, proper_motions

_FIGURE = "motions.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.usage = "%(prog)s RESULT RESULT... -o DIR [options]"
    add = parser.add_argument
    add(
        "results",
        nargs="+",
        type=options.path,
        metavar="RESULT",
        help="each epoch's result.fits, or its folder; the first gives the frame",
    )
    options.add_result_arguments(parser)
    add("--epochs", type=float, nargs="+", metavar="YEAR", help="default: the headers' dates")
    add(
        "--max-displacement",
        type=float,
        metavar="PX",
        help="how far a star may move between epochs (default: 10)",
    )
    add("--n-neighbors", type=int, metavar="N", help="reference stars in each local transformation")
    add(
        "--parallax",
        action=argparse.BooleanOptionalAction,
        help="fit parallaxes (default: if the epochs allow)",
    )
    add(
        "--detrend",
        action=argparse.BooleanOptionalAction,
        help="remove a clear trend with colour or brightness (default: yes)",
    )
    add(
        "--distortion",
        type=options.path,
        metavar="FILE",
        help="an STDGDC file, or a result that has one",
    )


def run(args: argparse.Namespace) -> int:
    """Measure the motions, and write their table and their vector-point diagram."""
    results = [BuildResult.read(result_file(path, args.chip)) for path in expand(args.results)]
    keywords = "epochs", "max_displacement", "n_neighbors", "parallax", "detrend"
    given = {name: value for name in keywords if (value := getattr(args, name)) is not None}
    names = [f"motions.{args.format}"]
    with staged(args.output, [*names, _FIGURE], overwrite=args.overwrite) as drafts:
        motions = proper_motions(results, **given, distortion=options.distortion(args))
        write_stars(motions, drafts / names[0])
        try:
            figure = plot_vector_points(motions)
            figure.savefig(drafts / _FIGURE, dpi=130)  # type: ignore[union-attr]
            names.append(_FIGURE)
        except ImportError as error:
            console.note(f"there is no figure. {error}")
    console.say(
        f"{len(motions)} stars have a motion over {np.ptp(motions.meta['epochs']):.2f} years. The "
        f"{np.count_nonzero(motions['reference'])} reference stars have a dispersion of "
        f"{motions.meta['disp']:.4f} +/- {motions.meta['disp_err']:.4f} px/yr."
    )
    if motions.meta["trends"]:
        console.say(
            f"Their trend with {' and '.join(motions.meta['trends'])} was removed from all the "
            "motions. If it may be real, as it is among field stars, use --no-detrend."
        )
    console.say(f"Wrote in {args.output}: {', '.join(names)}")
    return 0
