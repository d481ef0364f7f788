"""Clocks and memory gauges."""

import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

_held = []


def seconds(function, clock=time.process_time):
    """The time of one call; by default the processor's, which other load changes least."""
    start = clock()
    function()
    return clock() - start


def best_times(*functions, repeats, clock=time.process_time):
    """The least time of each function. They take turns, so that other load hits all alike."""
    rounds = [[seconds(function, clock) for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def in_new_process(function, *args):
    """What a function returns in a fresh interpreter, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, *args).result()


@contextmanager
def side_by_side(function):
    """A call that runs the function in two other processes at once."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, _hold, (function,)) as pool:
        yield lambda: list(pool.map(_run_held, range(2)))


def _hold(function):
    _held.append(function)


def _run_held(_):
    _held[0]()


def _with_peak_memory(function, *args):
    return function(*args), peak_bytes() / 1e6


def peak_bytes():
    """The most memory that this process has held."""
    if sys.platform == "linux":
        # There getrusage would report the parent's peak, which a child inherits.
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
