import numpy as np
import pytest
from epsfastrom.building.averages import Averages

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


def average_frames(rows, transforms, n_stars, bands=None):
    return Averages(rows, *solve_frames(rows, FrameSolution.start(transforms, bands), n_stars))


def dithers(n):
    shifts = np.random.default_rng(n).uniform(-5, 5, (n, 3))
    return [{}] + [{"shift": x + 1j * y, "angle": a / 200} for x, y, a in shifts[1:]]


def pulls(sky, averages, truth=None):
    """Errors over reported errors, in x and y after a linear fit, and in flux."""
    known = np.isfinite(averages.x)
    truth = (sky.points if truth is None else truth)[known]
    error, weight = (averages.x + 1j * averages.y)[known] - truth, 1 / averages.x_err[known]
    design = np.c_[truth.real, truth.imag, np.ones(truth.size)]
    error -= design @ np.linalg.lstsq(design * weight[:, None], error * weight, rcond=None)[0]
    flux = (averages.flux[0] - sky.flux) / averages.flux_err[0]
    return np.r_[error.real * weight, error.imag / averages.y_err[known]], flux[known]


def test_clean_data_give_plain_weighted_means(make_sky):
    sky = make_sky(500)
    rows, transforms = sky.measure(dithers(4), gains=[1, 2, 0.5, 10])
    averages = average_frames(rows, transforms, 502)
    assert averages.transforms[0].polynomial is transforms[0].polynomial
    assert [t.flux_scale for t in averages.transforms] == pytest.approx([1, 2, 0.5, 10], rel=5e-3)
    assert (averages.error_scale, averages.position_floor, averages.flux_floor) == (1, 0, 0)
    weight = rows.x_err**-2
    plain = np.bincount(rows.star, weight * averages.x_ref) / np.bincount(rows.star, weight)
    assert np.quantile(np.abs(averages.x[:500] - plain), 0.97) < 1e-6
    assert np.isnan(averages.x[500:]).all()
    assert not averages.n_used[500:].any()


def test_the_transformations_are_the_joint_least_squares_solution(make_sky):
    sky = make_sky(150, margin=400)
    rows, transforms = sky.measure([{"shift": 400 * k} for k in (0, -1, 1)] + [{"angle": 40}])
    rows = rows._replace(x_err=1.5 * rows.x_err, y_err=1.5 * rows.y_err)
    averages = average_frames(rows, average_frames(rows, transforms, 150).transforms, 150)
    terms = np.c_[rows.x, rows.y, np.ones(rows.x.size)]
    blocks = [-terms * (rows.exposure == k)[:, None] for k in (1, 2, 3)]
    design = np.hstack([np.eye(150)[rows.star], *blocks]) / rows.x_err[:, None]
    means = np.linalg.lstsq(design, rows.x * (rows.exposure == 0) / rows.x_err, rcond=None)[0]
    assert np.nanmax(np.abs(averages.x - means[:150])) < 2e-3


@pytest.mark.parametrize(("n_exposures", "n_stars"), [(2, 3000), (4, 2000), (15, 1500), (150, 600)])
def test_pulls_with_cosmic_rays(make_sky, n_exposures, n_stars):
    sky = make_sky(n_stars)
    rows, transforms = sky.measure(dithers(n_exposures))
    hit = sky.rng.random(rows.x.size) < 0.02
    rows.x[hit] += sky.rng.choice([-1, 1], hit.sum()) * sky.rng.uniform(0.3, 0.8, hit.sum())
    rows.flux[hit] *= 1.5
    averages = average_frames(rows, transforms, n_stars)
    position, flux = pulls(sky, averages)
    assert robust_rms(position) == pytest.approx(1, abs=0.1)
    assert robust_rms(flux - np.median(flux)) == pytest.approx(1, abs=0.1)
    assert np.mean(np.abs(position) > 5) < 0.002
    assert averages.used[~hit].mean() > 0.99
    if n_exposures > 2:
        assert averages.used[hit].mean() < 0.1
    else:
        assert averages.moving[rows.star[hit]].mean() > 0.9


