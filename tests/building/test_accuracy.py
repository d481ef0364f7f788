"""Builds against the simulator's truth, on fields smaller than the benchmark's, and real files."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from epsfastrom import IterativeEPSFBuilder, StarFitter, StarFlag, measure_exposures
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures
from epsfastrom.datasets.scoring import fit_isolated_stars
from epsfastrom.model.conventions import convention_values
from epsfastrom.scene.scene import Scene

pytestmark = pytest.mark.slow

METHODS = ("least_squares", "anderson_king")


@pytest.fixture(scope="module")
def rich():
    return simulate_exposures(shape=(500, 500), dithers=9, seed=1)


@pytest.fixture(scope="module")
def results(build, rich):
    return {method: build(rich, method=method) for method in METHODS}


@pytest.mark.parametrize(("method", "limit"), [("least_squares", 0.001), ("anderson_king", 0.0025)])
def test_the_bias_goes_and_the_verdict_knows_what_is_left(rich, results, method, limit):
    result = results[method]
    true = rich.pixel_phase_error(result.epsf).max()
    assert result.converged
    assert result.warnings == ()
    assert result.exposure_epsfs == {}
    assert true < limit
    assert abs(result.pixel_phase.amplitude - true) < 2.5 * result.pixel_phase.uncertainty
    assert result.history["pixel_phase_error"][0] > 0.02
    assert 0.1 < result.reserved_pixel_phase.n_stars / result.pixel_phase.n_stars < 0.2


@pytest.mark.parametrize("method", METHODS)
def test_every_fiducial_holds_the_papers_conventions(results, method):
    tables = results[method].epsf.data
    middle = tables.shape[-1] // 2
    assert tables.shape[:2] == (3, 3)
    assert_allclose(
        tables[..., middle - 8 : middle + 9 : 4, middle - 8 : middle + 9 : 4].sum(axis=(2, 3)),
        1,
        atol=1e-6,
    )
    assert_allclose(tables[..., middle, middle - 2], tables[..., middle, middle + 2], atol=1e-5)
    assert_allclose(tables[..., middle - 2, middle], tables[..., middle + 2, middle], atol=1e-5)


def test_the_papers_method_chooses_the_papers_sizes(results):
    result = results["anderson_king"]
    assert result.epsf.data.shape == (3, 3, 21, 21)
    assert (result.settings["aperture"], result.settings["sky_annulus"]) == (1.5, [4, 7])


@pytest.mark.parametrize("method", METHODS)
def test_the_change_of_flux_with_phase_is_removed(rich, results, method):
    fitter = StarFitter(results[method].epsf, gain=7, read_noise=5)
    fits = fit_isolated_stars(fitter, rich.psf, (500, 500), 3, 2000)
    ratio = np.asarray(fits["flux_fit"] / fits["flux"])
    phasors = np.exp(2j * np.pi * np.array([fits["x"], fits["y"]]))
    assert 2 * np.abs(phasors @ (ratio / ratio.mean() - 1)).sum() / len(ratio) < 0.003


def test_without_averaging_the_bias_stays(build, rich, monkeypatch):
    """The paper's iteration 2*: each image is sampled at its own fit, not at the mean."""
    place = Scene.place

    def unaveraged(self, k):
        every_star = self.stars.flagged(StarFlag.MOVING, np.ones(len(self.stars), bool))
        return place(replace(self, stars=every_star), k)

    monkeypatch.setattr(Scene, "place", unaveraged)
    result = build(rich, method="anderson_king", maxiters=5, search=False)
    assert rich.pixel_phase_error(result.epsf).max() > 0.02


def test_catalogue_errors_can_be_trusted(rich, results, nearest):
    stars, catalog = rich.stars, results["least_squares"].catalog
    found = nearest(catalog, stars["x"], stars["y"])
    clean = (found["flags"] == 0) & (
        np.hypot(found["x"] - stars["x"], found["y"] - stars["y"]) < 0.5
    )
    assert clean.mean() > 0.6
    for axis in "xy":
        error = found[axis] - stars[axis]
        assert robust_rms((error / found[f"{axis}_err"])[clean]) == pytest.approx(1.05, abs=0.15)
    assert np.median((found["flux"] / stars["flux"])[clean]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({"trail": (2, 30)}, 0.003),
        ({"psf": "pc", "distortion": 2}, 0.003),
        ({"psf": 3.7, "n_stars": 200}, 0.001),
        (
            {
                "dithers": [(0, 0), (60.5, 1), (1, 70.5), (61.5, 72.5)],
                "rotations": [0, 90, 33, 180],
            },
            0.003,
        ),
        ({"dithers": [(0, 0), (0.2, 0.15), (3.35, 2.3)], "hot_pixels": 300}, 0.004),
    ],
)
def test_other_cameras_and_dithers_need_no_settings(build, settings, limit):
    sim = simulate_exposures(**{"shape": (400, 400), "dithers": "2x2", **settings})
    result = build(sim)
    assert result.converged
    assert sim.pixel_phase_error(result.epsf).max() < limit


