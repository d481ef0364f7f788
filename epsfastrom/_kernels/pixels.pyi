from epsfastrom._utils.arrays import Floats, Ints

def annulus_mode(
    image: Floats, x: Ints, y: Ints, dx: Ints, dy: Ints, fewest: int
) -> tuple[Floats, Floats]: ...
def cut(
    data: Floats,
    residual: Floats,
    mask: Ints,
    variance: Floats | None,
    base_variance: float,
    poisson: float,
    x: Ints,
    y: Ints,
    sky: Floats,
    half: Ints,
    core: float,
    scale: float,
) -> tuple[Floats, Floats, Ints]: ...
