"""Stars that change, in a series of Gaussian stars whose light curves are known."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.timeseries import TimeSeries
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import BuildResult, EPSFWarning, InputError, StarFlag
from epsfastrom._utils.robust import robust_rms

from ..io.test_results import DATA
from ..measuring.gaussians import NOISE, READ_NOISE, SKY, expose, light, spread_out

FWHM = 2.2
N = 10
DAYS = 60000 + 0.5 * np.arange(N)
DITHERS = np.vstack([(0, 0), np.random.default_rng(4).uniform(-3, 3, (N - 1, 2))])
TRANSPARENCY = np.append(1, np.random.default_rng(5).uniform(0.7, 1.1, N - 1))
FIELD, SHAPE = spread_out(12, np.geomspace(2e3, 2e5, 144)[np.arange(144) * 37 % 144], step=17)

CURVES = {
    "transit": [1, 1, 1, 0.96, 0.96, 0.96, 0.96, 1, 1, 1],
    "short eclipse": [1, 1, 0.7, 0.7, 1, 1, 1, 1, 1, 1],
    "total eclipse": [1, 1, 1, 1, 1, 0, 0, 1, 1, 1],
    "flares": [0.5, 1, 0.5, 0.5, 0.5, 0.5, 0.5, 1, 0.5, 0.5],
    "nova": [0, 0, 0, 0, 0, 0, 0, 0, 1, 0.6],
    "lensed": [0.1, 0.12, 0.2, 0.5, 1, 1, 0.5, 0.2, 0.12, 0.1],
}
STEPS = {"drifts": 0.9 * (DAYS - DAYS.mean()), "jumps": 3.0 * (np.arange(N) >= 6)}
NAMES = [*CURVES, *STEPS, "one flash"]
ROW = {name: 13 + 14 * index for index, name in enumerate(NAMES)}
FIELD[[*ROW.values()], 0] = 1e5
# A steady star lies one FWHM from the lensed one.
STARS = np.vstack([FIELD, FIELD[ROW["lensed"]] * (0.1, 1, 1) + (0, FWHM, 0)])
STEADY = np.setdiff1d(np.arange(len(FIELD)), [*ROW.values()])


def stars_in(k):
    stars = STARS.copy()
    for name, curve in CURVES.items():
        stars[ROW[name], 0] *= curve[k]
    for name, steps in STEPS.items():
        stars[ROW[name], 1] += steps[k]
    stars[ROW["one flash"], 0] *= k == 4
    return stars * (TRANSPARENCY[k], 1, 1) + (0, *DITHERS[k])


@pytest.fixture(scope="module")
def result(build, tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    for k in range(N):
        header = fits.Header({"MJD-OBS": DAYS[k], "EXPTIME": 86.4, "FILTER": "V"})
        fits.writeto(folder / f"{k}.fits", expose(stars_in(k), SHAPE, FWHM, k), header)
    return build(sorted(folder.iterdir()), **NOISE)


@pytest.fixture(scope="module")
def rows(result, nearest):
    return nearest(result.catalog, *STARS[:, 1:].T)


def curve_of(result, row):
    """A star's light curve and its errors, as all of its light."""
    curve = result.light_curves(row["id"])
    factor = result.epsf.total_flux(row["x"], row["y"])
    return factor * np.array(curve["flux"]), factor * np.array(curve["flux_err"])


@pytest.mark.parametrize("name", CURVES)
def test_a_change_comes_back_and_survives_the_cuts(result, rows, name):
    row = rows[ROW[name]]
    flux, error = curve_of(result, row)
    truth = 1e5 * np.array(CURVES[name])
    # The aperture correction is good to about a per cent.
    scale = flux.sum() / truth.sum()
    assert scale == pytest.approx(1, abs=0.02)
    assert np.all(np.abs(flux - scale * truth) < 4 * error)
    assert np.all(error < 1e3)
    assert row["flags"] & ~StarFlag.CROWDED == StarFlag.VARIABLE
    assert row["snr"] > 50
    assert abs(row["sharpness"]) < 0.05
    assert row["crowding"] < 1
    assert row["variability"] > rows["variability"][STEADY].max()
    assert row["flux"] == pytest.approx(result.light_curves(row["id"])["flux"].mean(), rel=0.01)


