from epsfastrom._kernels.coefficients import Spline
from epsfastrom._utils.arrays import Floats

def evaluate(spline: Spline, x: Floats, y: Floats, x_0: Floats, y_0: Floats) -> Floats: ...
def render(
    spline: Spline, x: Floats, y: Floats, x_corner: Floats, y_corner: Floats, size: int
) -> Floats: ...
def add_stars(
    spline: Spline, x: Floats, y: Floats, flux: Floats, corner: Floats, image: Floats
) -> None: ...
