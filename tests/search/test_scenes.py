"""Builds of the crowded scenes, against the simulator's truth."""

import warnings

import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial import KDTree

from epsfastrom import (
    BuildResult,
    EPSFGrid,
    EPSFWarning,
    IterativeEPSFBuilder,
    StarFitter,
    StarFlag,
)
from epsfastrom.datasets import simulate_exposures, simulate_scene
from epsfastrom.datasets.catalog_scores import score_catalog

pytestmark = pytest.mark.slow


def build(sim, **settings):
    noise = {"gain": sim.gain, "read_noise": sim.read_noise, "saturation": sim.saturation}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EPSFWarning)
        return IterativeEPSFBuilder(**noise, **settings)(sim.images)


@pytest.fixture(scope="module")
def cluster():
    sim = simulate_scene("cluster", seed=5)
    return sim, build(sim)


def test_the_deep_catalogue_is_complete_and_its_errors_are_true(cluster):
    score = score_catalog(cluster[0], cluster[1].catalog)
    floors = {"700-7000": (0.97, 0.005), "100-700": (0.9, 0.015), "25-100": (0.75, 0.045)}
    for name, (found, error) in floors.items():
        assert score.bins[name].found > found
        assert score.bins[name].error < error
        assert 0.7 < score.bins[name].pull < 1.3
    assert score.spurious < 0.02


def test_saturated_stars_get_their_bled_charge(cluster):
    stars = score_catalog(cluster[0], cluster[1].catalog).bins["saturated"]
    assert stars.found > 0.97
    assert stars.error < 0.02
    assert abs(stars.flux_bias) + stars.flux_error < 0.03


def test_faint_stars_are_measured_at_forced_positions(cluster):
    catalog, rows = cluster[1].catalog, cluster[1].measurements
    forced = rows["flags"] & StarFlag.FORCED != 0
    faint = np.isin(rows["id"], catalog["id"][catalog["snr"] < 6])
    assert forced[faint].mean() > 0.9
    own = forced & (rows["flags"] & StarFlag.DUPLICATE == 0)
    assert np.nanmax(np.abs(rows["x_residual"][own])) < 0.01
    assert forced[np.isin(rows["id"], catalog["id"][catalog["snr"] > 100])].mean() < 0.1


def test_one_image_is_searched_with_the_wings_from_a_file(cluster, tmp_path):
    sim, result = cluster
    result.epsf.write(tmp_path / "epsf.fits")
    result.write(tmp_path / "result.fits")
    epsf = EPSFGrid.read(tmp_path / "epsf.fits")
    for saved in (epsf, BuildResult.read(tmp_path / "result.fits").epsf):
        assert np.allclose(saved._wings.table, result.epsf._wings.table)
    fitter = StarFitter(epsf, gain=sim.gain, read_noise=sim.read_noise, saturation=sim.saturation)
    score = score_catalog(sim, fitter(sim.images[0]))
    for name, (found, error) in {"700-7000": (0.9, 0.012), "100-700": (0.7, 0.04)}.items():
        assert score.bins[name].found > found
        assert score.bins[name].error < error
    assert score.spurious < 0.04


def test_the_total_flux_is_that_of_the_simulated_stars(cluster):
    sim, result = cluster
    true = sim.true_epsf(radius=60, grid_shape=(1, 1), oversampling=1).data.sum()
    # The scene has a tenth of its light beyond the core.
    assert result.epsf.meta["total_flux"] - 1 == pytest.approx(true - 1, rel=0.2)


def test_few_bright_stars_do_not_pass_the_sky_off_as_the_error_of_their_wings():
    sim = simulate_scene("cluster", size=200, seed=5)
    deep, shallow = (score_catalog(sim, build(sim, search=each).catalog) for each in (None, False))
    assert deep.bins["25-100"].found > 2 * shallow.bins["25-100"].found
    assert 0.7 < deep.bins["100-700"].pull < 1.3


def test_a_nebula_is_neither_catalogued_nor_left_out_of_the_errors():
    sim = simulate_scene("nebula", size=250, seed=5)
    score = score_catalog(sim, build(sim).catalog, bins={"all": (350, 7000)})
    assert score.bins["all"].found > 0.95
    assert score.spurious < 0.05
    assert 0.7 < score.bins["all"].pull < 1.3


def test_galaxies_are_flagged_and_not_split():
    sim = simulate_scene("galaxies", size=250, seed=5)
    result, true = build(sim), KDTree(np.transpose(sim.positions(0)))
    catalog, rows = result.catalog, result.measurements
    distance, source = true.query(np.c_[catalog["x"], catalog["y"]])
    assert np.mean(np.bincount(source[distance < 3]) > 1) < 0.02
    blur, extended = sim.stars["blur"][source], catalog["flags"] & StarFlag.EXTENDED != 0
    assert extended[blur > 0.3].mean() > 0.8
    assert extended[blur == 0].mean() < 0.03
    assert not np.isin(catalog["id"][blur > 0.3], rows["id"][rows["selected"]]).any()


@pytest.mark.parametrize(("step", "flux", "jitter"), [(20, 1e6, 10), (12, 1e5, 0.5)])
def test_a_few_false_stars_are_noticed_among_many_bright_ones(step, flux, jitter):
    # The wings are the same everywhere, and the true ePSF is not.
    rng, line = np.random.default_rng(0), np.arange(15, 285, step)
    x, y = (a.ravel() + rng.uniform(-jitter, jitter, a.size) for a in np.meshgrid(line, line))
    stars = Table({"x": x, "y": y, "flux": flux * rng.uniform(0.5, 1, len(x))})
    sim = simulate_exposures(stars=stars, shape=(300, 300), dithers="2x2", cosmic_rays=0)
    assert score_catalog(sim, build(sim).catalog).spurious < 0.02