def test_the_floor_absorbs_the_pixel_phase_error_of_centroids(make_sky):
    sky = make_sky(2000)
    rows, transforms = sky.measure(dithers(9))
    x, y = (v + 0.1 * np.sin(2 * np.pi * v) for v in (rows.x, rows.y))
    rows = rows._replace(x=x, y=y, x_err=rows.x_err / 3, y_err=rows.y_err / 3)
    averages = average_frames(rows, transforms, 2000)
    assert averages.position_floor == pytest.approx(0.1 / np.sqrt(2), rel=0.2)
    assert averages.used.mean() > 0.995
    assert averages.moving.mean() < 0.01
    assert {t.degree for t in averages.transforms} == {1}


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
    averages = average_frames(rows, transforms, 3000)
    assert averages.error_scale == pytest.approx(scale, rel=0.06)
    assert (averages.position_floor, averages.flux_floor) == pytest.approx((floor,) * 2, abs=0.002)
    position, flux = pulls(sky, averages)
    assert (np.std(position), np.std(flux)) == pytest.approx((1, 1), abs=0.1)


@pytest.mark.parametrize("n_exposures", [3, 4, 15])
def test_moving_and_variable_stars_are_flagged_and_keep_their_means(make_sky, n_exposures):
    sky = make_sky(400, margin=-20)
    rows, transforms = sky.measure(dithers(n_exposures))
    time = rows.exposure / (n_exposures - 1) - 0.5
    rows.x[:] += 0.8 * time * (rows.star == 7)
    rows.flux[:] *= 1 + 0.8 * time * (rows.star == 9)
    averages = average_frames(rows, transforms, 400)
    assert np.flatnonzero(averages.moving).tolist() == [7]
    assert np.flatnonzero(averages.variable).tolist() == [9]
    assert averages.x[7] == pytest.approx(sky.points[7].real, abs=0.05)
    assert averages.x_err[7] > 0.03
    assert averages.flux[0, 9] == pytest.approx(sky.flux[9], rel=0.05)
    assert averages.n_used[[7, 9]].tolist() == [n_exposures] * 2


def test_a_deep_exposure_is_not_outvoted_by_shallow_ones(make_sky):
    sky = make_sky(1500)
    rows, transforms = sky.measure(dithers(4), depth=[0.1, 3, 3, 3])
    averages = average_frames(rows, transforms, 1500)
    assert averages.used[rows.exposure == 0].mean() > 0.995
    assert np.std(pulls(sky, averages)[0]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("pointings", "lowest"),
    [
        (dithers(4), 2),
        ([{"angle": angle} for angle in (0, 30, 30.1, 95)], 3),
        ([{"shift": 500 * k} for k in (0, 0.01, 1, -1)], 2),
    ],
)
def test_the_degree_follows_the_distortion(make_sky, pointings, lowest):
    sky = make_sky(6000, margin=500)
    rows, transforms = sky.measure(pointings, distortion=2)
    first = average_frames(rows, transforms, 6000)
    assert first.transforms[1].degree >= lowest
    assert first.position_floor < 0.003
    assert first.used.mean() > 0.995
    second = average_frames(rows, first.transforms, 6000)
    third = average_frames(rows, second.transforms, 6000)
    assert [t.degree for t in third.transforms] == [t.degree for t in first.transforms]
    assert np.abs(third.x_mean - second.x_mean).max() < 1e-4


def test_sixty_stars_still_reveal_a_distortion(make_sky):
    rows, transforms = make_sky(60).measure([{}, {"angle": 30}, {"angle": 90}], distortion=2)
    assert average_frames(rows, transforms, 60).transforms[1].degree >= 3


def test_a_reference_with_few_stars_does_not_bend_the_catalogue(make_sky):
    sky = make_sky(500)
    # The last exposure makes the degree rise, and ten stars cannot hold what the others share.
    rows, transforms = sky.measure([*dithers(5), {"shift": 40, "distortion": 0.3}])
    rows = rows._replace(usable=(rows.exposure > 0) | (rows.star < 10))
    averages = average_frames(rows, transforms, 500)
    assert averages.transforms[-1].degree >= 3
    assert robust_rms(pulls(sky, averages)[0]) < 1.5


def test_a_reference_that_overlaps_a_corner_does_not_shrink_the_rest(make_sky):
    sky = make_sky(3000, margin=600)
    pointings = [{}] + [{"shift": 600 + 600j + 3 * k, "angle": 20 * (k % 2)} for k in range(12)]
    rows, transforms = sky.measure(pointings, distortion=2)
    for _ in range(3):
        transforms = average_frames(rows, transforms, 3000).transforms
    assert transforms[1].scale == pytest.approx(1, abs=0.03)


