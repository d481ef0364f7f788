"""The maps of the search, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from epsfastrom.finding.flux_map import FluxMap
from epsfastrom.scene.mesh import expand, sample


def test_a_mesh_is_bilinear_between_its_nodes_and_constant_beyond():
    values, shape = np.random.default_rng(0).random((3, 4)), (25, 40)
    nodes, points = (np.array([2, 9, 20]), np.array([0, 5, 6, 33])), tuple(np.indices(shape))
    inside = tuple(np.clip(p, n[0], n[-1]) for p, n in zip(points, nodes, strict=True))
    expected = RegularGridInterpolator(nodes, values)(inside)
    assert_allclose(expand(values, *nodes, shape), expected, rtol=1e-5)
    assert_allclose(sample(values, *nodes, *points), expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(200, 300), (12, 300), (30, 30)])
def test_the_structure_is_what_scatters_beyond_the_formal_error(shape):
    flux = np.random.default_rng(0).normal(0, 5, shape).astype(np.float32)
    flux_map = FluxMap(flux, np.full(shape, 3, np.float32), 1.4)
    assert np.median(flux_map.structure) == pytest.approx(4, rel=0.2)
    assert_allclose(
        flux_map.structure_at(tuple(np.indices(shape)), flux_map), flux_map.structure, 1e-6
    )
