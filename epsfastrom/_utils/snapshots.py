"""The package's own objects as JSON and plain arrays.

Unlike a pickle, a snapshot names no function, and reading one runs no code of its choosing.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0] + "."
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset, dict, slice)}


class Codec:
    """Turns objects into nodes, each of which lists the earlier nodes that it is made of.

    The objects that are ``given`` are only referred to, so the reader must have them as well.
    A class that is ``special`` has two functions: from an object to its parts, and back.
    """

    def __init__(
        self,
        given: Sequence[Any],
        special: Mapping[type, tuple[Callable[[Any], Any], Callable[..., Any]]],
    ) -> None:
        self.given, self.special = given, special

    def encode(self, root: Any) -> tuple[list[Any], list[np.ndarray]]:
        """The nodes, of which the last is the root, and their arrays."""
        nodes: list[Any] = []
        arrays: list[np.ndarray] = []
        # Each object is held, so that no other can get its id.
        known = {id(each): (index, each) for index, each in enumerate(self.given)}

        def add(value: Any) -> int:
            if id(value) not in known:
                if isinstance(value, np.ndarray | np.generic):
                    arrays.append(np.asarray(value))
                    nodes.append(["array" if isinstance(value, np.ndarray) else "number", []])
                elif value is None or type(value) in (bool, int, float, str):
                    nodes.append(["plain", value])
                else:
                    kind, parts = self._take_apart(value)
                    nodes.append([kind, [add(part) for part in parts]])
                known[id(value)] = len(self.given) + len(nodes) - 1, value
            return known[id(value)][0]

        add(root)
        return nodes, arrays

    def decode(self, nodes: list[Any], arrays: Sequence[np.ndarray]) -> Any:
        """Undo `encode`."""
        made, unread = list(self.given), iter(arrays)
        for kind, content in nodes:
            if kind == "plain":
                made.append(content)
            elif kind in ("array", "number"):
                made.append(next(unread) if kind == "array" else next(unread)[()])
            else:
                made.append(self._put_together(kind, [made[index] for index in content]))
        return made[-1]

    def _take_apart(self, value: Any) -> tuple[str, Any]:
        cls = type(value)
        if cls in self.special:
            return cls.__name__, self.special[cls][0](value)
        if cls in _CONTAINERS.values():
            if cls is slice:
                return "slice", (value.start, value.stop, value.step)
            return cls.__name__, value.items() if cls is dict else value
        if not cls.__module__.startswith(_PACKAGE):
            raise TypeError(f"a snapshot cannot hold a {cls.__module__}.{cls.__name__}")
        name = f"{cls.__module__}:{cls.__name__}"
        if isinstance(value, tuple | Enum):
            return name, value if isinstance(value, tuple) else [value.value]
        # Caches are left out: they are made again, and may be keyed by ids.
        skipped = [f.name for f in _caches(cls)]
        return name, [
            (key, part)
            for key, part in vars(value).items()
            if key not in skipped and not isinstance(getattr(cls, key, None), cached_property)
        ]

    def _put_together(self, kind: str, parts: list[Any]) -> Any:
        if kind in _CONTAINERS:
            return slice(*parts) if kind == "slice" else _CONTAINERS[kind](parts)
        for known, (_, make) in self.special.items():
            if kind == known.__name__:
                return make(*parts)
        module, _, name = kind.partition(":")
        cls: Any = getattr(sys.modules.get(module), name, None)
        if not (isinstance(cls, type) and cls.__module__.startswith(_PACKAGE)):
            raise ValueError(f"{kind} is no class of this package")
        if issubclass(cls, Enum):
            return cls(*parts)
        if issubclass(cls, tuple):
            return tuple.__new__(cls, parts)
        value = object.__new__(cls)
        vars(value).update(parts, **{f.name: f.default_factory() for f in _caches(cls)})
        return value


def _caches(cls: type) -> list[Any]:
    own = fields(cls) if is_dataclass(cls) else ()
    return [field for field in own if not field.init and callable(field.default_factory)]