def test_small_changes_of_the_input_change_the_means_little(make_sky):
    sky = make_sky(1500)
    rows, transforms = sky.measure(dithers(4))
    rows.x[:] += rows.x_err * sky.rng.standard_t(2, rows.x.size)
    for _ in range(3):
        before = average_frames(rows, transforms, 1500)
        transforms = before.transforms
    nudged = rows._replace(x=rows.x + sky.rng.normal(0, 1e-6, rows.x.size))
    after = average_frames(nudged, transforms, 1500)
    assert np.nanmax(np.abs(after.x - before.x)) < 1e-4


def test_a_misplaced_exposure_is_pulled_in(make_sky):
    sky = make_sky(500)
    rows, transforms = sky.measure(dithers(10))
    transforms[4] = FrameTransform.linear(transforms[4].geometry, offset=(3, 2), flux_scale=50)
    averages = average_frames(rows, transforms, 500)
    assert averages.used[rows.exposure == 4].mean() > 0.99
    assert averages.transforms[4].flux_scale == pytest.approx(1, abs=0.005)


def test_means_are_carried_into_every_row(make_sky):
    sky = make_sky(800)
    rows, transforms = sky.measure([{}, {"angle": 30}, {"angle": 70, "scale": 1.3}], distortion=2)
    lost = np.arange(rows.x.size) % 7 == 0
    rows.x[lost], rows.flux[lost], rows.usable[lost] = np.nan, np.inf, False
    rows = rows._replace(exposure=2 * rows.exposure + 1)
    transforms = [entry for transform in transforms for entry in (None, transform)]
    averages = average_frames(rows, transforms, 800)
    assert averages.transforms[::2] == [None] * 3
    assert not averages.used[lost].any()
    for k in (1, 3, 5):
        own = (rows.exposure == k) & (averages.n_used[rows.star] > 0)
        transform, star = averages.transforms[k], rows.star[own]
        x, y = transform(averages.x_mean[own], averages.y_mean[own])
        assert np.hypot(x - averages.x[star], y - averages.y[star]).max() < 1e-5
        product = averages.jacobian[own] @ transform.jacobian(
            x=averages.x_mean[own], y=averages.y_mean[own]
        )
        assert np.abs(product - np.eye(2)).max() < 1e-4
        assert averages.flux_mean[own] == pytest.approx(
            averages.flux[0, star] * transform.flux_scale
        )


def test_fluxes_are_averaged_per_band(make_sky):
    sky = make_sky(500, margin=-10)
    rows, transforms = sky.measure(dithers(4), gains=[1, 3, 2, 6])
    color = sky.rng.uniform(0.3, 3, 500)
    factor = np.where(rows.exposure % 2, color[rows.star], 1)
    rows = rows._replace(flux=rows.flux * factor, flux_err=rows.flux_err * factor)
    averages = average_frames(rows, transforms, 500, bands=[0, 1, 0, 1])
    assert [t.flux_scale for t in averages.transforms] == pytest.approx([1, 1, 2, 2], rel=0.005)
    assert averages.flux[1] / averages.flux[0] == pytest.approx(3 * color, rel=0.12)
    assert averages.variable.sum() <= 1
    assert np.median(averages.n_used) == 4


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
    averages = average_frames(rows, transforms, n_stars)
    assert averages.x == pytest.approx(x, abs=1e-4)
    assert averages.used.all()


def test_nothing_usable(make_sky):
    rows, transforms = make_sky(20).measure(dithers(3))
    averages = average_frames(rows._replace(usable=~rows.usable), transforms, 20)
    assert np.isnan(averages.x_mean).all()
    assert averages.transforms[1](5.0, 6.0) == pytest.approx(transforms[1](5.0, 6.0))


def test_inconsistent_input_is_refused(make_sky):
    rows, transforms = make_sky(20).measure(dithers(3))
    with pytest.raises(InputError, match="sorted by exposure"):
        average_frames(rows._replace(exposure=rows.exposure[::-1]), transforms, 20)
    with pytest.raises(InputError, match="exposure 2 has measurements but no"):
        average_frames(rows, [*transforms[:2], None], 20)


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
    averages = average_frames(rows, matching.transforms, matching.x.size)

    collated = np.loadtxt(folder / "MATCHUP_XYMEEE_final", usecols=(0, 1, 2))
    theirs = (collated[:, 0] + 1j * collated[:, 1])[collated[:, 2] < -10]
    ours = averages.x + 1j * averages.y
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
