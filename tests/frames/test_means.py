import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epsfastrom._utils.robust import robust_rms
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import (
    FrameSolution,
    FrameTransform,
    Measurements,
    StarList,
    match_exposures,
    solve_frames,
)
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.frames.solving.outliers import repeated_outliers


def solve(rows, transforms, n_stars, bands=None):
    return solve_frames(rows, FrameSolution.start(transforms, bands), n_stars)


def dithers(n):
    shifts = np.random.default_rng(n).uniform(-5, 5, (n, 3))
    return [{}] + [{"shift": x + 1j * y, "angle": a / 200} for x, y, a in shifts[1:]]


def pulls(sky, means, truth=None):
    """Errors over reported errors, in x and y after a linear fit, and in flux."""
    known = np.isfinite(means.x)
    truth = (sky.points if truth is None else truth)[known]
    error, weight = (means.x + 1j * means.y)[known] - truth, 1 / means.x_err[known]
    design = np.c_[truth.real, truth.imag, np.ones(truth.size)]
    error -= design @ np.linalg.lstsq(design * weight[:, None], error * weight, rcond=None)[0]
    flux = (means.flux[0] - sky.flux) / means.flux_err[0]
    return np.r_[error.real * weight, error.imag / means.y_err[known]], flux[known]


def test_clean_data_give_plain_weighted_means(make_sky):
    sky = make_sky(500)
    rows, transforms = sky.measure(dithers(4), gains=[1, 2, 0.5, 10])
    frames, means = solve(rows, transforms, 502)
    assert frames.transforms[0](12.5, 700.25) == pytest.approx((12.5, 700.25), abs=1e-10)
    assert [t.flux_scale for t in frames.transforms] == pytest.approx([1, 2, 0.5, 10], rel=5e-3)
    assert (
        frames.position_scatter.scale,
        frames.position_scatter.floor,
        frames.flux_scatter.floor,
    ) == (1, 0, 0)
    weight = rows.x_err**-2
    x_ref = np.choose(rows.exposure, [t(rows.x, rows.y)[0] for t in frames.transforms])
    plain = np.bincount(rows.star, weight * x_ref) / np.bincount(rows.star, weight)
    assert np.quantile(np.abs(means.x[:500] - plain), 0.97) < 1e-6
    assert np.isnan(means.x[500:]).all()
    assert not means.n_used[500:].any()


def test_a_solution_goes_on_after_the_weights_have_moved_to_other_stars(make_sky):
    """The kept matrix is for the stars in the middle, so its steps would overshoot for the rim."""
    sky = make_sky(500)
    rows, transforms = sky.measure(dithers(4))
    radius = np.abs(sky.points - sky.points.mean())[rows.star]
    is_central = radius < np.quantile(radius, 0.2)

    def favoring(chosen):
        factor = np.where(chosen, 1, 100)
        return rows._replace(x_err=factor * rows.x_err, y_err=factor * rows.y_err)

    earlier, _ = solve(favoring(is_central), transforms, 500)
    _, expected = solve(favoring(~is_central), transforms, 500)
    _, means = solve_frames(favoring(~is_central), earlier, 500)
    assert np.nanmax(np.abs(means.x - expected.x) / expected.x_err) < 0.2


