"""Variable stars that line up, as those on a stripe of the detector do."""

import numpy as np
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from epsfastrom.building.flux_messages import crowded_band
from epsfastrom.datasets import simulate_exposures


@settings(max_examples=50, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.002, 0.02, 0.5, 1]))
def test_variable_stars_that_lie_like_the_others_make_no_band(seed, share):
    rng = np.random.default_rng(seed)
    cluster = rng.laplace(0, 30, 3000)
    assert not crowded_band(cluster, rng.random(3000) < share, 8).any()


def test_variable_stars_along_one_row_get_a_warning(build):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[15:190:15, 15:190:15].reshape(2, -1) + rng.uniform(-1, 1, (2, 144))
    steady = Table({"x": x, "y": y, "flux": rng.uniform(1000, 5000, 144)})
    dimmed = steady.copy()
    dimmed["flux"][np.abs(y - 120) < 2] *= 0.7
    sim = simulate_exposures(stars=[steady] * 4 + [dimmed] * 2, shape=(200, 200), dithers=6)
    result = build(sim, gain=sim.gain, read_noise=sim.read_noise)
    (warning,) = (each for each in result.warnings if "stripe" in each)
    assert warning.startswith("12 of the ")
    assert "variable stars lie between y = 119 and 121" in warning
