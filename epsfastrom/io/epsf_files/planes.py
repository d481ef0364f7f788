"""What the two library formats share: a cube of ePSFs in the primary HDU, for one chip or more."""

from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError
from epsfastrom.io.stacking import is_chip
from epsfastrom.model.tables import check_shape


def read_planes(hdu: Any, ny: int, nx: int) -> Floats:
    """The (ny * nx) planes that the header promises, once their size is known to be in limits."""
    shape = tuple(hdu.shape)
    if len(shape) not in (2, 3) or (1, *shape)[-3] != ny * nx:
        raise InputError(
            f"the header describes {nx}x{ny} ePSFs, but the data have the shape {shape}"
        )
    check_shape((ny, nx, *shape[-2:]))
    scale, zero = hdu.header.get("BSCALE", 1), hdu.header.get("BZERO", 0)
    return np.array(hdu.data, dtype=float, ndmin=3) * scale + zero


def check_single_chip(chip: Any, name: str | None = None) -> None:
    """Refuse to take a file's only chip for another."""
    is_named = isinstance(chip, str) and chip.upper() == (name or "").upper()
    if not (chip is None or is_chip(chip, 1) or is_named):
        raise InputError(f"the file holds a single chip; there is no chip {chip!r}")
