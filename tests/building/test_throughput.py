"""The throughput over the chip: what the stars show of it, and that none is invented."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from epsfastrom import BuildResult, StarFlag
from epsfastrom._utils.robust import robust_rms
from epsfastrom.scene.throughput import legendre_terms

from ..measuring.gaussians import NOISE, expose

FWHM = 2.0
SIDE = 200
CLOSE = [(0, 0), (2.5, 1.5), (-1.25, 3.25), (3.25, -2.25), (-2.5, -1.75), (0.75, -3.5)]
WIDE = [(0, 0), (60.5, 1.5), (-1.25, 55.25), (-50.75, -2.25), (2.5, -61.75), (40.25, 42.5)]


def sky_of_stars():
    rng = np.random.default_rng(1)
    places = 13.0 * np.indices((25, 25)).reshape(2, -1).T - 60 + rng.uniform(0, 4, (625, 2))
    return np.column_stack([1e4 * 20 ** rng.random(625), places])


STARS = sky_of_stars()


def observe(build, dithers, throughput, warp=lambda x, y: (x, y)):
    images = []
    for k, (dx, dy) in enumerate(dithers):
        x, y = warp(STARS[:, 1] + dx, STARS[:, 2] + dy)
        flux = STARS[:, 0] * throughput(k, 2 * x / SIDE - 1, 2 * y / SIDE - 1)
        images.append(expose(np.column_stack([flux, x, y]), (SIDE, SIDE), FWHM, k))
    return build(images, **NOISE), images


def scatter_of_curves(result):
    """The rms of the bright stars' light curves, as a fraction and in units of their errors."""
    curves = result.light_curves(np.arange(1, 61))
    curves = curves[curves["flags"] & StarFlag.EDGE == 0]
    mean = np.array(result.catalog["flux"])[curves["id"] - 1]
    offsets = np.array(curves["flux"]) - mean
    return robust_rms(offsets / mean), robust_rms(offsets / np.array(curves["flux_err"]))


def errors_of_catalog(result, nearest, warp=lambda x, y: (x, y)):
    """The fractional errors of the first exposure's stars, less a constant and a tilt."""
    stars = STARS[(np.abs(STARS[:, 1:] - SIDE / 2) < 0.45 * SIDE).all(axis=1)]
    rows = nearest(result.catalog, *result.transforms[0](*warp(*stars[:, 1:].T)))
    ratio = np.log(rows["flux"] * result.epsf.total_flux(rows["x"], rows["y"]) / stars[:, 0])
    plane = np.column_stack([np.ones(len(stars)), stars[:, 1:]])
    return ratio - plane @ np.linalg.lstsq(plane, ratio, rcond=None)[0]


def told(messages, words):
    return any(words in message for message in messages)


@pytest.mark.parametrize("dithers", [CLOSE, WIDE], ids=["close", "wide"])
def test_an_even_chip_gets_no_map(build, dithers):
    result, _ = observe(build, dithers, lambda k, u, v: 1 - 0.05 * k)
    assert not any(each.throughput_map for each in result._kept_scene().exposures.values())
    assert not told(result.notes + result.warnings, "corrected for")


def test_patchy_cloud_leaves_the_stars_steady_and_is_told(build, tmp_path):
    def cloud(k, u, v):
        return 1 - 0.25 * (k in (1, 4)) * np.exp(-((u - k / 4 + 0.5) ** 2 + v**2) / 0.5)

    result, images = observe(build, CLOSE, cloud)
    fraction, pull = scatter_of_curves(result)
    assert fraction < 0.005
    assert pull == pytest.approx(np.sqrt(5 / 6), abs=0.2)
    assert np.mean(result.catalog["flags"] & StarFlag.VARIABLE != 0) < 0.01
    assert told(result.warnings, "patchy cloud")
    assert not told(result.notes, "flat field")

    result.write(tmp_path / "result.fits")
    residual = BuildResult.read(tmp_path / "result.fits").make_residual_image(images[4], 4)
    assert np.std(residual[20:-20, 20:-20]) < 1.3 * np.sqrt(images[4].mean() + 16)


@pytest.fixture(scope="module")
def vignetted(build):
    return observe(build, WIDE, lambda k, u, v: np.exp(-0.06 * (u**2 + v**2)))[0]


def test_wide_dithers_show_an_error_of_the_flat_field(vignetted, nearest):
    result = vignetted
    assert scatter_of_curves(result)[0] < 0.005
    assert robust_rms(errors_of_catalog(result, nearest)) < 0.008
    # Over a square, u**2 + v**2 has the rms sqrt(8 / 45).
    (note,) = (note for note in result.notes if "flat field" in note)
    assert float(note.split(" %")[0].split()[-1]) == pytest.approx(6 * np.sqrt(8 / 45), abs=0.4)


def test_shifts_alone_invent_no_tilt_of_the_flat_field(vignetted, nearest):
    result = vignetted
    stars = STARS[(np.abs(STARS[:, 1:] - SIDE / 2) < 0.7 * SIDE).all(axis=1)]
    rows = nearest(result.catalog, *result.transforms[0](*stars[:, 1:].T))
    ratio = np.log(rows["flux"] * result.epsf.total_flux(rows["x"], rows["y"]) / stars[:, 0])
    for axis in stars[:, 1:].T:
        assert abs(np.median(ratio[axis > 170]) - np.median(ratio[axis < 30])) < 0.01


def test_a_tilt_that_follows_a_small_drift_is_no_flat_field(build, nearest):
    drift = [(1.3 * k, 0.45 * k) for k in range(6)]
    result, _ = observe(build, drift, lambda k, u, v: 1 + 0.004 * (k - 2.5) * u)
    assert not told(result.notes, "flat field")
    assert robust_rms(errors_of_catalog(result, nearest)) < 0.008


@pytest.mark.slow
def test_the_pixel_areas_of_a_solved_distortion_leave_the_fluxes(build, nearest):
    """After a flat field from an even sky, a star's flux goes as the pixels per unit of sky."""

    def warp(x, y):
        u, v = x / 100 - 1, y / 100 - 1
        return x + 1.5 * u**3 + u**2, y + 1.5 * v**3

    def density(k, u, v):
        return (1 + 0.045 * u**2 + 0.02 * u) * (1 + 0.045 * v**2)

    result, _ = observe(build, WIDE, density, warp)
    assert told(result.notes, "pixel areas")
    assert scatter_of_curves(result)[0] < 0.005
    assert robust_rms(errors_of_catalog(result, nearest, warp)) < 0.008


@given(st.floats(-1e3, 1e3), st.floats(10, 4e3))
def test_the_terms_are_orthonormal_over_any_chip(left, width):
    nodes, weights = np.polynomial.legendre.leggauss(10)
    x, y = np.meshgrid(left + width * (nodes + 1) / 2, 25 * (nodes + 1))
    terms = legendre_terms(x.ravel(), y.ravel(), (left, left + width, 0, 50))
    weight = np.outer(weights, weights).ravel() / 4
    assert_allclose(weight @ terms, 0, atol=1e-9)
    assert_allclose((terms.T * weight) @ terms, np.eye(terms.shape[1]), atol=1e-9)
