"""How true the catalogue's frame is, and what it costs: the figures of docs/frames.rst."""

import argparse
import os
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from astropy.table import Table
from reporting import PAPER_SIZE, print_row, real_files, run_figures
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, IterativeEPSFBuilder, plan_dithers
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures, simulate_scene
from epsfastrom.datasets.catalog_scores import compare_halves, score_frame
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import FrameSolution, Measurements, StarList, match_exposures, solve_frames

SIZE = 400
BUILDER = IterativeEPSFBuilder(gain=7, read_noise=5)


def prepare(images, size=SIZE):
    """The arguments of `solve_frames` for images of (x, y, flux, error), by matching them."""
    lists = [StarList(x, y, flux, flux > 0) for x, y, flux, _ in images]
    geometries, names = [Geometry((size, size))] * len(lists), ["image"] * len(lists)
    matching = match_exposures(lists, geometries, names, fwhm=1.5)
    exposure = np.repeat(np.arange(len(lists)), [len(stars.x) for stars in lists])
    star, (x, y, flux, error) = np.concatenate(matching.star), np.hstack(images)
    rows = Measurements(exposure, star, x, y, flux, error, error, flux * error, flux > 0, flux < 0)
    return rows, FrameSolution.start(matching.transforms), matching.x.size


def observe(x, y, flux, rng):
    """The stars on a chip, with about the photon noise of WF2."""
    seen = (np.minimum(x, y) > 0) & (np.maximum(x, y) < SIZE - 1)
    error = 0.35 / np.sqrt(flux[seen])
    dx, dy, change = error * rng.normal(size=(3, error.size))
    return np.array([x[seen] + dx, y[seen] + dy, flux[seen] * (1 + change), error])


def print_score(label, sim, result):
    score = score_frame(sim, result.catalog)
    print_row(label, f"{score.error:.4f}", f"{score.pull:.2f}", str(len(result.history) - 1))


def scenes(options):
    """Whole builds of 12 wide dithers, against the true sky after a shift, turn and scale."""
    print_row("scene, seed", "error, px", "pull", "iterations")
    for name, seed in product(("wide_dither", "charge_loss", "mosaic"), options.seed):
        sim = simulate_scene(name, seed=seed)
        pairs = list(zip(sim.images[::2], sim.images[1::2], strict=True))
        result = BUILDER.build_mosaic(pairs) if name == "mosaic" else BUILDER(sim.images)
        print_score(f"{name}, {seed}", sim, result)


def random_stars(low, high, rng):
    """700 for each chip's area, of 350 to 7000 DN."""
    n = round(700 * np.prod(np.subtract(high, low)) / SIZE**2)
    x, y = rng.uniform(low, high, (n, 2)).T
    return Table({"x": x, "y": y, "flux": 350 * 20 ** rng.random(n)})


def scores(found, reported, true, *, skew):
    """The robust error and pull of positions (2, n), after a similarity or any linear map."""
    z, true = [1, 1j] @ found, [1, 1j] @ true
    design, good = np.c_[true**0, true, true.conj()][:, : 2 + skew], np.ones(z.size, bool)
    for _ in range(3):
        error = z - design @ np.linalg.lstsq(design[good], z[good], rcond=None)[0]
        good = abs(error) < 5 * np.median(abs(error))
    error = np.array([error.real, error.imag])
    return f"{robust_rms(error):.4f}", f"{robust_rms(error / reported):.2f}"


def positions(catalog):
    """The positions and errors, each (2, n), of the stars in three images or more."""
    rows = catalog[catalog["n_used"] >= 3]
    return np.array([[rows["x"], rows["y"]], [rows["x_err"], rows["y_err"]]])


def wfpc2(options):
    """The paper's four chips at half their size, in 8 wide dithers."""
    print_row("seed", "error, px", "pull", "crossing stars", "their pull")
    # Each chip's columns, in WF pixels: the four are turned by right angles about their corners.
    pixels = [1, 1j, -1, -1j] * np.exp(1j * np.radians([0, 0.55, 0.18, -0.32])) * [1, 1, 0.457, 1]
    plan = plan_dithers(8, shape=(SIZE, SIZE))
    shifts, turns = np.array(plan["dx"] + 1j * plan["dy"]), plan["rotation"].value
    for seed in options.seed:
        stars = random_stars((-380, -380), (780, 780), np.random.default_rng(seed))
        sims = []
        for k, pixel in enumerate(pixels):
            offsets = shifts / pixel - 0.525 * SIZE * (1 + 1j)
            settings = {"psf": "pc" if k == 2 else "wf2", "distortion": 3, "seed": 4 * seed + k}
            sims.append(
                simulate_exposures(
                    stars=stars,
                    shape=(SIZE, SIZE),
                    dithers=np.c_[offsets.real, offsets.imag],
                    rotations=turns - np.degrees(np.angle(pixel)),
                    scales=1 / abs(pixel),
                    **settings,
                )
            )
        result = BUILDER.build_mosaic(list(zip(*(sim.images for sim in sims), strict=True)))
        found, reported = positions(result.catalog)
        sky = np.array([stars["x"], stars["y"]]) - 0.525 * SIZE
        pulls = crossing_pulls(result, fine=3)
        cells = scores(found, reported, sky[:, KDTree(sky.T).query(found.T)[1]], skew=False)
        print_row(str(seed), *cells, str(pulls.shape[1]), f"{robust_rms(pulls):.2f}")


