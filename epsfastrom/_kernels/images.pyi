from numpy.typing import ArrayLike

from epsfastrom._kernels.coefficients import PackedSpline
from epsfastrom._utils.arrays import Floats, Ints

def draw_stars(
    core: PackedSpline,
    wings: PackedSpline | None,
    x: Floats,
    y: Floats,
    flux: Floats,
    reach: Ints,
    corner: ArrayLike,
    image: Floats,
    exact: Ints | None = None,
) -> None: ...
def draw_profiles(
    profile: Floats, step: float, x: Floats, y: Floats, height: Floats, reach: Ints, image: Floats
) -> None: ...
