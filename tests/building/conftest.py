import warnings

import numpy as np
import pytest
from astropy.nddata import NDData
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, IterativeEPSFBuilder
from epsfastrom.datasets import simulate_exposures, simulate_scene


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


@pytest.fixture(scope="session")
def cluster():
    return simulate_scene("cluster", size=140)


@pytest.fixture(scope="session")
def cluster_result(build, cluster):
    return build(cluster, saturation=cluster.saturation)


@pytest.fixture(scope="session")
def two_by_two():
    """Two chips in two filters, of which the second is broader and has half the flux.

    It gives the exposures, as lists of chips, and their result.
    """
    dithers = [(0, 0), (30.5, 1.3), (-28.7, 2.6), (11.3, -4.5)]
    sim = simulate_exposures(
        n_stars=220, n_faint=80, shape=(130, 270), dithers=dithers, widths=[1, 1.3, 1, 1.3]
    )
    gains = [7, 14, 7, 14]
    images = [(7 / gain * image, gain) for image, gain in zip(sim.images, gains, strict=True)]
    exposures = [
        [NDData(chip, meta={"GAIN": gain, "RDNOISE": 5}) for chip in (im[:, :130], im[:, 140:])]
        for im, gain in images
    ]
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        return exposures, IterativeEPSFBuilder().build_mosaic(exposures, filters=[*"VIVI"])
