"""Running tasks on an executor, whose workers may be other processes or other machines."""

import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass
from typing import Generic, TypeVar

from epsfastrom._utils.allocator import reusing_memory
from epsfastrom._utils.threads import single_threaded_blas
from epsfastrom.exceptions import EPSFWarning

Outcome = TypeVar("Outcome")

# So many tasks keep a large cluster busy, while their data still fit in its scheduler.
_MOST_PENDING = 128

_this_thread = threading.local()


@dataclass(frozen=True)
class _Task(Generic[Outcome]):
    """A call as one object, so that Dask does not search its arguments for further tasks."""

    call: Callable[[], Outcome]


def run_tasks(executor: Executor, calls: Iterable[Callable[[], Outcome]]) -> Iterator[Outcome]:
    """Yield the outcomes in order. An error or an interruption cancels what has not started.

    Dask repeats the tasks of a lost worker. A pool of processes breaks instead, and this process
    then runs its tasks.
    """
    if getattr(_this_thread, "is_worker", False):
        # A task that waited for another could wait for ever.
        yield from (call() for call in calls)
        return
    pending: deque[tuple[_Task[Outcome], Future[Outcome]]] = deque()
    try:
        for task in map(_Task, calls):
            pending.append((task, _submit(executor, task)))
            while pending and (len(pending) > _MOST_PENDING or pending[0][1].done()):
                yield _outcome(*pending.popleft())
        while pending:
            yield _outcome(*pending.popleft())
    finally:
        for _, future in pending:
            future.cancel()


def _submit(executor: Executor, task: _Task[Outcome]) -> "Future[Outcome]":
    try:
        with warnings.catch_warnings():
            # Dask advises to scatter such data first, but each task has its own.
            warnings.filterwarnings("ignore", "Sending large graph")
            return executor.submit(_run, task)
    except BrokenExecutor as error:
        failed: Future[Outcome] = Future()
        failed.set_exception(error)
        return failed


def _outcome(task: _Task[Outcome], future: "Future[Outcome]") -> Outcome:
    try:
        return future.result()
    except BrokenExecutor:
        message = "the executor has lost a worker and is broken, so this process does its work"
        warnings.warn(message, EPSFWarning, stacklevel=2)
        return _run(task)
    finally:
        future.cancel()


def _run(task: _Task[Outcome]) -> Outcome:
    _this_thread.is_worker = True
    try:
        with single_threaded_blas(), reusing_memory():
            return task.call()
    finally:
        _this_thread.is_worker = False
