"""Grouped fits in photutils use the model that they are given, and the guard shows nowhere else."""

import copy
import pickle

import numpy as np
import pytest
from astropy.modeling import Fittable2DModel
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import PSFPhotometry, SourceGrouper

from epsfastrom import EPSFGrid

Y, X = np.indices((30, 30))
STARS = np.array([[900, 12.3, 14.2], [500, 15.1, 15.6]])


def grouped_fit(model, alive):
    """photutils keeps a group's model only while its class lives, so ``alive`` holds those."""
    image = sum(model.evaluate(X, Y, *star) for star in STARS)
    starts = Table({"x": STARS[:, 1] + 0.3, "y": STARS[:, 2]})
    photometry = PSFPhotometry(model, 5, aperture_radius=3, grouper=SourceGrouper(6))
    table = photometry(image, init_params=starts)
    alive += Fittable2DModel.__subclasses__()
    return np.transpose([table[name] for name in ("flux_fit", "x_fit", "y_fit")])


def test_a_parameter_that_was_fixed_for_one_fit_is_free_in_the_next(epsf):
    alive = []
    epsf.x_0.fixed = True
    grouped_fit(epsf, alive)
    epsf.x_0.fixed = False
    assert_allclose(grouped_fit(epsf, alive), STARS, rtol=1e-6)


def test_short_lived_models_are_not_taken_for_each_other(epsf):
    alive = []
    for table in epsf.data.reshape(-1, *epsf.data.shape[2:]):
        assert_allclose(grouped_fit(EPSFGrid(table), alive), STARS, rtol=1e-6)


@pytest.mark.parametrize(
    "duplicate",
    [
        EPSFGrid.copy,
        copy.copy,
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: model.__class__(model.data, x_fiducials=[0, 25, 79], y_fiducials=[5, 44]),
    ],
)
def test_the_type_stays_plain(epsf, duplicate):
    other = duplicate(epsf)
    assert type(other) is EPSFGrid
    assert repr(other) == repr(epsf)
    assert_array_equal(other(X, Y), epsf(X, Y))
