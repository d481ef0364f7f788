"""A scene can travel, whole or in tiles."""

import pickle
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom.frames import FrameTransform
from epsfastrom.scene.color_shift import ColorShift
from epsfastrom.scene.cropping import Region, crop
from epsfastrom.scene.residuals import residuals
from epsfastrom.scene.sky import Nebula, Sky
from epsfastrom.scene.throughput import ThroughputMap

from ..measuring.gaussians import expose, spread_out
from .scenes import FWHM, scene_of

STARS, SHAPE = spread_out(12, 2e4, step=9)


def crowd():
    return scene_of([expose(STARS, SHAPE, FWHM, seed) for seed in range(2)], STARS)


def test_a_pickled_scene_leaves_the_same_residuals():
    scene = crowd()
    expected = residuals(scene, 1).light
    assert_array_equal(residuals(pickle.loads(pickle.dumps(scene)), 1).light, expected)


def test_a_cropped_scene_has_fewer_stars():
    scene = crowd()
    part = crop(scene, Region(np.array([0, 0]), np.array([30, 30])))[0]
    assert len(part.stars) < len(scene.stars) / 3


@given(st.floats(-20, 80), st.floats(-20, 80), st.integers(1, 3))
def test_a_cropped_scene_has_the_same_model_on_its_pixels(left, low, nebula_step):
    scene = crowd()
    rng = np.random.default_rng(0)
    ny, nx = -(np.negative(SHAPE) // nebula_step)
    cells = np.sort(rng.choice(ny * nx, ny * nx // 3, replace=False))
    nebula = Nebula(nebula_step, nx, cells, *rng.uniform(0, 9, (2, len(cells))).astype("f4"))
    turn = [[0.96, -0.28], [0.28, 0.96]]
    scene = replace(scene, stars=replace(scene.stars, color_index=rng.normal(size=len(STARS))))
    scene = scene.with_each(
        frame={1: FrameTransform.linear(scene.exposures[1].frame.geometry, turn, (15, -12))},
        sky={1: Sky(rng.uniform(50, 90, (20, 20)).astype("f4"), 7, nebula)},
        outliers={1: np.sort(rng.choice(np.prod(SHAPE), 200, replace=False))},
        throughput_map={1: ThroughputMap((0, 120, 0, 120), tuple(rng.normal(0, 0.01, 44)))},
        color_shift={1: ColorShift([[0.1, 0.2, -0.1], [0.05, -0.1, 0.2]], 0, -2, 2)},
    )
    box = Region(np.array([left, low]), np.array([left, low]) + 35)
    part, windows = crop(scene, box)
    assert_array_equal(part.stars.among(part.held), ~box.holds(part.stars.x, part.stars.y))
    for k, window in windows.items():
        ours, whole = residuals(part, k), residuals(scene, k)
        # A star beyond the edge keeps the colour's shift that the edge has.
        inner = np.s_[8:-8, 8:-8]
        assert_allclose(ours.light[inner], whole.light[window][inner], atol=0.02, rtol=1e-5)
        assert_array_equal(np.isinf(ours.noise_variance), np.isinf(whole.noise_variance[window]))
        outside = np.ones(SHAPE, bool)
        outside[window] = False
        assert not box.holds(*scene.exposures[k].frame(*np.nonzero(outside)[::-1])).any()
