"""Keeping freed memory at hand, since fresh pages for each array can take half of a task's time.

Only the allocator of GNU's C library needs this, and on others it does nothing.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# These are the numbers that ``mallopt`` has for its settings, and the default of either.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_DEFAULT = 2**17

# The allocator adapts to blocks up to just under this size.
_LARGEST_BLOCK = 2**25

_lock = threading.Lock()
_users: list[None] = []


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Let arrays of up to 32 MB reuse the memory of earlier ones.

    The allocator does so by itself once it has freed such a block. Dask's workers turn that off
    through ``MALLOC_TRIM_THRESHOLD_``, so there it is turned on until the last user has finished.
    """
    fixed = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not fixed.isdigit() or platform.libc_ver()[0] != "glibc":
        np.empty(_LARGEST_BLOCK - _DEFAULT, np.uint8)
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    with _lock:
        _users.append(None)
        mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
        mallopt(_TRIM_THRESHOLD, 8 * _LARGEST_BLOCK)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _DEFAULT)))
                mallopt(_TRIM_THRESHOLD, int(fixed))