@pytest.mark.parametrize("method", METHODS)
def test_fifty_iterations_are_no_worse_than_ten(build, method):
    """The simulated PSF has coma, so its centre could drift."""
    sim = simulate_exposures(shape=(160, 160), dithers=5, seed=2)
    ten, fifty = (
        build(sim, method=method, maxiters=n, tolerance=0, search=False) for n in (10, 50)
    )
    assert len(fifty.history) == 51
    assert sim.pixel_phase_error(fifty.epsf).max() < 1.1 * sim.pixel_phase_error(ten.epsf).max()
    assert abs(np.median(fifty.catalog["x"][:20] - ten.catalog["x"][:20])) < 1e-3
    assert_allclose(convention_values(fifty.epsf.data, 4, np.eye(2) / 2)[..., 1:], 0, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_stars_of_scattered_widths_give_a_smooth_single_peak(build, method):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:5, :8].reshape(2, -1) * 22 + 15 + rng.uniform(-3, 3, (2, 40))
    sigma, flux = 0.7 * (1 + 0.1 * rng.normal(size=40)), rng.uniform(1500, 5000, 40)
    x, y, sigma, flux = (
        np.append(v, w)
        for v, w in zip(
            (x, y, sigma, flux), (x[:4] + 1.5, y[:4], sigma[:4], flux[:4] / 3), strict=True
        )
    )
    rows, columns = np.indices((120, 190))[..., None]
    images = []
    for dx, dy in [(0, 0), (2.5, 1), (1, 3.5), (3.5, 4.5)]:
        shapes = np.exp(-((columns - x - dx) ** 2 + (rows - y - dy) ** 2) / (2 * sigma**2))
        image = shapes @ (flux / (2 * np.pi * sigma**2)) + 3
        images.append(rng.normal(image, np.sqrt(image / 7 + 0.5)))
    result = build(images, method=method, maxiters=20, tolerance=0)
    table = result.epsf.data.mean(axis=(0, 1))
    middle = len(table) // 2
    for cut in (table[middle], table[:, middle]):
        rising = np.diff(cut[middle - 7 : middle + 8]) > 0
        assert np.count_nonzero(np.diff(rising)) == 1
    checkerboard = (-1) ** np.indices(table.shape).sum(axis=0)
    assert abs(np.sum(table * checkerboard)) < 0.003 * table.sum()
    phases = np.exp(4j * np.pi * result.catalog["x"])
    assert abs(phases.mean()) < 3 / np.sqrt(len(phases))


@pytest.mark.parametrize("method", METHODS)
def test_every_oversampling_gives_the_same_epsf(build, method):
    stars = simulate_exposures(shape=(160, 160), n_stars=30, n_faint=0, dithers=1).stars
    stars["flux"] *= 10
    sim = simulate_exposures(stars=stars, shape=(160, 160), dithers=6, psf=3.0)
    dy, dx = np.mgrid[-3:3:0.3, -3:3:0.3] + 0.15
    models = [
        build(sim, method=method, oversampling=n, search=False).epsf.evaluate(dx, dy, 1, 0, 0)
        for n in (1, 2, 3, 4, 5)
    ]
    assert np.ptp(models, axis=0).max() < 0.04 * np.max(models)
    centers = [(np.average(dx, weights=m), np.average(dy, weights=m)) for m in models]
    assert np.ptp(centers, axis=0).max() < 0.03


def test_variable_moving_and_struck_stars_are_flagged(build, nearest):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:12, :12].reshape(2, -1) * 16 + 10 + rng.uniform(-2, 2, (2, 144))
    epochs = [Table({"x": x, "y": y, "flux": np.full(144, 2000.0)}) for _ in range(6)]
    for k, stars in enumerate(epochs):
        stars["flux"][20] *= 1 + 0.1 * k
        stars["x"][40] += 0.08 * k
    sim = simulate_exposures(stars=epochs, shape=(200, 200), dithers=6, cosmic_rays=0)
    images = [image.copy() for image in sim.images]
    column, row = (round(position[60]) for position in sim.positions(2))
    images[2][row, column + 1] += 500
    result = build(images)
    found = nearest(result.catalog, x, y)
    assert found["flags"][20] == StarFlag.VARIABLE
    assert found["flags"][40] == StarFlag.MOVING
    assert np.count_nonzero(found["flags"]) <= 4
    struck = result.measurements[result.measurements["id"] == found["id"][60]]
    assert struck["used"].tolist() == [True, True, False, True, True, True]
    assert struck["flags"][2] == StarFlag.POOR_FIT | StarFlag.OUTLIER
    assert not result.measurements["selected"][
        np.isin(result.measurements["id"], found["id"][[20, 40]])
    ].any()


def test_a_fixed_epsf_is_left_as_it_is(small):
    epsf = small.true_epsf()
    result = measure_exposures(epsf, small.images, gain=7, read_noise=5)
    assert result.epsf is epsf
    assert result.converged
    assert result.pixel_phase.amplitude < 0.003


def test_lorri_needs_no_settings(real_data):
    result = IterativeEPSFBuilder()(sorted((real_data / "lorri_proxima").glob("*.fits")))
    rows = result.measurements[(result.measurements["id"] <= 60) & result.measurements["used"]]
    assert result.converged
    assert robust_rms([rows["x_residual"], rows["y_residual"]]) * np.sqrt(6 / 5) < 0.026
    assert result.pixel_phase.field_amplitude < 0.012
    # The field of Proxima Centauri.
    assert_allclose(
        np.median([result.catalog["ra"].value, result.catalog["dec"].value], axis=1),
        (217.3, -62.7),
        atol=0.1,
    )
