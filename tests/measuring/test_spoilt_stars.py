"""Stars that are easily lost: at the very edge, in a dark lane, and with spoilt cores."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, StarFitter
from epsfastrom.exposure.cores import unwrapped
from epsfastrom.finding.trails import on_trails

from .gaussians import NOISE, READ_NOISE, expose, light, spread_out, true_epsf, values

FWHM = 2.5
STARS, SHAPE = spread_out(8, 1e4, step=24)


def fitted(image, stars, **settings):
    """The fitted (flux, x, y) nearest to each of some stars."""
    found = values(StarFitter(true_epsf(FWHM), **NOISE, **settings)(image))
    return found[KDTree(found[:, 1:]).query(stars[:, 1:])[1]]


def with_bright(low, high):
    stars = STARS.copy()
    stars[::9, 0] = np.geomspace(low, high, 8)
    return expose(stars, SHAPE, FWHM), stars[::9]


def assert_measured(found, stars):
    assert_allclose(found[:, 1:], stars[:, 1:], atol=0.15)
    assert_allclose(found[:, 0], stars[:, 0], rtol=0.1)


def test_stars_in_the_outermost_half_pixel_of_each_side_are_found():
    last = SHAPE[0] - 0.75
    stars = np.c_[np.full(4, 3e4), [(-0.25, 60), (last, 84), (108, -0.25), (36, last)]]
    assert_measured(fitted(expose(np.vstack([STARS, stars]), SHAPE, FWHM), stars), stars)


def test_low_pixels_inside_a_saturated_core_count_as_saturated():
    image, bright = with_bright(3e6, 8e6)
    image = np.where(ndimage.binary_erosion(image >= 6e4), 2e4, np.minimum(image, 6e4))
    assert_measured(fitted(image, bright, saturation=6e4), bright)


def test_wrapped_cores_are_restored_with_a_warning():
    image, bright = with_bright(3e5, 4e5)
    stored = np.rint(image).astype(np.uint16)
    assert_array_equal(unwrapped(stored.view(np.int16).astype(float)), stored)
    with pytest.warns(EPSFWarning, match="65536 was added"):
        assert_measured(fitted(stored.view(np.int16), bright), bright)


@pytest.mark.parametrize("fill", [-32768, -9999])
def test_dead_pixels_and_fill_values_are_not_unwrapped(fill):
    image = np.rint(with_bright(1e5, 2e5)[0])
    assert unwrapped(np.where(image == image.max(), fill, image)) is None
    dead = np.random.default_rng(0).random(SHAPE) < 0.01
    assert unwrapped(np.where(dead, fill + image.clip(0, 99), image)) is None


@pytest.mark.slow
def test_faint_stars_in_a_dark_lane_are_found_and_the_gain_stands():
    rng = np.random.default_rng(1)
    middle = SHAPE[1] / 2
    faint = np.c_[np.full(12, 900), middle + rng.uniform(-6, 6, 12), np.linspace(20, 190, 12)]
    stars = np.vstack([STARS[np.abs(STARS[:, 1] - middle) > 40] * [3, 1, 1], faint])
    nebula = 3000 / (1 + np.exp((28 - np.abs(np.arange(SHAPE[1]) - middle)) / 2))
    image = rng.normal(rng.poisson(light(stars, SHAPE, FWHM) + 100 + nebula), READ_NOISE)
    assert_allclose(fitted(image, faint)[:, 1:], faint[:, 1:], atol=0.6)


@given(st.floats(0, np.pi), st.integers(0, 100))
def test_a_chain_at_any_angle_is_a_trail_and_a_crowd_is_none(angle, seed):
    rng = np.random.default_rng(seed)
    crowd = rng.uniform(-60, 60, (2, 1500))
    along = np.arange(-40, 40, 1.3) + rng.normal(0, 0.1, 62)
    x, y = np.hstack([crowd, np.outer([np.cos(angle), np.sin(angle)], along)])
    flux = np.append(10 ** rng.uniform(0, 3, 1500), np.full(62, 5e3))
    found = on_trails(x, y, flux, 1.0)
    assert found[1500:].all()
    assert not found[:1500].any()
