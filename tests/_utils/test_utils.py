import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from threadpoolctl import threadpool_info, threadpool_limits

from epsfastrom._utils.files import atomic_path
from epsfastrom._utils.optional import require
from epsfastrom._utils.threads import chunks, single_threaded_blas, thread_map


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")

    def interrupted():
        with atomic_path(path, overwrite=True) as draft:
            draft.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("table.csv", "old")]
    with pytest.raises(FileExistsError, match="overwrite"), atomic_path(path, overwrite=False):
        pass


def test_threads_keep_the_order():
    def slow_first(item):
        time.sleep(0.02 * (item.start == 0))
        return item.stop

    assert list(thread_map(slow_first, chunks(20, 3), 3)) == [3, 6, 9, 12, 15, 18, 20]


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"plotting needs no_such.*\[plot\]"):
        require("no_such.module", extra="plot", purpose="plotting")


def test_blas_threads_return_when_the_last_of_overlapping_blocks_ends():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = single_threaded_blas(), single_threaded_blas()
    with single_threaded_blas(), threadpool_limits(2, "blas"):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}


@pytest.mark.parametrize("scope", [threading.local, SimpleNamespace])
def test_blas_is_limited_in_workers_and_restored_after_two_builds(monkeypatch, scope):
    """MKL and OpenMP keep a limit for each thread, and OpenBLAS keeps one for the process."""
    state = scope()

    def count(_=None):
        return getattr(state, "count", 8)

    class Library:
        def select(self, user_api):
            return self

        def limit(self, limits):
            restore = partial(setattr, state, "count", count())
            state.count = limits
            return SimpleNamespace(restore_original_limits=restore)

    monkeypatch.setattr("threadpoolctl.ThreadpoolController", Library)
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        assert set(thread_map(count, range(6), 3)) == {1}
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(count).result() == 1
        other.submit(second.__exit__, None, None, None).result()
        assert count() == other.submit(count).result() == 8
    assert set(thread_map(count, range(6), 3)) == {8}


def test_a_file_that_is_too_large_to_write_is_named(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def write():
        with atomic_path(tmp_path / "large.fits", overwrite=False) as draft:
            resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, limits[1]))
            try:
                fits.writeto(draft, np.zeros(10**5))
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    with pytest.raises(OSError, match=r"room|large") as caught:
        write()
    assert caught.value.filename == str(tmp_path / "large.fits")
    assert not list(tmp_path.iterdir())


def test_a_file_that_appears_during_the_writing_is_kept(tmp_path):
    def write():
        with atomic_path(tmp_path / "a", overwrite=False) as draft:
            draft.write_text("mine")
            (tmp_path / "a").write_text("theirs")

    with pytest.raises(FileExistsError):
        write()
    assert (tmp_path / "a").read_text() == "theirs"