def test_the_transformations_are_the_joint_least_squares_solution(make_sky):
    sky = make_sky(150, margin=400)
    pointings = [{"shift": 400 * k} for k in (0, -1, 1)] + [{"angle": 40, "scale": 1.1}]
    rows, transforms = sky.measure(pointings)
    rows = rows._replace(x_err=1.5 * rows.x_err, y_err=1.5 * rows.y_err)
    frames, means = solve(rows, transforms, 150)
    z, seen = rows.x + 1j * rows.y, np.unique(rows.star)
    blocks = [-np.c_[z, z**0] * (rows.exposure == k)[:, None] for k in (1, 2, 3)]
    weight = 1 / (rows.x_err * np.where(rows.exposure == 3, 1.1, 1))
    design = np.hstack([rows.star[:, None] == seen, *blocks]) * weight[:, None]
    inverse = np.linalg.pinv(design)[: seen.size]
    expected = inverse @ (z * (rows.exposure == 0) * weight)
    assert np.abs((means.x + 1j * means.y)[seen] - expected).max() < 2e-3

    # The frame's share of the errors, beyond a shift, turn and scale of the whole catalogue.
    own = np.bincount(rows.star, weight**2)[seen] ** -1.0
    frame = inverse @ inverse.conj().T - np.diag(own)
    similarity = np.c_[expected, expected**0]
    beyond = np.eye(seen.size) - similarity @ np.linalg.pinv(similarity)
    variance = own + np.diag(beyond @ frame @ beyond).real
    errors = frames.position_scatter.scale * np.sqrt(variance)
    # The few rows beyond 3 sigma have less weight there than here.
    assert np.mean(np.abs(means.x_err[seen] / errors - 1) < 0.02) > 0.95
    assert np.max(variance / own) > 1.2


@pytest.mark.parametrize(("n_exposures", "n_stars"), [(2, 3000), (4, 2000), (15, 1500), (150, 600)])
def test_pulls_with_cosmic_rays(make_sky, n_exposures, n_stars):
    sky = make_sky(n_stars)
    rows, transforms = sky.measure(dithers(n_exposures))
    hit = sky.rng.random(rows.x.size) < 0.02
    rows.x[hit] += sky.rng.choice([-1, 1], hit.sum()) * sky.rng.uniform(0.3, 0.8, hit.sum())
    rows.flux[hit] *= 1.5
    _, means = solve(rows, transforms, n_stars)
    position, flux = pulls(sky, means)
    assert robust_rms(position) == pytest.approx(1, abs=0.1)
    assert robust_rms(flux - np.median(flux)) == pytest.approx(1, abs=0.1)
    assert np.mean(np.abs(position) > 5) < 0.002
    assert means.used[~hit].mean() > 0.99
    if n_exposures > 2:
        assert means.used[hit].mean() < 0.1
    else:
        assert means.moving[rows.star[hit]].mean() > 0.9


def test_the_floor_absorbs_the_pixel_phase_error_of_centroids(make_sky):
    sky = make_sky(2000)
    rows, transforms = sky.measure(dithers(9))
    x, y = (v + 0.1 * np.sin(2 * np.pi * v) for v in (rows.x, rows.y))
    rows = rows._replace(x=x, y=y, x_err=rows.x_err / 3, y_err=rows.y_err / 3)
    frames, means = solve(rows, transforms, 2000)
    assert frames.position_scatter.floor == pytest.approx(0.1 / np.sqrt(2), rel=0.2)
    assert means.used.mean() > 0.995
    assert means.moving.mean() < 0.01
    assert {t.degree for t in frames.transforms} == {1}


@pytest.mark.parametrize(("scale", "floor"), [(1.5, 0), (1, 0.01), (0.6, 0.02), (30, 0)])
def test_the_noise_model_is_recovered(make_sky, scale, floor):
    sky = make_sky(3000)
    rows, transforms = sky.measure(dithers(4))
    extra = floor * sky.rng.normal(size=(3, rows.x.size))
    rows = Measurements(
        rows.exposure,
        rows.star,
        rows.x + extra[0],
        rows.y + extra[1],
        rows.flux * (1 + extra[2]),
        *(error / scale for error in rows[5:8]),
        rows.usable,
        rows.forced,
    )
    frames, means = solve(rows, transforms, 3000)
    assert frames.position_scatter.scale == pytest.approx(scale, rel=0.06)
    assert (frames.position_scatter.floor, frames.flux_scatter.floor) == pytest.approx(
        (floor,) * 2, abs=0.002
    )
    position, flux = pulls(sky, means)
    assert (np.std(position), np.std(flux)) == pytest.approx((1, 1), abs=0.1)


