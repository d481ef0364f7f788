"""Where the per-exposure work runs, and how its progress shows."""

import importlib.util
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

from epsfastrom._utils.optional import require
from epsfastrom._utils.threads import thread_map
from epsfastrom.building.options import Options

Outcome = TypeVar("Outcome")


def is_path(image: Any) -> bool:
    """Whether an image is given by its file."""
    return isinstance(image, str | os.PathLike)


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


def map_exposures(
    work: Callable[..., Outcome], calls: Sequence[tuple[Any, ...]], options: Options, label: str
) -> list[Outcome]:
    """Run ``work`` on each tuple of arguments, the first of which is the exposure's source."""
    if options.executor is not None:
        outcomes = submit_all(options.executor, work, calls)
    else:
        # Files are read one at a time, and a user's finder may keep state.
        serial = options.finder is not None or any(is_path(call[0].image) for call in calls)
        outcomes = thread_map(lambda call: work(*call), calls, 1 if serial else options.threads)
    return list(with_progress(outcomes, label, len(calls), options.progress_bar))


def with_progress(
    items: Iterable[Outcome], label: str, total: int | None, show: bool | None
) -> Iterator[Outcome]:
    """Pass the items on. By default a bar appears on a terminal, once a step proves slow."""
    if show is False or (show is None and importlib.util.find_spec("tqdm") is None):
        yield from items
        return
    tqdm = require("tqdm", extra="progress", purpose="progress_bar=True").tqdm
    when = {} if show else {"delay": 2, "disable": None}
    with tqdm(desc=label, total=total, leave=False, **when) as bar:
        for item in items:
            yield item
            bar.update()
