"""The terms of the ePSF in colour and in charge, against the simulator's truth."""

import pickle
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from epsfastrom import BuildResult, EPSFGrid, EPSFWarning, StarFitter, measure_exposures
from epsfastrom.datasets import simulate_exposures
from epsfastrom.results.verdict import headline
from epsfastrom.scene.model_images import scene_image

SIZE = 330
NOISE = {"gain": 2, "read_noise": 10}


def field(seed=0):
    """Stars on a jittered lattice, so that each is alone."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[15 : SIZE - 10 : 20, 15 : SIZE - 10 : 20].reshape(2, -1)
    x, y = np.array([x, y]) + rng.uniform(-3, 3, (2, len(x)))
    flux = 10 ** rng.uniform(3.5, 5, len(x))
    return Table({"x": x, "y": y, "flux": flux, "color": rng.uniform(-1, 1, len(x))})


def observe(stars=None, **effects):
    settings = {"psf": "f110w", "dithers": 5, "sky": 30, "cosmic_rays": 0, **NOISE, **effects}
    return simulate_exposures(
        stars=field() if stars is None else stars, shape=(SIZE, SIZE), **settings
    )


def star_list(sim, *names, exposure=0):
    x, y = sim.positions(exposure)
    return Table({"x": x, "y": y, **{name: sim.stars[name] for name in names}})


def truth_of(table, sim, x="x", y="y", exposure=0):
    places = np.transpose(sim.positions(exposure))
    return KDTree(places).query(np.column_stack([table[x], table[y]]))[1]


def slope(values, trait, x, y, errors=1):
    """The change for each unit of a trait, beside a quadratic over the chip."""
    u, v = np.array([x, y]) / SIZE
    design = np.array([trait, u**0, u, v, u * u, u * v, v * v]) / errors
    return np.linalg.lstsq(design.T, np.asarray(values / errors))[0][0]


def bias_with(trait, rows, sim):
    """The amplitude of the first harmonic of the error in x, for each unit of a trait."""
    found = []
    for k in np.unique(rows["exposure"]):
        own = rows[rows["exposure"] == k]
        star = truth_of(own, sim, "x_fit", "y_fit", k)
        x, y = np.array(sim.positions(k))[:, star]
        waves = trait[star] * np.array([np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)])
        errors = np.asarray(own["x_err"])
        found.append([slope(own["x_fit"] - x, wave, x, y, errors) for wave in waves])
    return np.hypot(*np.mean(found, axis=0))


def fits_of(fitter, sim, *names):
    """The fits of all the exposures in one table, from starts that have these true columns."""
    tables = []
    for k, image in enumerate(sim.images):
        table = fitter(image, star_list(sim, *names, exposure=k))
        table["exposure"] = k
        tables.append(table)
    return vstack(tables, metadata_conflicts="silent")


def flux_slope(trait, catalog, sim):
    star = truth_of(catalog, sim)
    ratio = np.log(catalog["flux"] / sim.stars["flux"][star])
    return slope(ratio, trait[star], catalog["x"], catalog["y"])


def brightest_flux_bias(result, sim):
    """The fraction by which the brightest quarter's fluxes are off, beside those of all stars."""
    flux = np.asarray(sim.stars["flux"])
    excess = np.mean(flux[flux > np.quantile(flux, 0.75)]) - np.mean(flux)
    return abs(flux_slope(flux, result.catalog, sim)) * excess


@pytest.fixture(scope="module")
def colored(build):
    sim = observe(chromatic=0.05)
    return sim, build(sim, catalogs=star_list(sim, "color"), **NOISE)


@pytest.fixture(scope="module")
def fatter(build):
    sim = observe(brighter_fatter=2.5e-7)
    return sim, build(sim, catalogs=star_list(sim), **NOISE)


def test_no_term_is_invented(build):
    sim = observe()
    colors = star_list(sim)
    colors["bp_rp"] = field()["color"]
    for catalogs in (colors, star_list(sim)):
        result = build(sim, catalogs=catalogs, **NOISE)
        assert "terms" not in result.epsf.meta
        assert "width" not in result.catalog.colnames
        assert not any("colour" in note for note in result.notes)
        assert "stars are biased" not in headline(result)


def test_listed_colors_remove_the_bias_of_positions_and_fluxes(colored):
    sim, result = colored
    color = np.asarray(sim.stars["color"])
    assert result.epsf.meta["terms"] == ["color"]
    assert np.array_equal(result.catalog["color"], color[truth_of(result.catalog, sim)])
    assert bias_with(color, result.measurements, sim) < 0.0015
    assert abs(flux_slope(color, result.catalog, sim)) < 0.003
    assert "with terms in colour" in str(result)


