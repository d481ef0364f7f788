"""The fitter says when the ePSF does not suit an image, and only then."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, StarFitter
from epsfastrom.datasets import simulate_exposures


def field(**settings):
    return simulate_exposures(shape=(250, 250), dithers=1, **{"n_stars": 80, **settings})


@pytest.mark.parametrize(("width", "word"), [(1.8, "sharper"), (4.5, "broader")])
def test_stars_of_another_width_are_kept_and_pointed_out(width, word):
    fitter = StarFitter(field(psf=3.0).true_epsf(), gain=7, read_noise=5)
    with pytest.warns(EPSFWarning, match=f"{word} than the ePSF"):
        stars = fitter(field(psf=width, n_faint=0, cosmic_rays=0).images[0])
    assert len(stars) > 65


@pytest.mark.parametrize("psf", ["wf2", 3.0])
@pytest.mark.parametrize("defects", [{"cosmic_rays": 400}, {"hot_pixels": 400}])
def test_defects_that_outnumber_the_stars_are_no_mismatch(psf, defects):
    sim = field(psf=psf, n_stars=10, **defects)
    stars = StarFitter(sim.true_epsf(), gain=7, read_noise=5)(sim.images[0])
    assert np.count_nonzero(stars["flags"] == 0) < 60
    bright = np.transpose(sim.positions(0))[sim.stars["flux"] > 350]
    distance = KDTree(np.c_[stars["x_fit"], stars["y_fit"]]).query(bright)[0]
    assert np.mean(distance < 0.5) > 0.5
