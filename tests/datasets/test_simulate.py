import pickle

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.ndimage import center_of_mass

from epsfastrom.datasets import simulate_exposures
from epsfastrom.exceptions import InputError

SMALL = {"shape": (100, 140), "dithers": 2}
ONE_STAR = Table({"x": [90.3], "y": [35.6], "flux": [1000.0]})


def test_the_default_stars_are_the_papers():
    sim = simulate_exposures(dithers=1, noise=False)
    bright, faint = np.split(np.asarray(sim.stars["flux"]), [3000])
    assert (sim.shape, len(faint)) == ((800, 800), 3000)
    assert faint.max() <= 350 <= bright.min() < bright.max() <= 7000
    assert np.median(bright) == pytest.approx(750, rel=0.05)


def test_the_seed_decides_and_other_settings_leave_the_stars_alone():
    first, again = simulate_exposures(**SMALL), simulate_exposures(**SMALL)
    np.testing.assert_array_equal(first.images, again.images)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(first)).images, first.images)
    assert (simulate_exposures(**SMALL, seed=1).stars["x"] != first.stars["x"]).all()
    changed = simulate_exposures(**SMALL, hot_pixels=5, noise=False)
    np.testing.assert_array_equal(changed.positions(1), first.positions(1))


def test_the_noise_follows_gain_and_read_noise():
    settings = SMALL | {"n_stars": 300, "gain": 2.5, "read_noise": 8, "sky": 20, "cosmic_rays": 0}
    clean = np.array(simulate_exposures(**settings, noise=False).images)
    pull = (simulate_exposures(**settings).images - clean) / np.sqrt(clean / 2.5 + (8 / 2.5) ** 2)
    for pixels in (clean < 25, clean > 60):
        assert pull[pixels].std() == pytest.approx(1, abs=0.04)
        assert pull[pixels].mean() == pytest.approx(0, abs=0.06)


def test_hot_pixels_stay_and_cosmic_rays_do_not():
    blank = SMALL | {"n_stars": 0, "noise": False, "sky": 0}
    first, second = simulate_exposures(**blank, hot_pixels=30).images
    assert np.count_nonzero(first) == 30
    np.testing.assert_array_equal(first, second)
    first, second = (image > 0 for image in simulate_exposures(**blank, cosmic_rays=30).images)
    assert first.sum() > 60
    assert (first & second).sum() < 0.1 * first.sum()  # A few tracks cross by chance.


def test_rotation_scale_and_dither_have_the_documented_sense():
    stars = {"x": [79.5], "y": [49.5], "flux": [1]}  # 10 pixels right of the centre.
    sim = simulate_exposures(
        stars=stars, shape=(100, 140), dithers=[(1, -2)], rotations=90, scales=2
    )
    np.testing.assert_allclose(np.ravel(sim.positions(0)), (70.5, 67.5))


def test_a_star_is_drawn_where_it_is_said_to_be():
    moved = Table({"x": [60.0], "y": [50.0], "flux": [500.0]})
    sim = simulate_exposures(
        **SMALL, stars=[ONE_STAR, moved], rotations=[0, 30], distortion=2, noise=False, sky=0
    )
    rows, columns = np.indices(sim.shape)
    for k, image in enumerate(sim.images):
        centroid = [np.average(axis, weights=image) for axis in (columns, rows)]
        np.testing.assert_allclose(centroid, np.ravel(sim.positions(k)), atol=0.06)
    assert sim.images[0].sum() / sim.images[1].sum() == pytest.approx(2, rel=0.05)


def test_widths_apply_to_each_exposure():
    still = {"dithers": np.zeros((2, 2)), "rotations": 0, "scales": 1, "noise": False, "sky": 0}
    sharp, wide = simulate_exposures(
        stars=ONE_STAR, shape=(100, 140), widths=[1, 1.2], **still
    ).images
    assert wide.max() < 0.85 * sharp.max()
    assert wide.sum() == pytest.approx(sharp.sum(), rel=0.02)