def test_the_verdict_names_the_class_that_one_epsf_leaves_biased(colored):
    sim, result = colored
    plain = measure_exposures(
        result.epsf.for_star(), sim.images, catalogs=star_list(sim, "color"), **NOISE
    )
    assert bias_with(np.asarray(sim.stars["color"]), plain.measurements, sim) > 0.003
    assert "est stars are biased by 0.00" in headline(plain)
    assert "reddest" in headline(plain) or "bluest" in headline(plain)
    assert "stars are biased" not in headline(result)


def test_two_filters_give_the_colors(build):
    images = []
    for seed, sign in enumerate((-1, 1)):
        stars = field()
        stars["flux"] *= 10 ** (0.2 * sign * stars["color"])
        sim = observe(stars, chromatic=0.05, dithers=4, seed=seed, psf=("f110w", "f160w")[seed])
        images += sim.images
    result = build(images, catalogs=star_list(sim), filters=[*"JJJJHHHH"], **NOISE)
    assert result.converged
    # Unless the frames follow each filter's centre, it creeps for 30 iterations.
    assert len(result.history) < 20
    assert [epsf.meta["color"] for epsf in result.filter_epsfs.values()] == ["J-H"] * 2
    offsets = result.catalog["color"] - stars["color"][truth_of(result.catalog, sim)]
    assert np.std(offsets) < 0.03


def test_widths_stand_in_for_unknown_colors(build, colored):
    sim, _ = colored
    useless = star_list(sim)
    useless["color"] = 0.5
    result = build(sim, catalogs=useless, **NOISE)
    assert result.epsf.meta["terms"] == ["width"]
    known = result.catalog[np.isfinite(result.catalog["width"])]
    color = np.asarray(sim.stars["color"])
    assert np.corrcoef(known["width"], color[truth_of(known, sim)])[0, 1] ** 2 > 0.5
    assert bias_with(color, result.measurements, sim) < 0.0015
    widths = result.catalog["x", "y", "width"]
    again = measure_exposures(result.epsf, sim.images, catalogs=widths, **NOISE)
    assert bias_with(color, again.measurements, sim) < 0.0015
    blind = measure_exposures(result.epsf, sim.images, catalogs=star_list(sim), **NOISE)
    assert any("no star list has a column width" in note for note in blind.notes)


def test_the_brighter_fatter_effect_is_no_loss_of_light(fatter):
    sim, result = fatter
    assert result.epsf.meta["terms"] == ["brightness"]
    assert not any("linear" in warning for warning in result.warnings)
    share = np.asarray(sim.stars["flux"]) / 1e5
    assert bias_with(share, result.measurements, sim) < 0.0015
    assert brightest_flux_bias(result, sim) < 0.003
    assert any("taken to cost no light" in note for note in result.notes)


def test_nonlinearity_is_named_and_undone(build):
    """So few stars need twice the benchmark's 3 %, to tell it from the brighter-fatter effect."""
    sim = observe(nonlinearity=6e-7)
    result = build(sim, catalogs=star_list(sim), **NOISE)
    (warning,) = (each for each in result.warnings if "non-linearity" in each)
    loss = float(warning.split("report ")[1].split(" %")[0]) / 100
    assert loss == pytest.approx(6e-7 * 2 * np.max(sim.images), rel=0.25)
    assert brightest_flux_bias(result, sim) < 0.003


def test_the_charge_counts_and_not_the_unit_of_the_image(fatter):
    """An image in electrons a second has the ePSF of the charge that it has collected."""
    sim, result = fatter
    starts = star_list(sim)
    counts = StarFitter(result.epsf, **NOISE)(sim.images[0], starts)
    rates = StarFitter(result.epsf, gain=200, read_noise=10)(sim.images[0] / 100, starts)
    assert np.allclose(rates["x_fit"], counts["x_fit"], rtol=0, atol=1e-4)
    assert np.allclose(100 * rates["flux_fit"], counts["flux_fit"], rtol=1e-4)
    plain = StarFitter(result.epsf.for_star(), **NOISE)(sim.images[0], starts)
    bright = sim.stars["flux"] > 5e4
    assert np.median(plain["reduced_chi2"][bright]) > 2 * np.median(counts["reduced_chi2"][bright])


