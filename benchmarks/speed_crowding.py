"""The speed of deep catalogues of the cluster."""

import time
import warnings
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
from cases import build, quietly
from crowding_peers import CrowdsourcePSF, run_crowdsource, run_photutils
from crowding_scenes import files_of, scene, timed
from reporting import PAPER_SIZE, print_row
from scipy.spatial import KDTree
from timing import in_new_process

import epsfastrom
from epsfastrom.datasets import simulate_scene
from epsfastrom.datasets.catalog_scores import score_catalog
from epsfastrom.datasets.scenes import SCENE_SIZE
from epsfastrom.scene import tiles


def cluster(options):
    """From files to catalogue, per star image, against IterativePSFPhotometry (20 times)."""
    sim = scene("cluster", options, 0)
    with files_of(sim) as paths:
        (ours, n_images), memory = in_new_process(_time_build, paths)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of single failed fits.
        stars, theirs = timed(run_photutils, sim, sim.images[0].astype(float))
    costs = 1e3 * ours / n_images, 1e3 * theirs / len(stars)
    print_row("", "star images", "CPU seconds", "ms per image", "peak MB")
    print_row(
        "epsfastrom, 8 exposures", n_images, f"{ours:.1f}", f"{costs[0]:.2f}", f"{memory:.0f}"
    )
    print_row("photutils, 1 exposure", len(stars), f"{theirs:.1f}", f"{costs[1]:.2f}")
    print_row("ratio", "", "", f"{costs[1] / costs[0]:.0f}")


def crowdsource(options):
    """StarFitter on one exposure of the cluster against crowdsource, given the ePSF (20 times)."""
    if not find_spec("crowdsource"):
        print("  skipped: needs the package crowdsourcephoto")
        return
    sim = scene("cluster", options, 0)
    psf = CrowdsourcePSF(sim.true_epsf())
    noise = {"gain": sim.gain, "read_noise": sim.read_noise, "saturation": sim.saturation}
    fitter = epsfastrom.StarFitter(sim.true_epsf(radius=12), n_threads=1, **noise)
    quietly(fitter, sim.images[0][:100, :100])  # What a first call imports does not count.
    ours, our_time = timed(fitter, sim.images[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of old SciPy names.
        theirs, their_time = timed(run_crowdsource, sim, sim.images[0].astype(float), psf)
    their_time -= psf.seconds
    print_row("", "rows", "stars found", "CPU seconds")
    for label, stars, seconds in (
        ("StarFitter", ours, our_time),
        ("crowdsource, less the making of its stamps", theirs, their_time),
    ):
        bins = score_catalog(sim, stars).bins.values()
        found = sum(round(part.found * part.n_stars) for part in bins)
        print_row(label, len(stars), found, f"{seconds:.2f}")
    print_row("ratio", "", "", f"{their_time / our_time:.1f}")


def cluster_threads(options):
    """A whole build of the cluster with two threads against one, by the clock (1.7 times)."""
    with files_of(scene("cluster", options, 0)) as paths:
        one, two = (in_new_process(_clocks_of_build, paths, n)[0] for n in (1, 2))
    print_row("", "seconds", "CPU seconds", "in main thread")
    print_row("one thread", *(f"{value:.1f}" for value in one))
    print_row("two threads", *(f"{value:.1f}" for value in two))
    print_row("ratio", f"{one[0] / two[0]:.2f}")
    # Unlike the clock, this does not depend on what else the machine is doing.
    print_row("limit that the main thread's work sets", f"{2 * one[1] / (two[1] + two[2]):.2f}")


def area(options):
    """Ten times the cluster's area and stars (time and memory at most 11 times)."""
    print_row("", "star images", "CPU seconds", "peak MB", "time ratio", "memory ratio")
    base = None
    for factor in (1, 10):
        size = round(SCENE_SIZE * options.size / PAPER_SIZE * factor**0.5)
        with files_of(simulate_scene("cluster", size=size)) as paths:
            (seconds, n_images), memory = in_new_process(_time_build, paths)
        base = base or (seconds, memory)
        ratios = f"{seconds / base[0]:.1f}", f"{memory / base[1]:.1f}"
        print_row(f"{size} x {size}", n_images, f"{seconds:.1f}", f"{memory:.0f}", *ratios)


def tiling(options):
    """How far the cluster's stars move if it is cut into four, in error bars (a hundredth)."""
    sim = scene("cluster", options, 0)

    def catalog(images):
        return build(sim, images, saturation=sim.saturation).catalog

    whole = catalog(sim.images)
    with patch.object(tiles, "_SIDE", round(0.6 * sim.shape[0])):
        tiled = catalog(sim.images)
    # Any change, however small, tips some star over a threshold, and its neighbours follow.
    rng, sigma = np.random.default_rng(0), 1e-3 * sim.read_noise / sim.gain
    shaken = catalog(
        [
            image + rng.normal(0, sigma, sim.shape).astype(np.float32) * (image < sim.saturation)
            for image in sim.images
        ]
    )
    print_row(f"against {len(whole)} rows", "rows", "median", "90 %", "99 %")
    for label, other in (
        ("four tiles", tiled),
        ("noise added, a thousandth of the read noise", shaken),
    ):
        row = KDTree(np.c_[other["x"], other["y"]]).query(np.c_[whole["x"], whole["y"]])[1]
        moves = [np.abs(other[name][row] - whole[name]) / whole[f"{name}_err"] for name in "xy"]
        print_row(label, len(other), *(f"{q:.3f}" for q in np.nanquantile(moves, [0.5, 0.9, 0.99])))


def _builder(n_threads):
    return epsfastrom.IterativeEPSFBuilder(n_threads=n_threads, progress_bar=False)


def _time_build(paths):
    result, seconds = timed(_builder(1), paths)
    return seconds, len(result.measurements)


def _clocks_of_build(paths, n_threads):
    clocks = time.perf_counter, time.process_time, time.thread_time
    starts = [clock() for clock in clocks]
    quietly(_builder(n_threads), paths)
    return [clock() - start for clock, start in zip(clocks, starts, strict=True)]
