"""Measure the speed and memory of epsfastrom, beside other programs on the same input.

    python benchmarks/speed.py
    python benchmarks/speed.py --figure fitting threads

Times are the processor's, on one thread, except in `threads`, `cluster_threads`, `workers` and
`command`, which need an idle machine. `night`, `scaling`, `area`, `workers` and `deep_tile` take
minutes, and the last two need up to 8 GB.
"""

from pathlib import Path

from reporting import make_parser, run_figures
from speed_building import building, scaling, series
from speed_crowding import area, cluster, cluster_threads, crowdsource, tiling
from speed_fitting import command, fitting, frame, model, threads
from speed_real import bulge, m2, night, omega_cen
from speed_workers import deep_tile, workers

FIGURES = {
    run.__name__: run
    for group in (
        (bulge, night, m2, omega_cen),
        (fitting, threads, model, command, frame),
        (building, series, scaling),
        (cluster, crowdsource, cluster_threads, area, tiling),
        (workers, deep_tile),
    )
    for run in group
}


def main():
    parser = make_parser(__doc__, FIGURES, photutils_images=600)
    parser.add_argument(
        "--repeats",
        type=int,
        default=5,
        help="short measurements take the best of this many runs (default: %(default)s)",
    )
    parser.add_argument(
        "--release",
        type=Path,
        metavar="FOLDER",
        help="where an earlier release is installed, to time it on the real frames too",
    )
    run_figures(FIGURES, parser.parse_args())


if __name__ == "__main__":
    main()
