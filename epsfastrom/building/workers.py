"""Running the per-exposure work on threads or on an executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from epsfastrom._utils.progress import announce, counted
from epsfastrom._utils.threads import thread_count, thread_map
from epsfastrom.building.options import Options
from epsfastrom.exposure import ChipImage

Outcome = TypeVar("Outcome")


def submit_all(
    executor: Executor, work: Callable[..., Outcome], calls: Sequence[tuple[Any, ...]]
) -> Iterator[Outcome]:
    """Yield the outcomes in order. An error or an interruption cancels what has not started."""
    futures = [executor.submit(work, *call) for call in calls]
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def through(executor: Executor | None, load: Callable[[], ChipImage]) -> Callable[[], ChipImage]:
    """Have a worker read the image, since only the workers need to see the files."""
    return load if executor is None else _ReadByWorker(executor, load)


@dataclass(frozen=True)
class _ReadByWorker:
    executor: Executor
    load: Callable[[], ChipImage]

    def __call__(self) -> ChipImage:
        return self.executor.submit(_pixels_of, self.load).result()

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle goes to a worker, which can read for itself.
        return through, (None, self.load)


def _pixels_of(load: Callable[[], ChipImage]) -> ChipImage:
    return replace(load(), wcs=None)


def map_exposures(
    work: Callable[..., Outcome], calls: Sequence[tuple[Any, ...]], options: Options, label: str
) -> list[Outcome]:
    """Run ``work`` on each tuple of arguments."""
    if options.executor is not None:
        outcomes = submit_all(options.executor, work, calls)
    else:
        # A user's finder may keep state.
        n_threads = thread_count(options.n_threads) if options.finder is None else 1
        outcomes = thread_map(lambda call: work(*call), calls, n_threads)
    announce(label)
    return list(counted(outcomes, len(calls), "images"))
