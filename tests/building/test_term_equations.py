"""The shapes and the equations of the terms, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epsfastrom.datasets.detector import with_repulsion
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.least_squares.term_basis import Cause, physical_basis, term_basis
from epsfastrom.epsf.least_squares.term_equations import Linearized, term_equations
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.model.conventions import table_offsets
from epsfastrom.scene.colors import with_filter_colors
from epsfastrom.scene.stars import Stars

DX, DY = table_offsets((41, 41), 4)


def gaussian(x=0.0, sigma=0.7):
    return np.exp(-((DX - x) ** 2 + DY**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def spline_of(table):
    return Grid(table[None, None], np.zeros(1), np.zeros(1), 4).spline()


def test_the_equations_are_those_of_a_dense_fit_with_free_stars():
    rng = np.random.default_rng(0)
    star = np.repeat(np.arange(6), 3)
    n = len(star)
    dx, dy = rng.uniform(-3.5, -2.5, (2, n))
    flux = rng.uniform(100, 900, 6)[star]
    turns = np.linalg.qr(rng.normal(size=(n, 2, 2)))[0]
    zeros = np.zeros(n, int)
    ones = np.ones((n, 7, 7))
    s = Samplings(ones, ones, 1.0 + zeros, -dx, -dy, dx, dy, flux, turns, star, zeros, zeros)
    model = s.render_with(spline_of(gaussian()))
    s.light[:] = flux[:, None, None] * model[:, 0] + rng.normal(size=ones.shape)
    s.base_variance[:] = 1
    basis = physical_basis(gaussian(), 0.3, 4, tapered=False)
    factors = rng.normal(size=(n, 2))
    modelled = rng.normal(size=ones.shape)
    stars = Linearized.about(s, model, 5)
    found = term_equations(stars, modelled, factors, basis, 4)

    shapes = np.stack([s.render_with(spline_of(t))[:, 0] for t in basis.tables], axis=-1)
    design = np.einsum("n,nt,njib->njitb", flux, factors, shapes).reshape(ones.size, -1)
    moves = np.concatenate([model[:, :1], np.einsum("nab,naji->nbji", turns, model[:, 1:])], axis=1)
    free = np.einsum("n,ns,nkji->njisk", flux, np.eye(6)[star], moves).reshape(ones.size, -1)
    weight = stars.weight.ravel()
    # The solver holds each star's parameters weakly, to 1.
    held = np.linalg.inv((free.T * weight) @ free + np.eye(free.shape[1]))
    left = design.T * weight - (design.T * weight) @ free @ held @ (free.T * weight)
    scale = np.abs(found.matrix).max()
    assert np.allclose(found.matrix, left @ design, rtol=0, atol=1e-6 * scale)
    assert np.allclose(found.side, left @ (stars.residual + modelled).ravel(), atol=1e-4)


def test_only_dilation_and_nonlinearity_may_change_the_light():
    basis = term_basis(gaussian(), 4, tapered=False)
    light = basis.tables.sum(axis=(1, 2)) / 16
    assert np.abs(light[basis.kind != Cause.NONLINEARITY]).max() < 1e-3
    assert light[basis.kind == Cause.NONLINEARITY] == pytest.approx(-0.5, abs=1e-3)


def test_a_longer_wavelength_moves_no_star_whose_table_is_off_centre():
    change = physical_basis(gaussian(x=0.05), 0.3, 4, tapered=False).tables[0]
    assert abs(np.sum(change * DX) / 16) < 0.001
    wider = (gaussian(sigma=0.7 * 1.001) - gaussian()) / 0.001
    centered = physical_basis(gaussian(), 0.3, 4, tapered=False).tables[0]
    assert np.allclose(centered, wider, rtol=0, atol=0.01 * np.abs(wider).max())


def test_a_repulsion_keeps_the_light_at_every_pixel_phase():
    basis = physical_basis(gaussian(sigma=0.45), 1, 4, tapered=False)
    for shape in basis.tables[basis.kind == Cause.REPULSION]:
        assert max(abs(shape[j::4, i::4].sum()) for j in range(4) for i in range(4)) < 1e-12


def test_the_nearest_repulsion_is_the_simulators():
    basis = physical_basis(gaussian(), 1, 4, tapered=False)
    change = basis.tables[basis.kind == Cause.REPULSION][:2].sum(axis=0)
    pixels = gaussian()[1::4, 2::4]
    assert np.allclose(change[1::4, 2::4], with_repulsion(pixels, 1) - pixels, rtol=0, atol=1e-12)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.01, 100), st.integers(0, 100))
def test_colors_follow_the_unit_of_flux_and_noisy_ones_are_typical(unit, seed):
    rng = np.random.default_rng(seed)
    color = rng.normal(0.8, 0.3, 200)
    flux = np.column_stack([1000 * 10 ** (-0.4 * color), np.full(200, 1000.0)]) * [unit, 1]
    stars = Stars.new(color, color, flux)
    stars.mean_err[:, 2:] = 0.001 * flux
    stars.mean_err[:5, 2] = 10 * flux[:5, 0]
    stars.flux[5, 0] = -1
    found = with_filter_colors(stars, ["g", "r"])
    expected = color - 2.5 * np.log10(unit)
    assert found.color_name == "g-r"
    assert np.allclose(found.color_index[6:], expected[6:], atol=0.001)
    assert np.allclose(found.color_index[:5], np.median(expected[6:]), atol=0.01)
    assert np.allclose(found.color_err[:5], 0.3, atol=0.1)
    assert np.isnan(found.color_index[5])
