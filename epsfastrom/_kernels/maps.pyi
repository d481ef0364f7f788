from epsfastrom._utils.arrays import Floats

def add_to_cells(
    weights: Floats,
    sums: Floats,
    y: Floats,
    x: Floats,
    weight: Floats,
    values: Floats,
    response: float,
) -> None: ...
def between_rows(values: Floats, places: Floats) -> Floats: ...
def correlate(image: Floats, weights: Floats) -> Floats: ...