def test_the_fitter_takes_colors_and_draws_with_them(colored):
    sim, result = colored
    color = np.asarray(sim.stars["color"])
    fitter = StarFitter(result.epsf, **NOISE)
    given = fitter(sim.images[0], star_list(sim, "color"))
    blind = fitter(sim.images[0], star_list(sim))
    assert bias_with(color, fits_of(fitter, sim, "color"), sim) < 0.0015
    assert bias_with(color, fits_of(fitter, sim), sim) > 0.003
    assert np.array_equal(given["color"], color)
    left = [np.std(fitter.make_residual_image(sim.images[0], each)) for each in (given, blind)]
    assert left[0] < 0.9 * left[1]
    # What the unknown colours do to the fluxes is in their errors.
    assert np.median(blind["flux_err"] / blind["flux_fit"]) > np.std(
        np.log(blind["flux_fit"] / given["flux_fit"])
    )


@pytest.mark.parametrize("case", ["colored", "fatter"])
def test_one_stars_epsf_is_what_the_model_draws(case, request):
    """The plain model is evaluated point by point, and shares no drawing with the scene."""
    _, result = request.getfixturevalue(case)
    scene = result._catalog_scene(0).keeping(np.arange(len(result.catalog)) == 0)
    star = scene.place(0)
    epsf = result.epsf.for_star(electrons=2 * star.flux[0], color=np.nan_to_num(star.traits[0, 0]))
    assert "terms" not in epsf.meta
    y, x = np.mgrid[-2:3, -2:3] + np.rint([star.y, star.x]).astype(int)[:, None]
    expected = epsf.to_photutils().evaluate(x, y, star.flux[0], star.x[0], star.y[0])
    assert np.allclose(scene_image(scene, 0)[y, x], expected, rtol=0, atol=1e-3 * expected.max())
    plain = result.epsf.evaluate(x, y, star.flux[0], star.x[0], star.y[0])
    assert np.abs(plain - expected).max() > 3e-3 * expected.max()


def test_a_value_beyond_the_term_gets_a_warning(colored):
    with pytest.warns(EPSFWarning, match="color lies beyond"):
        beyond = colored[1].epsf.for_star(color=5)
    reddest = colored[1].epsf.for_star(color=np.max(colored[1].catalog["color"]))
    assert np.allclose(beyond.data, reddest.data, rtol=0, atol=1e-3)


def test_the_terms_are_saved(colored, fatter, tmp_path):
    for number, (_, result) in enumerate((colored, fatter)):
        result.write(tmp_path / f"result{number}.fits")
        result.epsf.write(tmp_path / f"epsf{number}.fits")
        saved = BuildResult.read(tmp_path / f"result{number}.fits")
        assert np.allclose(saved.make_model_image(1), result.make_model_image(1), atol=0.01)
        star = {"color": 0.5, "electrons": 1e5}
        for epsf in (
            EPSFGrid.read(tmp_path / f"epsf{number}.fits"),
            pickle.loads(pickle.dumps(result.epsf)),
        ):
            assert np.array_equal(epsf.for_star(**star).data, result.epsf.for_star(**star).data)


def test_only_a_file_with_terms_has_the_new_version(colored, tmp_path):
    epsf = colored[1].epsf
    epsf.write(tmp_path / "terms.fits")
    epsf.for_star().write(tmp_path / "plain.fits")
    assert fits.getval(tmp_path / "terms.fits", "EPSFVER") == 3
    assert fits.getval(tmp_path / "plain.fits", "EPSFVER") < 3


def test_an_export_says_that_it_drops_the_terms(colored, tmp_path):
    epsf = colored[1].epsf
    with pytest.warns(EPSFWarning, match="photutils' model cannot hold the ePSF's terms in color"):
        assert "terms" not in epsf.to_photutils().meta
    with warnings.catch_warnings(record=True, action="always") as caught:
        epsf.write(tmp_path / "library.fits", format="stdpsf")
    assert any("an STDPSF file cannot hold" in str(each.message) for each in caught)


def test_a_prior_keeps_its_terms(build, colored):
    sim, result = colored
    color = np.asarray(sim.stars["color"])
    for again in (
        measure_exposures(result.epsf, sim.images, catalogs=star_list(sim, "color"), **NOISE),
        build(sim, catalogs=star_list(sim, "color"), prior=result.epsf, **NOISE),
    ):
        assert again.epsf._terms is result.epsf._terms
        assert abs(flux_slope(color, again.catalog, sim)) < 0.003


