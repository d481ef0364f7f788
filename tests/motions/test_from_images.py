import numpy as np
import pytest
from scipy.spatial import KDTree

from epsfastrom import IterativeEPSFBuilder, proper_motions
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures

pytestmark = pytest.mark.slow


def test_two_simulated_epochs():
    camera = {"shape": (360, 360), "dithers": "2x2"}
    first = simulate_exposures(n_stars=600, n_faint=0, **camera)
    rng = np.random.default_rng(0)
    steps = np.r_[rng.normal((0.4, -0.2), 0.1, (120, 2)), rng.normal(0, 0.02, (480, 2))]
    stars = first.stars.copy()
    stars["x"] += steps[:, 0]
    stars["y"] += steps[:, 1]
    second = simulate_exposures(
        stars=stars, rotations=30, widths=1.08, distortion=1, seed=1, **camera
    )
    builder = IterativeEPSFBuilder(gain=first.gain, read_noise=first.read_noise)
    motions = proper_motions([builder(first.images), builder(second.images)], epochs=[0, 2])

    motions = motions[motions["flags"] == 0]
    tree = KDTree(np.transpose(first.positions(0)))
    star = tree.query(np.c_[motions["x"], motions["y"]])[1]
    errors = np.c_[motions["pm_x"], motions["pm_y"]] - steps[star] / 2
    assert len(motions) > 350
    assert 2 * motions.meta["disp"] == pytest.approx(0.02, rel=0.1)
    assert np.mean(motions["reference"] == (star >= 120)) > 0.98
    pull = robust_rms(errors / np.c_[motions["pm_x_err"], motions["pm_y_err"]])
    assert pull == pytest.approx(1, abs=0.1)
