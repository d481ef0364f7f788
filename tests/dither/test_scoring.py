import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from epsfastrom.dither import score_dithers
from epsfastrom.exceptions import InputError

TWO_BY_TWO = np.array([(0, 0), (2.5, 1), (1, 3.5), (3.5, 4.5)])
coordinates = st.floats(-50, 50)
patterns = st.lists(st.tuples(coordinates, coordinates), min_size=1, max_size=12).map(np.array)


def test_a_two_by_two_dither_sees_the_first_harmonic_only():
    (score,) = score_dithers(TWO_BY_TWO)
    assert tuple(score) == pytest.approx((2**0.5 / 4, 1, 1, 0, 0, True))


def test_whole_pixel_offsets_are_no_dither():
    (score,) = score_dithers([(0, 0), (3, -2), (3, -2), (-1e-17, 7)])
    assert tuple(score) == pytest.approx((2**-0.5, 0, 0, 0, 0, False))


def test_a_dither_along_x_alone_is_not_enough():
    (score,) = score_dithers([(0, 0), (1 / 3, 0), (2 / 3, 0)])
    assert tuple(score) == pytest.approx((np.hypot(1 / 6, 1 / 2), 1, 0, 1, 0, False))


def test_each_camera_is_scored_in_its_own_pixels():
    in_arcsec = TWO_BY_TWO * 0.1 * u.arcsec
    for pattern in (TWO_BY_TWO, in_arcsec, Table(list(in_arcsec.T), names=("dx", "dy"))):
        score = score_dithers(pattern, [0.1, 0.05])
        assert list(score["dithered"]) == [True, False]
        assert u.allclose(score["pixel_scale"], [0.1, 0.05] * u.arcsec)


@given(patterns)
def test_the_gap_is_that_of_a_search_over_phases(pattern):
    steps = 100
    phases = np.mgrid[:steps, :steps].reshape(2, -1, 1) / steps
    searched = np.hypot(*((phases - pattern.T[:, None] + 0.5) % 1 - 0.5)).min(axis=1).max()
    assert -1e-8 <= score_dithers(pattern)["largest_gap"][0] - searched <= 0.71 / steps


@given(patterns, coordinates)
def test_the_starting_point_does_not_matter(pattern, shift):
    here, there = (tuple(score_dithers(p)[0])[:5] for p in (pattern, pattern + shift))
    assert here == pytest.approx(there, abs=1e-6)


@pytest.mark.parametrize(
    ("dithers", "message"),
    [
        ([], "shape"),
        ([1, 2, 3], "shape"),
        ([(0, 0), (1,)], "shape"),
        ("one.fits", "list of images"),
        (np.zeros((30, 30)), "list of images"),
        ([(0, 0), (np.nan, 1)], "not finite"),
        (Table({"dx": np.ma.array([0, 1], mask=[0, 1]), "dy": [0, 1]}), "missing"),
        (Table({"x": [0], "y": [0]}), "dx and dy"),
        (TWO_BY_TWO * u.arcsec, "pixel_scales is needed"),
    ],
)
def test_bad_patterns_are_refused(dithers, message):
    with pytest.raises(InputError, match=message):
        score_dithers(dithers)
