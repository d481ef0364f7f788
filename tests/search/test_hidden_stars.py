"""What the search must find and must not invent, on Gaussian stars from their formula."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from epsfastrom import (
    EPSFWarning,
    InputError,
    IterativeEPSFBuilder,
    StarFitter,
    StarFlag,
    measure_exposures,
)
from epsfastrom.epsf.spikes import denoise
from epsfastrom.finding.peaks import distinctness
from epsfastrom.finding.spikes import on_spikes
from epsfastrom.scene.psf import PSF

from ..measuring.gaussians import NOISE, as_starts, expose, light, spread_out, true_epsf, values

DITHERS = np.c_[np.zeros(6), np.random.default_rng(2).uniform(-3, 3, (6, 2))]
DITHERS[0] = 0


def series(stars, shape, fwhm):
    return [expose(stars + step, shape, fwhm, seed) for seed, step in enumerate(DITHERS)]


def misses(stars, table):
    """From each star to the nearest row."""
    suffix = "_fit" if "x_fit" in table.colnames else ""
    return KDTree(np.c_[table[f"x{suffix}"], table[f"y{suffix}"]]).query(stars[:, 1:])[0]


def assert_only_noise_is_added(table, n_stars):
    """The threshold lets noise add one row for 400 stars. For 100 it adds 3 once in 500 times."""
    assert np.count_nonzero(table["snr"] > 5) == n_stars
    assert len(table) <= n_stars + 2


def with_companions(fwhm, ratio, separation, seed=0):
    stars, shape = spread_out(8, 5e4, step=round(9 * fwhm), seed=seed)
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi, 16)
    offsets = separation * fwhm * np.c_[0 * angle, np.cos(angle), np.sin(angle)]
    return stars, stars[::4] * [ratio, 1, 1] + offsets, shape


@settings(max_examples=8)
@given(st.floats(1.5, 4), st.floats(0.1, 1), st.floats(0.8, 2), st.integers(0, 99))
def test_companions_are_found_and_nothing_else(fwhm, ratio, separation, seed):
    stars, companions, shape = with_companions(fwhm, ratio, separation, seed)
    every = np.vstack([stars, companions])
    found = StarFitter(true_epsf(fwhm), **NOISE)(expose(every, shape, fwhm, seed))
    assert misses(every, found).max() < 0.1 * fwhm
    assert_only_noise_is_added(found, len(every))


def test_a_list_keeps_its_rows_while_unlisted_neighbours_are_allowed_for():
    stars, companions, shape = with_companions(2, 0.3, 1)
    image = expose(np.vstack([stars, companions]), shape, 2)
    plain, searched = (
        StarFitter(true_epsf(2), search=search, **NOISE)(image, as_starts(stars))
        for search in (None, True)
    )
    assert np.abs(values(plain) - stars)[::4, 1:].max() > 0.1
    assert np.abs((values(searched) - stars) / values(searched, "err")).max() < 4


def test_stars_that_no_single_exposure_shows_are_found_in_all():
    stars, shape = spread_out(8, 2e4)
    # The flux of one is known to 26 electrons in an exposure, and to 11 in all six.
    faint = stars[::2] * [0, 1, 1] + [85, 9, 9]
    images = series(np.vstack([stars, faint]), shape, 2)
    deep, shallow = (
        measure_exposures(true_epsf(2), images, search=search, **NOISE).catalog
        for search in (None, False)
    )
    assert np.mean(misses(faint, shallow) < 1) < 0.2
    assert np.mean(misses(faint, deep) < 1) > 0.95
    assert len(deep) <= len(stars) + len(faint) + 1


def test_cosmic_rays_do_not_become_stars_and_a_variable_stays_free():
    stars, companions, shape = with_companions(2, 0.2, 1.2)
    every, rng = np.vstack([stars, companions]), np.random.default_rng(0)
    images = series(every, shape, 2)
    for image in images:
        image[rng.integers(0, shape[0], 40), rng.integers(0, shape[1], 40)] += 3000
    change = np.array([0, 0.5, 1, 0.2, 0.8, 0.4])
    for image, step, share in zip(images, DITHERS, change, strict=True):
        image += share * light(stars[[9]] + step, shape, 2)
    result = measure_exposures(true_epsf(2), images, **NOISE)
    assert len(result.catalog) == len(every)
    (variable,) = result.catalog[result.catalog["flags"] & StarFlag.VARIABLE != 0]
    flux = result.measurements["flux_fit"][result.measurements["id"] == variable["id"]]
    assert list(flux / 5e4) == pytest.approx(1 + change, abs=0.03)


def test_pairs_that_outshine_all_single_stars_are_resolved():
    stars, companions, shape = with_companions(2.5, 0.9, 1.1)
    every = np.vstack([stars, companions])
    result = measure_exposures(true_epsf(2.5), series(every, shape, 2.5), **NOISE)
    assert misses(every, result.catalog).max() < 0.05


def test_a_flaw_of_the_epsf_does_not_give_every_star_a_companion():
    stars, shape = spread_out(9, np.geomspace(2e4, 2e5, 81))
    coma = stars[stars[:, 1] > 0.6 * shape[1]] * [0.015, 1, 1] + [0, 2.5, 0]
    images = series(np.vstack([stars, coma]), shape, 2)
    catalog = measure_exposures(true_epsf(2), images, **NOISE).catalog
    rows = KDTree(np.c_[catalog["x"], catalog["y"]])
    assert (rows.query_ball_point(stars[:, 1:], 5, return_length=True) == 1).all()


@pytest.mark.parametrize("seed", range(3))
def test_binaries_in_a_sparse_field_are_not_taken_for_flaws(seed):
    stars, shape = spread_out(9, 1e5, step=25, seed=seed)
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(3, 5, 21) * np.exp(2j * np.pi * rng.random(21))
    companions = stars[::4] + np.c_[np.zeros(21), offsets.real, offsets.imag]
    companions[:, 0] *= rng.uniform(0.04, 0.1, 21)
    images = series(np.vstack([stars, companions]), shape, 2.5)
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        catalog = IterativeEPSFBuilder(**NOISE)(images).catalog
    assert_only_noise_is_added(catalog, len(stars) + len(companions))
    assert misses(companions, catalog).max() < 0.2


def test_a_star_beyond_the_edge_leaves_no_row():
    stars, shape = spread_out(6, 2e4)
    beyond = np.c_[np.full(6, 1e5), np.linspace(-3.2, -1.6, 6), 18 * np.arange(1, 7)]
    found = StarFitter(true_epsf(2), **NOISE)(expose(np.vstack([stars, beyond]), shape, 2))
    assert len(found) == len(stars)


@pytest.mark.parametrize("flux", [1e6, 1e8])
def test_a_lone_star_has_one_row_however_saturated(flux):
    stars, shape = spread_out(8, 1e4)
    stars[27, 0] = flux
    images = np.minimum(series(stars, shape, 2.5), 2e4)
    catalog = measure_exposures(true_epsf(2.5), list(images), saturation=2e4, **NOISE).catalog
    (row,) = catalog[np.hypot(catalog["x"] - stars[27, 1], catalog["y"] - stars[27, 2]) < 10]
    assert row["flags"] & StarFlag.SATURATED
    assert abs(row["x"] - stars[27, 1]) < 4 * row["x_err"] + 0.01
    assert abs(row["flux"] / flux - 1) < 4 * row["flux_err"] / flux + 0.03


def test_a_star_of_one_filter_is_found_and_has_no_flux_in_the_other():
    stars, shape = spread_out(8, 2e4)
    red = stars[::4] * [0.1, 1, 1] + [0, 2.2, 0]
    images = series(stars, shape, 2)[:3] + series(np.vstack([stars, red]), shape, 2)[3:]
    result = measure_exposures(true_epsf(2), images, filters=[*"VVVIII"], **NOISE)
    rows = result.catalog[
        KDTree(np.c_[result.catalog["x"], result.catalog["y"]]).query(red[:, 1:])[1]
    ]
    assert np.abs((rows["flux_I"] - red[:, 0]) / rows["flux_I_err"]).max() < 4
    assert np.abs(rows["flux_V"] / rows["flux_V_err"]).max() < 4


@pytest.mark.parametrize("separation", [0.4, 0.8, 1.5])
def test_distinctness_is_what_a_linear_fit_leaves(separation):
    z = np.linspace(-6, 6, 601) * np.sqrt(8 * np.log(2))
    host, other = np.exp(-(z**2) / 2), np.exp(-((z - separation * z[-1] / 6) ** 2) / 2)
    left = np.linalg.lstsq(np.c_[host, z * host], other)[1][0]
    assert distinctness(np.array(separation)) == pytest.approx(left / np.sum(other**2))


def test_the_setting_is_checked():
    for make in (IterativeEPSFBuilder, lambda **kw: StarFitter(true_epsf(2), **kw)):
        with pytest.raises(InputError, match="search"):
            make(search="no")


def test_a_satellites_trail_in_one_exposure_leaves_no_rows():
    stars, shape = spread_out(8, 2e4)
    images, (y, x) = series(stars, shape, 2)[:4], np.indices(shape)
    images[1] += 300 * np.exp(-(((x - 0.7 * y - 20) / 1.5) ** 2))
    assert len(measure_exposures(true_epsf(2), images, **NOISE).catalog) <= len(stars) + 1


def test_a_star_that_flares_in_one_exposure_keeps_its_row():
    stars, shape = spread_out(8, 2e4)
    images, nova = series(stars, shape, 2)[:2], np.array([[5e3, 63.2, 81.4]])
    images[0] += light(nova, shape, 2)
    catalog = measure_exposures(
        true_epsf(2), images, catalogs=as_starts(np.vstack([stars, nova])), **NOISE
    )
    assert misses(nova, catalog.catalog) < 0.5


def test_the_spikes_of_a_lone_bright_star_leave_no_chain():
    rng, shape = np.random.default_rng(0), (200, 200)
    stars = np.c_[rng.uniform(1e3, 1e4, 60), rng.uniform(8, 192, (60, 2))]
    stars[:2] = [(5e6, 100.2, 99.7), (3e4, 100.2 + 50 * np.cos(0.5), 99.7 + 50 * np.sin(0.5))]
    radius = np.arange(6, 90, 0.5)
    z = 100.2 + 99.7j + np.outer(np.exp(0.5j) * np.array([1, 1j, -1, -1j]), radius).ravel()
    spikes = np.c_[np.tile(1e5 / radius**2, 4), z.real, z.imag]
    found = StarFitter(true_epsf(2), **NOISE)(expose(np.vstack([stars, spikes]), shape, 2))
    assert misses(stars[:2], found).max() < 0.1
    assert np.count_nonzero(KDTree(stars[:, 1:]).query(values(found)[:, 1:])[0] > 1) <= 2


@given(st.integers(0, 2**32), st.integers(0, 3000))
def test_stars_at_random_lie_on_no_spike(seed, n):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(0, 60, (2, n))
    assert not on_spikes(x, y, 10 / rng.random(n) ** 2, 1.5).any()


def test_a_spike_too_faint_to_be_found_alone_is_learnt_as_the_twin_of_another():
    psf, rng = PSF.from_epsf(true_epsf(2)), np.random.default_rng(0)
    y, x = np.mgrid[-40:41, -40:41]
    # Only the inner part of the left ray is known, as where the bright stars lie near an edge.
    known = (x > -16) | (abs(y) > 12)
    rays = 1000 * np.exp(-0.5 * (y * 2.355 / 2) ** 2) / np.maximum(x**2, 1)
    halves = (rays + rng.normal(0, np.sqrt(2), (2, *x.shape))) * known
    _, spikes = denoise(halves.mean(axis=0), halves, 1.0 * known, 0 * rays, psf, 1)
    for side in (np.s_[40, 25:31], np.s_[40, 50:56]):
        assert spikes[side].sum() == pytest.approx(rays[side].sum(), rel=0.2)
