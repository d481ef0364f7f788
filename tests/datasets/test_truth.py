from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j1

from epsfastrom.datasets import optics
from epsfastrom.datasets.psfs import true_psf
from epsfastrom.datasets.truth import TruePSF, table_offsets
from epsfastrom.model import EPSFGrid

SHAPE = (800, 800)
MIDDLE = 399.5


def gaussian(dx, dy, sigma_x=0.6, sigma_y=0.8):
    return np.exp(-0.5 * ((dx / sigma_x) ** 2 + (dy / sigma_y) ** 2)) / (
        2 * np.pi * sigma_x * sigma_y
    )


@pytest.fixture(scope="module")
def analytic():
    offsets = table_offsets(6, 16)
    modes = gaussian(offsets, offsets[:, None])[None]
    return TruePSF(modes, np.ones((1, 1)), lambda x, y: np.ones((len(x), 1)), 16)


@pytest.fixture(scope="module")
def wf2():
    return true_psf("wf2", SHAPE)


def draw_one(psf, x, y, shape=(21, 25)):
    return psf.draw(shape, np.array([x]), np.array([y]), np.ones(1))


@given(st.floats(-9, 33), st.floats(-9, 29))
def test_a_star_anywhere_equals_the_formula(analytic, x, y):
    rows, columns = np.mgrid[:21, :25]
    np.testing.assert_allclose(draw_one(analytic, x, y), gaussian(columns - x, rows - y), atol=1e-5)


def test_stretching_and_trailing_equal_the_formulae(analytic):
    dy, dx = np.mgrid[:21, :25] - np.array([10.2, 12.4])[:, None, None]
    stretched = draw_one(analytic.stretched(1.1), 12.4, 10.2)
    np.testing.assert_allclose(stretched, gaussian(dx, dy, 0.66, 0.88), atol=1e-5)

    along = 2 * ((np.arange(500) + 0.5) / 500 - 0.5)[:, None, None]
    smeared = gaussian(dx - along * 3**0.5 / 2, dy - along / 2).mean(axis=0)
    np.testing.assert_allclose(draw_one(analytic.trailed(2, 30), 12.4, 10.2), smeared, atol=1e-5)


def test_a_perfect_pupil_gives_the_obscured_airy_pattern(monkeypatch):
    monkeypatch.setattr(optics, "_wavefront", lambda x, y, u, v: 0 * x * y)
    monkeypatch.setattr(optics, "_VANE_WIDTH", 0)
    monkeypatch.setattr(optics, "_SENSITIVITY_RIPPLE", 0)
    point_sampler = optics.Camera(diffraction=1, blur=0, sensitive_width=0)
    offsets = np.linspace(1e-6, 4, 41)
    spectrum = optics._with_detector(optics._optical_transfer(96, 0, 0), 96, point_sampler)
    cut = optics._fourier_sum(*spectrum, offsets)[0]

    wavelength, hole = optics._WAVELENGTHS[:, None], optics._OBSCURATION
    z = np.pi * offsets / wavelength
    airy = (((j1(z) - hole * j1(hole * z)) / z / wavelength) ** 2).sum(axis=0)
    np.testing.assert_allclose(cut / cut[0], airy / airy[0], atol=1e-3)


def test_interpolation_equals_the_exact_fourier_sum(wf2):
    camera = optics.CAMERAS["wf2"]
    n_across = optics.pupil_samples(camera, wf2.radius)
    frequency, transfer = optics._normalized_transfer(camera, n_across, 0, 0)
    offsets = np.arange(-5, 6) + 0.281
    exact = optics._fourier_sum(frequency, transfer, offsets)
    np.testing.assert_allclose(wf2.tabulate(offsets, MIDDLE, MIDDLE), exact, atol=1e-5)


def test_wf2_is_like_the_papers(wf2):
    assert wf2.tabulate([0], MIDDLE, MIDDLE) == pytest.approx(0.42, abs=0.015)
    x, y = 400 + np.array([[0, 0.5, 0], [0, 0, 0.5]])
    centered, left_edge, top_edge = wf2.stamps(x, y).sum(axis=(1, 2))
    assert left_edge / centered == pytest.approx(0.985, abs=0.003)
    assert top_edge / centered == pytest.approx(1.015, abs=0.003)
    assert wf2.tabulate([0, 10], MIDDLE, MIDDLE)[0, 1] > 1e-5


@given(st.floats(0, 799), st.floats(0, 799))
def test_the_papers_conventions_hold_over_the_field(wf2, x, y):
    assert wf2.tabulate(np.arange(-2, 3), x, y).sum() == pytest.approx(1, abs=1e-4)
    core = wf2.tabulate([-0.5, 0, 0.5], x, y)
    assert (core[1, 0], core[0, 1]) == pytest.approx((core[1, 2], core[2, 1]), abs=2e-5)


@pytest.mark.parametrize("fwhm", [0.8, 3.7, 5])
def test_the_fwhm_is_as_asked(fwhm):
    table = true_psf(fwhm, SHAPE).tabulate(np.linspace(-fwhm, fwhm, 201), MIDDLE, MIDDLE)
    along_axes = np.array([table[100], table[:, 100]]) > table.max() / 2
    assert along_axes.sum(axis=1).mean() / 100 == pytest.approx(1, abs=0.02)


def test_a_library_is_interpolated_between_its_own_fiducials():
    dy, dx = np.ogrid[-5:5:41j, -5.125:5.125:42j]
    widths = np.array([[0.6, 0.7, 0.8], [0.9, 1.0, 0.65]])
    tables = gaussian(dx, dy, widths[..., None, None])
    psf = true_psf(EPSFGrid(tables, x_fiducials=[0, 100, 400], y_fiducials=[50, 250]), SHAPE)
    offsets = np.arange(-3, 4) + 0.37
    dx, dy = offsets, offsets[:, None]
    expected = 0.75 * gaussian(dx, dy, 1.0) + 0.25 * gaussian(dx, dy, 0.65)
    np.testing.assert_allclose(psf.tabulate(offsets, 175, 700), expected, atol=1e-5)


def test_many_stars_add_up(analytic):
    x, y, flux = np.random.default_rng(0).uniform(0, 20, (3, 50))
    doubled = replace(analytic, loadings=np.full((1, 1), 2.0))
    singly = sum(2 * f * draw_one(analytic, a, b) for a, b, f in zip(x, y, flux, strict=True))
    np.testing.assert_allclose(doubled.draw((21, 25), x, y, flux), singly, atol=1e-4)
