"""The fit itself: against plain NumPy, photutils and the truth."""

import tracemalloc

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import EPSFGrid, StarFitter, StarFlag
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures

NOISE = {"gain": 7, "read_noise": 5}


def cropped(epsf, radius):
    middle, half = epsf.data.shape[-1] // 2, int(radius * epsf.oversampling)
    keep = slice(middle - half, middle + half + 1)
    return EPSFGrid(
        epsf.data[..., keep, keep], x_fiducials=epsf.x_fiducials, y_fiducials=epsf.y_fiducials
    )


def numpy_fit(image, epsf, sky, x, y, flux):
    """The paper's section 4.3, with numerical derivatives, iterated to rounding."""
    rows, columns = np.mgrid[-3:4, -3:4].reshape(2, -1) + np.round([[y], [x]]).astype(int)
    for _ in range(30):
        shape = epsf.evaluate(columns, rows, 1.0, x, y)
        slopes = [
            epsf.evaluate(columns - dx, rows - dy, 1.0, x, y)
            - epsf.evaluate(columns + dx, rows + dy, 1.0, x, y)
            for dx, dy in np.eye(2) * 1e-5
        ]
        design = np.array([shape, *(flux * slope / 2e-5 for slope in slopes)])
        taper = np.clip((2 - np.hypot(columns - x, rows - y)) / 0.5, 0, 1)
        variance = (5 / 7) ** 2 + (sky + flux * shape) / 7
        residual = image[rows, columns] - sky - flux * shape
        weighted = design * taper / variance
        influence = np.linalg.solve(weighted @ design.T, weighted)
        flux, x, y = np.array([flux, x, y]) + influence @ residual
    return x, y, flux, np.sqrt(influence[1] ** 2 @ variance), taper @ np.abs(residual) / flux


def test_the_compiled_fit_agrees_with_numpy(field):
    epsf = cropped(field.epsf, 2.5)
    fits = StarFitter(epsf, **NOISE)(field.image, field.stars[:30])
    expected = np.array(
        [
            numpy_fit(field.image, epsf, sky, *star)
            for sky, star in zip(fits["local_bkg"], field.stars, strict=False)
        ]
    ).T
    assert_allclose([fits["x_fit"], fits["y_fit"]], expected[:2], atol=1e-6, rtol=0)
    assert_allclose(fits["flux_fit"], expected[2], rtol=2e-6)
    assert_allclose([fits["x_err"], fits["qfit"]], expected[3:], rtol=2e-3)


def test_noise_free_stars_agree_with_photutils_and_the_truth(lattice):
    from photutils.psf import PSFPhotometry

    clean = lattice(side=5, noise=False)
    ours = clean.fit(clean.image, clean.stars)
    theirs = PSFPhotometry(clean.epsf, 5)(clean.image - 3, init_params=clean.stars)
    for axis in "xy":
        assert_allclose(ours[f"{axis}_fit"], theirs[f"{axis}_fit"], atol=0.003, rtol=0)
        assert_allclose(ours[f"{axis}_fit"], clean.stars[axis], atol=0.003, rtol=0)
    # The ePSF has wide wings, whose light in the annulus must not count as sky.
    assert_allclose(ours["local_bkg"], 3, atol=0.03)
    assert_allclose(ours["flux_fit"], 1000, rtol=0.003)


@pytest.mark.parametrize(
    ("flux", "aperture"),
    [(45, None), (300, None), (15000, None), (1000, 1.2), (1000, 2.5), (1000, 3.5)],
)
def test_pulls_are_one_at_every_brightness_and_aperture(lattice, flux, aperture):
    big = lattice(flux, side=32)
    fits = StarFitter(big.epsf, aperture=aperture, **NOISE)(big.image, big.stars)
    errors = np.array([fits[f"{name}_fit"] - big.stars[name] for name in ("x", "y", "flux")])
    pulls = errors / [fits[f"{name}_err"] for name in ("x", "y", "flux")]
    assert robust_rms(pulls[:2]) == pytest.approx(1, abs=0.1)
    assert robust_rms(pulls[2]) == pytest.approx(1, abs=0.1)
    assert np.nanmean(fits["reduced_chi2"]) == pytest.approx(1, abs=0.1)
    assert np.mean(fits["flags"] != 0) < 0.005
    if aperture is None:
        bound = big.sim.cramer_rao(0)
        assert np.median(fits["x_err"] / bound["x_err"]) < 1.08