def crossing_pulls(result, fine):
    """For each star, its mean on one chip less that on the others, over the two errors."""
    rows = result.measurements[result.measurements["used"]]
    scale = np.array(result.exposures["scale"])[rows["exposure"]]
    weight = 2 / (rows["x_err"] ** 2 + rows["y_err"] ** 2) / scale**2
    sides = rows["chip"] == fine, rows["chip"] != fine
    totals = np.array([np.bincount(rows["id"], weight * side) for side in sides])
    both = totals.all(axis=0)
    means = [
        [np.bincount(rows["id"], weight * side * rows[axis])[both] for side in sides]
        / totals[:, both]
        for axis in ("x_ref", "y_ref")
    ]
    return np.diff(means, axis=1)[:, 0] / np.sqrt(np.sum(1 / totals[:, both], axis=0))


def warped(stars, rng):
    """Positions (2, n) with a smooth random warp of 0.01 px, as the atmosphere gives."""
    sky = np.array([stars["x"], stars["y"]])
    waves = rng.normal(0, 2 * np.pi / 500, (2, 10, 2)) @ sky
    return sky + 0.01 / np.sqrt(5) * np.cos(waves + rng.uniform(0, 7, (2, 10, 1))).sum(axis=1)


def drift(options):
    """Whole builds of 24 warped exposures that drift by three widths, after a linear fit."""
    print_row("order, seed", "error, px", "pull")
    for seed in options.seed:
        rng = np.random.default_rng(seed)
        stars, k = random_stars((0, 0), (4 * SIZE, SIZE), rng), np.arange(24)
        tables = [Table([*warped(stars, rng), stars["flux"]], names=stars.colnames) for _ in k]
        dithers = np.outer(k, [-3 * SIZE / 23, 0.31])
        sim = simulate_exposures(stars=tables, shape=(SIZE, SIZE), dithers=dithers, seed=seed)
        for label, order in (("as taken", k), ("shuffled", rng.permutation(k))):
            found, reported = positions(BUILDER([sim.images[i] for i in order]).catalog)
            # The nearest star is sought in the frame of the exposure that came first.
            near = KDTree(np.transpose(sim.positions(order[0]))).query(found.T)[1]
            true = np.array([stars["x"], stars["y"]])[:, near]
            print_row(f"{label}, {seed}", *scores(found, reported, true, skew=True))


def cost(options):
    """Seconds of processor time per exposure, for positions that drift by 8 px in each."""
    print_row("exposures", "matching", "first solution", "each later one")
    for n in (20, 200, 800):
        rng = np.random.default_rng(options.seed[0])
        stars = random_stars((0, 0), (SIZE + 8 * n, SIZE), rng)
        flux = np.array(stars["flux"])
        images = [observe(*warped(stars, rng) - [[8 * k], [0]], flux, rng) for k in range(n)]
        times = [time.process_time()]
        rows, frames, n_stars = prepare(images)
        for _ in range(3):
            times.append(time.process_time())
            frames, _ = solve_frames(rows, frames, n_stars)
        seconds = np.diff([*times, time.process_time()])[[0, 1, 3]]
        print_row(str(n), *(f"{each / n:.3f}" for each in seconds))


def bulge(options):
    """The two halves of a real series that drifts, built apart and compared after a linear fit."""
    if paths := real_files(options, "bulge/*.fits"):
        with warnings.catch_warnings(action="ignore", category=EPSFWarning):
            catalogs = [IterativeEPSFBuilder()(paths[k::2]).catalog for k in (0, 1)]
        bright = [rows[rows["n_used"] >= 3][:300] for rows in catalogs]
        print_row("stars", "difference, px", "pull")
        for label, (first, second) in (("all", catalogs), ("the brightest 300", bright)):
            score = compare_halves(first, second)
            print_row(label, f"{score.error:.4f}", f"{score.pull:.2f}")


def uvis(options):
    """Scatter of bright stars in four real UVIS catalogues, as solved and as hst1pass corrects."""
    tables = [np.loadtxt(path).T for path in real_files(options, "hst1pass/*.uvwXYMpq")]
    if not tables:
        return
    images = [np.array([t[3], t[4], 10 ** (-0.4 * t[2]), 10 ** (0.2 * t[2])]) for t in tables]
    rows, frames, n_stars = prepare(images, 1030)
    frames, means = solve_frames(rows, frames, n_stars)
    solved = np.hstack([t(*image[:2]) for t, image in zip(frames.transforms, images, strict=True)])
    bright = (means.n_used[rows.star] == 4) & (means.flux[0, rows.star] > 1e4)
    order = np.flatnonzero(bright)[np.lexsort((rows.star[bright], rows.exposure[bright]))]
    for label, positions in (("solved", solved), ("hst1pass", np.hstack(tables)[:2])):
        first, *others = positions[:, order].T.reshape(4, -1, 2)
        design = np.column_stack([np.ones(len(first)), first])
        left = [o - design @ np.linalg.lstsq(design, o, rcond=None)[0] for o in others]
        print_row(f"{label}, {len(first)} stars", f"{robust_rms(left) / np.sqrt(2):.4f}")


def main():
    figures = {run.__name__: run for run in (scenes, wfpc2, drift, cost, uvis, bulge)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", nargs="+", choices=list(figures), default=list(figures))
    parser.add_argument("--seed", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--data", type=Path, default=os.environ.get("EPSFASTROM_TEST_DATA"))
    parser.set_defaults(size=PAPER_SIZE)
    run_figures(figures, parser.parse_args())


if __name__ == "__main__":
    main()
