from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table

from epsfastrom import StarFitter
from epsfastrom.datasets import simulate_exposures


@pytest.fixture(scope="session")
def lattice():
    """Makes one exposure of isolated stars at random phases, with a fitter that has the truth."""

    def make(flux=1000.0, side=10, seed=0, **settings):
        y, x = np.mgrid[:side, :side].reshape(2, -1) * 20.0 + 12
        phases = np.random.default_rng(seed).random((2, side * side))
        stars = Table({"x": x + phases[0], "y": y + phases[1], "flux": np.full(x.size, flux)})
        sim = simulate_exposures(
            stars=stars,
            shape=(20 * side + 5, 20 * side + 15),
            dithers=1,
            seed=seed,
            **{"cosmic_rays": 0, **settings},
        )
        epsf = sim.true_epsf(grid_shape=(9, 9))
        fit = StarFitter(epsf, gain=sim.gain, read_noise=sim.read_noise)
        return SimpleNamespace(
            sim=sim, image=np.array(sim.images[0], float), stars=stars, epsf=epsf, fit=fit
        )

    return make


@pytest.fixture(scope="session")
def field(lattice):
    return lattice()
