"""A large field learns its model from a sample, and measures its stars by tiles on any workers."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, IterativeEPSFBuilder, StarFlag
from epsfastrom._utils.robust import robust_rms
from epsfastrom._utils.workers import run_tasks
from epsfastrom.datasets import simulate_exposures
from epsfastrom.fitting import calibrators, images
from epsfastrom.scene import tiles
from epsfastrom.scene.stars import Stars

from ..measuring.gaussians import expose, spread_out
from ..search.scenes import FWHM, scene_of
from .executors import ByPickle

SHAPE = (240, 260)
DITHERS = [(0, 0), (0.5, 3.5), (6.5, 0.2), (-4, 0.5), (0.3, -5.7)]


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """The first star is saturated. The last is a faint one that flares in two exposures."""
    rng = np.random.default_rng(0)
    flux = np.r_[3e5, 30 * rng.uniform(0.004, 1, 698) ** -1.0, 150]
    x, y = rng.uniform(0, SHAPE[1], 700), rng.uniform(0, SHAPE[0], 700)
    x[[0, -1]], y[[0, -1]] = (128, 60), (121, 190)
    stars = Table({"x": x, "y": y, "flux": flux})
    settings = {"shape": SHAPE, "dithers": DITHERS}
    sim = simulate_exposures(stars=stars, **settings)
    stars["flux"][-1] *= 4
    sim.images[2:4] = simulate_exposures(stars=stars, seed=1, **settings).images[2:4]
    return sim, sim.write(tmp_path_factory.mktemp("field"))


def build(files, **settings):
    settings |= {"n_threads": 1, "grid_shape": (1, 1), "radius": 3, "saturation": 4000}
    builder = IterativeEPSFBuilder(**settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EPSFWarning)
        return builder(files)


def as_large(monkeypatch):
    monkeypatch.setattr(tiles, "_SIDE", 130)
    monkeypatch.setattr(calibrators, "_ENOUGH_IMAGES", 800)
    monkeypatch.setattr(calibrators, "_ENOUGH_STARS", 0)
    monkeypatch.setattr(calibrators, "_LARGEST_SHARE", 0.5)


@pytest.fixture(scope="module")
def by_tiles(field):
    with pytest.MonkeyPatch.context() as monkeypatch:
        as_large(monkeypatch)
        return build(field[1])


def nearest(catalog, to):
    return KDTree(np.c_[catalog["x"], catalog["y"]]).query(np.c_[to["x"], to["y"]])


@pytest.mark.slow
def test_a_sample_and_tiles_give_the_catalogue_of_the_whole(field, by_tiles):
    whole = build(field[1])
    assert by_tiles.history["n_stars"][-1] < 0.7 * whole.history["n_stars"][-1]
    assert len(by_tiles.measurements) == pytest.approx(len(whole.measurements), rel=0.02)
    distance, row = nearest(by_tiles.catalog, whole.catalog)
    assert np.mean(distance > 0.3) < 0.02
    for name in ("x", "y", "flux"):
        ours = by_tiles.catalog[row]
        errors = whole.catalog[f"{name}_err"]
        assert robust_rms(np.asarray((ours[name] - whole.catalog[name]) / errors)) < 0.3
        assert np.median(ours[f"{name}_err"] / errors) == pytest.approx(1, abs=0.1)
    residuals = [robust_rms(np.asarray(r.measurements["x_residual"])) for r in (by_tiles, whole)]
    assert residuals[0] == pytest.approx(residuals[1], rel=0.1)


@pytest.mark.slow
def test_a_large_field_keeps_its_saturated_and_its_variable_stars(field, by_tiles):
    truth = field[0].stars
    truth = truth[nearest(truth, {"x": [128, 60], "y": [121, 190]})[1]]
    saturated, flaring = by_tiles.catalog[nearest(by_tiles.catalog, truth)[1]]
    assert saturated["flags"] & StarFlag.SATURATED
    assert saturated["flux"] == pytest.approx(3e5, rel=0.05)
    assert flaring["flags"] & StarFlag.VARIABLE


@pytest.mark.slow
def test_workers_give_the_same_result_and_read_each_file_once(field, by_tiles, monkeypatch):
    as_large(monkeypatch)
    reads, load = [], images.load_image
    monkeypatch.setattr(images, "load_image", lambda *a, **k: reads.append(a) or load(*a, **k))
    executor = ByPickle()
    result = build(field[1], executor=executor)
    assert_array_equal(result.epsf.data, by_tiles.epsf.data)
    for table in ("catalog", "measurements", "rejected"):
        for name, column in getattr(by_tiles, table).columns.items():
            assert_array_equal(getattr(result, table)[name], column)
    # The calling process also asks for one image, in which it looks for the stars' tails.
    assert len(reads) == len(DITHERS) + 1
    assert len(executor.sizes) > 10 * len(DITHERS)


def test_a_task_holds_only_its_window_of_an_array(monkeypatch):
    stars, shape = spread_out(20, 2e4, step=25)
    scene = scene_of([expose(stars, shape, FWHM, 0)], stars)
    monkeypatch.setattr(tiles, "_SIDE", 130)
    executor = ByPickle()
    counts = list(tiles.each_tile(replace(scene, executor=executor), count_stars))
    assert len(counts) == 16
    assert max(executor.sizes) < scene.exposures[0].image().data.nbytes / 2


def count_stars(scene):
    return len(scene.stars)


def test_the_sample_has_the_brightest_stars_and_some_of_every_brightness():
    stars, shape = spread_out(3, 2e4, step=30)
    scene = scene_of([expose(stars, shape, FWHM, 0)], stars)
    n = 1_000_000
    flux = np.random.default_rng(0).permutation(n)[:, None] + 1.0
    many = Stars.new(np.full(n, 40.0), np.full(n, 40.0), flux)
    chosen = calibrators.calibrators(replace(scene, stars=many))
    assert chosen.sum() == pytest.approx(200_000, rel=0.01)
    rank = n + 1 - flux[chosen, 0]
    counts = np.histogram(rank, n / 2.0 ** np.arange(4, -1, -1))[0]
    assert_allclose(counts, counts.mean(), rtol=0.03)
    assert np.count_nonzero(rank <= 10_000) == 10_000


def test_one_thread_serves_as_an_executor():
    """Its tasks read images, which outside a task is a task of its own."""
    sim = simulate_exposures(shape=(100, 100), dithers="2x2")
    with ThreadPoolExecutor(1) as pool:
        outer = run_tasks(pool, [lambda: list(run_tasks(pool, [lambda: 7]))])
        assert list(outer) == [[7]]
        noise = {"gain": 7, "read_noise": 5, "maxiters": 2}
        result = build(sim.images, executor=pool, **noise)
    assert_array_equal(result.catalog, build(sim.images, **noise).catalog)


def die_in_a_worker():
    if multiprocessing.parent_process() is not None:
        os._exit(1)
    return "done here"


@pytest.mark.slow
def test_a_broken_pool_costs_no_result():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as pool, pytest.warns(EPSFWarning, match="lost a worker"):
        outcomes = [*run_tasks(pool, [die_in_a_worker] * 2), *run_tasks(pool, [die_in_a_worker])]
    assert outcomes == ["done here"] * 3
