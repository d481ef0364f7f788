"""Each step of the search on its own, against the formula of Gaussian stars."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

from epsfastrom.epsf.wings import learn_halos
from epsfastrom.finding.cells import CellGrid
from epsfastrom.finding.outliers import mask_outliers
from epsfastrom.finding.peaks import exceeds_noise, find_stars
from epsfastrom.finding.pruning import prune
from epsfastrom.finding.saturated import find_saturated
from epsfastrom.finding.sky_errors import with_sky_errors
from epsfastrom.finding.stack import ResidualStack
from epsfastrom.finding.vetting import turn_away
from epsfastrom.fitting.sky_fit import fit_sky
from epsfastrom.scene.stars import Reason

from ..measuring.gaussians import READ_NOISE, SKY, expose, light, spread_out
from .scenes import FWHM, scene_of

STARS, SHAPE = spread_out(7, 2e4)
BETWEEN = STARS[::6] * [0, 1, 1] + [400, 9, 9]


def series(stars, n=3):
    return [expose(stars, SHAPE, FWHM, seed) for seed in range(n)]


def stack_of(scene):
    return ResidualStack.of(scene)


@pytest.fixture(scope="module")
def complete():
    return scene_of(series(STARS), STARS)


@pytest.fixture(scope="module")
def incomplete():
    return scene_of(series(np.vstack([STARS, BETWEEN])), STARS)


def test_the_stack_of_a_complete_model_is_noise_with_its_formal_error(complete):
    stack = stack_of(complete)
    pulls = stack.matched.flux / stack.matched.formal_error
    # The fits have taken up the noise under the stars.
    between = stack.grid.cells(*(STARS[:, 1:] + 9).T)
    far = [pulls[between[0] + j, between[1] + i] for j in (-5, 0, 5) for i in (-5, 0, 5)]
    assert np.std(far) == pytest.approx(1, abs=0.15)
    assert not exceeds_noise(stack)


def test_the_stack_shows_a_missing_star_with_its_flux(incomplete):
    stack = stack_of(incomplete)
    flux = stack.matched.flux[stack.grid.cells(*BETWEEN[:, 1:].T)] * stack.grid.unit
    assert flux.mean() == pytest.approx(400, rel=0.15)
    assert exceeds_noise(stack)


def test_each_missing_star_gives_one_peak(incomplete):
    new = find_stars(incomplete, stack_of(incomplete)).stars[len(STARS) :]
    assert len(new) == len(BETWEEN)
    assert KDTree(np.c_[new.x, new.y]).query(BETWEEN[:, 1:])[0].max() < 0.25 * FWHM


def test_pruning_drops_the_stars_that_are_not_there():
    listed = np.vstack([STARS, BETWEEN])
    scene = scene_of(series(np.vstack([STARS, BETWEEN[:4]])), listed)
    assert prune(scene, stack_of(scene)).stars.id.tolist() == list(range(len(STARS) + 4))


def test_a_cosmic_ray_is_masked_and_a_missing_star_is_not():
    images = series(np.vstack([STARS, BETWEEN]))
    images[1][27:29, 63:65] += 500
    scene = mask_outliers(scene_of(images, STARS))
    exposures = scene.exposures
    ray = np.ravel_multi_index(([27, 27, 28, 28], [63, 64, 63, 64]), SHAPE)
    assert set(ray) <= set(exposures[1].outliers)
    masked = np.concatenate([each.outliers for each in exposures.values()])
    places = np.transpose(np.unravel_index(masked, SHAPE))[:, ::-1]
    # Noise may lift a pixel on a star's flank to a ray's height, but the cores are left whole.
    assert KDTree(BETWEEN[:, 1:]).query(places)[0].min() > FWHM / 2
    new = find_stars(scene, stack_of(scene)).stars[len(STARS) :]
    assert len(new) == len(BETWEEN)
    assert KDTree(np.c_[new.x, new.y]).query(BETWEEN[:, 1:])[0].max() < 0.25 * FWHM
    # Noise alone makes a few pixels in 100,000 suspect.
    assert len(masked) < len(ray) + 5


def test_a_saturated_patch_without_a_star_gets_one():
    images = np.minimum(series(np.vstack([STARS, [3e5, 63.3, 44.8]])), 9000)
    (x,), (y,) = (
        getattr(find_saturated(scene_of(images, STARS, saturation=9000)).stars, axis)[len(STARS) :]
        for axis in "xy"
    )
    assert np.hypot(x - 63.3, y - 44.8) < 0.5 * FWHM


def test_hidden_stars_add_the_error_that_they_cause():
    stars, shape = spread_out(14, 3000, step=12)
    rng = np.random.default_rng(0)
    hidden = np.c_[np.full(20_000, 40), rng.uniform(-5, max(shape) + 5, (20_000, 2))]
    images = [expose(np.vstack([stars, hidden]), shape, FWHM, seed) for seed in range(4)]
    scene = scene_of(images, stars)
    found = with_sky_errors(scene, stack_of(scene)).stars
    offsets = np.c_[found.x, found.y, found.flux] - stars[:, [1, 2, 0]]
    assert (offsets / found.joint_err).std(axis=0).min() > 1.3
    assert_allclose((offsets / np.hypot(found.joint_err, found.sky_err)).std(axis=0), 1, atol=0.3)


@pytest.mark.parametrize("amplitude", [0, 0.1])
def test_the_halo_holds_the_stars_own_light_and_none_of_a_crowd(amplitude):
    rng = np.random.default_rng(0)
    shape = 200, 200
    stars = np.c_[np.geomspace(1e5, 1e6, 25), rng.integers(10, 190, (25, 2))]
    hidden = np.c_[np.full(8000, 60), rng.normal(100, 70, (8000, 2))]
    offsets = np.abs(np.indices((201, 201)) - 100)
    halo = amplitude * (offsets.max(axis=0) > 6) / np.maximum(np.hypot(*offsets), 1) ** 3
    points = np.zeros(shape)
    np.add.at(points, tuple(stars[:, :0:-1].astype(int).T), stars[:, 0])
    mean = SKY + light(np.vstack([stars, hidden]), shape, FWHM) + fftconvolve(points, halo, "same")
    scene = scene_of([rng.normal(rng.poisson(mean), READ_NOISE)], stars)
    for _ in range(4):
        scene = fit_sky(learn_halos(scene))
    psf = scene.psfs[0]
    # The halo has 0.08 of the light, and the crowd as much as ten stars' halos.
    expected = 1 + halo[offsets.max(axis=0) <= psf.wings.radius].sum()
    assert psf.total_flux == pytest.approx(expected, abs=0.015)


def test_a_source_that_is_turned_away_stays_in_the_model_only_if_its_light_is_real(complete):
    reasons = np.zeros(len(STARS), int)
    reasons[:2] = Reason.SPIKE, Reason.TRANSIENT
    scene = turn_away(replace(complete, rejected=()), reasons)
    assert scene.stars.reason[:2].tolist() == [Reason.SPIKE, Reason.NONE]
    assert [each.id.tolist() for each in scene.rejected] == [[1]]


def test_a_star_counts_only_the_exposures_that_cover_it():
    scene = scene_of(series(STARS), STARS)
    rows = scene.observations
    scene = replace(scene, observations=rows[(rows.image == 0) | (rows.x < SHAPE[1] / 2)])
    coverage = CellGrid.of(scene).coverage(0)
    assert_allclose(coverage[:, :20], 3)
    assert_allclose(coverage[:, -20:], 1)
