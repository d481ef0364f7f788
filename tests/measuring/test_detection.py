import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial import KDTree
from scipy.special import erf

from epsfastrom import StarFitter
from epsfastrom.datasets import simulate_exposures
from epsfastrom.finding.centroids import measure_centroids
from epsfastrom.reading import load_image


def distances(first, second):
    return KDTree(np.column_stack(second)).query(np.column_stack(first))[0]


def test_completeness_at_the_limit_hardly_depends_on_phase(lattice):
    faint = lattice(15, side=45)
    fits, (x, y) = faint.fit(faint.image), (faint.stars["x"], faint.stars["y"])
    found = distances((x, y), (fits["x_fit"], fits["y_fit"])) < 1
    centred = np.hypot(x - np.round(x), y - np.round(y)) < 0.4
    assert 0.7 < found.mean() < 1
    assert abs(found[centred].mean() - found[~centred].mean()) < 0.06


def test_all_stars_are_found_and_hot_pixels_are_not(lattice):
    hot = lattice(hot_pixels=100)
    fits, stars = hot.fit(hot.image), (hot.stars["x"], hot.stars["y"])
    assert np.mean(distances(stars, (fits["x_fit"], fits["y_fit"])) < 0.1) > 0.95
    assert np.sum(distances((fits["x_fit"], fits["y_fit"]), stars) > 1) <= 3


def test_a_centred_sharp_star_is_not_taken_for_a_hot_pixel():
    profile = np.diff(erf((np.arange(32) - 15.5) / (np.sqrt(2) * 0.8 / 2.355))) / 2
    image = np.hstack([2000 * np.outer(profile, profile), 2000.0 * np.outer(*[profile > 0.5] * 2)])
    exposure = load_image(image + 3, name="image", gain=7, read_noise=5)
    assert measure_centroids(
        exposure, np.array([15.0, 46]), np.array([15.0, 15]), 1.6
    ).thin.tolist() == [False, True]


@pytest.mark.parametrize("psf", ["pc", 3.7])
def test_the_rings_of_a_bright_star_are_not_stars(psf):
    stars = Table({"x": [50.3], "y": [49.8], "flux": [2e5]})
    sim = simulate_exposures(stars=stars, shape=(100, 100), dithers=1, psf=psf, cosmic_rays=0)
    assert len(StarFitter(sim.true_epsf(), gain=7, read_noise=5)(sim.images[0])) == 1
