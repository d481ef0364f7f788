from epsfastrom._utils.arrays import Floats, Ints

def order_rows(star: Ints, first: Ints) -> Ints: ...
def medians(values: Floats, order: Ints | None, first: Ints) -> Floats: ...
def chi2_from_medians(values: Floats, variance: Floats, order: Ints, first: Ints) -> Floats: ...
def weigh_repeats(
    values: Floats,
    variance: Floats,
    order: Ints,
    first: Ints,
    start: Floats,
    shrink: Floats,
    usual: float,
    least: float,
) -> tuple[Floats, Floats]: ...
