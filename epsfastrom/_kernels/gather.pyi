from epsfastrom._utils.arrays import Floats, Ints

def spread(
    values: Floats,
    dx: Floats,
    dy: Floats,
    target: Ints,
    n_targets: int,
    width: int,
    oversampling: int,
) -> Floats: ...
def add_products(
    products: Floats, x_node: int, y_node: int, oversampling: int, bands: Floats
) -> None: ...
def apply_bands(bands: Floats, columns: Floats) -> Floats: ...
def clipped_means(
    dx: Floats,
    dy: Floats,
    residual: Floats,
    width: int,
    oversampling: int,
    reach: float,
    n_sigma: float,
    rounds: int,
) -> tuple[Floats, Floats]: ...
