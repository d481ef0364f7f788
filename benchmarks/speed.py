"""Measure the speed and memory of epsfastrom, beside photutils on the same input.

    python benchmarks/speed.py
    python benchmarks/speed.py --figure fitting threads

Run it on an idle machine. `scaling` needs about 2 GB of memory and 1 GB of temporary files.
"""

from reporting import make_parser, run_figures
from speed_building import building, scaling
from speed_fitting import command, fitting, frame, model, threads

FIGURES = {
    run.__name__: run for run in (fitting, threads, model, building, command, frame, scaling)
}


def main():
    parser = make_parser(__doc__, FIGURES, photutils_images=600)
    parser.add_argument(
        "--repeats",
        type=int,
        default=5,
        help="short measurements take the best of this many runs (default: %(default)s)",
    )
    run_figures(FIGURES, parser.parse_args())


if __name__ == "__main__":
    main()
