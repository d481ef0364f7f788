import numpy as np
import pytest
from astropy.table import QTable, Table, vstack

from epsfastrom.datasets import simulate_exposures, simulate_scene
from epsfastrom.datasets.catalog_scores import compare_halves, score_catalog, score_frame

ALL = {"all": (0, np.inf)}


@pytest.fixture(scope="module")
def sim():
    """Stars on a lattice, so that no row can be taken for a neighbour's."""
    x, y = np.mgrid[5:200:5, 5:200:5].reshape(2, -1)
    flux = np.random.default_rng(0).uniform(700, 7000, len(x))
    stars = {"x": x, "y": y, "flux": flux}
    return simulate_exposures(stars=stars, shape=(200, 200), dithers=2, noise=False)


def scattered(z, flux, error, names=("x", "y", "flux")):
    z = z + np.random.default_rng(1).normal(0, error, 2 * len(z)).view(complex)
    table = QTable([z.real, z.imag, flux], names=names)
    table["x_err"] = table["y_err"] = 0.01
    return table


def test_known_errors_are_recovered_from_under_a_cubic(sim):
    x, y = sim.positions(1)
    z = x + 0.3 * (y / 200) ** 3 + 1j * (y - 0.4 * x * y / 200**2)
    table = scattered(z, 1.02 * sim.stars["flux"], 0.02, ("x_fit", "y_fit", "flux_fit"))
    score = score_catalog(sim, table, 1)
    bright = score.bins["700-7000"]
    assert (bright.found, score.spurious) == (1, 0)
    assert bright[2:] == pytest.approx((0.02, 2, 0.02, 1.4826 * 0.02), rel=0.07)
    assert score.bins["25-100"].n_stars == 0
    assert "spurious: 0.0%" in str(score)


def test_missing_and_false_rows_are_counted_inside_the_border_only(sim):
    table = Table(sim.stars)
    inner = np.flatnonzero((np.abs(table["x"] - 100) < 86) & (np.abs(table["y"] - 100) < 86))
    table["x"][inner[0]] += 0.6  # Not found, but there is a star to explain it.
    table["flux"][inner[1]] *= 1.6  # The same.
    table["flux"][inner[2]] *= 3.1  # Spurious.
    table["x"][inner[3]] += 1.1  # Spurious.
    table["x"][inner[4]] = np.nan  # No row.
    in_border = Table({"x": [2.5], "y": [97.5], "flux": [900.0]})
    score = score_catalog(sim, vstack([table, in_border]), bins=ALL)
    assert score.bins["all"][:2] == pytest.approx((35**2, 1 - 5 / 35**2))
    np.testing.assert_array_equal(np.flatnonzero(score.row_of_star < 0), inner[:5])
    np.testing.assert_array_equal(np.flatnonzero(score.is_spurious), inner[2:4])
    assert score.spurious == pytest.approx(2 / (35**2 - 1))
    assert np.isnan(score.bins["all"].pull)


def test_an_empty_catalog_finds_nothing(sim):
    score = score_catalog(sim, sim.stars[:0], bins=ALL)
    assert (score.bins["all"].found, score.n_rows) == (0, 0)


def test_saturated_stars_may_lie_twice_as_far():
    cluster = simulate_scene("cluster", size=100)
    table = Table(cluster.stars)
    table["y"][table["flux"] > 9000] += 0.8
    saturated = score_catalog(cluster, table).bins["saturated"]
    assert saturated.n_stars > 3
    assert saturated.found == 1


def test_a_frame_may_be_shifted_turned_and_scaled_but_not_skewed():
    wide = simulate_scene("wide_dither", size=160)
    z, flux = np.asarray(wide.stars["x"] + 1j * wide.stars["y"]), wide.stars["flux"]
    score = score_frame(wide, scattered(z * (1.003 + 0.005j) + 215 - 40j, flux, 0.01))
    assert score[1:4] == pytest.approx((1, 0.01, 1), rel=0.15)
    assert score_frame(wide, scattered(z + 0.004 * z.conj(), flux, 0.01)).error > 0.1


def test_halves_confirm_their_common_stars_once_each():
    rng = np.random.default_rng(2)
    z, flux = rng.uniform(0, 2000, 2000).view(complex), rng.lognormal(6, 1, 1000)
    first = QTable({"x": z.real, "y": z.imag, "flux": flux})[:800]
    first["x_err"] = first["y_err"] = 0.02
    tied = z + 0.0005 * z.conj() + 31 - 12j
    second = scattered(tied[100:], 3 * flux[100:], np.hypot(0.01, 0.02))
    score = compare_halves(second, vstack([first, first[-50:]]))
    assert score[:2] == (850, 700 / 850)
    assert score.pull == pytest.approx(1, abs=0.1)
