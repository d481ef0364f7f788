from epsfastrom._utils.arrays import Floats, Ints

def annulus_mode(
    data: Floats, mask: Ints, x: Ints, y: Ints, dx: Ints, dy: Ints, fewest: int
) -> tuple[Floats, Floats]: ...
def cut(
    data: Floats,
    mask: Ints,
    variance: Floats | None,
    base_variance: float,
    poisson: float,
    x: Ints,
    y: Ints,
    sky: Floats,
    half: int,
    core: float,
) -> tuple[Floats, Floats, Ints]: ...
def sweep_pairs(x: Floats, y: Floats, reach: float) -> Ints: ...
