"""Measure how complete and how true the catalogues are in crowded and structured fields.

python benchmarks/crowding.py --figure cluster --seed 0

The scenes of simulate_scene are half as wide as the chip that --size gives.
"""

from crowding_artificial import artificial
from crowding_peers import peers
from crowding_real import bulge
from crowding_scenes import cluster, galaxies, nebula, sparse, wide
from crowding_truths import irac, m2
from reporting import make_parser, run_figures

FIGURES = {
    "cluster": cluster,
    "peers": peers,
    "artificial": artificial,
    "nebula": nebula,
    "galaxies": galaxies,
    "sparse": sparse,
    "wide": wide,
    "bulge": bulge,
    "m2": m2,
    "irac": irac,
}


def main():
    parser = make_parser(__doc__, FIGURES, photutils_images=0)
    parser.add_argument("--seed", nargs="+", type=int, default=[0, 1])
    run_figures(FIGURES, parser.parse_args())


if __name__ == "__main__":
    main()
