"""A scene can travel, whole or in tiles."""

import pickle

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom.scene.residuals import residuals

from ..measuring.gaussians import expose, spread_out
from .scenes import FWHM, scene_of

STARS, SHAPE = spread_out(12, 2e4, step=9)


def crowd():
    return scene_of([expose(STARS, SHAPE, FWHM, seed) for seed in range(2)], STARS)


def test_a_pickled_scene_leaves_the_same_residuals():
    scene = crowd()
    expected = residuals(scene, 1).light
    assert_array_equal(residuals(pickle.loads(pickle.dumps(scene)), 1).light, expected)


def test_a_tile_has_fewer_stars_and_the_same_model_in_its_box():
    scene = crowd()
    tile = scene.tile(np.array([30, 50]), np.array([60, 80]))
    assert len(tile.stars) < len(scene.stars) / 3
    box = np.s_[50:81, 30:61]
    assert_allclose(residuals(tile, 0).light[box], residuals(scene, 0).light[box], atol=1e-4)