def test_a_steady_star_does_not_follow_its_neighbor(result, rows):
    flux, error = curve_of(result, rows[-1])
    assert_allclose(flux, 1e4, rtol=0.06)
    assert np.all(np.abs(flux - flux.mean()) < 4 * error)
    assert not rows[-1]["flags"] & (StarFlag.VARIABLE | StarFlag.MOVING)


def test_steady_stars_have_true_errors_and_no_flags(result, rows):
    curves = np.array([curve_of(result, row) for row in rows[STEADY]])
    flux, error = curves[:, 0], curves[:, 1]
    pulls = (flux - flux.mean(axis=1, keepdims=True)) / error / np.sqrt(1 - 1 / N)
    assert robust_rms(pulls) == pytest.approx(1, abs=0.1)
    assert not np.any(rows["flags"][STEADY] & (StarFlag.VARIABLE | StarFlag.MOVING))
    assert np.median(rows["variability"][STEADY]) == pytest.approx(0.9, abs=0.15)
    assert rows["x_rate"].mask[STEADY].all()


@pytest.mark.parametrize("name", STEPS)
def test_a_star_that_moves_is_one_row_with_its_rate(result, rows, name):
    row = rows[ROW[name]]
    _, x, y = STARS[ROW[name]]
    assert np.sum(np.hypot(result.catalog["x"] - x, result.catalog["y"] - y) < 8) == 1
    assert row["flags"] & (StarFlag.MOVING | StarFlag.VARIABLE) == StarFlag.MOVING
    rate, offset = np.polyfit(DAYS - row["rate_time"], STEPS[name], 1)
    assert_allclose([row["x_rate"], row["y_rate"]], [rate, 0], atol=0.05)
    assert row["x"] == pytest.approx(x + offset, abs=0.1)
    assert_allclose(curve_of(result, row)[0], 1e5, rtol=0.03)


def test_what_one_exposure_shows_is_rejected(result, rows):
    _, x, y = STARS[ROW["one flash"]]
    assert np.hypot(rows["x"] - x, rows["y"] - y).min() > 5
    near = np.hypot(result.rejected["x"] - x, result.rejected["y"] - y) < 1
    assert list(result.rejected["reason"][near]) == ["transient"]


def test_the_table_makes_a_time_series_and_survives_a_file(result, tmp_path):
    curves = result.light_curves()
    assert curves.colnames == ["id", "exposure", "time", "filter", "flux", "flux_err", "flags"]
    assert len(curves) == N * len(result.catalog)
    assert np.isfinite(curves["flux"]).all()
    series = TimeSeries(result.light_curves(5))
    assert_allclose(series.time.mjd, DAYS + 0.0005, rtol=0, atol=1e-8)
    assert series.fold(1 * u.day).time.to_value(u.day).round(3).tolist().count(0) == N / 2
    assert list(result.light_curves([7, 3])["id"]) == [3] * N + [7] * N
    assert len(result.light_curves([])) == 0
    result.write(tmp_path / "result.fits")
    again = BuildResult.read(tmp_path / "result.fits").light_curves()
    for name in curves.colnames:
        assert_array_equal(again[name], curves[name])


@pytest.mark.parametrize(("ids", "cause"), [(0, "no star 0"), ([1.5], "whole"), ("a", "whole")])
def test_bad_ids_are_named(result, ids, cause):
    with pytest.raises(InputError, match=cause):
        result.light_curves(ids)


@pytest.mark.parametrize("name", ["result_v1.fits.gz", "result_v2.fits.gz"])
def test_an_older_result_gives_its_fluxes_with_a_warning(name):
    old = BuildResult.read(DATA / name)
    with pytest.warns(EPSFWarning, match="build it again"):
        curve = old.light_curves(2)
    assert np.median(np.array(curve["flux"])) == pytest.approx(old.catalog["flux"].value[1], 0.05)


