"""Artificial stars in the cluster, whose true completeness is known."""

from functools import partial

import numpy as np
from astropy.table import vstack
from crowding_scenes import build_files, files_of, scene, timed
from reporting import print_row
from scipy.spatial import KDTree

from epsfastrom import measure_completeness
from epsfastrom.datasets.catalog_scores import CLUSTER_BINS, score_catalog

_BINS = CLUSTER_BINS | {"8-25": (8, 25)}
_BORDER = 14
_NEIGHBORS = 200

# Ranges of flux, and how many stars each gets. Saturated ones need far more room.
_SAMPLES = {(8, 7000): 5000, (9000, 300_000): 100}


def artificial(options):
    """Artificial stars: completeness (the truth's, to 0.05) and cost (1000 in a build's time)."""
    print_row("share found", *_BINS, "CPU seconds")
    for seed in options.seed:
        sim = scene("cluster", options, seed)
        with files_of(sim) as paths:
            result, build_seconds = build_files(paths)
            add = partial(measure_completeness, result, paths, seed=seed)
            seconds = timed(add, 1000)[1]
            parts = [add(n, flux_range=limits).stars for limits, n in _SAMPLES.items()]
        stars = vstack(parts, metadata_conflicts="silent")
        true = [part.found for part in score_catalog(sim, result.catalog, bins=_BINS).bins.values()]
        shares = [_share(sim, stars, *limits) for limits in _BINS.values()]
        print_row(f"true, seed {seed}", *(f"{share:.3f}" for share in true), f"{build_seconds:.1f}")
        print_row("  artificial", *(f"{share:.3f} +/- {error:.3f}" for share, error in shares))
        print_row(
            "  difference", *(f"{a - b:+.3f}" for (a, _), b in zip(shares, true, strict=True))
        )
        print_row("  1000 stars", *[""] * len(_BINS), f"{seconds:.1f}")
        print_row("  over the build", *[""] * len(_BINS), f"{seconds / build_seconds:.2f}")


def _share(sim, stars, low, high):
    """That recovered, and its error, weighted as the true stars lie in place and in flux."""
    places = np.column_stack([stars["x"], stars["y"]])
    reach = KDTree(np.column_stack(sim.positions(0))).query(places, [_NEIGHBORS])[0][:, 0]
    inside = ((places > _BORDER) & (places < np.array(sim.shape[::-1]) - 1 - _BORDER)).all(axis=1)
    flux, found = np.asarray(stars["flux"]), np.asarray(stars["recovered"])
    weight = (inside & (flux >= low) & (flux < high)) / reach**2 / np.sqrt(flux)
    share = np.average(found, weights=weight)
    return share, np.linalg.norm(weight * (found - share)) / weight.sum()
