"""How true the catalogue's frame is, and what it costs: the figures of docs/frames.rst."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from astropy.table import Table
from reporting import PAPER_SIZE, print_row, real_files, run_figures

from epsfastrom import IterativeEPSFBuilder
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_scene
from epsfastrom.datasets.catalog_scores import score_frame
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import FrameSolution, Measurements, StarList, match_exposures, solve_frames

SIZE = 400


def prepare(images, size=SIZE, **layout):
    """The arguments of `solve_frames` for images of (x, y, flux, error), by matching them."""
    lists = [StarList(x, y, flux, flux > 0) for x, y, flux, _ in images]
    geometries, names = [Geometry((size, size))] * len(lists), ["image"] * len(lists)
    matching = match_exposures(lists, geometries, names, fwhm=1.5, **layout)
    exposure = np.repeat(np.arange(len(lists)), [len(stars.x) for stars in lists])
    star, (x, y, flux, error) = np.concatenate(matching.star), np.hstack(images)
    rows = Measurements(exposure, star, x, y, flux, error, error, flux * error, flux > 0, flux < 0)
    return rows, FrameSolution.start(matching.transforms, **layout), matching.x.size


def observe(x, y, flux, rng):
    """The stars on a chip, with about the photon noise of WF2."""
    seen = (np.minimum(x, y) > 0) & (np.maximum(x, y) < SIZE - 1)
    error = 0.35 / np.sqrt(flux[seen])
    dx, dy, change = error * rng.normal(size=(3, error.size))
    return np.array([x[seen] + dx, y[seen] + dy, flux[seen] * (1 + change), error])


def scenes(options):
    """Whole builds of 12 wide dithers, against the true sky after a shift, turn and scale."""
    print_row("scene, seed", "error, px", "pull")
    for name in ("wide_dither", "charge_loss"):
        for seed in options.seed:
            sim = simulate_scene(name, seed=seed)
            builder = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise)
            score = score_frame(sim, builder(sim.images).catalog)
            print_row(f"{name}, {seed}", f"{score.error:.4f}", f"{score.pull:.2f}")


def mosaic(options):
    """The same for two chips, from simulated positions."""
    for seed in options.seed:
        sim, rng = simulate_scene("mosaic", seed=seed), np.random.default_rng(seed)
        flux, numbers = np.asarray(sim.stars["flux"]), np.arange(len(sim.images))
        images = [observe(*sim.positions(k), flux, rng) for k in numbers]
        _, means = solve_frames(*prepare(images, chips=numbers % 2, exposures=numbers // 2))
        catalog = Table(means[:4], names=means._fields[:4])
        catalog["flux"] = means.flux[0]
        score = score_frame(sim, catalog)
        print_row(f"mosaic, {seed}", f"{score.error:.4f}", f"{score.pull:.2f}")


def series(shifts, warp, rng):
    """True positions, and images that are shifted along x and each warped at random."""
    n = round(700 * (1 + max(shifts) / SIZE))
    sky = rng.uniform(0, [[SIZE + max(shifts)], [SIZE]], (2, n))
    flux, images = 350 * 20 ** rng.random(n), []
    for shift in shifts:
        waves = rng.normal(0, 2 * np.pi / 500, (2, 10, 2)) @ sky
        x, y = sky + warp / np.sqrt(5) * np.cos(waves + rng.uniform(0, 7, (2, 10, 1))).sum(axis=1)
        images.append(observe(x - shift, y, flux, rng))
    return sky, images


def drift(options):
    """Positions that drift by three widths in 16 exposures, each warped by 0.01 px."""
    for seed in options.seed:
        sky, images = series(80.0 * np.arange(16), 0.01, np.random.default_rng(seed))
        _, means = solve_frames(*prepare(images))
        found, reported = np.reshape(means[:4], (2, 2, -1))[..., means.n_used >= 3]
        true = sky[:, np.linalg.norm(found[..., None] - sky[:, None], axis=0).argmin(axis=1)]
        design = np.column_stack([np.ones(true.shape[1]), *true])
        error = found - (design @ np.linalg.lstsq(design, found.T, rcond=None)[0]).T
        print_row(
            f"drift, {seed}", f"{robust_rms(error):.4f}", f"{robust_rms(error / reported):.2f}"
        )


def cost(options):
    """Seconds of processor time for close dithers of 700 stars, each warped by 0.01 px."""
    print_row("exposures", "first call", "later calls")
    for n in (10, 40, 160, 640):
        rng = np.random.default_rng(options.seed[0])
        rows, frames, n_stars = prepare(series(rng.uniform(0, 5, n), 0.01, rng)[1])
        seconds = []
        for _ in range(3):
            start = time.process_time()
            frames, _ = solve_frames(rows, frames, n_stars)
            seconds.append(time.process_time() - start)
        print_row(str(n), f"{seconds[0]:.2f}", f"{seconds[2]:.2f}")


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
    figures = {run.__name__: run for run in (scenes, mosaic, drift, cost, uvis)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", nargs="+", choices=list(figures), default=list(figures))
    parser.add_argument("--seed", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--data", type=Path, default=os.environ.get("EPSFASTROM_TEST_DATA"))
    parser.set_defaults(size=PAPER_SIZE)
    run_figures(figures, parser.parse_args())


if __name__ == "__main__":
    main()