@pytest.mark.parametrize("n_exposures", [3, 4, 15])
def test_moving_and_variable_stars_are_flagged_and_keep_their_means(make_sky, n_exposures):
    sky = make_sky(400, margin=-20)
    rows, transforms = sky.measure(dithers(n_exposures))
    time = rows.exposure / (n_exposures - 1) - 0.5
    rows.x[:] += 0.8 * time * (rows.star == 7)
    rows.flux[:] *= 1 + 0.8 * time * (rows.star == 9)
    _, means = solve(rows, transforms, 400)
    assert np.flatnonzero(means.moving).tolist() == [7]
    assert np.flatnonzero(means.variable).tolist() == [9]
    assert means.x[7] == pytest.approx(sky.points[7].real, abs=0.05)
    assert means.x_err[7] > 0.03
    assert means.flux[0, 9] == pytest.approx(sky.flux[9], rel=0.05)
    assert means.n_used[[7, 9]].tolist() == [n_exposures] * 2


def test_a_deep_exposure_is_not_outvoted_by_shallow_ones(make_sky):
    sky = make_sky(1500)
    rows, transforms = sky.measure(dithers(4), depth=[0.1, 3, 3, 3])
    _, means = solve(rows, transforms, 1500)
    assert means.used[rows.exposure == 0].mean() > 0.995
    assert np.std(pulls(sky, means)[0]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("pointings", "lowest"),
    [
        (dithers(4), 2),
        ([{"angle": angle} for angle in (0, 30, 30.1, 95)], 3),
        ([{"shift": 500 * k} for k in (0, 0.01, 1, -1)], 2),
    ],
)
def test_the_degree_follows_the_distortion(make_sky, pointings, lowest):
    sky = make_sky(3000, margin=500)
    rows, transforms = sky.measure(pointings, distortion=2)
    frames, means = solve(rows, transforms, 3000)
    assert frames.transforms[1].degree >= lowest
    assert frames.position_scatter.floor < 0.003
    assert means.used.mean() > 0.995
    second, means = solve_frames(rows, frames, 3000)
    third, again = solve_frames(rows, second, 3000)
    assert third.fit.adjustment is frames.fit.adjustment
    assert np.nanmax(np.abs(again.x - means.x)) < 1e-4


def test_sixty_stars_still_reveal_a_distortion(make_sky):
    rows, transforms = make_sky(60).measure([{}, {"angle": 30}, {"angle": 90}], distortion=2)
    assert solve(rows, transforms, 60)[0].transforms[1].degree >= 3


def test_a_reference_with_few_stars_does_not_bend_the_catalogue(make_sky):
    sky = make_sky(500)
    # The last exposure makes the degree rise, and ten stars cannot hold what the others share.
    rows, transforms = sky.measure([*dithers(5), {"shift": 40, "distortion": 0.3}])
    rows = rows._replace(usable=(rows.exposure > 0) | (rows.star < 10))
    frames, means = solve(rows, transforms, 500)
    assert frames.transforms[-1].degree >= 3
    assert robust_rms(pulls(sky, means)[0]) < 1.5


def test_a_reference_that_overlaps_a_corner_does_not_shrink_the_rest(make_sky):
    sky = make_sky(1500, margin=600)
    pointings = [{}] + [{"shift": 600 + 600j + 3 * k, "angle": 20 * (k % 2)} for k in range(12)]
    rows, transforms = sky.measure(pointings, distortion=2)
    assert solve(rows, transforms, 1500)[0].transforms[1].scale == pytest.approx(1, abs=0.03)


def test_small_changes_of_the_input_change_the_means_little(make_sky):
    sky = make_sky(1500)
    rows, transforms = sky.measure(dithers(4))
    rows.x[:] += rows.x_err * sky.rng.standard_t(2, rows.x.size)
    frames = FrameSolution.start(transforms)
    for _ in range(3):
        frames, before = solve_frames(rows, frames, 1500)
    order = sky.rng.permutation(1500)
    nudged = rows._replace(x=rows.x + sky.rng.normal(0, 1e-6, rows.x.size), star=order[rows.star])
    _, after = solve_frames(nudged, pickle.loads(pickle.dumps(frames)), 1500)
    assert np.nanmax(np.abs(after.x[order] - before.x)) < 1e-4


