"""A real crowded field, which has no truth: two halves of a series must confirm each other."""

import numpy as np
from crowding_scenes import build_files
from reporting import print_row, real_files

from epsfastrom import StarFlag
from epsfastrom.datasets.catalog_scores import compare_halves


def bulge(options):
    """The bulge's halves: stars confirmed (over 3019, 75 %), pulls, POOR_FIT (at most 20 %)."""
    paths = real_files(options, "bulge/*.fits")
    if not paths:
        return
    print_row("", "rows", "POOR_FIT", "CPU seconds")
    catalogs = []
    for half in range(2):
        result, seconds = build_files(paths[half::2])
        catalogs.append(result.catalog)
        poor = np.mean(result.catalog["flags"] & StarFlag.POOR_FIT != 0)
        print_row(f"half {half + 1}", len(result.catalog), f"{poor:.1%}", f"{seconds:.1f}")
    both = compare_halves(*catalogs)
    print_row("", "confirmed", "of the smaller", "offset", "pull")
    cells = f"{both.found:.1%}", f"{both.error:.3f}", f"{both.pull:.2f}"
    print_row("both", round(both.found * both.n_stars), *cells)
