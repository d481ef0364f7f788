"""The sums over stars, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom._utils.robust import robust_weight
from epsfastrom.frames import FrameSolution
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.normal import NormalEquations, Offsets
from epsfastrom.frames.solving.outliers import weigh_rows
from epsfastrom.frames.solving.terms import FrameModel, FrameTerms, Term


@pytest.fixture
def groups():
    """Stars with any number of rows from 0 to 40."""
    exposure, star = np.nonzero(np.random.default_rng(0).random((40, 300)) < np.linspace(0, 1, 300))
    return StarGroups(np.searchsorted(exposure, np.arange(41)), star, 300)


@pytest.mark.parametrize("decimals", [0, 9])
def test_medians(groups, decimals):
    values = np.random.default_rng(1).normal(size=groups.star.size).round(decimals)
    expected = [
        np.median(values[groups.star == s]) if n else np.nan for s, n in enumerate(groups.count)
    ]
    assert_array_equal(groups.median(values), expected)
    values[::3] = np.nan
    expected = [np.nanmedian(values[rows]) for rows in groups.slices]
    assert_array_equal(groups.median_by_exposure(values), expected)


def test_a_row_is_weighed_by_its_distance_from_the_others():
    distance = np.linspace(0, 7, 50)
    groups = StarGroups(np.arange(10) * 500, np.tile(np.arange(500), 9), 500)
    values = np.zeros((1, 4500))
    values[0, :50] = distance
    keep = weigh_rows(groups, values + 1e3, np.ones_like(values)).keep
    assert_allclose(keep[:50], robust_weight(distance**2 / (1 + 1 / 8)), atol=1e-8)
    assert np.all(keep[50:] == 1)


@pytest.mark.parametrize("last", [Term.WAVES - 1, Term.BLENDING])
def test_normal_equations_are_those_of_the_full_design(make_sky, last):
    sky = make_sky(600, margin=100)
    rows, transforms = sky.measure(
        [{}, {"shift": 150j, "angle": 90}, {"shift": 200, "angle": 10}] * 2
    )
    terms = FrameTerms(FrameSolution.start(transforms).planes, 100.0)
    model = FrameModel(terms, terms.planes.pointings, terms.start)
    groups = StarGroups(np.searchsorted(rows.exposure, np.arange(7)), rows.star, 600)
    points, weight = np.array([rows.x, rows.y]), rows.x_err**-2
    positions = np.hstack(
        [t(*points[:, r]) for t, r in zip(transforms, groups.slices, strict=True)]
    )
    offsets = Offsets(groups, 0 * points, weight, points, positions, rows.flux)
    wanted = (terms.kind <= last) & (terms.wavenumber < 12)

    full = np.zeros((wanted.sum(), *points.shape))
    for own, design, _ in offsets.designs(model, np.arange(6), wanted):
        full[design.columns, :, own] = design.mixing @ design.functions
    means = np.array([groups.spread(groups.mean(term, weight)) for term in full])
    expected = np.tensordot((full - means) * weight, full - means, ((1, 2), (1, 2)))

    normal = NormalEquations(model, offsets, np.arange(6), wanted)
    matrix = normal.direct - normal.absorbed(np.flatnonzero(groups.count))
    scale = np.sqrt(np.outer(*[np.diag(normal.direct)] * 2))
    assert_allclose(matrix / scale, expected / scale, atol=1e-11)
