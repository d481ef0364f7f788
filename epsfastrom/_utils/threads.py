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
_blas_limits: list[Any] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep linear algebra on the calling thread, whose small matrices BLAS's own only slow down.

    The setting holds for the whole process, so the last block to end restores it.
    """
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import threadpool_limits

    with _blas_lock:
        _blas_limits.append(threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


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
    pool = ThreadPoolExecutor(n_threads)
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
