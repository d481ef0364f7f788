"""Each compiled loop against a plain NumPy or SciPy version."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import correlate, correlate1d

from epsfastrom import _kernels
from epsfastrom.scene.apertures import annulus_offsets

seeds = st.integers(0, 2**32 - 1)


def reference(tables, x_nodes, y_nodes, oversampling, x, y, x_0, y_0):
    x_weights = [np.interp(x_0, x_nodes, hat) for hat in np.eye(len(x_nodes))]
    y_weights = [np.interp(y_0, y_nodes, hat) for hat in np.eye(len(y_nodes))]
    table = np.einsum("j,i,jimn->mn", y_weights, x_weights, tables)
    v, u = ((np.arange(n) - (n - 1) / 2) / oversampling for n in table.shape)
    inside = (np.abs(x - x_0) <= u[-1]) & (np.abs(y - y_0) <= v[-1])
    return RectBivariateSpline(v, u, table).ev(y - y_0, x - x_0) * inside


@given(seeds, st.integers(1, 5), st.integers(1, 3), st.integers(1, 3), st.integers(4, 14))
def test_every_way_of_evaluating_agrees_with_scipy(seed, oversampling, ny, nx, width):
    rng = np.random.default_rng(seed)
    grid = rng.random((ny, nx, width + 1, width)), np.arange(nx) * 9.0, np.arange(ny) * 7.0
    spline = _kernels.make_spline(*grid, oversampling)
    x_0, y_0 = rng.uniform(-2, 20, (2, 1))
    x_corner, y_corner = np.round(x_0) - 4, np.round(y_0) - 4
    y, x = np.indices((9, 9)) + np.array([y_corner, x_corner])[..., None]

    def expected(dx=0.0, dy=0.0):
        return reference(*grid, oversampling, x, y, x_0[0] + dx, y_0[0] + dy)

    points = _kernels.evaluate(spline, x.ravel(), y.ravel(), x_0.repeat(81), y_0.repeat(81))
    assert_allclose(points[0], expected().ravel(), atol=1e-11)
    for slope, step in zip(points[1:], np.eye(2) * 1e-7, strict=True):
        assert_allclose(slope, (expected(*step) - expected(*-step)).ravel() / 2e-7, atol=1e-5)
    assert_allclose(
        _kernels.render(spline, x_0, y_0, x_corner, y_corner, 9)[0, 0], expected(), atol=1e-11
    )
    image = np.ones((9, 9))
    _kernels.add_stars(spline, x_0, y_0, np.array([3.0]), np.r_[x_corner, y_corner], image)
    assert_allclose(image, 1 + 3 * expected(), atol=1e-10)

    for reach in (9, 1):
        drawn = np.ones((9, 9), np.float32)
        stars = x_0, y_0, np.array([3.0]), np.array([reach]), np.r_[x_corner, y_corner]
        _kernels.draw_stars(_kernels.pack(spline), None, *stars, drawn)
        within = np.abs(np.indices((9, 9)) - 4).max(axis=0) <= reach
        assert_allclose(drawn, 1 + 3 * expected() * within, atol=2e-5)


@given(seeds, st.integers(1, 3), st.sampled_from([(21, 27), (45, 5), (60, 50)]), st.integers(2, 40))
def test_wings_are_drawn_only_beyond_the_core(seed, oversampling, shape, exact):
    rng = np.random.default_rng(seed)
    core, wings = (
        (rng.random((1, 1, 13, 13)), [0], [0], 4),
        (rng.random((1, 1, 61, 61)), [0], [0], oversampling),
    )
    x_0, y_0 = rng.uniform(-3, 30, (2, 1))
    image = np.zeros(shape, np.float32)
    packed = [_kernels.pack(_kernels.make_spline(*grid)) for grid in (core, wings)]
    _kernels.draw_stars(
        *packed, x_0, y_0, np.ones(1), np.array([99]), (0, 0), image, np.array([exact])
    )
    y, x = np.indices(image.shape)
    dx, dy = x - x_0, y - y_0
    inner, outer = (reference(*grid, x, y, x_0[0], y_0[0]) for grid in (core, wings))
    cells = np.clip(np.rint(np.array([dy, dx]) * oversampling).astype(int) + 30, 0, 60)
    far = np.maximum(np.abs(x - np.round(x_0)), np.abs(y - np.round(y_0))) > exact
    outer = np.where(far & (outer != 0), wings[0][0, 0][*cells], outer)
    assert_allclose(
        image, np.where(np.maximum(np.abs(dx), np.abs(dy)) <= 1.5, inner, outer), atol=1e-5
    )


@pytest.mark.parametrize(("width", "reach"), [(17, 9), (17, 2), (5, 9)])
def test_round_profiles_are_interpolated_in_radius(width, reach):
    image, profile = np.zeros((15, width), np.float32), np.array([4.0, 3, 1, 0.5, 0])
    _kernels.draw_profiles(profile, 1.5, *np.array([[2.3], [8.6], [2]]), np.array([reach]), image)
    y, x = np.indices(image.shape)
    expected = 2 * np.interp(np.hypot(x - 2.3, y - 8.6), 1.5 * np.arange(5), profile)
    within = np.maximum(np.abs(x - 2), np.abs(y - 9)) <= reach
    assert_allclose(image, expected * within, atol=1e-6)


@given(seeds, st.integers(0, 70))
def test_steep_profiles_are_right_to_a_few_per_cent_far_out(seed, reach):
    image, radii = np.zeros((50, 43), np.float32), np.arange(0, 110, 0.25)
    x_0, y_0 = np.random.default_rng(seed).uniform(-20, 60, (2, 1))
    profile = (1 + radii**2) ** -3
    _kernels.draw_profiles(profile, 0.25, x_0, y_0, np.ones(1), np.array([reach]), image)
    y, x = np.indices(image.shape)
    within = np.maximum(np.abs(x - np.round(x_0)), np.abs(y - np.round(y_0))) <= reach
    expected = np.interp(np.hypot(x - x_0, y - y_0), radii, profile) * within
    assert_allclose(image, expected, rtol=0.02)


@given(seeds, st.integers(1, 5))
def test_spreading_is_the_transpose_of_evaluation(seed, oversampling):
    rng = np.random.default_rng(seed)
    width = 4 * oversampling + 1
    spline = _kernels.make_spline(rng.random((1, 1, width, width)), [0], [0], oversampling)
    dx, dy = rng.uniform(-2.6, -1.4, (2, 6))
    values = rng.normal(size=(6, 1, 5, 5))
    model = _kernels.render(spline, np.zeros(6), np.zeros(6), dx, dy, 5)[:, :1]
    spread = _kernels.spread(values, dx, dy, np.zeros(6, np.intp), 1, width, oversampling)
    assert np.sum(spread * spline.coefficients) == pytest.approx(np.sum(model * values), abs=1e-10)


@given(seeds, st.floats(0.5, 1))
def test_clipped_means(seed, reach):
    rng = np.random.default_rng(seed)
    dx, dy = rng.uniform(-1.3, 1.3, (2, 1500))
    residual = rng.standard_t(3, 1500)
    means, counts = _kernels.clipped_means(dx, dy, residual, 5, 2, reach, 2.5, 3)
    for j, i in np.ndindex(5, 5):
        near = kept = residual[(np.abs(dx * 2 + 2 - i) < reach) & (np.abs(dy * 2 + 2 - j) < reach)]
        for _ in range(2):
            kept = near[np.abs(near - kept.mean()) <= 2.5 * kept.std()]
        assert (means[j, i], counts[j, i]) == (pytest.approx(kept.mean(), abs=1e-12), len(kept))


@given(seeds, st.floats(0.1, 9))
def test_the_pairs_are_those_that_brute_force_finds(seed, reach):
    rng = np.random.default_rng(seed)
    (x, y), reach = rng.uniform(0, [[20], [90]], (2, 60)), reach * rng.uniform(-0.2, 1, 60)
    x[3] = np.nan
    close = np.maximum(np.abs(x - x[:, None]), np.abs(y - y[:, None])) <= reach[:, None]
    np.fill_diagonal(close, False)
    assert sorted(_kernels.pairs_within(x, y, reach).T.tolist()) == np.argwhere(close).tolist()


@pytest.mark.parametrize(("n", "height"), [(0, 1), (80, 60), (700, 0.1)])
def test_profiles_are_summed_over_the_other_stars_within_reach(n, height):
    rng = np.random.default_rng(n)
    (x, y), reach = rng.uniform(0, [[40], [height]], (2, n)), rng.uniform(-5, 30, n)
    x[:1] = np.nan
    heights, profiles = rng.random((2, n)), rng.random((2, 30))
    dx, dy = x - x[:, None], y - y[:, None]
    close = (np.maximum(np.abs(dx), np.abs(dy)) <= reach[:, None]) & ~np.eye(n, dtype=bool)
    ring = np.fmin(np.rint(np.hypot(dx, dy) / 0.5), 29).astype(int)
    expected = np.einsum("ts,tsk->tk", heights, profiles[:, ring] * close)
    assert_allclose(_kernels.sum_profiles(x, y, reach, heights, profiles, 0.5), expected)
    wanted = rng.random(n) < 0.3
    some = _kernels.sum_profiles(x, y, reach, heights, profiles, 0.5, wanted)
    assert_allclose(some, expected * wanted)


@given(seeds, st.sampled_from([1, 3, 99]), st.sampled_from([0.1, 1]))
def test_groups_grow_from_the_closest_pairs_around_the_stale_stars(seed, most, share):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-9, 30, (2, 60))
    absent, stale = rng.random((2, 60)) < [[0.1], [share]]
    old = np.arange(60) // 2 * 2
    column, row = np.round([x, y])
    close = np.maximum(np.abs(column - column[:, None]), np.abs(row - row[:, None])) <= 4
    close &= ~absent & ~absent[:, None]
    anew = np.isin(old, old[stale | close[stale].any(axis=0)]) & ~absent
    expected = np.where(anew, np.arange(60), -1)
    pairs = np.argwhere(close & anew & anew[:, None])
    for pair in pairs[np.argsort(np.hypot(*np.subtract(*np.c_[x, y][pairs.T]).T))]:
        if np.count_nonzero(joined := np.isin(expected, expected[pair])) <= most:
            expected[joined] = expected[pair].min()

    group = old.copy()
    members, first = _kernels.regroup(x, y, absent, stale, 4, most, group)
    assert group.tolist() == np.where(anew, expected, old).tolist()
    assert [members[a:b].tolist() for a, b in pairwise(first)] == [
        np.flatnonzero(expected == leader).tolist() for leader in np.unique(expected[stale & anew])
    ]


def modes(image):
    dy, dx = np.indices((15, 15), np.intp) - 7
    ring = (np.hypot(dx, dy) >= 4) & (np.hypot(dx, dy) <= 7)
    y, x = np.mgrid[0:600:15, 0:600:15].reshape(2, -1).astype(np.intp)
    return _kernels.annulus_mode(image.astype(np.float32), x, y, dx[ring], dy[ring], 8)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e12])
def test_the_mode_of_gaussian_noise_is_its_mean_with_the_stated_error(unit):
    mode, variance = modes(np.random.default_rng(0).normal(50, 2, (600, 600)) * unit)
    assert np.mean(mode / unit) == pytest.approx(50, abs=0.02)
    assert np.std((mode - 50 * unit) / np.sqrt(variance)) == pytest.approx(1, abs=0.08)


def plain_mode(values):
    def rough_median(numbers):
        while len(numbers) >= 3:
            numbers = np.median(numbers[: len(numbers) // 3 * 3].reshape(3, -1), axis=0)
        return (numbers[0] + numbers[-1]) / 2

    mode = rough_median(values)
    variance = (1.4826 * rough_median(np.abs(values - mode))) ** 2
    least = 1e-4 * variance
    for _ in range(4):
        weight = np.maximum(1 - (values - mode) ** 2 / (3.5**2 * variance), 0) ** 2
        mode = np.average(values, weights=weight)
        variance = max(np.average((values - mode) ** 2, weights=weight) / 0.7118, least)
    return mode, 1.09**2 * variance / len(values)


@pytest.mark.parametrize("radii", [(2, 3), (4, 7), (9, 20)])
@pytest.mark.parametrize("masked", [0, 0.1])
def test_the_mode_agrees_with_plain_numpy(radii, masked):
    rng = np.random.default_rng(0)
    image = (rng.standard_t(2, (50, 60)) + 9).astype(np.float32)
    image[rng.random(image.shape) < masked] = np.nan
    dx, dy = annulus_offsets(radii)
    x, y = np.c_[rng.integers(-4, [[64], [54]], (2, 42)), [59 - radii[1], 49 - radii[1]]]
    padded = np.pad(image.astype(float), 30, constant_values=np.nan)
    rings = [padded[j + dy + 30, i + dx + 30] for i, j in zip(x, y, strict=True)]
    expected = [
        plain_mode(ring[ring == ring]) if np.sum(ring == ring) >= 8 else [np.nan] * 2
        for ring in rings
    ]
    assert_allclose(
        np.transpose(_kernels.annulus_mode(image, x, y, dx, dy, 8)), expected, rtol=1e-3
    )


def test_the_mode_ignores_stars_and_masked_pixels():
    rng = np.random.default_rng(0)
    image = rng.normal(50, 2, (600, 600)) + (rng.random((600, 600)) < 0.2) * rng.uniform(
        15, 900, (600, 600)
    )
    mask = (rng.random(image.shape) < 0.1).astype(np.uint8)
    mode = modes(np.where(mask, np.nan, image))[0]
    assert np.median(mode) == pytest.approx(50, abs=0.05)
    assert np.isnan(modes(image * np.nan)[0]).all()


@given(seeds, st.sampled_from([np.float32, np.float64]), st.booleans())
def test_cut_pads_masks_and_takes_the_variance_from_the_model(seed, dtype, mapped):
    rng = np.random.default_rng(seed)
    data, residual = rng.normal(5, 9, (2, 30, 25)).astype(dtype)
    residual, stated = residual.astype(np.float32), rng.uniform(1, 9, data.shape)
    mask = (rng.random(data.shape) < 0.02) * rng.integers(1, 4, data.shape, np.uint8)
    x, y, half = np.c_[rng.integers([[-2], [-2], [0]], [[27], [32], [6]], (3, 12)), [22, 27, 2]]
    sky = rng.normal(3, 3, 13)
    noise = stated if mapped else None, 2.0, 0.5
    values, variances, bits = _kernels.cut(data, residual, mask, *noise, x, y, sky, half, 1.5, 0.1)

    first = 0
    for k in range(13):
        dy, dx = np.indices((2 * half[k] + 1,) * 2).reshape(2, -1) - half[k]
        place = y[k] + dy + 9, x[k] + dx + 9
        model = max(sky[k], 0) + np.maximum(data - residual, 0)
        variance = 2 + 0.5 * model
        if mapped:
            variance = np.maximum(stated + 0.5 * (model - np.maximum(data, 0)), 0.01 * stated)
        variance = np.pad(np.where(mask, np.inf, 0.1 * variance), 9, constant_values=np.inf)
        own = slice(first, first := first + len(dx))
        assert_allclose(variances[own], variance[place], atol=1e-5)
        assert np.array_equal(values[own], np.pad(np.where(mask, 0, residual), 9)[place])
        assert bits[k] == np.bitwise_or.reduce(np.pad(mask, 9)[place][np.hypot(dx, dy) <= 1.5])


@given(seeds, st.integers(1, 30), st.integers(1, 200), st.integers(0, 12))
def test_correlation_is_scipys(seed, ny, nx, half):
    rng = np.random.default_rng(seed)
    expected = image = rng.random((ny, nx), np.float32)
    weights = rng.random(2 * half + 1, np.float32)
    for axis in (0, 1):
        expected = correlate1d(expected, weights, axis, mode="constant")
    assert_allclose(_kernels.correlate(image, weights), expected, rtol=1e-5)


@given(seeds, st.integers(1, 30), st.integers(1, 60), st.integers(0, 6))
def test_the_filtered_mean_is_a_ratio_of_correlations(seed, ny, nx, half):
    rng = np.random.default_rng(seed)
    weights = rng.random((ny, nx), np.float32) * (rng.random((ny, nx)) < 0.3)
    sums = weights * rng.random((ny, nx), np.float32)
    wide, narrow = (rng.random(2 * n + 1, np.float32) for n in (half, half // 2))
    light, total, inner = (
        correlate(image.astype(float), np.outer(line, line), mode="constant")
        for image, line in ((sums, wide), (weights, wide), (weights, narrow))
    )
    total = np.maximum(total, 1e-3)
    mean, error = _kernels.filtered_mean(sums, weights, wide, narrow, 7, 1e-3, 0.2)
    assert_allclose(mean, light / total, rtol=1e-5)
    expected = np.where(inner > 0.2 * total, np.sqrt(inner / 7) / total, np.inf)
    decided = np.abs(inner / total - 0.2) > 1e-5
    assert_allclose(error[decided], expected[decided], rtol=1e-5)


@given(seeds, st.integers(1, 20), st.integers(1, 40), st.integers(1, 9))
def test_the_laplacian_is_scipys(seed, ny, nx, d):
    image = np.random.default_rng(seed).random((ny, nx), np.float32)
    second = np.zeros(2 * d + 1)
    second[[0, d, -1]] = -0.25, 0.5, -0.25
    expected = sum(correlate1d(image, second, axis, mode="nearest") for axis in (0, 1))
    assert_allclose(_kernels.laplacian(image, d), expected, atol=1e-6)


@given(seeds, st.integers(1, 20), st.integers(1, 20), st.sampled_from([1, -1]))
def test_a_peak_is_the_first_highest_of_its_nine_pixels(seed, ny, nx, sign):
    image = np.random.default_rng(seed).integers(-4, 5, (ny, nx)).astype(np.float32)
    expected = [
        j * nx + i
        for j in range(1, ny - 1)
        for i in range(1, nx - 1)
        if sign * image[j, i] > 2 and np.argmax(sign * image[j - 1 : j + 2, i - 1 : i + 2]) == 4
    ]
    assert _kernels.local_peaks(image, 2, sign).tolist() == expected


@given(seeds, st.integers(1, 40), st.integers(1, 40), st.integers(1, 9), st.booleans())
def test_box_medians_are_those_of_a_sort(seed, ny, nx, half, ties):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(ny, nx)) * 10 ** rng.uniform(-20, 20)
    values = (rng.integers(-3, 4, (ny, nx)) if ties else values).astype(np.float32)
    values[rng.random((ny, nx)) < 0.1] = np.nan
    scales = rng.choice(np.float32([1, 2, 3, np.inf]), (ny, nx))
    for divisor, sizes in ((None, np.abs(values)), (scales, np.abs(values / scales))):
        medians = _kernels.box_medians(values, divisor, half, half**2 + 1)
        expected = np.full((len(range(0, ny, half)), len(range(0, nx, half))), np.nan)
        for j, i in np.ndindex(expected.shape):
            box = sizes[tuple(slice(max(k - 1, 0) * half, (k + 1) * half + 1) for k in (j, i))]
            if len(box := np.sort(box[box > 0])) > half**2:
                expected[j, i] = box[len(box) // 2]
        assert_array_equal(medians, expected)


def test_pixels_are_summed_into_the_cells_that_exist():
    rng, sums = np.random.default_rng(0), np.zeros((2, 4, 6), np.float32)
    y, x = rng.uniform(-2, 8, (2, 20, 30)).astype(np.float32)
    weight, values = rng.random((2, 20, 30), np.float32)
    values[::3, ::4] = np.nan
    _kernels.add_to_cells(*sums, y, x, weight, values, 2.5)
    good, edges = np.isfinite(values), (np.arange(5), np.arange(7))
    for total, terms in zip(sums, (2.5 * weight, weight * values), strict=True):
        expected = np.histogram2d(y[good], x[good], edges, weights=terms[good])[0]
        assert_allclose(total, expected, rtol=1e-5)


@pytest.mark.parametrize("n_rows", [1, 2, 7])
def test_rows_are_interpolated_as_by_numpy(n_rows):
    values = np.random.default_rng(0).random((n_rows, 11), np.float32)
    places = np.linspace(0, n_rows - 1, 23)
    expected = [np.interp(places, np.arange(n_rows), column) for column in values.T]
    assert_allclose(_kernels.between_rows(values, places).T, expected, rtol=1e-5)


@pytest.mark.parametrize("length", [1, 2, 3, 8, 37])
@pytest.mark.parametrize("level", [0, 0.3])
def test_values_above_a_level_are_counted(length, level):
    rng = np.random.default_rng(length)
    falling = np.sort(rng.integers(0, 9, length) / 8)[::-1].copy()
    heights = np.append(rng.normal(0, 2, 200), [0, np.nan])
    expected = np.count_nonzero(np.abs(heights)[:, None] * falling > level, axis=1)
    assert _kernels.count_above(falling, heights, level).tolist() == expected.tolist()


@pytest.mark.parametrize("n_columns", [1, 16, 37])
def test_a_banded_product_is_that_of_the_whole_matrix(n_columns):
    rng, side = np.random.default_rng(0), 9
    bands, columns = rng.normal(size=(side, side, 7, 7)), rng.normal(size=(side**2, n_columns))
    matrix = np.zeros((side, side, side + 6, side + 6))
    for y, x in np.ndindex(side, side):
        matrix[y, x, y : y + 7, x : x + 7] = bands[y, x]
    expected = matrix[..., 3:-3, 3:-3].reshape(side**2, -1) @ columns
    assert_allclose(_kernels.apply_bands(bands, columns), expected, atol=1e-12)


def test_the_outskirts_of_a_grid_are_drawn_from_its_nearest_points():
    tables = np.random.default_rng(0).random((1, 2, 41, 41))
    packed = _kernels.pack(_kernels.make_spline(tables, [0, 41.2], [0], 4))
    image, star = np.zeros((21, 21), np.float32), np.array([[10.3], [9.8], [1]])
    _kernels.draw_stars(packed, None, *star, np.array([4]), (0, 0), image, np.array([2]))
    # The pixels lie 0.3 and -0.2 before whole offsets: nearest to -1 and +1 quarters.
    expected = (0.75 * tables[0, 0] + 0.25 * tables[0, 1])[5:38:4, 3:36:4]
    far = np.abs(np.indices((9, 9)) - 4).max(axis=0) > 2
    assert_allclose(image[6:15, 6:15][far], expected[far], atol=1e-5)


@given(st.integers(0, 99), st.integers(1, 40), st.integers(1, 40), st.integers(1, 9), st.booleans())
def test_cells_are_summed_as_by_numpy(seed, ny, nx, side, weighted):
    image, weight = np.random.default_rng(seed).normal(size=(2, ny, nx)).astype(np.float32)
    rows = np.add.reduceat(image * weight if weighted else image, np.arange(0, ny, side))
    expected = np.add.reduceat(rows, np.arange(0, nx, side), axis=1)
    found = _kernels.sum_cells(image, side, weight if weighted else None)
    assert_allclose(found, expected, atol=1e-5)


@given(st.integers(0, 99), st.integers(1, 12), st.integers(0, 40))
def test_series_are_numpys_chebyshev_series(seed, n, count):
    rng = np.random.default_rng(seed)
    coefficients = rng.normal(size=(3, n, n)) * (rng.random((n, n)) < 0.6)
    u, v = points = rng.uniform(-1, 1, (2, count))
    recurrence = np.array([[1.0, 0.0]] * 2 + [[2.0, 1.0]] * n)
    expected = [np.polynomial.chebyshev.chebval2d(v, u, each) for each in coefficients]
    assert_allclose(_kernels.sum_series(coefficients, recurrence, points), expected, atol=1e-12)