def test_placeholders_and_gaps_in_the_lists_cost_no_term(build, colored):
    sim, _ = colored
    lists = [star_list(sim, "color", exposure=k) for k in range(5)]
    lists[0]["color"][10:] = np.nan
    for table in lists[1:]:
        table["color"][20] = 99.99
    result = build(sim, catalogs=lists, **NOISE)
    assert "1 listed colour(s), such as 99.99, count as unknown" in result.warnings
    assert np.count_nonzero(np.isnan(result.catalog["color"])) == 1
    assert abs(flux_slope(np.asarray(sim.stars["color"]), result.catalog, sim)) < 0.003


def test_colors_on_another_scale_are_not_taken_in_silence(colored):
    sim, result = colored
    fitter = StarFitter(result.epsf, **NOISE)
    starts = star_list(sim)
    starts["bp_rp"] = sim.stars["color"] + 1.5
    assert "color" not in fitter(sim.images[0], starts).colnames
    starts.rename_column("bp_rp", "color")
    with pytest.warns(EPSFWarning, match="most values of color lie beyond"):
        fitter(sim.images[0], starts)
    with pytest.warns(EPSFWarning, match="most values of color lie beyond"):
        measure_exposures(result.epsf, sim.images, catalogs=starts, **NOISE)


def test_a_charge_without_a_gain_gets_a_warning(fatter):
    sim, result = fatter
    with warnings.catch_warnings(record=True, action="always") as caught:
        StarFitter(result.epsf)(sim.images[0], star_list(sim))
    assert any("assumes that of its own build, 2" in str(each.message) for each in caught)


def test_a_build_says_that_it_had_no_room_for_the_terms(build, colored):
    sim, result = colored
    short = build(sim, catalogs=star_list(sim, "color"), maxiters=len(result.history) - 3, **NOISE)
    assert short.converged
    assert "terms" not in short.epsf.meta
    assert any("too few iterations to try terms" in note for note in short.notes)


def test_a_build_with_terms_resumes(build, colored, tmp_path):
    sim, result = colored
    settings = {"catalogs": star_list(sim, "color"), "checkpoint": tmp_path, **NOISE}
    build(sim, **settings)
    resumed = build(sim, **settings)
    assert np.array_equal(resumed.catalog["x"], result.catalog["x"])
    assert resumed.epsf.meta["terms"] == ["color"]


def test_refraction_that_changes_between_exposures_is_fitted(build, tmp_path):
    shifts = np.column_stack([np.linspace(-0.05, 0.05, 5), np.zeros(5)])
    sim = observe(refraction=shifts)
    result = build(sim, catalogs=star_list(sim, "color"), **NOISE)
    rows = result.measurements
    color = result.catalog["color"][rows["id"] - 1]
    for k in range(5):
        own = rows["exposure"] == k
        trend = slope(rows["x_residual"][own], color[own], rows["x_fit"][own], rows["y_fit"][own])
        assert abs(trend) < 0.0015
    assert "terms" not in result.epsf.meta
    assert not np.any(result.catalog["flags"])
    assert any("move with their colour, by up to 0.05" in note for note in result.notes)
    result.write(tmp_path / "result.fits")
    saved = BuildResult.read(tmp_path / "result.fits")
    assert np.allclose(saved.make_model_image(4), result.make_model_image(4), atol=0.01)
    saved.catalog["flux"][0] *= 1 + 1e-9
    assert np.allclose(saved.make_model_image(4), result.make_model_image(4), atol=0.01)
    saved = BuildResult.read(tmp_path / "result.fits")
    saved.catalog["color"] *= -1
    assert not np.allclose(saved.make_model_image(4), result.make_model_image(4), atol=10)


def test_a_doubled_exposure_lets_the_build_converge(build):
    """Its core is level all along, so no balance of two pixels can centre it."""
    sim = observe(psf=2.0)
    moved = field()
    moved["x"] += 1.8
    second = observe(moved, psf=2.0, noise=False)
    images = list(sim.images)
    images[2] = 0.6 * images[2] + 0.4 * second.images[2]
    result = build(images, catalogs=star_list(sim), **NOISE)
    assert result.exposure_epsfs
    assert result.converged
    assert result.history["change"][-1] < 0.0005


@pytest.mark.slow
def test_a_clean_series_raises_no_alarm(build):
    """Its reserved stars are tested before the search has cleared them of hidden neighbours."""
    dithers = np.random.default_rng(0).normal(0, 0.3, (60, 2))
    sim = simulate_exposures(n_stars=250, n_faint=500, shape=(200, 200), dithers=dithers, psf=2.0)
    result = build(sim)
    assert "terms" not in result.epsf.meta
    assert headline(result).startswith("No significant pixel-phase error")
