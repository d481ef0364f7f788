"""Work sent to other processes gives exactly the local result."""

import logging
import multiprocessing
import os
import socket
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from epsfastrom import BuildResult, EPSFWarning, InputError, IterativeEPSFBuilder, cli
from epsfastrom.datasets import simulate_exposures

LOOPBACK = "127.0.0.1"


def build(paths, executor=None, chips=None):
    builder = IterativeEPSFBuilder(maxiters=2, radius=2.5, executor=executor)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EPSFWarning)  # They are compared as part of the result.
        return builder.build_chips(paths, chips) if chips else builder(paths, chip=1)


def assert_same(result, expected):
    assert str(result) == str(expected)
    np.testing.assert_array_equal(result.epsf.data, expected.epsf.data)
    for table in ("catalog", "measurements"):
        for name, column in getattr(expected, table).columns.items():
            np.testing.assert_array_equal(getattr(result, table)[name], column)


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    """Four exposures of two chips."""
    folder = tmp_path_factory.mktemp("exposures")
    sims = [simulate_exposures(shape=(120, 120), dithers="2x2", seed=seed) for seed in (1, 2)]
    for k in range(4):
        primary = fits.PrimaryHDU(header=fits.Header({"GAIN": 7, "RDNOISE": 5}))
        chips = [fits.ImageHDU(sim.images[k], name="SCI", ver=n) for n, sim in enumerate(sims, 1)]
        fits.HDUList([primary, *chips]).writeto(folder / f"{k}.fits")
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def local(paths):
    return build(paths, chips=[1, 2])


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Two worker processes, which start in another folder than the tests run in."""
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    with (
        # By default the cluster gives up a worker that is absent 15 s after it was lost, even if it
        # came back in between and the next test has just ended it again.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 day"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=True,
            host=LOOPBACK,
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
            local_directory=str(tmp_path_factory.mktemp("workers")),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def lost_worker(client, tmp_path):
    """The first worker to finish a task dies, with that result and whatever else it is doing."""
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "lost"

    class DieOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if (start, finish) == ("executing", "memory"):
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    client.wait_for_workers(2)
    client.register_plugin(DieOnce(), name="die-once")
    yield marker
    client.wait_for_workers(2)
    client.unregister_worker_plugin("die-once")


@pytest.fixture
def command(paths, monkeypatch):
    """Runs the command beside the files, without the report's slow plots."""
    monkeypatch.chdir(paths[0].parent)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    return lambda *words: cli.main([str(word) for word in words])


@pytest.mark.slow
def test_a_process_pool(paths, local):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(build(paths, pool), local[1])
        assert_same(build(paths, pool, chips=[2])[2], local[2])


@pytest.mark.slow
def test_dask_workers_read_their_own_files(client, paths, local, monkeypatch):
    monkeypatch.chdir(paths[0].parent)
    monkeypatch.setattr(fits, "open", lambda *_, **__: pytest.fail("the client read a file"))
    names = [path.name for path in paths]
    assert_same(build(names, client.get_executor()), local[1])
    for chip, result in build(names, client.get_executor(), chips=[1, 2]).items():
        assert_same(result, local[chip])


def test_a_workers_error_names_the_file(client, paths, tmp_path):
    (tmp_path / "cut.fits").write_bytes(paths[0].read_bytes()[:9000])
    with pytest.raises(InputError, match=r"cut\.fits: the file is truncated"):
        build([*paths, tmp_path / "cut.fits"], client.get_executor())


@pytest.mark.slow
def test_a_build_survives_the_loss_of_a_worker(client, paths, local, lost_worker):
    assert_same(build(paths, client.get_executor()), local[1])
    assert lost_worker.exists()


@pytest.mark.slow
def test_a_deep_mosaic_survives_the_loss_of_a_worker(client, lost_worker, tmp_path):
    dithers = [(0, 0), (30.5, 1.3), (-28.7, 2.6)]
    sim = simulate_exposures(n_stars=150, n_faint=300, shape=(100, 210), dithers=dithers)
    exposures = [[tmp_path / f"{k}_{chip}.fits" for chip in (1, 2)] for k in range(3)]
    for (left, right), image in zip(exposures, sim.images, strict=True):
        fits.writeto(left, image[:, :100])
        fits.writeto(right, image[:, 110:])

    def mosaic(**settings):
        builder = IterativeEPSFBuilder(gain=7, read_noise=5, maxiters=2, radius=2.5, **settings)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EPSFWarning)
            return builder.build_mosaic(exposures)

    result = mosaic(executor=client.get_executor(), n_threads=2)
    assert lost_worker.exists()
    assert_same(result, mosaic(n_threads=1))
    assert len(result.catalog) > len(mosaic(n_threads=1, search=False).catalog)


@pytest.mark.parametrize("chips", ["1", "1,2"])
@pytest.mark.slow
def test_the_command_builds_on_a_scheduler(command, client, local, tmp_path, chips, monkeypatch):
    monkeypatch.setattr("epsfastrom.fitting.images.load_image", None)  # Only workers may.
    words = ["build", "*.fits", "-o", tmp_path, "--maxiters", 2, "--radius", 2.5, "--chip", chips]
    assert command(*words, "--scheduler", client.scheduler.address) == 0
    for chip in chips.split(","):
        assert_same(BuildResult.read(tmp_path / f"result_chip{chip}.fits"), local[int(chip)])


@pytest.mark.slow
def test_a_batch_fit_survives_a_bad_file_and_the_loss_of_a_worker(
    command, client, local, tmp_path, lost_worker, capsys
):
    local[1].epsf.write(tmp_path / "epsf.fits")
    words = ["fit", "*.fits", "absent.fits", "--epsf", tmp_path / "epsf.fits", "-o"]
    assert command(*words, tmp_path / "here") == 1
    capsys.readouterr()
    assert command(*words, tmp_path / "there", "--scheduler", client.scheduler.address) == 1
    assert lost_worker.exists()
    out, err = capsys.readouterr()
    assert "error: absent.fits: No such file" in err
    assert "4 of 5 files are done" in out
    here, there = (
        {path.name: path.read_bytes() for path in (tmp_path / folder).glob("[!.]*.ecsv")}
        for folder in ("here", "there")
    )
    assert len(here) == 8
    assert there == here


def test_a_scheduler_that_does_not_answer(command, tmp_path, monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cli.cluster, "_SECONDS_TO_CONNECT", 0.5)
    with socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{deaf.getsockname()[1]}"
        assert command("build", "*.fits", "-o", tmp_path / "out", "--scheduler", address) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"cannot reach a Dask scheduler at {address}" in line
    assert not Path(tmp_path / "out").exists()
