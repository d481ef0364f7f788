"""What a flux and its error mean, in any seeing and filter, and in any order of the files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from epsfastrom import StarFlag
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures

from ..measuring.gaussians import NOISE, READ_NOISE, SKY, light, spread_out

STARS, SHAPE = spread_out(10, np.geomspace(3e3, 2e5, 100)[np.arange(100) * 37 % 100], step=19)
DITHERS = np.array([(0, 0, 0), (0, 2.5, 1.5), (0, -1.25, 3.25), (0, 3.25, -2.25)])
SEEING = 3.4, 2.3, 2.7, 2.5


def observe(k, fwhm, share=1.0):
    """The stars have a fifth of their light in a halo. Their fluxes are all of that light."""
    stars = STARS + DITHERS[k]
    stars[:, 0] *= share
    mean = SKY + 0.8 * light(stars, SHAPE, fwhm) + 0.2 * light(stars, SHAPE, 2.2 * fwhm)
    rng = np.random.default_rng(k)
    return rng.normal(rng.poisson(mean), READ_NOISE)


def rows_of(result, undithered=0):
    catalog = result.catalog
    places = np.transpose(result.transforms[undithered](*STARS[:, 1:].T))
    return catalog[KDTree(np.c_[catalog["x"], catalog["y"]]).query(places)[1]]


def all_light(rows, epsf, name="flux"):
    return np.asarray(rows[name] * epsf.total_flux(rows["x"], rows["y"]))


@pytest.fixture(scope="module")
def seeing(build):
    images = [observe(k, fwhm) for k, fwhm in enumerate(SEEING)]
    return images, build(images, **NOISE)


def test_seeing_is_neither_in_the_total_flux_nor_in_the_flux_scale(seeing):
    result = seeing[1]
    ratio = all_light(rows_of(result), result.epsf) / STARS[:, 0]
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    assert_allclose(result.exposures["flux_scale"], 1, atol=0.02)


@pytest.mark.slow
@settings(max_examples=2)
@given(st.permutations(range(4)).filter(lambda order: order[0] != 0))
def test_the_order_of_the_files_gives_only_the_axes(build, seeing, order):
    images, plain = seeing
    shuffled = build([images[k] for k in order], **NOISE)
    assert abs(len(shuffled.catalog) - len(plain.catalog)) <= 1
    old, new = rows_of(plain), rows_of(shuffled, order.index(0))
    assert_allclose(all_light(new, shuffled.epsf), all_light(old, plain.epsf), rtol=0.02)
    moves = shuffled.transforms[order.index(0)].inverse(new["x"], new["y"])[0] - old["x"]
    assert robust_rms(moves / old["x_err"]) < 0.5


@pytest.fixture(scope="module")
def two_filters(build):
    """I is 20 times as deep as V, in which the first ten stars have no light."""
    shares = [np.arange(100) >= 10] * 2 + [20] * 2
    images = [observe(k, 2.3, share) for k, share in enumerate(shares)]
    return build(images, filters=[*"VVII"], **NOISE)


def test_each_filter_has_its_own_errors_and_snr(two_filters):
    rows = rows_of(two_filters)[10:]
    ratio = np.asarray(rows["flux_V"] / STARS[10:, 0])
    pulls = (ratio - np.median(ratio)) * STARS[10:, 0] / rows["flux_V_err"]
    assert 0.7 < robust_rms(np.asarray(pulls)) < 1.3
    for name in "VI":
        assert_allclose(rows[f"snr_{name}"], rows[f"flux_{name}"] / rows[f"flux_{name}_err"])


def test_a_filter_that_does_not_show_a_star_has_no_say_in_its_shape(two_filters):
    rows = rows_of(two_filters)[:10]
    assert np.all(np.abs(rows["snr_V"]) < 4)
    assert np.all(np.abs(rows["sharpness"]) < 0.1)
    assert not np.any(rows["flags"] & (StarFlag.LOW_SNR | StarFlag.POOR_FIT))


def test_what_is_no_star_is_listed_with_its_reason(build):
    images = [observe(k, 2.3) for k in range(4)]
    images[2] += light(np.array([[3e3, 66.5, 85.5]]) + DITHERS[2], SHAPE, 2.3)
    for image in images:
        image[123, 47] += 3000
    result = build(images, **NOISE)
    assert len(result.catalog) == len(STARS)
    rejected = result.rejected
    distance, row = KDTree(np.c_[rejected["x"], rejected["y"]]).query([(66.5, 85.5), (47, 123)])
    assert distance.max() < 0.5
    assert list(rejected["reason"][row]) == ["transient", "hot pixel"]


@pytest.mark.parametrize("listed", [True, False])
def test_short_and_long_exposures_keep_their_ratio(build, listed):
    """With a star list the sky is each star's annulus, which the apertures must subtract too."""
    settings = {"shape": (200, 200), "psf": 2.5, "sky": 30, "gain": 2, "read_noise": 10}
    stars = simulate_exposures(n_stars=80, n_faint=0, dithers=1, **settings).stars
    stars["flux"] *= 20
    short = stars.copy()
    short["flux"] /= 10
    sim = simulate_exposures(stars=[stars, short] * 2, dithers=4, **settings)
    result = build(sim, catalogs=stars if listed else None, gain=2, read_noise=10)
    assert np.allclose(result.exposures["flux_scale"], [1, 0.1] * 2, rtol=0.01)
