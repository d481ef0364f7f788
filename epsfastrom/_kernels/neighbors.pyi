from epsfastrom._utils.arrays import Bools, Floats, Ints

def pairs_within(x: Floats, y: Floats, reach: Floats) -> Ints: ...
def sum_profiles(
    x: Floats,
    y: Floats,
    reach: Floats,
    heights: Floats,
    profiles: Floats,
    step: float,
    wanted: Bools | None = None,
) -> Floats: ...
def count_above(falling: Floats, heights: Floats, level: float) -> Ints: ...
def regroup(
    x: Floats, y: Floats, absent: Bools, stale: Bools, reach: float, most: int, group: Ints
) -> tuple[Ints, Ints]: ...