def test_a_misplaced_exposure_is_pulled_in(make_sky):
    sky = make_sky(500)
    rows, transforms = sky.measure(dithers(10))
    transforms[4] = FrameTransform.linear(transforms[4].geometry, offset=(3, 2), flux_scale=50)
    frames, means = solve(rows, transforms, 500)
    assert means.used[rows.exposure == 4].mean() > 0.99
    assert frames.transforms[4].flux_scale == pytest.approx(1, abs=0.005)


def test_predictions_lead_back_to_the_means(make_sky):
    sky = make_sky(800)
    rows, transforms = sky.measure([{}, {"angle": 30}, {"angle": 70, "scale": 1.3}], distortion=2)
    lost = np.arange(rows.x.size) % 7 == 0
    rows.x[lost], rows.flux[lost], rows.usable[lost] = np.nan, np.inf, False
    rows = rows._replace(exposure=2 * rows.exposure + 1)
    frames, means = solve(rows, [entry for t in transforms for entry in (None, t)], 800)
    assert frames.transforms[::2] == [None] * 3
    assert not means.used[lost].any()
    known = np.isfinite(means.x)
    x, y, flux = means.x[known], means.y[known], means.flux[0, known]
    for k in (1, 3, 5):
        *pixels, jacobian = frames.predict(k, x, y, flux)
        assert np.abs(np.subtract(frames.to_reference(k, *pixels, flux), (x, y))).max() < 1e-5
        step = np.subtract(frames.predict(k, x + 1e-3, y, flux)[:2], pixels) / 1e-3
        assert np.median(np.abs(jacobian[:, :, 0] - step.T)) < 1e-4
    with pytest.raises(InputError, match="exposure 2 has no transformation"):
        frames.predict(2, x, y, flux)


def test_one_bad_exposure_gets_larger_errors(make_sky):
    sky = make_sky(600)
    rows, transforms = sky.measure(dithers(6))
    bad = rows.exposure == 3
    rows.x[bad] += 8 * rows.x_err[bad] * sky.rng.normal(size=bad.sum())
    rows.y[bad] += 8 * rows.y_err[bad] * sky.rng.normal(size=bad.sum())
    frames, means = solve(rows, transforms, 600)
    errors = frames.position_error(np.full(6, 0.02), np.arange(6))
    assert errors[3] == pytest.approx(0.16, rel=0.3)
    assert np.delete(errors, 3) == pytest.approx(0.02, rel=0.3)
    assert means.used[bad].mean() > 0.95
    assert frames.flux_error(10.0, 1e3, 3) == pytest.approx(10, rel=0.1)


def test_fluxes_are_averaged_per_band(make_sky):
    sky = make_sky(500, margin=-10)
    rows, transforms = sky.measure(dithers(4), gains=[1, 3, 2, 6])
    color = sky.rng.uniform(0.3, 3, 500)
    factor = np.where(rows.exposure % 2, color[rows.star], 1)
    rows = rows._replace(flux=rows.flux * factor, flux_err=rows.flux_err * factor)
    frames, means = solve(rows, transforms, 500, bands=[0, 1, 0, 1])
    assert [t.flux_scale for t in frames.transforms] == pytest.approx([1, 1, 2, 2], rel=0.005)
    assert means.flux[1] / means.flux[0] == pytest.approx(3 * color, rel=0.12)
    assert means.variable.sum() <= 1
    assert np.median(means.n_used) == 4


@pytest.mark.parametrize("n_stars", [1, 2, 5])
@pytest.mark.parametrize("n_exposures", [1, 2, 4])
def test_tiny_and_noise_free_sets(n_stars, n_exposures):
    x, y = np.random.default_rng(0).uniform(10, 90, (2, n_stars))
    exposure, star = np.divmod(np.arange(n_stars * n_exposures), n_stars)
    zero = np.zeros(star.size)
    rows = Measurements(
        exposure, star, x[star] - exposure, y[star], zero + 9, *[zero] * 3, zero == 0, zero != 0
    )
    geometry = Geometry((100, 100))
    transforms = [FrameTransform.linear(geometry, offset=(1.1 * k, 0)) for k in range(n_exposures)]
    _, means = solve(rows, transforms, n_stars)
    assert means.x == pytest.approx(x, abs=1e-4)
    assert means.used.all()