def test_written_headers_hold_the_exact_wcs(tmp_path):
    sim = simulate_exposures(**SMALL, rotations=[0, 30], scales=[1, 1.01], distortion=2)
    paths = sim.write(tmp_path / "new", wcs=True, mjd=51000, filter_name="F814W")
    sky = sim.wcs().pixel_to_world(sim.stars["x"], sim.stars["y"])
    for k, path in enumerate(paths):
        data, header = fits.getdata(path, header=True)
        np.testing.assert_array_equal(data, sim.images[k])
        assert (header["GAIN"], header["RDNOISE"], header["FILTER"]) == (7, 5, "F814W")
        assert header["MJD-OBS"] == pytest.approx(51000 + 0.01 * k, abs=1e-6)
        seen = WCS(header).pixel_to_world(*sim.positions(k))
        assert seen.separation(sky).arcsec.max() / 0.0996 < 1e-5


def test_distortion_moves_the_corner_by_the_given_amount():
    wcs = simulate_exposures(**SMALL, n_stars=0, distortion=2).wcs(0)
    from_center = wcs.sip_pix2foc([[1, 1]], 1)[0]
    assert np.hypot(*from_center) - np.hypot(69.5, 49.5) == pytest.approx(2)


def test_files_are_not_replaced_unasked(tmp_path):
    sim = simulate_exposures(**SMALL)
    paths = sim.write(tmp_path)
    assert "CTYPE1" not in fits.getheader(paths[0])
    paths[0].unlink()
    with pytest.raises(FileExistsError, match="sim_01"):
        sim.write(tmp_path)
    assert not paths[0].exists()
    assert sim.write(tmp_path, overwrite=True) == paths


def one_star(color=0.0, **settings):
    """The noiseless image of one star without sky, in electrons."""
    star = Table(ONE_STAR)
    star["color"] = color
    quiet = {"noise": False, "sky": 0, "gain": 1}
    return simulate_exposures(stars=star, **SMALL | quiet | settings).images[0]


def test_refraction_moves_the_light_by_the_color():
    centers = [center_of_mass(one_star(c, psf=3.0, refraction=(0.1, -0.05))) for c in (0, 2)]
    assert np.diff(centers, axis=0)[0] == pytest.approx([-0.1, 0.2], abs=0.002)


def test_a_red_star_is_wider_and_has_the_same_light():
    blue, red = (one_star(color, psf="f110w", chromatic=0.1) for color in (-1, 1))
    assert red.max() < 0.95 * blue.max()
    assert red.sum() == pytest.approx(blue.sum(), rel=0.003)


def test_repulsion_keeps_the_charge_and_nonlinearity_loses_it():
    plain = one_star()
    fatter = one_star(brighter_fatter=1e-4)
    assert fatter.max() < plain.max()
    assert fatter.sum() == pytest.approx(plain.sum(), rel=1e-12)
    np.testing.assert_allclose(one_star(nonlinearity=1e-4), plain - 1e-4 * plain**2, atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"shape": 100},
        {"shape": (100, -1)},
        {"shape": (10**6, 10**6)},
        {"dithers": "3x3"},
        {"dithers": 0},
        {"dithers": [(0, np.nan)]},
        {"n_stars": -1},
        {"stars": {"x": [1]}},
        {"stars": [ONE_STAR]},
        {"stars": ONE_STAR, "n_stars": 5},
        {"psf": "wfc3"},
        {"psf": 0.1},
        {"trail": 2},
        {"widths": [1, 1, 1]},
        {"scales": 0},
        {"gain": 0},
        {"distortion": 1000},
        {"chromatic": 0.5},
        {"chromatic": -0.1},
        {"refraction": [0.1, 0.2, 0.3]},
        {"refraction": [np.nan, 0]},
        {"brighter_fatter": -1e-6},
        {"nonlinearity": 0.03},
        {"nonlinearity": 1e-3},
        {"brighter_fatter": 1e-3},
        {"chromatic": 0.2, "stars": {"x": [9], "y": [9], "flux": [9], "color": [3]}},
        {"stars": {"x": [9], "y": [9], "flux": np.ma.masked_all(1)}},
        {"seed": None},
    ],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        simulate_exposures(**SMALL | settings)
