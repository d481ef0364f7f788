import pickle

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage, stats

from epsfastrom.datasets import simulate_exposures, simulate_scene
from epsfastrom.datasets.chips import random_chip
from epsfastrom.datasets.detector import bled
from epsfastrom.datasets.sources import cluster_stars
from epsfastrom.exceptions import InputError
from epsfastrom.io import read_exposure


@pytest.fixture(scope="module")
def cluster():
    return simulate_scene("cluster", size=120)


def true_places(sim, image):
    x, y = sim.positions(image)
    return x + 1j * y


def test_the_cluster_follows_its_two_laws():
    stars = cluster_stars(9000, 400, 110, np.random.default_rng(0))
    share_brighter = (np.asarray(stars["flux"]) ** -0.5 - 3e5**-0.5) / (8**-0.5 - 3e5**-0.5)
    assert stats.kstest(share_brighter, "uniform").pvalue > 0.001
    r = np.hypot(stars["x"] - 199.5, stars["y"] - 199.5)
    share_within = np.log1p((r[r < 200] / 110) ** 2) / np.log1p((200 / 110) ** 2)
    assert stats.kstest(share_within, "uniform").pvalue > 0.001


def test_the_wings_hold_a_tenth_of_the_light_in_their_power_laws(cluster):
    offsets = np.arange(-64, 65)
    psf = cluster.psf.tabulate(offsets, 60, 60)
    assert psf[62:67, 62:67].sum() == pytest.approx(1, abs=1e-4)
    assert 1 - 1 / psf.sum() == pytest.approx(0.1, abs=0.01)

    x, y = np.meshgrid(offsets, offsets)
    r, from_spike = np.hypot(x, y), np.abs(np.abs(x) - np.abs(y))
    assert not psf[r > 61].any()
    halo = (r > 13) & (r < 50) & (from_spike > 3)
    law = np.polynomial.Polynomial.fit(np.log(r[halo]), np.log(psf[halo]), 1).convert()
    assert law.coef[1] == pytest.approx(-3, abs=0.15)
    assert np.std(np.log(psf[halo]) - law(np.log(r[halo]))) > 0.3
    for side_x, side_y in (1, 1), (1, -1), (-1, 1), (-1, -1):
        ridge = (side_x * x > 0) & (side_x * x == side_y * y) & (r > 13) & (r < 50)
        spike = psf[ridge] - np.exp(law(np.log(r[ridge])))
        assert np.polyfit(np.log(r[ridge]), np.log(spike), 1)[0] == pytest.approx(-2, abs=0.3)


def test_wings_drawn_together_equal_wings_drawn_star_by_star(cluster):
    rng = np.random.default_rng(1)
    x, y, flux = rng.uniform(-90, 190, 200), rng.uniform(-90, 150, 200), rng.uniform(1, 1e5, 200)
    stars = ((70, 110), x, y, flux)
    one_by_one = cluster.psf.core.draw(*stars) + cluster.psf.wings.draw(*stars)
    np.testing.assert_allclose(cluster.psf.draw(*stars), one_by_one, atol=0.01)


def test_the_tabulated_truth_explains_the_cluster_and_its_bled_charge(cluster):
    epsf, image = cluster.true_epsf(grid_shape=(3, 3)), cluster.images[3].astype(float)
    rows, columns = np.indices(cluster.shape)
    model = np.full(cluster.shape, cluster.sky)
    for x, y, flux in zip(*cluster.positions(3), cluster.stars["flux"], strict=True):
        reach = 60 if flux > 300 else 8
        near = (np.abs(columns - x) < reach) & (np.abs(rows - y) < reach)
        model[near] += epsf.evaluate(columns[near], rows[near], flux, x, y)
    full = image == cluster.saturation
    trails = ndimage.binary_dilation(full, np.ones((3, 1)))
    pull = (image - model) / np.sqrt(model / 7 + (5 / 7) ** 2)
    assert stats.median_abs_deviation(pull[~trails], scale="normal") == pytest.approx(1, abs=0.05)
    assert image.max() == 3500
    assert model[full].min() < 350
    within = ~full[0] & ~full[-1]
    assert (image * trails)[:, within].sum() == pytest.approx(
        (model * trails)[:, within].sum(), rel=0.01
    )


def test_wings_cost_precision(cluster):
    plain = simulate_exposures(stars=cluster.stars, shape=cluster.shape, dithers=8)
    ratio = cluster.cramer_rao(2)["x_err"] / plain.cramer_rao(2)["x_err"]
    assert 1 < np.median(ratio) < 1.05


def test_charge_bleeds_evenly_up_and_down_its_own_column():
    image = np.ones((9, 3))
    image[4, 1] = 40
    expected = np.ones((9, 3))
    expected[2:7, 1] = [7, 10, 10, 10, 7]
    np.testing.assert_array_equal(bled(image, 10), expected)


@given(arrays(float, (6, 3), elements=st.floats(-1, 50)))
def test_bleeding_conserves_the_charge_of_each_column(charges):
    image = np.pad(charges, ((15, 15), (0, 0)))
    after = bled(image, 10)
    assert after.max() <= 10
    assert (after >= np.minimum(image, 10)).all()
    np.testing.assert_allclose(after.sum(axis=0), image.sum(axis=0), atol=1e-9)


