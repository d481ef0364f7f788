"""Keeping the linear algebra on the calling thread.

A build runs its own threads, and its matrices are small. OpenBLAS's threads, which spin while they
wait, then only get in the way: two builds on two cores took four times as long with them.
threadpoolctl does this for every BLAS, but would be a fifth required dependency.
"""

import ctypes
import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import product
from typing import Any

# The wheels of NumPy and SciPy each hold a copy, whose names differ in prefix and suffix.
_LINKED_MODULES = ("numpy.linalg._umath_linalg", "scipy.linalg.cython_blas")
_NAMES = [f"{a}openblas_{{}}_num_threads{b}" for a, b in product(("scipy_", ""), ("64_", ""))]

_lock = threading.Lock()
_earlier: list[list[int]] = []


@cache
def thread_controls() -> list[tuple[Any, Any]]:
    """The getter and setter of each OpenBLAS's thread count. Another BLAS has none here."""
    libraries = [ctypes.CDLL(importlib.import_module(name).__file__) for name in _LINKED_MODULES]
    return [
        (library[name.format("get")], library[name.format("set")])
        for library, name in product(libraries, _NAMES)
        if hasattr(library, name.format("set"))
    ]


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting holds for the whole process, so the last block to end restores it."""
    controls = thread_controls()
    with _lock:
        _earlier.append([get_count() for get_count, _ in controls])
        for _, set_count in controls:
            set_count(1)
    try:
        yield
    finally:
        with _lock:
            for (_, set_count), count in zip(controls, _earlier.pop(), strict=True):
                set_count(count)
