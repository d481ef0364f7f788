"""Catalogues of the simulated scenes, made from their files with nothing set."""

import time
from contextlib import contextmanager
from tempfile import TemporaryDirectory

import numpy as np
from cases import quietly, simulate
from reporting import PAPER_SIZE, print_row

import epsfastrom
from epsfastrom.datasets import simulate_exposures, simulate_scene
from epsfastrom.datasets.catalog_scores import CLUSTER_BINS, score_catalog, score_frame
from epsfastrom.datasets.scenes import SCENE_SIZE

_FIELD_STARS = {"all": (350, 7000)}


def scene(name, options, seed):
    """A scene, scaled by ``--size``."""
    return simulate_scene(name, size=round(SCENE_SIZE * options.size / PAPER_SIZE), seed=seed)


@contextmanager
def files_of(sim):
    """The paths of a simulation's files, which are then deleted."""
    with TemporaryDirectory() as folder:
        yield sim.write(folder)


def timed(function, *args):
    """What a call returns, and its processor time, which other load hardly changes."""
    start = time.process_time()
    return quietly(function, *args), time.process_time() - start


def build_files(paths):
    """The result of a build with nothing set, and its time."""
    return timed(epsfastrom.IterativeEPSFBuilder(progress_bar=False), paths)


def _build(sim):
    with files_of(sim) as paths:
        return build_files(paths)


def print_cluster_heading():
    """The columns of `print_cluster_score`."""
    print_row("share found / error in px", *CLUSTER_BINS, "spurious", "CPU seconds")


def print_cluster_score(label, score, seconds):
    """The share found and the error in each bin, with the pulls and the flux errors below."""
    bins = score.bins.values()
    found = (f"{part.found:.2f} / {part.error:.4f}" for part in bins)
    print_row(label, *found, f"{score.spurious:.1%}", f"{seconds:.1f}")
    print_row("  pull", *(f"{part.pull:.2f}" for part in bins))
    print_row("  flux bias / error", *(f"{p.flux_bias:+.1%} / {p.flux_error:.1%}" for p in bins))


def cluster(options):
    """The cluster: the builder on 8 exposures, and StarFitter with its ePSF on the first."""
    print_cluster_heading()
    for seed in options.seed:
        sim = scene("cluster", options, seed)
        with files_of(sim) as paths:
            result, seconds = build_files(paths)
            score = score_catalog(sim, result.catalog)
            print_cluster_score(f"8 exposures, seed {seed}", score, seconds)
            stars, seconds = timed(epsfastrom.StarFitter(result.epsf), paths[0])
            print_cluster_score(f"1 exposure, seed {seed}", score_catalog(sim, stars), seconds)


def nebula(options):
    """Stars on a nebula: pulls (0.7 to 1.3), and the shares spurious and missed (at most 5 %)."""
    print_row("", "error", "pull", "spurious", "missed", "CPU seconds")
    for seed in options.seed:
        sim = scene("nebula", options, seed)
        result, seconds = _build(sim)
        score = score_catalog(sim, result.catalog, bins=_FIELD_STARS)
        stars = score.bins["all"]
        shares = f"{score.spurious:.1%}", f"{1 - stars.found:.1%}"
        print_row(
            f"seed {seed}", f"{stars.error:.4f}", f"{stars.pull:.2f}", *shares, f"{seconds:.1f}"
        )


def galaxies(options):
    """The change of the ePSF's peak when a quarter of the sources are galaxies (under 0.5 %)."""
    print_row("peak", "change", "against truth", "stars only")
    for seed in options.seed:
        sim = scene("galaxies", options, seed)
        twin = simulate_exposures(stars=sim.stars, shape=sim.shape, dithers=8, seed=seed)
        mixed, pure = (_mean_peak(_build(each)[0].epsf, sim.shape) for each in (sim, twin))
        true = _mean_peak(sim.true_epsf(), sim.shape)
        ratios = mixed / pure, mixed / true, pure / true
        print_row(f"seed {seed}", *(f"{ratio - 1:+.2%}" for ratio in ratios))


def _mean_peak(epsf, shape):
    y, x = np.meshgrid(*(np.linspace(0.1, 0.9, 5) * side for side in shape))
    return np.mean([epsf.evaluate(a, b, 1, a, b) for a, b in zip(x.flat, y.flat, strict=True)])


def sparse(options):
    """The paper's setting: the share of false rows (under 1 %), and of the stars found."""
    bins = {"350-7000 DN": (350, 7000), "35-350 DN": (35, 350)}
    print_row("", "rows", "spurious", *bins, "CPU seconds")
    for seed in options.seed:
        sim = simulate(options, seed)
        result, seconds = _build(sim)
        score = score_catalog(sim, result.catalog, bins=bins)
        found = (f"{part.found:.3f}" for part in score.bins.values())
        print_row(f"seed {seed}", score.n_rows, f"{score.spurious:.2%}", *found, f"{seconds:.1f}")


def wide(options):
    """Wide dithers: the error against the true sky (0.006 px), and its pull (0.8 to 1.2)."""
    print_row("", "stars", "found", "error", "pull", "CPU seconds")
    for name in ("wide_dither", "charge_loss"):
        for seed in options.seed:
            sim = scene(name, options, seed)
            result, seconds = _build(sim)
            score = score_frame(sim, result.catalog)
            cells = f"{score.found:.3f}", f"{score.error:.4f}", f"{score.pull:.2f}"
            print_row(f"{name}, seed {seed}", score.n_stars, *cells, f"{seconds:.1f}")
