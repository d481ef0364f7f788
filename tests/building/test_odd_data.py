"""Exposures with tails, rings, doubled stars or a dense dark, and sources that are no stars."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from epsfastrom import StarFlag

from ..measuring.gaussians import NOISE, READ_NOISE, SKY, light

pytestmark = pytest.mark.slow

SHAPE = 200, 200
DITHERS = np.array([(0, 0), (3.5, 1.25), (-2.25, 4.5), (5.75, -3.25), (-4.4, -2.6), (1.6, -5.1)])


def field(n=120, low=3e3, high=2e5, seed=0):
    """Rows of (flux, x, y), brightest first and at least 10 px apart."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(14, 186, (1, 2))
    while len(places) < n:
        new = rng.uniform(14, 186, 2)
        if np.hypot(*(places - new).T).min() > 10:
            places = np.vstack([places, new])
    return np.c_[np.geomspace(high, low, n), places]


def expose(stars, k, parts=((1, 0, 0),), fwhm=1.8, extra=0):
    """Exposure k, in which each star is a sum of Gaussians with these (share, dx, dy)."""
    copies = [stars * [share, 1, 1] + [0, *(DITHERS[k] + shift)] for share, *shift in parts]
    rng = np.random.default_rng(k)
    return rng.normal(rng.poisson(light(np.vstack(copies), SHAPE, fwhm) + SKY + extra), READ_NOISE)


def distances(result, stars):
    return KDTree(np.c_[result.catalog["x"], result.catalog["y"]]).query(stars[:, 1:])


def total_fluxes(result, stars):
    rows = result.catalog[distances(result, stars)[1]]
    return rows["flux"] * result.epsf.total_flux(np.array(rows["x"]), np.array(rows["y"]))


def test_a_tail_is_in_the_table_and_breeds_no_companions(build):
    stars = field(high=1e6)
    tail = [(0.88, 0, 0), *((0.02, -n, 0.3 * n) for n in range(2, 8))]
    result = build([expose(stars, k, tail, 1.5) for k in range(3)], **NOISE)
    assert result.epsf.radius > 7
    assert len(result.catalog) <= len(stars) + 2
    assert np.median(total_fluxes(result, stars) / stars[:, 0]) == pytest.approx(1, abs=0.01)


def test_a_defocused_first_exposure_keeps_the_unit_of_flux(build):
    stars = field()
    ring = [(1 / 12, 2.5 * np.cos(t), 2.5 * np.sin(t)) for t in np.arange(12) * np.pi / 6]
    result = build([expose(stars, 0, ring), *(expose(stars, k) for k in range(1, 6))], **NOISE)
    assert len(result.catalog) <= len(stars) + 2
    assert_allclose(result.exposures["flux_scale"], 1, atol=0.03)
    assert np.median(total_fluxes(result, stars) / stars[:, 0]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("share", [0.3, 0.5])
def test_an_exposure_with_doubled_stars_is_left_out_by_name(build, share):
    stars = field()
    images = [expose(stars, k) for k in range(4)]
    images[1] = expose(stars, 1, [(1 - share, 0, 0), (share, -3, 4)])
    result = build(images, **NOISE)
    assert any("exposure 1 was left out" in w and "twice, 5.0 px" in w for w in result.warnings)
    assert len(result.catalog) == len(stars)
    for k in (2, 3):
        assert_allclose(result.transforms[k](*(100 + DITHERS[k])), 100, atol=0.02)


def test_a_dense_dark_does_not_align_the_exposures(build):
    stars = field(15, 2e4)
    rng = np.random.default_rng(5)
    dark = 10 ** rng.uniform(2, 4.5, SHAPE) * (rng.random(SHAPE) < 0.08)
    result = build([expose(stars, k, fwhm=2.6, extra=dark) for k in range(6)], **NOISE)
    assert len(result.catalog) <= len(stars) + 5
    assert distances(result, stars)[0].max() < 0.2
    assert any("hot pixels" in note for note in result.notes)


def test_a_trail_in_a_lone_exposure_is_rejected_by_name(build):
    stars = field(60)
    x = np.linspace(-5, 205, 800)
    trail = light(np.c_[np.full(800, 100), x, 170 - 0.4 * x], SHAPE, 1.8)
    result = build([expose(stars, 0, extra=trail)], **NOISE)
    assert len(result.catalog) <= len(stars) + 10
    assert np.count_nonzero(result.rejected["reason"] == "trail") > 50
    assert np.mean(distances(result, stars)[0] < 0.3) > 0.95


def test_overruling_a_wcs_is_a_warning(build, tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    wcs.wcs.cdelt = -1e-4, 1e-4
    paths = [tmp_path / f"{k}.fits" for k in (0, 3)]
    for k, path in zip((0, 3), paths, strict=True):
        fits.writeto(path, expose(field(), k), wcs.to_header())
    assert any("disagree by 6.6 px" in warning for warning in build(paths, **NOISE).warnings)


def test_small_galaxies_neither_move_nor_shape_the_epsf(build):
    sources = field(140, 3e3, 1e5)
    is_star = (np.arange(140) < 20) | (np.arange(140) % 4 == 0)
    images = [
        expose(sources[is_star], k, fwhm=1.0, extra=light(shifted, SHAPE, 1.3))
        for k, shifted in enumerate(sources[~is_star] + [0, *dither] for dither in DITHERS)
    ]
    result = build(images, **NOISE)
    ids = result.catalog["id"][distances(result, sources)[1]]
    selected = np.isin(ids, result.measurements["id"][result.measurements["selected"]])
    assert selected[is_star].mean() > 0.8
    assert selected[~is_star].mean() < 0.1
    assert np.count_nonzero(result.catalog["flags"] & StarFlag.MOVING) <= 1


def test_a_hidden_pair_has_a_high_chance_of_being_a_blend(build):
    stars = field(low=2e4)
    pairs = stars[5::12]
    # The companions are closer than the 0.3 FWHM at which two stars get two rows.
    companions = pairs * [0.7, 1, 1] + [0, 0.35, 0.35]
    result = build([expose(np.vstack([stars, companions]), k) for k in range(4)], **NOISE)
    blend = np.array(result.catalog["blend"][distances(result, stars)[1]])
    assert blend[5::12].min() > 10 * np.median(blend)
    assert np.delete(blend, np.s_[5::12]).max() < 0.2


def test_an_estimated_gain_does_not_count_a_bright_sky_twice(build):
    stars = field(low=5e3)
    result = build([expose(stars, k, extra=3000) for k in range(4)], gain=None, read_noise=None)
    # Fits with the right variance have a mean chi-square of 1; with the sky twice, a half.
    assert np.mean(result.measurements["reduced_chi2"]) == pytest.approx(1, abs=0.15)
    assert result.converged
