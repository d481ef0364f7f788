"""The fitted sky, against the sky that was put in."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from epsfastrom.fitting.sky_fit import smooth_sky

from ..measuring.gaussians import READ_NOISE, SKY, expose, light, spread_out
from .scenes import FWHM, scene_of

STARS, SHAPE = spread_out(9, 2e4)
Y, X = np.indices(SHAPE)
PIXEL_NOISE = np.sqrt(SKY + READ_NOISE**2)


def fitted_sky(extra):
    image = expose(STARS, SHAPE, FWHM) + extra
    return scene_of([image], STARS).exposures[0].sky


@settings(max_examples=15)
@given(st.integers(30, 90), st.integers(30, 90), st.floats(1.2, 5), st.floats(-2, 2))
def test_a_plane_is_kept_out_to_the_corners(ny, nx, fwhm, slope):
    y, x = np.indices((ny, nx), np.float32)
    plane = 100 + slope * x - 0.3 * y
    sky = smooth_sky(plane, np.ones_like(plane), fwhm)
    # An incomplete cell at the edge has its light off its centre.
    assert_allclose(sky.draw((ny, nx)), plane, atol=(abs(slope) + 0.3) * sky.step / 2)
    assert_allclose(
        sky.at(x[7], y[7]),
        sky.cropped(slice(7, 8), slice(0, nx)).draw((1, nx))[0],
        rtol=1e-5,
        atol=1e-3,
    )


def test_a_smooth_sky_is_known_far_better_than_one_pixel():
    extra = 0.2 * X + 15 * np.cos(Y / 50)
    sky = fitted_sky(extra)
    assert sky.nebula is None or not sky.nebula.variance.any()
    assert np.std(sky.draw(SHAPE) - extra) < 0.1 * PIXEL_NOISE
    assert np.mean(sky.draw(SHAPE) - extra) == pytest.approx(SKY, abs=0.05 * PIXEL_NOISE)


def test_a_nebula_is_followed_and_a_crowd_of_the_same_rms_is_not():
    rng = np.random.default_rng(0)
    crowd = light(np.c_[np.full(3000, 300), rng.uniform(-3, 186, (3000, 2))], SHAPE, FWHM)
    nebula = gaussian_filter(rng.normal(size=SHAPE), 2 * FWHM)
    nebula = crowd.mean() + crowd.std() * nebula / nebula.std()
    left = [np.std(each - fitted_sky(each).draw(SHAPE)) / each.std() for each in (nebula, crowd)]
    assert left[0] < 0.3
    assert left[1] > 0.9
