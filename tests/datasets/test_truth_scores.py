import numpy as np
import pytest
from astropy.table import Table

from epsfastrom.datasets import simulate_exposures
from epsfastrom.datasets.scoring import regional_amplitudes
from epsfastrom.exceptions import InputError
from epsfastrom.model import EPSFGrid


@pytest.fixture(scope="module")
def sim():
    return simulate_exposures(n_stars=0, dithers=1, noise=False)


def test_a_known_bias_is_found_in_its_region_and_axis():
    x, y = np.random.default_rng(0).uniform(0, (599, 299), (3000, 2)).T
    here = (x > 399.5) & (y < 99.5)
    columns = {"x": x, "y": y, "x_fit": x + 0.3 + 1e-6 * x * y}
    fits = Table(columns | {"y_fit": y + here * 0.01 * np.sin(4 * np.pi * y + 1)})
    expected = np.zeros((3, 3, 2))
    expected[0, 2, 1] = 0.01
    np.testing.assert_allclose(regional_amplitudes(fits, (300, 600)), expected, atol=1e-5)

    fits["x_fit"][here & (x % 1 < 0.3)] = np.nan
    assert np.isnan(regional_amplitudes(fits, (300, 600))[0, 2]).all()


def test_the_field_needs_more_than_one_epsf(sim):
    one, nine, many = (
        sim.pixel_phase_error(sim.true_epsf(grid_shape=(n, n)), n_stars=2000).max()
        for n in (1, 3, 7)
    )
    # One ePSF misses the paper's 0.002 px by far; the variation is not bilinear either.
    assert 3 * 0.002 < one < 0.02
    assert many < 0.0005 < nine < 0.001


def test_the_tabulated_truth_draws_the_same_star():
    stars = {"x": [70.3], "y": [20.8], "flux": [1.0]}
    sim = simulate_exposures(stars=stars, shape=(60, 90), dithers=1, noise=False, sky=0)
    epsf = sim.true_epsf(grid_shape=(7, 9), oversampling=8)
    assert epsf.data.shape[:2] == (7, 9)
    rows, columns = np.indices(sim.shape)
    np.testing.assert_allclose(
        epsf.evaluate(columns, rows, 1, 70.3, 20.8), sim.images[0], atol=5e-4
    )


@pytest.mark.parametrize(("flux", "sky"), [(1e4, 0), (1, 1e4)], ids=["photons", "background"])
def test_the_bounds_of_a_gaussian_are_the_textbooks(flux, sky):
    sigma, gain = 1.5, 2
    dy, dx = np.ogrid[-10:10:81j, -10:10:81j]
    table = np.exp(-(dx**2 + dy**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)
    sim = simulate_exposures(
        stars={"x": [30.2], "y": [29.5], "flux": [flux]},
        psf=EPSFGrid(table, normalization="unknown"),
        shape=(60, 60),
        dithers=1,
        sky=sky,
        gain=gain,
        read_noise=0,
    )
    if sky:
        flux_err = np.sqrt(4 * np.pi * sigma**2 * sky / gain)
        position_err = 2**0.5 * sigma * flux_err / flux
    else:
        flux_err, position_err = np.sqrt(flux / gain), sigma / np.sqrt(flux * gain)
    assert tuple(sim.cramer_rao()[0]) == pytest.approx((position_err,) * 2 + (flux_err,), rel=2e-3)


def test_impossible_requests_are_refused(sim):
    with pytest.raises(InputError, match="exposure"):
        sim.positions(1)
    with pytest.raises(InputError, match="grid_shape"):
        sim.true_epsf(grid_shape=3)
    tiny = simulate_exposures(shape=(30, 30), dithers=1)
    with pytest.raises(InputError, match="at least 50 pixels"):
        tiny.pixel_phase_error(tiny.true_epsf())
