"""Where the per-exposure work runs, and how its progress shows."""

import importlib.util
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, TypeVar

from epsfastrom._utils.optional import require
from epsfastrom._utils.threads import thread_count, thread_map
from epsfastrom.building.options import Options
from epsfastrom.exposure import ChipImage

Outcome = TypeVar("Outcome")


def submit_all(
    executor: Executor, work: Callable[..., Outcome], calls: Sequence[tuple[Any, ...]]
) -> Iterator[Outcome]:
    """The outcomes in order. An error or an interruption cancels what has not started."""
    futures = [executor.submit(work, *call) for call in calls]
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def through(executor: Executor | None, load: Callable[[], ChipImage]) -> Callable[[], ChipImage]:
    """A loader that has a worker read the image, since only the workers need to see the files."""
    return load if executor is None else lambda: executor.submit(_pixels_of, load).result()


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
    with closing(progress_bar(label, len(calls), options.progress_bar)) as bar:
        return [(outcome, bar.update())[0] for outcome in outcomes]


def progress_bar(label: str, total: int | None, show: bool | None) -> Any:
    """It has ``update`` and ``close``. By default it appears on a terminal, once a step is slow."""
    if show is False or (show is None and importlib.util.find_spec("tqdm") is None):
        return SimpleNamespace(update=lambda: None, close=lambda: None)
    tqdm = require("tqdm", extra="progress", purpose="progress_bar=True").tqdm
    return tqdm(
        desc=label, total=total, leave=False, **({} if show else {"delay": 2, "disable": None})
    )
