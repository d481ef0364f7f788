import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epsfastrom.exposure.geometry import Geometry
from epsfastrom.exposure.polynomial import PolynomialMap, count_terms
from epsfastrom.frames import FrameTransform, reference_wcs

SHAPE = (400, 900)


def bent(seed, degree, size=1.0):
    rng = np.random.default_rng(seed)
    curved = np.zeros((2, count_terms(degree)))
    curved[:, 3:] = rng.normal(0, size, curved[:, 3:].shape)
    linear = PolynomialMap.linear(np.array([[0.6, 0.9], [0.8, -0.5]]), np.array([30, -7]), SHAPE)
    curved[:, :3] += linear.coefficients
    return PolynomialMap(curved, SHAPE)


@given(seed=st.integers(0, 999), degree=st.integers(1, 5), reach=st.sampled_from([1, 3, 1000]))
def test_the_inverse_holds_at_any_distance(seed, degree, reach):
    transform = FrameTransform(Geometry(SHAPE, polynomial=bent(seed + 1, 3)), bent(seed, degree))
    x, y = np.random.default_rng(seed).uniform(-900, 900, (2, 5, 20)) * reach
    assert np.allclose(transform.inverse(*transform(x, y)), [x, y], atol=1e-6, rtol=0)


@given(seed=st.integers(0, 999), degree=st.integers(1, 5))
def test_the_jacobian_is_the_derivative(seed, degree):
    transform = FrameTransform(Geometry(SHAPE, polynomial=bent(seed + 1, 2)), bent(seed, degree))
    x, y = np.random.default_rng(seed).uniform(-500, 1400, (2, 30))
    steps = [
        np.subtract(transform(x + dx, y + dy), transform(x - dx, y - dy)) / 2e-4
        for dx, dy in 1e-4 * np.eye(2)
    ]
    assert np.allclose(transform.jacobian(x, y), np.transpose(steps), atol=1e-6)


def test_terms_are_those_of_numpy():
    polynomial = bent(0, 2)
    x, y = np.random.default_rng(0).uniform(0, 399, (2, 9))
    c = polynomial.coefficients[0]
    square = [[c[0], c[2], c[5]], [c[1], c[4], 0], [c[3], 0, 0]]
    expected = np.polynomial.polynomial.polyval2d((x - 449.5) / 450, (y - 199.5) / 200, square)
    assert polynomial(np.array([x, y]))[0] == pytest.approx(expected)


def test_saving_and_description():
    matrix = 2 * np.array([[0.8, -0.6], [0.6, 0.8]])
    transform = FrameTransform.linear(Geometry(SHAPE), matrix, (1, 2), flux_scale=3)
    assert transform(1, 0) == pytest.approx((2.6, 3.2))
    expected = "<FrameTransform degree=1 scale=2.000000 rotation=36.8699 deg flux_scale=3>"
    copies = (
        pickle.loads(pickle.dumps(transform)),
        FrameTransform.from_arrays(transform.to_arrays()),
    )
    assert [repr(copy) for copy in copies] == [expected] * 2
    assert reference_wcs([None, transform]) is None
