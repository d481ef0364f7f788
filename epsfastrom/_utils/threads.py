"""Running work on threads, with results that do not depend on their number."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, TypeVar

from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.limits import MAX_THREADS

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_blas_lock = threading.Lock()
_process_limits: list[Any] = []
"""What each block that is running found when it began, the first one's at the bottom."""


class _ThreadLimits(threading.local):
    """The same for the blocks of one thread, and the libraries that its workers must limit."""

    def __init__(self) -> None:
        self.found: list[Any] = []
        self.libraries: Any = None


_own = _ThreadLimits()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep linear algebra on the calling thread, whose small matrices BLAS's own only slow down.

    The limit of MKL and of OpenMP holds for one thread, and each block restores its own. That of
    the usual OpenBLAS holds for the process, and the last block to end restores it.
    """
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(user_api="blas")
    with _blas_lock:
        _process_limits.append(libraries.limit(limits=1))
        _own.found.append(_process_limits[-1])
    _own.libraries = libraries
    try:
        yield
    finally:
        with _blas_lock:
            _own.found.pop().restore_original_limits()
            # A passing thread can set only the limits that hold for the whole process.
            passing = threading.Thread(target=_process_limits.pop().restore_original_limits)
            passing.start()
            passing.join()
        if not _own.found:
            _own.libraries = None


def _limit_worker(libraries: Any) -> None:
    """Give a new thread the limit of the thread that it works for."""
    if libraries is not None:
        libraries.limit(limits=1)
        _own.libraries = libraries


def unlocked_property(compute: Callable[[Any], Outcome]) -> "cached_property[Outcome]":
    """A `cached_property` that threads may compute side by side, as they do from Python 3.12 on."""
    cached: Any = cached_property(compute)
    cached.lock = nullcontext()
    return cached


def thread_count(n_threads: int | None) -> int:
    """The setting, checked, or the number of cores that this process may use."""
    if n_threads is not None:
        return check_integer("n_threads", n_threads, high=MAX_THREADS)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def chunks(length: int, size: int) -> list[slice]:
    """Consecutive slices. For sums, a fixed size keeps the result independent of the threads."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def thread_map(
    work: Callable[[Item], Outcome], items: Iterable[Item], n_threads: int
) -> Iterator[Outcome]:
    """Like `map`, in order. Few items are in flight, which bounds memory and Ctrl-C's delay."""
    items = list(items)
    if n_threads == 1 or len(items) < 2:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(n_threads, initializer=_limit_worker, initargs=(_own.libraries,))
    pending: deque[Future[Outcome]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
