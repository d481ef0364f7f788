"""A guard against a fault in the grouped fits of photutils 3.0.

That release caches the model of a group of stars under the name of the PSF's class. A second ePSF
in the same process would silently be fitted with the tables of the first. Later releases have no
such cache, and are left alone.
"""

import sys
from typing import Any
from weakref import WeakValueDictionary


class _GuardedCache(WeakValueDictionary[Any, type]):
    """Behaves as before for other models, but never claims to hold a group of ePSF grids."""

    def __init__(self, entries: Any) -> None:
        super().__init__(entries)
        self.excluded: set[str] = set()

    def __contains__(self, key: Any) -> bool:
        return key[-1] not in self.excluded and super().__contains__(key)


def exclude_from_group_cache(cls: type) -> None:
    """Have photutils make each group's model anew. It copies a PSF before it first caches one."""
    module: Any = sys.modules.get("photutils.psf._components")
    cache = getattr(module, "_FLAT_MODEL_CACHE", None)
    if cache is None:
        return
    if not isinstance(cache, _GuardedCache):
        cache = module._FLAT_MODEL_CACHE = _GuardedCache(cache)
    cache.excluded.add(f"{cls.__module__}.{cls.__name__}")