def test_nothing_usable(make_sky):
    rows, transforms = make_sky(20).measure(dithers(3))
    frames, means = solve(rows._replace(usable=~rows.usable), transforms, 20)
    assert np.isnan(means.x).all()
    assert frames.transforms[1](5.0, 6.0) == pytest.approx(transforms[1](5.0, 6.0))


def test_inconsistent_input_is_refused(make_sky):
    rows, transforms = make_sky(20).measure(dithers(3))
    with pytest.raises(InputError, match="sorted by exposure"):
        solve(rows._replace(exposure=rows.exposure[::-1]), transforms, 20)
    with pytest.raises(InputError, match="exposure 2 has measurements but no"):
        solve(rows, [*transforms[:2], None], 20)


def test_hst1pass_catalogs_reproduce_the_collated_list(real_data):
    folder = real_data / "hst1pass"
    tables = [np.loadtxt(path).T for path in sorted(folder.glob("*.uvwXYMpq"))]
    lists = [StarList(t[0], t[1], 10 ** (-0.4 * t[2]), t[7] < 0.3) for t in tables]
    matching = match_exposures(lists, [Geometry((1100, 1100))] * 4, list("abcd"), fwhm=1.8)
    x, y, flux, _ = (np.concatenate(column) for column in zip(*lists, strict=True))
    exposure = np.repeat(np.arange(4), [stars.x.size for stars in lists])
    error = flux**-0.5
    rows = Measurements(
        exposure,
        np.concatenate(matching.star),
        x,
        y,
        flux,
        error,
        error,
        flux * error,
        flux > 0,
        flux < 0,
    )
    _, means = solve(rows, matching.transforms, matching.x.size)

    collated = np.loadtxt(folder / "MATCHUP_XYMEEE_final", usecols=(0, 1, 2))
    theirs = (collated[:, 0] + 1j * collated[:, 1])[collated[:, 2] < -10]
    ours = means.x + 1j * means.y
    ours = ours[np.abs(ours - theirs[:, None]).argmin(axis=1)]
    assert np.mean(np.abs(ours - theirs) < 0.1) > 0.98
    design = np.c_[theirs.real, theirs.imag, np.ones(theirs.size)]
    difference = np.median(np.abs(ours - design @ np.linalg.lstsq(design, ours, rcond=None)[0]))
    assert difference <= 0.007


def test_forced_rows_count_for_the_flux_alone(make_sky):
    sky = make_sky(300, margin=-20)
    rows, transforms = sky.measure(dithers(4))
    forced = (rows.star == 0) | ((rows.star == 1) & (rows.exposure > 1))
    rows.x[forced] += 0.5
    rows.x_err[forced] = rows.y_err[forced] = np.nan
    rows.flux[rows.star == 0], rows.flux_err[rows.star == 0] = [-30, 10, -20, 0], 20
    _, means = solve_frames(rows._replace(forced=forced), FrameSolution.start(transforms), 300)
    assert np.isnan(means.x[0])
    assert (means.flux[0, 0], means.flux_err[0, 0]) == pytest.approx((-10, 10), rel=0.02)
    assert means.n_used[:2].tolist() == [4, 4]
    assert means.x[1] == pytest.approx(sky.points[1].real, abs=4 * means.x_err[1])


def test_moving_stars_do_not_drag_the_transformations(make_sky):
    sky = make_sky(400, margin=-20)
    rows, transforms = sky.measure(dithers(2))
    rows.x[:] += 0.8 * (rows.exposure == 1) * (rows.star % 8 == 0)
    _, means = solve(rows, transforms, 400)
    assert np.median((means.x - sky.points.real)[1::8]) == pytest.approx(0, abs=0.01)
    assert means.moving[::8].all()


