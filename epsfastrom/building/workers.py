"""Reading and searching the images on threads or on an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from epsfastrom._utils.progress import announce, counted
from epsfastrom._utils.threads import thread_count, thread_map
from epsfastrom._utils.workers import run_tasks
from epsfastrom.building.options import Options
from epsfastrom.exposure import ChipImage

Outcome = TypeVar("Outcome")


def through(executor: Executor | None, load: Callable[[], ChipImage]) -> Callable[[], ChipImage]:
    """Have a worker read the image, since only the workers need to see the files."""
    return load if executor is None else _ReadByWorker(executor, load)


@dataclass(frozen=True)
class _ReadByWorker:
    executor: Executor
    load: Callable[[], ChipImage]

    def __call__(self) -> ChipImage:
        (sent,) = run_tasks(self.executor, [partial(_send, self.load)])
        return sent.image

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle goes to a worker, which can read for itself.
        return through, (None, self.load)


@dataclass(frozen=True)
class _Sent:
    """An image that leaves its WCS behind if it leaves its process, since not all can be pickled.

    Only workers use the WCS, and those that are threads of this process share its images.
    """

    image: ChipImage

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sent, (replace(self.image, wcs=None),)


def _send(load: Callable[[], ChipImage]) -> _Sent:
    return _Sent(load())


def map_exposures(
    work: Callable[..., Outcome], calls: Sequence[tuple[Any, ...]], options: Options, label: str
) -> list[Outcome]:
    """Run ``work`` on each tuple of arguments."""
    if options.executor is not None:
        outcomes = run_tasks(options.executor, (partial(work, *call) for call in calls))
    else:
        # A user's finder may keep state.
        n_threads = thread_count(options.n_threads) if options.finder is None else 1
        outcomes = thread_map(lambda call: work(*call), calls, n_threads)
    announce(label)
    return list(counted(outcomes, len(calls), "images"))
