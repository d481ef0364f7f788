import numpy as np
import pytest
from scipy.spatial import KDTree

from epsfastrom import EPSFGrid, StarFitter
from epsfastrom.finding.sources import find_sources, typical_fwhm
from epsfastrom.reading import load_image

SKY, READ_NOISE = 200.0, 6.0
SIGMA = np.sqrt(SKY + READ_NOISE**2)
NOISE = {"gain": 1, "read_noise": READ_NOISE}


def gaussian(r, width):
    return 0.5 ** ((2 * r / width) ** 2)


def doughnut(r, width):
    """A defocused star, behind a secondary mirror of 0.4 times the primary's diameter."""
    return (np.tanh(width / 2 - r) + 1) * (np.tanh(r - width / 5) + 1)


def scene(profile, width, snr, side=4):
    """The light of a grid of stars whose matched filter gives ``snr``, and their positions."""
    step = max(30, 6 * width)
    places = (np.indices((side, side)).reshape(2, -1).T + 0.5) * step
    places += np.random.default_rng(0).uniform(-0.1, 0.1, places.shape) * step
    y, x = np.indices((int(side * step),) * 2)
    distance = KDTree(places).query(np.dstack([x, y]))[0]
    light = profile(distance, width)
    return light * snr * SIGMA * side / np.linalg.norm(light), places


def observe(light, seed=1):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.poisson(light + SKY), READ_NOISE)


def find(image):
    return find_sources(load_image(image, name="image", **NOISE), None, None, None)


def count_found(x, y, places, width):
    return np.sum(KDTree(np.c_[x, y]).query(places)[0] < max(1, width / 3))


@pytest.mark.parametrize(
    ("profile", "width"),
    [(gaussian, 1.2), (gaussian, 4), (gaussian, 9), (gaussian, 22), (doughnut, 14)],
)
def test_faint_stars_of_any_width_are_found_and_nothing_else(profile, width):
    light, places = scene(profile, width, snr=11)
    sources, _ = find(observe(light))
    assert count_found(sources.x, sources.y, places, width) == len(sources.x) == len(places)
    if profile is gaussian and width > 2:
        assert np.sqrt(np.prod(typical_fwhm(sources))) == pytest.approx(width, rel=0.15)


def test_hot_pixels_and_tracks_neither_hide_broad_stars_nor_pass_for_them():
    light, places = scene(gaussian, 12, snr=12)
    image, rng = observe(light), np.random.default_rng(2)
    for row in range(0, len(image), 3):
        column, length = rng.integers(len(image)), rng.integers(1, 5)
        image[row, column : column + length] += rng.uniform(200, 3000)
    sources, _ = find(image)
    assert count_found(sources.x, sources.y, places, 12) == len(sources.x) == len(places)


def test_a_few_stars_set_the_width_among_many_faint_galaxies():
    galaxies, _ = scene(gaussian, 8, snr=12, side=5)
    y, x = np.indices(galaxies.shape)
    stars = sum(2000 * gaussian(np.hypot(x - 48.3 * k, y - 95.6), 1.8) for k in range(1, 5))
    assert find(observe(galaxies + stars))[1] < 2


def test_noise_alone_holds_no_stars_at_any_width():
    assert len(find(observe(np.zeros((400, 400))))[0].x) == 0


def test_the_fitter_finds_faint_defocused_stars():
    light, places = scene(doughnut, 14, snr=12)
    table = doughnut(np.hypot(*(np.indices((45, 45)) - 22)), 14)
    stars = StarFitter(EPSFGrid(table / table.sum(), oversampling=1), **NOISE)(observe(light))
    assert count_found(stars["x_fit"], stars["y_fit"], places, 14) == len(stars) == len(places)
