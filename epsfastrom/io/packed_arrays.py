"""Many small arrays, end to end in one HDU of the package's own files."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from epsfastrom.io.container import Container


def pack_arrays(
    groups: Iterable[Mapping[str, np.ndarray] | None], name: str, dtype: str, hdus: list[Any]
) -> list[Any]:
    """Append the HDU, and return the manifest's entry for each group. Equal arrays go in once."""
    starts: dict[bytes, int] = {}
    size = 0
    entries: list[Any] = []
    for group in groups:
        entries.append(None if group is None else {})
        for key, array in (group or {}).items():
            content = np.asarray(array, dtype).tobytes()
            if content not in starts:
                starts[content] = size
                size += array.size
            entries[-1][key] = {"start": starts[content], "shape": array.shape}
    values = np.frombuffer(b"".join(starts), dtype)
    hdus.append(fits.ImageHDU(values if size else None, name=name))
    return entries


def unpack_arrays(entries: list[Any], name: str, dtype: Any, file: Container) -> list[Any]:
    """Undo `pack_arrays`."""
    data = file.data(name)
    values = np.asarray([] if data is None else data, dtype)

    def array(start: int, shape: list[int]) -> np.ndarray:
        return values[start : start + int(np.prod(shape))].reshape(shape)

    return [entry and {key: array(**at) for key, at in entry.items()} for entry in entries]
