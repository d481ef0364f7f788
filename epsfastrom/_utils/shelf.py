"""Large arrays that wait on the disk, from where only the parts that are used are read."""

import mmap
import shutil
import tempfile
import threading
import uuid
import warnings
import weakref
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import IO, NamedTuple, TypeVar

import numpy as np

from epsfastrom.exceptions import EPSFWarning

Key = TypeVar("Key", bound=Hashable)

MEMORY = 2**28
"""Bytes that a shelf holds in memory: three frames of 4096 x 4096 with their masks."""

# Bytes of the temporary folder that are left to other programs.
_SPARE_DISK = 2**30


class _Place(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Shelf(Mapping[Key, np.ndarray]):
    """The first arrays stay in memory, and the rest go to a temporary file that has no name."""

    def __init__(self, items: Iterable[tuple[Key, np.ndarray]] = ()) -> None:
        """Those of the ``items`` for which the disk has no room stay in memory too."""
        self.name = uuid.uuid4()
        self._items: dict[Key, np.ndarray | _Place] = {}
        self._file: IO[bytes] | None = None
        self._lock, self._in_memory, self._is_full = threading.Lock(), 0, False
        for key, array in items:
            if not self.put({key: array}):
                self._items[key] = array

    def put(self, arrays: Mapping[Key, np.ndarray]) -> bool:
        """Keep all of these or, if there is no room, none; tell which."""
        size = sum(array.nbytes for array in arrays.values())
        with self._lock:
            if not self._items or self._in_memory + size <= MEMORY:
                self._items |= arrays
                self._in_memory += size
            elif not self._is_full:
                try:
                    self._items |= {key: self._write(array) for key, array in arrays.items()}
                except OSError as error:
                    self._is_full = True
                    warnings.warn(
                        f"the temporary folder cannot hold the images ({error}), so the work takes "
                        "more time and memory; set TMPDIR to a folder with room for them",
                        EPSFWarning,
                        stacklevel=2,
                    )
            return all(key in self._items for key in arrays)

    def _write(self, array: np.ndarray) -> _Place:
        folder = tempfile.gettempdir()
        if shutil.disk_usage(folder).free < array.nbytes + _SPARE_DISK:
            raise OSError(f"{folder} is nearly full")
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        end = self._file.seek(0, 2)
        offset = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
        array.tofile(self._file)
        return _Place(offset, array.shape, array.dtype)

    def __getitem__(self, key: Key) -> np.ndarray:
        if not isinstance(item := self._items[key], _Place):
            return item
        assert self._file is not None
        # Mapped anew each time, so that the pages leave this process with the array.
        size = int(np.prod(item.shape)) * item.dtype.itemsize
        pages = mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_COPY, offset=item.offset)
        return np.ndarray(item.shape, item.dtype, pages)

    def __contains__(self, key: object) -> bool:
        return key in self._items

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)
