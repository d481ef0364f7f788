from epsfastrom._utils.arrays import Floats, Ints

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
def filtered_mean(
    sums: Floats,
    weights: Floats,
    wide: Floats,
    narrow: Floats,
    area: float,
    least: float,
    least_share: float,
) -> tuple[Floats, Floats]: ...
def laplacian(image: Floats, d: int) -> Floats: ...
def local_peaks(image: Floats, level: float, sign: float) -> Ints: ...
def box_medians(values: Floats, scales: Floats | None, half: int, fewest: int) -> Floats: ...
