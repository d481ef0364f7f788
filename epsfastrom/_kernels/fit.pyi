from collections.abc import Sequence
from enum import IntEnum

from epsfastrom._kernels.coefficients import PackedSpline
from epsfastrom._utils.arrays import Floats, Ints

QUALITY: tuple[str, ...]

class Outcome(IntEnum):
    FITTED = 0
    TOO_FEW_PIXELS = 1
    NO_SOURCE = 2
    NOT_CONVERGED = 3
    MERGED = 4

class StampColumn(IntEnum):
    X = 0
    Y = 1
    X_CORNER = 2
    Y_CORNER = 3
    APERTURE = 4
    SKY = 5
    SKY_VARIANCE = 6
    RATIO = 7
    JACOBIAN = 8
    N_STAMP_COLUMNS = 12

class StampIndex(IntEnum):
    STAR = 0
    IMAGE = 1
    HALF = 2
    FIRST_PIXEL = 3
    LEFT = 4
    LOW = 5
    ROW = 6
    N_STAMP_INDICES = 7

def fit_groups(
    images: Sequence[tuple[PackedSpline, float, Floats, Floats]],
    members: Ints,
    first_star: Ints,
    stamps: Floats,
    indices: Ints,
    order: Ints,
    first_stamp: Ints,
    lower: Floats,
    upper: Floats,
    value: Floats,
    error: Floats,
    outcome: Ints,
    quality: Floats,
    *,
    taper: float,
    unit: float,
    tolerance: float,
    floor: float,
    longest: float,
    room: float,
    closest: float,
    summarize: bool,
) -> None: ...
