"""The search gives the same stars in tiles as in one piece."""

import warnings

import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, measure_exposures
from epsfastrom.datasets import simulate_exposures
from epsfastrom.scene import tiles


def crowded():
    return simulate_exposures(n_stars=250, n_faint=500, shape=(150, 170), dithers="2x2")


def with_empty_tiles():
    """All the stars that one exposure shows are in a corner, and the dithers leave one bare."""
    x, y = np.random.default_rng(0).uniform(55, 100, (2, 30))
    flux = np.r_[np.geomspace(500, 5000, 30), np.full(10, 22)]
    stars = Table({"x": np.r_[x, 60 + 9 * np.arange(10)], "y": np.r_[y, [240] * 10], "flux": flux})
    dithers = [(0, 0), (0.5, 0.5), (0.5, 0), (0, 0.5), (-45.5, 1), (1, -45.5), (1.5, 1), (1, 1.5)]
    return simulate_exposures(stars=stars, shape=(260, 170), dithers=dithers, cosmic_rays=0)


@pytest.mark.parametrize("simulate", [crowded, with_empty_tiles])
@pytest.mark.slow
def test_tiles_change_nothing_to_speak_of(simulate, monkeypatch):
    sim = simulate()
    epsf = sim.true_epsf(grid_shape=(2, 2), radius=8)

    def catalog(**settings):
        settings = {"gain": 7, "read_noise": 5, "n_threads": 1} | settings
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EPSFWarning)
            return measure_exposures(epsf, sim.images, **settings).catalog

    whole = catalog()
    assert len(whole) > len(catalog(search=False))
    monkeypatch.setattr(tiles, "_SIDE", 90)
    tiled = catalog()
    for name, column in catalog(n_threads=3).columns.items():
        np.testing.assert_array_equal(column, tiled[name])
    distance, row = KDTree(np.c_[tiled["x"], tiled["y"]]).query(np.c_[whole["x"], whole["y"]])
    assert abs(len(tiled) - len(whole)) <= 0.01 * len(whole) + 1
    assert np.count_nonzero(distance > 0.3) <= 0.01 * len(whole) + 1
    for name in ("x", "y", "flux"):
        change = np.abs(tiled[name][row] - whole[name]) / whole[f"{name}_err"]
        assert np.nanmedian(np.asarray(change)) < 0.01