def test_only_files_that_saturate_say_so(cluster, tmp_path):
    assert fits.getval(cluster.write(tmp_path)[7], "SATURATE") == 3500
    plain = simulate_exposures(shape=(20, 20), dithers=1)
    assert "SATURATE" not in fits.getheader(plain.write(tmp_path, prefix="plain")[0])


def test_a_scene_repeats_with_its_seed_and_survives_pickling(cluster):
    first, again, other = (simulate_scene("nebula", size=50, seed=seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.images, again.images)
    assert not np.isin(first.stars["x"], other.stars["x"]).any()
    restored = pickle.loads(pickle.dumps(cluster))
    assert restored.psf.tabulate([20.5], 9, 9) == cluster.psf.tabulate([20.5], 9, 9)


def test_the_nebula_has_its_strength_and_stays_on_the_sky():
    sim = simulate_scene("nebula", size=120)
    twin = simulate_exposures(stars=sim.stars, shape=sim.shape, dithers=8, cosmic_rays=9)
    nebulae = np.subtract(sim.images, twin.images)
    assert nebulae[0].std() == pytest.approx(40, rel=0.03)
    assert stats.skew(nebulae[0], axis=None) > 1
    shift = np.mean(true_places(sim, 5) - true_places(sim, 0))
    moved = ndimage.shift(nebulae[0], (shift.imag, shift.real))
    assert abs(shift) > 1
    assert (moved - nebulae[5])[8:-8, 8:-8].std() < 6  # Photon noise alone gives about 4.


def test_a_quarter_of_the_sources_are_stars_blurred_by_a_gaussian():
    sim = simulate_scene("galaxies", size=120)
    blur = np.asarray(sim.stars["blur"])
    assert np.mean(blur > 0) == pytest.approx(0.25, abs=0.01)
    assert 0.5 < blur.max() <= 0.6
    expected = np.full(sim.shape, sim.sky)
    rows, columns = np.indices(sim.shape)
    offsets = np.arange(-96, 97) / 8
    for x, y, flux, sigma in zip(*sim.positions(1), sim.stars["flux"], blur, strict=True):
        table = ndimage.gaussian_filter(sim.psf.tabulate(offsets, x, y), 8 * sigma)
        expected += flux * ndimage.map_coordinates(
            table, [8 * (rows - y) + 96, 8 * (columns - x) + 96]
        )
    pull = (sim.images[1] - expected) / np.sqrt(expected / 7 + (5 / 7) ** 2)
    assert np.percentile(np.abs(pull[expected > 50]), 95) == pytest.approx(1.96, abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_distortion_has_terms_of_the_stated_sizes(seed):
    u, v = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1)
    focal = 200 * (u + 1j * v)
    shift = random_chip(400, np.random.default_rng(seed)).to_pixels(focal) - focal
    degrees = np.array([i + j for i in range(4) for j in range(4 - i)])
    design = np.column_stack([u**i * v**j for i in range(4) for j in range(4 - i)])
    parts = design * np.linalg.lstsq(design, shift)[0]
    for degree in (1, 2, 3):
        assert 0.95 < np.abs(parts[:, degrees == degree].sum(axis=1)).max() < 2.05
    # A product of two waves has half its amplitude as its rms.
    assert (shift - parts.sum(axis=1)).view(float).std() == pytest.approx(0.015, rel=0.15)


def test_charge_loss_moves_faint_stars_in_high_rows_most():
    plain, lossy = (simulate_scene(name, size=60) for name in ("wide_dither", "charge_loss"))
    before, after = true_places(plain, 4), true_places(lossy, 4)
    expected = 0.15j * before.imag / 59 * np.sqrt(350 / np.asarray(plain.stars["flux"]))
    np.testing.assert_allclose(after - before, expected, atol=1e-12)
    with pytest.raises(InputError, match="wcs"):
        plain.wcs(0)


def test_a_mosaic_has_two_chips_in_each_file_and_stars_that_cross(tmp_path):
    sim = simulate_scene("mosaic", size=100)
    paths = sim.write(tmp_path)
    assert (len(paths), len(sim.images)) == (12, 24)
    for chip in (1, 2):
        np.testing.assert_array_equal(read_exposure(paths[5], chip=chip).data, sim.images[9 + chip])
    places = np.array([true_places(sim, k) for k in range(24)]) - (49.5 + 49.5j)
    seen = np.maximum(np.abs(places.real), np.abs(places.imag)) < 50
    assert seen.sum() / 24 == pytest.approx(700 / 16, rel=0.15)
    assert (seen[::2].any(axis=0) & seen[1::2].any(axis=0)).sum() > 20
    assert not (seen[::2] & seen[1::2]).any()
    apart = np.mean(places[0, seen[0] | seen[1]] - places[1, seen[0] | seen[1]])
    assert apart == pytest.approx(107.5, abs=2)


@pytest.mark.parametrize(
    "settings",
    [{"name": "galaxy"}, {"name": ["cluster"]}, {"size": 5}, {"size": 1e9}, {"seed": -1}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        simulate_scene(**{"name": "cluster"} | settings)
