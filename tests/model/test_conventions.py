import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from epsfastrom.model import conventions


def gaussian(minor, major, angle=0.0, center=(0, 0), radius=7):
    dx, dy = conventions.table_offsets((8 * radius + 1,) * 2, 4)
    along = (dx - center[0] + 1j * (dy - center[1])) * np.exp(-1j * np.radians(angle))
    return 0.5 ** ((2 * along.real / major) ** 2 + (2 * along.imag / minor) ** 2)


@given(st.floats(1.2, 3), st.floats(1, 1.8), st.floats(0, 180), st.floats(-0.4, 0.4))
def test_the_centre_and_the_axes_of_a_gaussian_are_found(minor, ratio, angle, shift):
    table = gaussian(minor, minor * ratio, angle, (shift, -shift / 2))
    centering = conventions.choose_centering(table, 4)
    assert_allclose(conventions.center_offset(table, 4, centering), (shift, -shift / 2), atol=2e-3)
    assert_allclose(conventions.core_axes(table, 4)[0], (minor, minor * ratio), rtol=0.06)
    held = conventions.hold_conventions(table, 4, centering)
    assert_allclose(conventions.convention_values(held, 4, centering), (1, 0, 0), atol=1e-6)
    assert held[20:37:4, 20:37:4].sum() == pytest.approx(1)


def test_only_peaked_epsfs_use_the_half_pixel_rule():
    assert_allclose(conventions.choose_centering(gaussian(1.4, 1.5), 4), np.eye(2) / 2)
    flanks = conventions.choose_centering(gaussian(1.4, 4, 45), 4)
    assert_allclose(np.hypot(*flanks.T), (0.5, 2), rtol=0.01)
