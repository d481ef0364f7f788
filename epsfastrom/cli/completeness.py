"""Test a build with artificial stars."""

import argparse

from epsfastrom.building import BuildResult, measure_completeness
from epsfastrom.building.artificial.completeness import REGIONS
from epsfastrom.cli import console, options
from epsfastrom.cli.inputs import find_images, result_file
from epsfastrom.cli.staging import staged
from epsfastrom.diagnostics import plot_completeness
from epsfastrom.io.star_lists import read_stars, write_stars

_FIGURE = "completeness.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.usage = "%(prog)s FILE... --result RESULT -o DIR [options]"
    add, path = parser.add_argument, options.path
    add("files", nargs="+", type=path, metavar="FILE", help="the images of the build, in its order")
    add("--result", required=True, type=path, help="the build's result.fits, or its folder")
    options.add_result_arguments(parser)
    stars = parser.add_mutually_exclusive_group().add_argument
    stars("--n-stars", type=int, default=1000, metavar="N", help="how many (default: %(default)s)")
    stars("--stars", type=path, metavar="LIST", help="the stars to add: x, y and flux")
    add("--flux-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="as in the catalogue")
    add("--seed", type=int, default=0, help="of the stars and their noise (default: 0)")
    add("--n-threads", type=int, metavar="N", help="default: the cores available")


def run(args: argparse.Namespace) -> int:
    """Add the stars, print the table and write the files."""
    result = BuildResult.read(result_file(args.result, args.chip))
    stars = read_stars(args.stars) if args.stars else args.n_stars
    stems = "artificial_stars", "completeness", "completeness_by_place"
    names = [f"{stem}.{args.format}" for stem in stems]
    settings = {name: getattr(args, name) for name in ("flux_range", "seed", "chip", "n_threads")}
    with staged(args.output, [*names, _FIGURE], overwrite=args.overwrite) as drafts:
        found = measure_completeness(result, find_images(args.files), stars, **settings)
        console.say(str(found))
        tables = found.stars, found.table(), found.table(regions=REGIONS)
        for table, name in zip(tables, names, strict=True):
            write_stars(table, drafts / name)
        try:
            plot_completeness(found).savefig(drafts / _FIGURE, dpi=130)  # type: ignore[union-attr]
            names.append(_FIGURE)
        except ImportError as error:
            console.note(f"there is no figure. {error}")
    console.say(f"Wrote in {args.output}: {', '.join(names)}")
    return 0
