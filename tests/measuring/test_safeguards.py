"""Each of these fails if one guard of the detection or the fit is switched off."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from epsfastrom import EPSFWarning, StarFitter, StarFlag
from epsfastrom.finding.centroids import measure_centroids
from epsfastrom.finding.detection import find_peaks
from epsfastrom.fitting import joint_fit
from epsfastrom.fitting.views import View
from epsfastrom.reading import load_image
from epsfastrom.scene.psf import PSF

from .gaussians import NOISE, SKY, as_starts, expose, light, spread_out, true_epsf, values

FWHM, SHAPE = 2.0, (70, 80)
EPSF = true_epsf(FWHM)
FIT = StarFitter(EPSF, **NOISE)
STAR = np.array([[5e4, 30.2, 34.9]])


def load(image, **settings):
    return load_image(image, name="image", **NOISE, **settings)


def test_a_speckle_is_no_peak_beside_a_bright_star_but_is_on_its_own():
    sources = [[1e6, 30, 35], [1e3, 41, 35], [1e3, 65, 35]]
    x, _ = find_peaks(load(expose(sources, SHAPE, FWHM)), FWHM)
    assert sorted(x) == [30, 65]


def test_a_patch_of_rough_sky_raises_the_threshold():
    image = load(expose(STAR, (150, 150), FWHM))
    rough = np.random.default_rng(0).normal(0, 30, (150, 150))
    x, _ = find_peaks(replace(image, data=image.data + rough), FWHM)
    assert 30 in x
    assert len(x) < 10


def test_a_masked_core_does_not_split_a_peak():
    x, y = find_peaks(load(expose(STAR, SHAPE, 4.0), saturation=1200), 4.0)
    assert len(x) == 1
    assert np.hypot(x - 30.2, y - 34.9) < 1.5


def test_a_centroid_is_not_drawn_to_a_bright_neighbour():
    image = load(expose(STAR, SHAPE, FWHM))
    assert measure_centroids(image, np.array([33.5]), np.array([35.0]), FWHM).x[0] > 32


def test_charge_that_spills_from_saturated_pixels_is_left_out():
    image = expose(STAR * [2, 1, 1], SHAPE, FWHM)
    row, column = np.nonzero(image > 9000)
    image[row.max() + 1, column[row.argmax()]] += 4000
    fit = StarFitter(EPSF, saturation=9000, **NOISE)(np.minimum(image, 9000), as_starts(STAR))
    assert fit["flags"][0] & StarFlag.SATURATED
    assert_allclose(values(fit)[0, 1:], STAR[0, 1:], atol=0.015)


def test_a_fit_that_runs_to_another_source_has_no_values():
    fit = FIT(expose(STAR, SHAPE, FWHM), as_starts(STAR + np.array([0, 2.5, 0])))
    assert fit["flags"][0] == StarFlag.WANDERED
    assert np.isnan(values(fit)).all()


def test_a_start_far_out_in_the_core_gives_the_same_fit():
    stars, shape = spread_out(6, 3000)
    image, angle = expose(stars, shape, FWHM), np.arange(36)
    far = stars + 1.5 * np.column_stack([0 * angle, np.cos(angle), np.sin(angle)])
    good, poor = (FIT(image, as_starts(start)) for start in (stars, far))
    assert np.all(np.abs(values(poor) - values(good)) < 0.02 * values(good, "err"))


def test_a_star_stays_on_its_stamp_within_a_round():
    image, start = load(expose(STAR, SHAPE, FWHM)), STAR + np.array([0, 1.4, 0])
    view = View(lambda: image, PSF.from_epsf(EPSF), np.arange(1), start[:, 1], start[:, 2])
    once = joint_fit.fit_jointly([view], start, start - np.inf, start + np.inf, joint_fit.QUICK, 1)
    assert once.value[0, 1] == pytest.approx(start[0, 1] - 1)


def test_stars_on_the_edges_of_pixels_do_not_use_up_the_rounds(monkeypatch):
    """Each may fit best on one side of the edge when its sky is taken around the other."""
    stars, shape = spread_out(70, 400)
    stars[:, 1:] = stars[:, 1:].round() + 0.5
    image, rounds, one_round = expose(stars, shape, FWHM), [], joint_fit._Fit._round
    monkeypatch.setattr(
        joint_fit._Fit, "_round", lambda *a, **k: rounds.append(1) or one_round(*a, **k)
    )
    FIT(image, as_starts(stars))
    assert len(rounds) < joint_fit.EXACT.rounds


def test_a_handful_of_pixels_is_no_sky():
    y, x = np.indices(SHAPE)
    mask = np.hypot(x - 30, y - 35) > 4
    mask[34:37, 36] = False
    mask[:10] = False
    fit = FIT(expose(STAR, SHAPE, FWHM), as_starts(STAR), mask=mask)
    assert fit["flags"][0] & StarFlag.NO_SKY


def test_a_carpet_of_stars_is_cut_into_groups_without_harm():
    """As one group, the matrix alone would take 58 MB."""
    stars, shape = spread_out(30, 2e4, step=4)
    stars, shape = stars + np.array([0, 20, 20]), np.add(shape, 40)
    image, starts = expose(stars, shape, FWHM), as_starts(stars, local_bkg=np.full(900, SKY))
    tracemalloc.start()
    fits = StarFitter(EPSF, **NOISE)(image, starts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    assert_allclose(np.std((values(fits) - stars) / values(fits, "err"), axis=0), 1, atol=0.1)


def test_blends_do_not_pass_for_photon_noise_when_the_gain_is_unknown():
    stars, shape = spread_out(7, 1e5)
    image = expose(np.vstack([stars, stars / [2, 1, 1] + [0, 2.2, 0]]), shape, FWHM)
    with pytest.warns(EPSFWarning):
        fits = StarFitter(EPSF)(image, as_starts(stars))
    assert np.all(fits["flags"] & StarFlag.POOR_FIT)


def test_equal_hot_pixels_are_not_taken_for_sharper_stars():
    stars, shape = spread_out(8, 5000)
    image = SKY + light(stars[:5], shape, FWHM) + np.random.default_rng(0).normal(0, 8.7, shape)
    column, row = np.rint(stars[5:, 1:]).astype(int).T
    image[row, column] += 20000
    assert len(FIT(image)) == 5
