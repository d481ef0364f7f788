"""Copying a model quickly, which matters because photutils does it for every star."""

from copy import deepcopy
from typing import Any

_IMMUTABLE = frozenset((type(None), bool, int, float, str))
# astropy fills these in when a model is made, and afterwards only replaces them whole.
_SETTLED = frozenset(
    (
        *("_inputs", "_outputs", "_input_units_strict", "_input_units_allow_dimensionless"),
        *("_param_metrics", "_bounds"),
    )
)


def copy_model(model: Any) -> Any:
    """What `copy.deepcopy` gives, without its visits to all that cannot change."""
    originals = [model, *(getattr(model, name) for name in model.param_names)]
    memo: dict[int, Any] = {id(each): object.__new__(type(each)) for each in originals}
    for original in originals:
        state = memo[id(original)].__dict__
        state.update(original.__dict__)
        for key, value in original.__dict__.items():
            if type(value) not in _IMMUTABLE and key not in _SETTLED:
                state[key] = deepcopy(value, memo)
    return memo[id(model)]