def test_a_star_that_jumps_is_moving_although_most_rows_agree(make_sky):
    sky = make_sky(200, margin=-20)
    rows, transforms = sky.measure(dithers(8))
    rows.x[(rows.star == 5) & (rows.exposure > 4)] += 1
    _, means = solve(rows, transforms, 200)
    assert np.flatnonzero(means.moving).tolist() == [5]
    assert means.n_used[5] == 5


def test_errors_a_quarter_too_small_make_no_star_move(make_sky):
    sky = make_sky(100, margin=-20)
    rows, transforms = sky.measure(dithers(100))
    rows.x_err[rows.star < 15] *= 0.8
    rows.y_err[rows.star < 15] *= 0.8
    assert not solve(rows, transforms, 100)[1].moving.any()


@pytest.mark.parametrize(("copies", "jitter"), [([0, 0, 0, 1], 0), ([0, 0, 0, 0], 1e-4)])
def test_copies_of_an_exposure_do_not_shrink_the_errors(make_sky, copies, jitter):
    sky = make_sky(1000, margin=-20)
    rows, transforms = sky.measure(dithers(2))
    index = np.concatenate([np.flatnonzero(rows.exposure == k) for k in copies])
    rows = Measurements(np.repeat(np.arange(4), 1000), *(column[index] for column in rows[1:10]))
    rows.x[:] += jitter * sky.rng.normal(size=4000)
    frames, _ = solve(rows, [transforms[k] for k in copies], 1000)
    assert frames.position_scatter.scale == pytest.approx(1, abs=0.1)


def test_few_stars_do_not_hide_the_noise_in_their_transformations(make_sky):
    sky = make_sky(4, margin=-20, flux=np.full(4, 1e3))
    rows, transforms = sky.measure(dithers(150))
    frames, _ = solve(rows, transforms, 4)
    assert frames.position_error(rows.x_err[0], 1) == pytest.approx(rows.x_err[0], rel=0.12)


def test_the_floor_of_trailed_stars_shows_across_the_trail(make_sky):
    sky = make_sky(1000)
    rows, transforms = sky.measure(dithers(4))
    along, across = sky.rng.normal(size=(2, rows.x.size))
    rows = rows._replace(
        x=rows.x + 20 * rows.x_err * along, y=rows.y + 0.03 * across, x_err=20 * rows.x_err
    )
    assert solve(rows, transforms, 1000)[0].position_scatter.floor == pytest.approx(0.03, rel=0.2)


@pytest.mark.parametrize("wrong", [0.02, 50])
def test_a_wrong_flux_scale_is_mended_by_three_stars(make_sky, wrong):
    rows, transforms = make_sky(3, margin=-20).measure(dithers(3))
    transforms[1] = replace(transforms[1], flux_scale=wrong)
    assert solve(rows, transforms, 3)[0].transforms[1].flux_scale == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("n_hits", "expected"), [(0, [3]), (300, [])])
def test_two_outliers_count_unless_lone_ones_are_common(n_hits, expected):
    chi2 = np.ones((8, 1000))
    chi2[[2, 3], 3] = 100
    chi2[5, 100 : 100 + n_hits] = 200
    groups = StarGroups(1000 * np.arange(9), np.tile(np.arange(1000), 8), 1000)
    assert np.flatnonzero(repeated_outliers(groups, chi2.ravel())).tolist() == expected


@given(st.integers(0, 2**16))
def test_the_constants_of_stars_and_exposures_are_removed_together(seed):
    """Each exposure of a chain shares stars only with its neighbours."""
    rng = np.random.default_rng(seed)
    exposure = np.repeat(np.arange(6), 8)
    star = 4 * exposure + np.tile(np.arange(8), 6)
    values, root = rng.normal(size=(48, 2)), rng.uniform(0.3, 3, 48)
    design = np.hstack([np.eye(6)[exposure], np.eye(28)[star]])
    fitted = design @ np.linalg.lstsq(design * root[:, None], values * root[:, None], rcond=None)[0]
    left = StarGroups(8 * np.arange(7), star, 28).less_constants(values, root**2)
    np.testing.assert_allclose(left, values - fitted, atol=1e-6)
