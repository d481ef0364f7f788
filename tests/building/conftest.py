import warnings

import numpy as np
import pytest
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, IterativeEPSFBuilder
from epsfastrom.datasets import simulate_exposures


@pytest.fixture(scope="session")
def build():
    """Builds with the simulator's noise. The warnings are left to be read in the result."""

    def run(images, catalogs=None, filters=None, **settings):
        builder = IterativeEPSFBuilder(**{"gain": 7, "read_noise": 5, **settings})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EPSFWarning)
            return builder(getattr(images, "images", images), catalogs=catalogs, filters=filters)

    return run


@pytest.fixture(scope="session")
def small():
    return simulate_exposures(shape=(200, 240), n_stars=150, dithers="2x2")


@pytest.fixture(scope="session")
def small_result(build, small):
    return build(small)


@pytest.fixture(scope="session")
def nearest():
    """Gives the row of a catalogue that is nearest to each (x, y)."""

    def find(catalog, x, y):
        tree = KDTree(np.column_stack([catalog["x"], catalog["y"]]))
        return catalog[tree.query(np.column_stack([x, y]))[1]]

    return find
