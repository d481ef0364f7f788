"""Measure the accuracy of epsfastrom against simulated truth and on real exposures.

python benchmarks/accuracy.py --figure table
python benchmarks/accuracy.py --figure table --case 2x2 sparse --method least_squares --seed 0
"""

from pathlib import Path

from accuracy_errors import mean_errors, random_errors, reported_error
from accuracy_real import lorri, omega_cen
from accuracy_table import METHODS, table
from accuracy_variants import flux_phase, iterations, per_exposure, prior, undithered
from cases import CASES
from reporting import make_parser, run_figures

FIGURES = {
    "table": table,
    "random": random_errors,
    "mean": mean_errors,
    "reported": reported_error,
    "iterations": iterations,
    "flux": flux_phase,
    "undithered": undithered,
    "prior": prior,
    "per_exposure": per_exposure,
    "lorri": lorri,
    "omega_cen": omega_cen,
}


def main():
    parser = make_parser(__doc__, FIGURES, photutils_images=1200)
    parser.add_argument("--case", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--method", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seed", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument(
        "--scorer",
        type=Path,
        metavar="FILE",
        help="a Python file to run for a second opinion on LORRI; it defines "
        "match(lists) -> (x, y, flux) and score(x, y, n_brightest) -> (scatter, amplitude)",
    )
    run_figures(FIGURES, parser.parse_args())


if __name__ == "__main__":
    main()