def test_bright_stars_do_as_well_as_an_aperture_where_the_epsf_errs(build, nearest):
    """Each image of each star has its own width, which no ePSF can follow."""
    stars, shape = spread_out(10, np.geomspace(1e3, 1e6, 100)[np.arange(100) * 37 % 100], step=20)
    rng = np.random.default_rng(0)
    bright = stars[stars[:, 0] > 2e5]
    images = []
    sums = []
    for dx, dy in DITHERS[:8]:
        moved = stars + np.array([0, dx, dy])
        mean = sum(light([star], shape, FWHM * rng.normal(1, 0.03)) for star in moved)
        images.append(rng.normal(rng.poisson(SKY + mean), READ_NOISE))
        y, x = np.indices(shape)
        circles = [np.hypot(x - a - dx, y - b - dy) < 2 * FWHM for _, a, b in bright]
        sums.append([np.sum(images[-1][circle] - SKY) for circle in circles])
    result = build(images, **NOISE)
    curves = [curve_of(result, row)[0] for row in nearest(result.catalog, *bright[:, 1:].T)]
    ours, aperture = (np.std(each / np.mean(each, 0)) for each in (np.transpose(curves), sums))
    assert ours < 1.2 * aperture


@pytest.mark.parametrize(("side", "depth"), [(3, 0.03), (4, 0.004), (7, 0.012)])
def test_the_brightest_star_does_not_set_its_own_scale(build, nearest, side, depth):
    """Its light curve is as good as its ratio to the sum of the others, whose noise it has."""
    stars, shape = spread_out(side, 1e4)
    stars[1, 0] = 5e5
    curve = 1 - depth * np.isin(np.arange(N), [3, 4, 5, 6])
    images = []
    for k in range(N):
        moved = stars + np.array([0, *DITHERS[k]])
        moved[1, 0] *= curve[k]
        images.append(expose(moved, shape, FWHM, k))
    result = build(images, **NOISE)
    rows = nearest(result.catalog, *stars[:, 1:].T)
    flux, error = curve_of(result, rows[1]) / np.mean(curve_of(result, rows[1])[0])
    fits_of = result.measurements["flux_fit"].reshape(N, -1)
    ratio = np.array(fits_of[:, 0] / fits_of[:, 1:].sum(axis=1))
    noise = np.sqrt(1 / 5e5 + 1.3 / (1e4 * (len(stars) - 1)))
    assert_allclose(flux, ratio / ratio.mean(), atol=noise)
    assert_allclose(error, noise, rtol=0.4)
    assert bool(rows[1]["flags"] & StarFlag.VARIABLE) == (depth > 5 * noise)


def test_changes_are_followed_from_one_filter_to_the_next(build, nearest):
    """An eclipse and a nova span the change of filter, and a third star moves between the two."""
    stars, shape = spread_out(7, np.geomspace(5e3, 1e5, 49)[np.arange(49) * 20 % 49])
    stars[[8, 24, 40], 0] = 1e5
    images = []
    for k in range(8):
        moved = stars + np.array([0, *DITHERS[k]])
        moved[8, 0] *= 0.7 if k in (3, 4) else 1
        moved[24, 0] *= k in (3, 4)
        moved[40, 1] += 4 * (k >= 4) - 2
        images.append(expose(moved, shape, FWHM, k))
    result = build(images, filters=[*"VVVVIIII"], **NOISE)
    assert len(result.catalog) == len(stars)
    rows = nearest(result.catalog, *stars[[8, 24, 40], 1:].T)
    changing = StarFlag.VARIABLE | StarFlag.MOVING
    assert list(rows["flags"] & changing) == [StarFlag.VARIABLE] * 2 + [StarFlag.MOVING]
    assert np.all(rows["variability"][:2] > 10)
    assert rows["flux_I"][2] == pytest.approx(rows["flux_V"][2], rel=0.02)
