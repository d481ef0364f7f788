"""Proper motions from two simulated epochs in the setting of Anderson & King (2000).

The epochs lie two years apart. They differ in PSF, in distortion and by a rotation of 30
degrees. A fifth of the stars belong to the field; the rest are a cluster that disperses by
0.02 pixels per axis. A third set of exposures, in which nothing has moved, is the control.
"""

import argparse

import numpy as np
from reporting import PAPER_SIZE, print_row
from scipy.spatial import KDTree

from epsfastrom import IterativeEPSFBuilder, proper_motions
from epsfastrom.datasets import simulate_exposures

BASELINE = 2.0
DISPERSION = 0.02
FIELD_FRACTION = 0.2
FIELD_DRIFT, FIELD_DISPERSION = (0.4, -0.2), 0.15
SIGMA_PER_MEDIAN = 1.4826


def build(simulation):
    builder = IterativeEPSFBuilder(gain=simulation.gain, read_noise=simulation.read_noise)
    return builder(simulation.images)


def measure(seed, size, dithers):
    """The figures for one seed, as a dictionary."""
    rng = np.random.default_rng(seed)
    camera = {"shape": (size, size), "distortion": 2.0}
    first = simulate_exposures(dithers=dithers, seed=seed, **camera)
    in_field = rng.random(len(first.stars)) < FIELD_FRACTION
    steps = rng.normal(size=(len(first.stars), 2))
    steps = np.where(in_field[:, None], FIELD_DRIFT + FIELD_DISPERSION * steps, DISPERSION * steps)
    moved = first.stars.copy()
    moved["x"] += steps[:, 0]
    moved["y"] += steps[:, 1]

    # Motions are measured in the first exposure's pixels, distortion included.
    start = np.array(first.positions(0))
    end = simulate_exposures(stars=moved, dithers=[(0, 0)], noise=False, **camera).positions(0)
    later = camera | {"dithers": dithers, "distortion": 3.0, "rotations": 30, "widths": 1.08}
    before = build(first)
    motions, still = (
        proper_motions(
            [before, build(simulate_exposures(stars=stars, seed=seed + offset, **later))],
            epochs=[0, BASELINE],
        )
        for stars, offset in ((moved, 1000), (first.stars, 2000))
    )

    clean, star = identify(motions, start)
    pulls = pulls_of(clean, (end - start)[:, star])
    still_pulls = pulls_of(identify(still, start)[0], 0)
    return {
        "stars": len(motions),
        "without flags": len(clean),
        "dispersion, px (true 0.02)": motions.meta["disp"] * BASELINE,
        "members taken as reference, %": 100 * clean["reference"][~in_field[star]].mean(),
        "field stars taken as reference, %": 100 * clean["reference"][in_field[star]].mean(),
        "pull": SIGMA_PER_MEDIAN * np.median(np.abs(pulls)),
        "pulls beyond 5, %": 100 * np.mean(np.abs(pulls) > 5),
        "median error, px": np.median(clean["pm_x_err"]) * BASELINE,
        "control: dispersion, px": still.meta["disp"] * BASELINE,
        "control: pull": SIGMA_PER_MEDIAN * np.median(np.abs(still_pulls)),
    }


def identify(motions, positions):
    """The rows without flags, and the true star nearest to each."""
    clean = motions[motions["flags"] == 0]
    return clean, KDTree(positions.T).query(np.column_stack([clean["x"], clean["y"]]))[1]


def pulls_of(motions, displacement):
    measured = np.array([motions["pm_x"], motions["pm_y"]])
    return (measured - displacement / BASELINE) / [motions["pm_x_err"], motions["pm_y_err"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many (default: %(default)s)")
    parser.add_argument("--size", type=int, default=PAPER_SIZE, help="side of the chip")
    parser.add_argument("--dithers", type=int, default=15, help="exposures per epoch")
    options = parser.parse_args()
    runs = [measure(seed, options.size, options.dithers) for seed in range(options.seeds)]
    print_row("", *(f"seed {seed}" for seed in range(options.seeds)))
    for name in runs[0]:
        print_row(name, *(f"{run[name]:.4g}" for run in runs))


if __name__ == "__main__":
    main()