@given(st.floats(0, 2 * np.pi), st.floats(0.7, 1.3))
def test_poor_starts_give_the_same_result(field, angle, factor):
    stars = field.stars
    start = Table(
        {
            "x": stars["x"] + 0.7 * np.cos(angle),
            "y": stars["y"] + 0.7 * np.sin(angle),
            "flux": stars["flux"] * factor,
        }
    )
    good, poor = field.fit(field.image, stars), field.fit(field.image, start)
    for name in ("x_fit", "y_fit"):
        assert_allclose(poor[name], good[name], atol=1e-5, rtol=0)
    assert_allclose(poor["flux_fit"], good["flux_fit"], rtol=1e-5)


def test_results_are_continuous_across_pixel_boundaries():
    phases = np.array([0.4999, 0.5, 0.5001, -0.0001, 0.0, 0.0001])
    errors = []
    for phase in phases:
        stars = Table({"x": [40 + phase], "y": [41 + phase], "flux": [1000.0]})
        sim = simulate_exposures(stars=stars, shape=(80, 80), dithers=1, noise=False, cosmic_rays=0)
        fit = StarFitter(sim.true_epsf(), **NOISE)(sim.images[0], stars)[0]
        errors.append(
            [fit["x_fit"] - 40 - phase, fit["y_fit"] - 41 - phase, fit["flux_fit"] / 1000]
        )
    assert np.ptp(np.reshape(errors, (2, 3, 3)), axis=1).max() < 1e-4


def test_neighbours_are_subtracted_and_flagged():
    stars = Table({"x": [40.2, 42.5, 60.0], "y": [40.4, 41.1, 20.0], "flux": [5000.0, 800, 800]})
    sim = simulate_exposures(stars=stars, shape=(80, 80), dithers=1, noise=False, cosmic_rays=0)
    fitter = StarFitter(sim.true_epsf(), **NOISE)
    fits, alone = fitter(sim.images[0], stars), fitter(sim.images[0], stars[1:2])
    assert_allclose(fits["x_fit"], stars["x"], atol=0.005, rtol=0)
    assert fits["flags"][1:].tolist() == [StarFlag.CROWDED, 0]
    assert not abs(alone["x_fit"][0] - 42.5) < 0.05


def test_a_star_listed_twice_is_not_subtracted_from_itself(field):
    once, twice = (
        field.fit(field.image, field.stars[:1]),
        field.fit(field.image, field.stars[[0, 0]]),
    )
    assert_array_equal(twice["flux_fit"], once["flux_fit"][0])


def test_neither_threads_nor_row_order_matter():
    sim = simulate_exposures(shape=(1000, 1000), dithers=1)
    epsf, order = sim.true_epsf(), np.random.default_rng(0).permutation(len(sim.stars))
    one = StarFitter(epsf, n_threads=1, **NOISE)(sim.images[0], sim.stars)
    three = StarFitter(epsf, n_threads=3, **NOISE)(sim.images[0], sim.stars[order])
    for name in one.colnames[1:]:
        assert_array_equal(three[name], one[name][order])


def test_memory_per_star_stays_constant(field):
    image, per_star = np.tile(field.image, (32, 32)).astype(np.float32), []
    fitter = StarFitter(field.epsf, n_threads=1, **NOISE)
    fitter(field.image, field.stars)  # What a first call imports does not count.
    for side in (16, 32):
        y, x = np.mgrid[:side, :side].reshape(2, -1, 1) * np.array(field.image.shape)[:, None, None]
        stars = Table({"x": (x + field.stars["x"]).ravel(), "y": (y + field.stars["y"]).ravel()})
        part = np.ascontiguousarray(image[: y.max() + 205, : x.max() + 215])
        tracemalloc.start()
        fits = fitter(part, stars)
        per_star.append(tracemalloc.get_traced_memory()[1] / len(fits))
        tracemalloc.stop()
    assert len(fits) > 100_000
    # Less than a copy of the image would take.
    assert per_star[1] <= per_star[0] < image.nbytes / len(fits)


def test_model_and_residual_images(field):
    fits = field.fit(field.image, field.stars)
    fits["x_fit"][0] = np.nan
    model = field.fit.make_model_image(fits, field.image.shape)
    y, x = np.indices(model.shape)
    expected = sum(
        field.epsf.evaluate(x, y, s["flux_fit"], s["x_fit"], s["y_fit"]) for s in fits[1:]
    )
    assert_allclose(model, expected, atol=1e-9)
    residual = field.fit.make_residual_image(field.image, fits)
    assert_allclose(residual, field.image - model)
    assert robust_rms(residual - 3) < 1.1
    masked = field.fit.make_residual_image(field.image, fits, mask=x < 5)
    assert_allclose(masked, np.where(x < 5, np.nan, residual))
