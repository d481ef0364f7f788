"""Tables as dataclasses of arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np


def _is_repeated(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > 1 and not any(value.strides)


class _Repeated:
    """In a pickle, it stands for an array that repeats one number."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        return np.broadcast_to, (self.array.flat[0], self.array.shape)


@dataclass(frozen=True)
class Rows:
    """Every field that is an array has a row per item, along its first axis."""

    def _columns(self) -> dict[str, np.ndarray]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Any) -> Self:
        columns = self._columns().items()
        if isinstance(rows, slice):
            return replace(self, **{name: column[rows] for name, column in columns})
        # Taking is several times quicker than indexing, above all by a mask.
        rows = np.asarray(rows)
        index = np.arange(len(self))[rows] if rows.dtype == bool else rows
        return replace(self, **{name: column.take(index, axis=0) for name, column in columns})

    def __reduce__(self) -> tuple[Any, ...]:
        values = [getattr(self, field.name) for field in fields(self)]
        return type(self), tuple(_Repeated(each) if _is_repeated(each) else each for each in values)

    @classmethod
    def stack(cls, parts: Iterable[Self]) -> Self:
        """The rows of all the parts, in order. Those that nothing else holds are freed early."""
        values = [{f.name: getattr(part, f.name) for f in fields(part)} for part in parts]
        first = values[0]
        for name in [name for name, value in first.items() if isinstance(value, np.ndarray)]:
            first[name] = np.concatenate([each.pop(name) for each in values])
        return cls(**first)
