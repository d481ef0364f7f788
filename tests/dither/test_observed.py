import numpy as np
import pytest

from epsfastrom import IterativeEPSFBuilder, score_dithers
from epsfastrom.datasets import simulate_exposures
from epsfastrom.exceptions import EPSFWarning

OFFSETS = np.array([(0, 0), (2.5, 1), (1, 3.5), (3.5, 4.5)])
FIELD = {"shape": (200, 240), "n_faint": 0}


@pytest.fixture(scope="module")
def sim():
    return simulate_exposures(**FIELD, dithers=OFFSETS)


def test_files_and_results_score_like_their_true_offsets(sim, tmp_path):
    paths = sim.write(tmp_path)
    for exposures in (paths, IterativeEPSFBuilder()(paths)):
        score = score_dithers(exposures)
        np.testing.assert_allclose(score.meta["offsets"], OFFSETS, atol=0.01)
        assert score["largest_gap"][0] == pytest.approx(2**0.5 / 4, abs=0.02)
        assert score["dithered"][0]


@pytest.mark.parametrize(("rotation", "dithered"), [(0, False), (5, True)])
def test_rotation_dithers_exposures_that_whole_pixels_do_not(rotation, dithered):
    sim = simulate_exposures(**FIELD, dithers=[(0, 0), (3, 2)], rotations=[0, rotation])
    assert score_dithers(sim.images)["dithered"][0] == dithered


def test_an_exposure_without_stars_is_named(sim):
    blank = simulate_exposures(**FIELD, n_stars=0, dithers=1, seed=1).images
    with pytest.warns(EPSFWarning, match="not scored.*4"):
        assert len(score_dithers(sim.images + blank).meta["offsets"]) == 4
