from enum import IntEnum

from epsfastrom._kernels.coefficients import Spline
from epsfastrom._utils.arrays import Floats, Ints

COLUMNS: tuple[str, ...]

class Outcome(IntEnum):
    FITTED = 0
    TOO_FEW_PIXELS = 1
    NO_SOURCE = 2
    NOT_CONVERGED = 3
    LEFT_STAMP = 4

def fit(
    spline: Spline,
    data: Floats,
    base_variance: Floats,
    x_corner: Floats,
    y_corner: Floats,
    sky: Floats,
    sky_variance: Floats,
    x: Floats,
    y: Floats,
    *,
    inner: float,
    outer: float,
    pedestal: float,
    poisson: float,
    model_variance: float,
    tolerance: float,
) -> tuple[Floats, Ints]: ...
