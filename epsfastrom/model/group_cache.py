"""A guard against a fault in the grouped fits of photutils 3.0.

That release reuses the model of a group of stars for any PSF whose class has the same module and
name. A second ePSF in one process would silently be fitted with the tables and the fixed
parameters of the first. So while that release is loaded, a model's ``__class__`` is a subclass
whose module tells it from every model that would fit differently. Its ``type`` stays as it is.
"""

import sys
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

_CLASSES: WeakKeyDictionary[Any, dict[Any, type]] = WeakKeyDictionary()
_SERIAL = count()


def apparent_class(model: Any) -> type:
    """The class that an `EPSFGrid` shows."""
    cls, state = type(model), vars(model)
    is_faulty = getattr(sys.modules.get("photutils"), "__version__", "").startswith("3.0.")
    if not is_faulty or not state.keys() >= {"_tables", *cls.param_names}:
        return cls
    known = _CLASSES.setdefault(state["_tables"], {})
    key = cls, *(state[name].fixed for name in cls.param_names)
    if key not in known:
        members = {
            "__module__": f"{cls.__module__}#{next(_SERIAL)}",
            "__doc__": cls.__doc__,
            # Calling it gives the true class, which can be pickled.
            "__new__": lambda _, *args, **kwargs: cls(*args, **kwargs),
        }
        known[key] = type(cls.__name__, (cls,), members)
    return known[key]
