"""Stars that are fitted together: against the truth, a dense twin and photutils."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import PSFPhotometry, SourceGrouper

from epsfastrom import StarFitter, StarFlag
from epsfastrom.fitting import joint_fit
from epsfastrom.fitting.joint_fit import EXACT, fit_jointly
from epsfastrom.fitting.views import View
from epsfastrom.model.wings import Wings
from epsfastrom.reading import load_image
from epsfastrom.scene import rendering
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import draw

from .gaussians import (
    NOISE,
    READ_NOISE,
    SKY,
    as_starts,
    expose,
    light,
    spread_out,
    true_epsf,
    values,
)

FWHM, APERTURE, SHAPE = 1.8, 2.0, (34, 38)
EPSF = true_epsf(FWHM)


def pairs(side, fwhm, ratio, seed=0):
    """Pairs 0.8 FWHM apart, at random angles; the fainter stars are the second half."""
    bright, shape = spread_out(side, ratio * 4000 * fwhm, step=int(8 + 5 * fwhm), seed=seed)
    angle = np.random.default_rng(seed + 1).uniform(0, 2 * np.pi, len(bright))
    offset = 0.8 * fwhm * np.column_stack([0 * angle, np.cos(angle), np.sin(angle)])
    return np.vstack([bright, bright / [ratio, 1, 1] + offset]), shape


@pytest.mark.parametrize("ratio", [1, 3, 10])
@pytest.mark.parametrize("fwhm", [1.4, 4.0])
def test_close_pairs_are_unbiased_and_have_true_errors(fwhm, ratio):
    # With 900 pairs the width of the pulls is known to 2.4 %, and their mean to 0.033.
    stars, shape = pairs(30, fwhm, ratio)
    starts = stars + np.random.default_rng(2).normal(0, 0.1 * fwhm, stars.shape)
    fits = StarFitter(true_epsf(fwhm), **NOISE)(expose(stars, shape, fwhm), as_starts(starts))
    pulls = ((values(fits) - stars) / values(fits, "err")).reshape(2, -1, 3)
    assert_allclose(pulls.std(axis=1), 1, atol=0.1)
    assert_allclose(pulls.mean(axis=1), 0, atol=0.15)
    # A pull towards the companion would cancel in x and y.
    true, fitted = (np.hypot(*np.subtract(*np.split(a, 2))[:, 1:].T) for a in (stars, values(fits)))
    assert abs(np.mean(fitted - true)) < 4 * np.std(fitted - true) / np.sqrt(len(true))
    assert np.all(fits["flags"][len(true) :] & StarFlag.CROWDED)


def test_pairs_listed_at_whole_pixels_seldom_merge():
    """Such starts are off by half the separation. Those that do merge must say so."""
    stars, shape = pairs(30, 1.4, 10)
    fits = StarFitter(true_epsf(1.4), **NOISE)(expose(stars, shape, 1.4), as_starts(stars.round()))
    merged = np.reshape(fits["flags"] & StarFlag.DUPLICATE != 0, (2, -1)).any(axis=0)
    pulls = ((values(fits) - stars) / values(fits, "err")).reshape(2, -1, 3)
    assert merged.mean() < 0.02
    assert np.abs(pulls[:, ~merged]).max() < 5


class Shot(NamedTuple):
    """An image that shows a star at ``jacobian @ position + shift``, with ``ratio`` of its flux."""

    jacobian: Any
    shift: Any
    ratio: float

    def show(self, stars):
        return np.column_stack(
            [self.ratio * stars[:, 0], stars[:, 1:] @ self.jacobian.T + self.shift]
        )


def shot(angle=0.0, scale=1.0, skew=0.0, shift=(0, 0), ratio=1.0):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    jacobian, middle = scale * turn @ [[1, skew], [0, 1]], np.array([18, 16])
    return Shot(jacobian, middle - jacobian @ middle + shift, ratio)


def dense_twin(images, shots, start, free=None):
    """Gauss-Newton on all pixels and parameters at once, with numerical derivatives."""
    data, stars = np.ravel(images), start.copy()
    free = np.ones(stars.size, bool) if free is None else free.ravel()
    y, x = np.indices(SHAPE)

    def model(stars):
        return SKY + np.ravel([light(each.show(stars), SHAPE, FWHM) for each in shots])

    for _ in range(12):
        nudges = 1e-4 * np.eye(stars.size)[free].reshape(-1, *stars.shape)
        design = np.array([(model(stars + d) - model(stars - d)) / 2e-4 for d in nudges])
        nearest = [np.min([np.hypot(x - a, y - b) for _, a, b in s.show(stars)], 0) for s in shots]
        taper = np.clip(1 + (APERTURE - np.ravel(nearest)) / 0.5, 0, 1)
        variance = READ_NOISE**2 + model(stars)
        weighted = design * taper / variance
        influence = np.linalg.solve(weighted @ design.T, weighted)
        stars.reshape(-1)[free] += influence @ (data - model(stars))
    errors = np.full(stars.size, np.nan)
    errors[free] = np.sqrt(influence**2 @ variance)
    return stars, errors.reshape(stars.shape)


def chain(n, gap, seed):
    """A winding row of stars, each ``gap`` FWHM from the one before."""
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi) + rng.uniform(-0.7, 0.7, n)
    places = np.cumsum(gap * FWHM * np.column_stack([np.cos(angle), np.sin(angle)]), axis=0)
    places += rng.random(2) + np.array([18, 16]) - places.mean(axis=0)
    return np.column_stack([rng.uniform(8000, 30000, n), places])


def assert_same_fit(found, errors, twin, twin_errors):
    """To a fiftieth of an error bar. The engine's errors treat a neighbour's taper as exact."""
    assert np.all(np.abs(found - twin) <= 0.02 * np.nan_to_num(twin_errors))
    assert_allclose(errors, twin_errors, rtol=0.05)


@given(n=st.integers(1, 5), gap=st.floats(0.8, 2.0), seed=st.integers(0, 1000))
def test_a_group_agrees_with_the_dense_twin(n, gap, seed):
    stars = chain(n, gap, seed)
    image = expose(stars, SHAPE, FWHM, seed)
    starts = as_starts(stars + 0.1, local_bkg=np.full(n, SKY))
    fits = StarFitter(EPSF, aperture=APERTURE, **NOISE)(image, starts)
    assert_same_fit(values(fits), values(fits, "err"), *dense_twin([image], [shot()], stars))


@pytest.mark.parametrize(("n", "seed"), [(1, 0), (2, 1), (4, 2)])
@pytest.mark.parametrize("is_forced", [False, True])
def test_several_images_agree_with_the_dense_twin(n, seed, is_forced):
    stars = chain(n, 0.9, seed)
    shots = [
        shot(shift=(0.3, -1.6)),
        shot(angle=1.9, scale=1.15, shift=(2.2, 0.5), ratio=0.4),
        shot(angle=-0.6, scale=0.9, skew=0.2, ratio=2.5),
    ]
    images = [expose(each.show(stars), SHAPE, FWHM, k) for k, each in enumerate(shots)]
    start, free = stars * [0.8, 1, 1] + [0, 0.1, -0.15], np.ones(stars.shape, bool)
    if is_forced:
        start[0, 1:], free[0, 1:] = stars[0, 1:], False
    views = [
        View(
            lambda image=image: load_image(image, name="the image", **NOISE),
            PSF.from_epsf(EPSF, APERTURE),
            np.arange(n),
            *each.show(start)[:, 1:].T,
            ratio=np.full(n, each.ratio),
            jacobian=np.tile(each.jacobian, (n, 1, 1)),
            local_sky=np.full(n, SKY),
        )
        for image, each in zip(images, shots, strict=True)
    ]
    bounds = np.where(free, -np.inf, start), np.where(free, np.inf, start)
    fit = fit_jointly(views, start, *bounds, EXACT, 1)
    assert_same_fit(fit.value, fit.error, *dense_twin(images, shots, start, free))


@pytest.mark.parametrize("n_images", [1, 2])
def test_a_crowd_with_wings_depends_on_neither_bands_nor_threads(monkeypatch, n_images):
    rng, shape = np.random.default_rng(0), (210, 75)
    stars = spread_out(25, 1000 * rng.uniform(0.003, 1, 625) ** -1, step=8)[0]
    stars = stars[stars[:, 1] < 70]
    radius = np.hypot(*np.indices((81, 81)) - 40)
    psf = replace(PSF.from_epsf(EPSF), wings=Wings(0.02 / (1 + radius) ** 3, 1, np.zeros(1)))
    halo = np.zeros(shape, np.float32)
    draw(psf, *stars.T[[1, 2, 0]], np.full(len(stars), 40), (0, 0), halo)
    halo -= light(stars, shape, FWHM)
    start = stars * [0.9, 1, 1] + rng.normal(0, 0.1, stars.shape)
    frame = np.ones(len(stars)), np.tile(np.eye(2), (len(stars), 1, 1))
    views = [
        View(lambda image=image: image, psf, np.arange(len(stars)), *start.T[1:], *frame)
        for k in range(n_images)
        for image in [load_image(expose(stars, shape, FWHM, k) + halo, name="it", **NOISE)]
    ]

    def fit(n_threads):
        return fit_jointly(views, start, start - np.inf, start + np.inf, EXACT, n_threads)

    whole = fit(1)
    assert np.std((whole.value - stars)[:, 1:] / whole.error[:, 1:]) == pytest.approx(1, abs=0.15)
    monkeypatch.setattr(rendering, "_STARS_PER_BAND", 50)
    for name, value in {"_STAMPS_PER_TASK": 40, "_PIXELS_PER_BATCH": 5000}.items():
        monkeypatch.setattr(joint_fit, name, value)
    for kept in (2**26, 0):
        monkeypatch.setattr(joint_fit, "_MOST_KEPT", kept)
        one, three = fit(1), fit(3)
        assert_array_equal(one.value, three.value)
        assert np.max(np.abs(one.value - whole.value) / whole.error) < 0.01


def test_pairs_agree_with_grouped_psf_photometry():
    stars, shape = pairs(4, FWHM, 3)
    image, starts = expose(stars, shape, FWHM), as_starts(stars, local_bkg=np.full(len(stars), SKY))
    # Both then take in all the light, with the same weights.
    ours = StarFitter(EPSF, aperture=4.5, **NOISE)(image, starts)
    error = np.sqrt(READ_NOISE**2 + SKY + light(values(ours), shape, FWHM))
    photometry = PSFPhotometry(EPSF, 9, grouper=SourceGrouper(2 * FWHM), aperture_radius=2)
    theirs = photometry(image, error=error, init_params=starts)
    assert_array_equal(theirs["group_size"], 2)
    # The errors cannot be compared, since photutils counts twice the pixels that two boxes share.
    assert np.all(np.abs(values(ours) - values(theirs)) < 0.1 * values(ours, "err"))


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("scatter", [0, 0.01, 0.3])
@pytest.mark.parametrize(("fwhm", "flux"), [(1.4, 2e3), (1.4, 2e5), (4.0, 2e4)])
def test_a_star_listed_again_is_flagged_and_harms_nothing(copies, scatter, fwhm, flux):
    stars, shape = spread_out(8, flux, step=int(8 + 5 * fwhm))
    image, fitter = expose(stars, shape, fwhm), StarFitter(true_epsf(fwhm), **NOISE)
    once = fitter(image, as_starts(stars))
    starts = np.tile(stars, (copies + 1, 1))
    starts += np.random.default_rng(1).uniform(-scatter, scatter, starts.shape) * fwhm
    fits = fitter(image, as_starts(starts))
    repeats = (fits["flags"] & StarFlag.DUPLICATE != 0).reshape(copies + 1, -1)
    assert_array_equal(repeats.sum(axis=0), copies)
    expected, errors = (np.tile(values(once, kind), (copies + 1, 1)) for kind in ("fit", "err"))
    assert np.all(np.abs(values(fits) - expected) < 0.05 * errors)
    assert_allclose(values(fits, "err"), errors, rtol=0.02)
    models = [fitter.make_model_image(each, shape) for each in (fits, once)]
    assert np.all(np.abs(models[0] - models[1]) < 0.1 * np.sqrt(SKY + models[1]))


@pytest.mark.parametrize("fixed", [("x_0", "y_0"), ("flux",), ("flux", "x_0", "y_0")])
def test_a_star_listed_again_with_fixed_parameters_is_not_drawn_twice(fixed):
    stars, shape = spread_out(3, 2e4)
    fitter = StarFitter(true_epsf(FWHM, fixed=dict.fromkeys(fixed, True)), **NOISE)
    twice = np.tile(stars, (2, 1))
    fits = fitter(expose(stars, shape, FWHM), as_starts(twice, flux=twice[:, 0]))
    assert np.count_nonzero(fits["flags"] & StarFlag.DUPLICATE) == len(stars)
    assert fitter.make_model_image(fits, shape).sum() == pytest.approx(stars[:, 0].sum(), rel=0.01)
