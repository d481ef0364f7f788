"""The two solvers' arithmetic, against slow and obvious versions."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from epsfastrom._utils import priors
from epsfastrom.epsf import anderson_king
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.least_squares.basis import mode_basis
from epsfastrom.epsf.least_squares.layout import Layout
from epsfastrom.epsf.least_squares.normal import Problem
from epsfastrom.epsf.phases import WAVES, PhaseStatistic, equalize_phases
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.model.conventions import table_offsets


def test_the_quartic_kernel_is_the_corrected_one():
    rows = [(51, -99, 96, -99, 51), (-99, -24, 246, -24, -99), (96, 246, 541, 246, 96)]
    assert_allclose(anderson_king.quartic_kernel() * 1225, [*rows, *rows[1::-1]], atol=1e-9)


def test_smoothing_keeps_an_exponential_wing_and_inside_a_quartic():
    dx, dy = table_offsets((21, 21), 4)
    for wing in (np.exp(-2 * np.hypot(dx, dy)), -np.hypot(dx, dy)):
        assert_allclose(anderson_king.smooth(wing)[:2], wing[:2])
    quartic = dx**4 - dx**2 * dy**2 + dy**3
    assert_allclose(anderson_king.smooth(quartic)[2:-2, 2:-2], quartic[2:-2, 2:-2], atol=1e-10)


def random_samplings(rng, n_stars, n_exposures):
    """Far-flung, rotated exposures in two filters."""
    n = n_stars * n_exposures
    x, y = rng.uniform(-5, 105, (2, n))
    exposure = np.tile(np.arange(n_exposures), n_stars)
    cos, sin = np.cos(exposure), np.sin(exposure)
    return Samplings(
        light=rng.normal(0, 3, (n, 5, 5)),
        base_variance=np.where(rng.random((n, 5, 5)) < 0.05, np.inf, 900.0),
        signal_variance=np.full(n, 0.2),
        x=x,
        y=y,
        dx=np.round(x) - 2 - x,
        dy=np.round(y) - 2 - y,
        flux=rng.uniform(100, 300, n),
        jacobian=np.moveaxis(np.array([[cos, -sin], [sin, cos]]), -1, 0),
        star=np.repeat(np.arange(n_stars), n_exposures),
        exposure=exposure,
        kind=exposure % 2,
    )


@pytest.mark.parametrize(("x_nodes", "y_nodes"), [([50], [50]), ([0, 50, 100], [0, 100])])
def test_the_normal_equations_equal_the_dense_schur_complement(x_nodes, y_nodes):
    s = random_samplings(np.random.default_rng(0), 7, 3)
    table = np.exp(-(np.hypot(*table_offsets((13, 13), 3)) ** 2)) / 3
    nodes = np.array(x_nodes, float), np.array(y_nodes, float)
    counts = np.array([9, 5, 6, 3, 4, 2])[: len(x_nodes) * len(y_nodes)]
    layout = Layout(mode_basis(table, 3, tapered=False), *nodes, 3, counts)
    splines = dict.fromkeys(range(3), Grid(table[None, None], np.zeros(1), np.zeros(1), 3).spline())
    # The slopes leave out the slow change of the patterns, so the statistic's field is vast.
    statistic = PhaseStatistic(WAVES, (0, 1e7, 0, 1e7), 7)
    problem = Problem(s, splines, layout, 2, statistic, 2)
    gradient, curvature = problem.gradient_and_curvature()

    model = s.render(splines) * s.flux[:, None, None, None]
    residual, weight = (part.ravel() for part in s.weigh(s.render(splines)[:, 0], 2))
    columns = [
        s.render_with(layout.to_grid(unit).spline())[:, 0]
        * (s.flux * (s.kind == band))[:, None, None]
        for band in (0, 1)
        for unit in np.eye(len(layout))
    ]
    for star in range(7):
        mine = (s.star == star)[:, None, None]
        columns += [
            np.einsum("naji,na->nji", model[:, 1:], s.jacobian[..., k]) * mine for k in (0, 1)
        ]
        columns += [model[:, 0] * mine * (s.kind == band)[:, None, None] for band in (0, 1)]
    design, n = np.reshape(columns, (len(columns), -1)), 2 * len(layout)
    full, side = (design * weight) @ design.T, (design * weight) @ residual
    answers = np.linalg.solve(full[n:, n:] + np.eye(28), full[n:, :n])

    assert_allclose(curvature.matrix, full[:n, :n] - full[:n, n:] @ answers, atol=1e-8)
    assert_allclose(gradient[:n], side[:n] - answers.T @ side[n:], atol=1e-8)
    # The next entry is for a shift in x of the first filter's ePSF, which its frames would follow.
    shift = (model[:, 1] * (s.kind == 0)[:, None, None]).ravel() * weight
    absorbed = np.linalg.solve(full[n:, n:] + np.eye(28), side[n:]) @ design[n:]
    assert gradient[n] == pytest.approx(shift @ (residual - absorbed))
    assert_allclose(problem.gradient(), gradient)
    first = s.first_rows
    moves = -s.jacobian[first] @ answers.reshape(7, 4, n)[:, :2, 0, None] * 1e-6
    before, after = (
        statistic.values(*(np.array([s.x[first], s.y[first]]) + k * moves[..., 0].T))
        for k in (-1, 1)
    )
    assert_allclose(curvature.phase_slopes[:, 0], (after - before) / 2e-6, atol=1e-5)


def test_the_hyperparameters_recover_the_prior_that_made_the_amplitudes():
    rng = np.random.default_rng(0)
    depth = np.linspace(0, 1, 400)
    design = rng.normal(size=(900, 400)) * 30
    data = design @ (rng.normal(size=400) * np.exp((-3 - 9 * depth) / 2)) + rng.normal(size=900)
    penalty = priors.Prior.from_terms([(depth**0, 0, 10), (depth, 0, 10)])
    found = penalty.expected
    for _ in range(3):
        found = priors.maximize_evidence([(design.T @ design, design.T @ data)], penalty, found)[0]
    assert_allclose(found, (-3, -9), atol=0.7)


def test_equalizing_the_phases_undoes_a_bias():
    s = random_samplings(np.random.default_rng(0), 40_000, 1)
    biased = s.moved(0.03 * np.sin(2 * np.pi * s.x + 1), np.zeros(len(s)))
    equalized = equalize_phases(biased, WAVES)
    assert np.std(equalized.x - s.x) < 0.004
    assert np.std(equalized.y - s.y) < 0.002


def test_a_clustering_of_phases_within_the_noise_is_left_alone():
    s = random_samplings(np.random.default_rng(0), 100, 1)
    even = np.arange(100) / 100
    s = s.moved(even + 0.02 * np.sin(2 * np.pi * even) - s.x, even - s.y)
    assert_allclose(equalize_phases(s, WAVES).x, s.x, atol=1e-12)


def bell(dx, dy, width=1.0):
    return np.exp(-(dx**2 + dy**2) / width**2) / (np.pi * width**2)


def bell_grid(oversampling=4, width=1.0):
    table = bell(*table_offsets((4 * oversampling + 1,) * 2, oversampling), width)
    return Grid(table[None, None], np.zeros(1), np.zeros(1), oversampling)


def bell_samplings(n_stars, shift=0.0):
    """With noise of a thousandth of the flux, from stars ``shift`` to the right of their places."""
    rng = np.random.default_rng(0)
    s = random_samplings(rng, n_stars, 1)
    dx, dy = s.offsets()
    light = bell(dx - shift, dy) + rng.normal(0, 0.001, s.light.shape)
    return replace(s, light=s.flux[:, None, None] * light)


def test_a_cosmic_ray_has_no_weight_in_either_method():
    s, grid = bell_samplings(1000), bell_grid()
    s.light[::30, 2, 3] += 300
    _, weight = s.weigh(s.render_with(grid.spline())[:, 0], 2)
    assert not weight[::30, 2, 3].any()
    assert weight[1::30, 2, 3].any()
    solved = anderson_king.solve(s, grid, None).tables - grid.tables
    assert np.abs(solved[..., 2:-2, 2:-2]).max() < 0.003


def test_two_samplings_do_not_move_a_point_of_the_table():
    grid = bell_grid(2, width=0.9)
    assert_allclose(anderson_king.solve(bell_samplings(2), grid, None).tables, grid.tables)


def test_the_samplings_follow_the_table_when_it_is_recentred(monkeypatch):
    """Otherwise each inner iteration would find the same shift again."""
    shifts, shift_table = [], anderson_king.shift_table
    monkeypatch.setattr(
        anderson_king, "shift_table", lambda *a: shifts.append(a[2].copy()) or shift_table(*a)
    )
    anderson_king.solve(bell_samplings(1000, shift=0.1), bell_grid(), np.eye(2) / 2)
    assert abs(np.sum(shifts, axis=0)[0]) == pytest.approx(0.1, abs=0.01)


def test_stripes_enter_no_table_and_leave_a_broad_one():
    table = bell_grid().tables[0, 0]
    stripes = 0.01 * (-1.0) ** np.arange(len(table)) * np.ones((len(table), 1))

    def left(before, adjustment, core):
        change = anderson_king._adjusted(table + before, adjustment, core)
        return np.abs(change - anderson_king._adjusted(table, 0 * table, core))[4:-4, 4:-4].max()

    assert left(0, stripes, core=6) < 1e-4
    assert left(stripes, 0 * table, core=12) < 1e-4
