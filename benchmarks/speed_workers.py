"""Large fields: their time on two Dask workers, and the memory of a tile."""

import hashlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
from cases import quietly, simulate
from crowding_scenes import files_of
from reporting import PAPER_SIZE, print_row
from timing import in_new_process, peak_bytes

import epsfastrom

_LOOPBACK = "127.0.0.1"


def workers(options):
    """8 exposures of 4096 x 4096 with 500,000 stars (0.9 of two independent processes)."""
    if not find_spec("distributed"):
        print("  skipped: needs the package distributed")
        return
    rays = round(10_000 * (options.size / PAPER_SIZE) ** 2)
    sim = simulate(options, 0, n_stars=250_000, side=4096, dithers=8, cosmic_rays=rays)
    with files_of(sim) as paths:
        with ThreadPoolExecutor(2) as pool:
            alone = list(pool.map(lambda _: in_new_process(_build, paths), range(2)))
        shared, memory = in_new_process(_build_on_dask, paths)
    seconds, n_images, digest = max(outcome for outcome, _ in alone)
    (shared_seconds, _, shared_digest), worker_memory = shared
    print_row(f"{n_images:,} star images", "seconds", "peak MB", "of a worker")
    print_row("two builds, each in one process", f"{seconds:.0f}", f"{alone[0][1]:.0f}")
    cells = f"{shared_seconds:.0f}", f"{memory:.0f}", f"{worker_memory / 1e6:.0f}"
    print_row("one build on two workers", *cells)
    print_row("share of the two processes' rate", f"{seconds / 2 / shared_seconds:.2f}")
    print_row("the same catalogue", str(digest == shared_digest))


def deep_tile(options):
    """One tile of that field in 100 exposures, which bounds what a worker holds (under 8 GB)."""
    rays = round(600 * (options.size / PAPER_SIZE) ** 2)
    sim = simulate(options, 0, n_stars=15_000, side=1000, dithers=100, cosmic_rays=rays)
    with files_of(sim) as paths:
        (seconds, n_images, _), memory = in_new_process(_build, paths)
    print_row("", "star images", "seconds", "peak MB")
    print_row("in one process", n_images, f"{seconds:.0f}", f"{memory:.0f}")


def _build(paths, executor=None):
    """The time by the clock, the number of star images, and a digest of the catalogue."""
    builder = epsfastrom.IterativeEPSFBuilder(n_threads=1, progress_bar=False, executor=executor)
    start = time.perf_counter()
    result = quietly(builder, paths)
    seconds = time.perf_counter() - start
    digest = hashlib.sha256()
    for column in result.catalog.columns.values():
        digest.update(np.array(column).tobytes())
    return seconds, len(result.measurements), digest.hexdigest()


def _build_on_dask(paths):
    """The scheduler runs in this process, and so counts in its memory."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        return _build(paths, client.get_executor(pure=False)), max(client.run(peak_bytes).values())
