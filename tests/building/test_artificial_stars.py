"""Artificial stars, against the simulator's own stars and the noise that theory allows."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

from epsfastrom import BuildResult, InputError, StarFlag, measure_completeness, measure_exposures
from epsfastrom.building.artificial.adding import with_stars
from epsfastrom.building.artificial.recovering import recovered_rows
from epsfastrom.building.artificial.reopening import with_images
from epsfastrom.datasets.catalog_scores import score_catalog
from epsfastrom.exposure import SATURATED
from epsfastrom.results.originals import originals
from epsfastrom.scene.stars import Stars


def catalog(*rows):
    x, y, flux = np.array(rows, float).T.copy()
    return Stars.new(x, y, flux[:, None])


@pytest.fixture(scope="module")
def sparse(small, small_result):
    return measure_completeness(small_result, small.images, 300, flux_range=(1, 3000), seed=1)


@pytest.mark.slow
def test_the_cluster_loses_as_many_of_them_as_of_its_own(cluster, cluster_result):
    """The added stars are its own of 8 to 100 DN, moved aside."""
    flux, rng = np.asarray(cluster.stars["flux"]), np.random.default_rng(0)
    places = np.array(cluster.positions(0)) + rng.normal(0, 5, (2, len(flux)))
    chosen = (flux > 8) & (flux < 100) & ((places > 14) & (places < 125)).all(axis=0)
    stars = Table([*places, flux], names=["x", "y", "flux"])[chosen][::3]
    found = measure_completeness(cluster_result, cluster.images, stars)
    assert_array_equal(found.stars["x"], stars["x"])
    (row,) = found.table([8, 100])
    true = score_catalog(cluster, cluster_result.catalog, bins={"": (8, 100)}).bins[""]
    assert 0.2 < true.found < 0.8
    error = np.sqrt(true.found * (1 - true.found) * (1 / true.n_stars + 1 / len(stars)))
    assert abs(row["completeness"] - true.found) < 3 * error


def test_bright_ones_return_with_the_errors_of_real_stars(small, sparse):
    faint, _, bright = sparse.table([1, 2.5, 350, 3000])
    assert faint["completeness"] < 0.1
    assert bright["completeness"] > 0.9
    assert abs(bright["flux_bias"]) < 0.005
    flux = small.stars["flux"]
    bound = np.nanmedian(small.cramer_rao()["x_err"][(flux > 350) & (flux < 3000)]) / np.sqrt(4)
    assert 0.7 < bright["position_scatter"] / bound < 1.5


def test_they_have_the_columns_that_a_build_gives_the_same_stars(small, small_result, sparse):
    stars = sparse.stars[sparse.stars["round"] == 0]
    scene = with_images(small_result, originals(small_result, small.images), 1)
    added = with_stars(scene, catalog(*stars["x", "y", "flux"].iterrows()), (1, 0))
    images = [exposure.image().data for exposure in added.exposures.values()]
    rebuilt = measure_exposures(small_result.epsf, images, gain=7, read_noise=5).catalog
    found = stars[stars["recovered"] & (stars["snr"] > 10)]
    rows = rebuilt[
        cdist(np.c_[found["x"], found["y"]], np.c_[rebuilt["x"], rebuilt["y"]]).argmin(1)
    ]
    assert len(found) > 20
    assert np.median(np.abs(found["snr"] / rows["snr"] - 1)) < 0.1
    for name in ("sharpness", "crowding"):
        assert np.median(np.abs(found[name] - rows[name])) < 0.1 * np.std(rows[name])
        assert np.isnan(stars[name][~stars["recovered"]]).all()


def test_the_printout_gives_the_unit_and_the_flux_at_which_half_are_found(sparse):
    stars = QTable(sparse.stars[np.arange(3000) % 300])
    flux = np.geomspace(1, 3000, len(stars))
    chance = 1 / (1 + (40 / flux) ** 3)
    stars["flux"], stars["recovered"] = flux * u.adu, np.random.default_rng(0).random(3000) < chance
    head, *_, last = str(replace(sparse, stars=stars)).splitlines()
    assert "flux (adu)" in head
    assert float(last.removesuffix(" adu.").split()[-1]) == pytest.approx(40, rel=0.15)
    for part in (flux < 10, flux > 100):
        assert "does not pass 50 %" in str(replace(sparse, stars=stars[part]))


def test_they_keep_out_of_each_others_sky(small_result, sparse):
    for group in sparse.stars.group_by("round").groups:
        assert pdist(np.c_[group["x"], group["y"]]).min() > small_result.settings["sky_annulus"][1]


def test_the_table_counts_each_star_once_in_its_region(sparse):
    table, stars = sparse.table(regions=(2, 3)), sparse.stars
    assert table["n_added"].sum() == len(stars) == 300
    corner = table[(table["x_min"] > 100) & (table["y_min"] > 50)]
    inside = (stars["x"] >= corner["x_min"][0]) & (stars["y"] >= corner["y_min"][0])
    assert corner["n_recovered"].sum() == stars["recovered"][inside].sum()
    assert abs(inside.sum() - 50) < 3 * np.sqrt(50)
    assert len(str(sparse).splitlines()) == 2 + len(sparse.table())
    with pytest.raises(InputError, match="flux_bins"):
        sparse.table([5, 1])


def test_the_seed_alone_decides_and_nothing_is_changed(small, small_result, tmp_path):
    images, x = [image.copy() for image in small.images], small_result.catalog["x"].copy()
    small_result.write(tmp_path / "result.fits")
    saved = BuildResult.read(tmp_path / "result.fits")
    first, again, other = (
        measure_completeness(result, images, 30, seed=seed, n_threads=n).stars
        for result, seed, n in ((small_result, 3, 1), (saved, 3, 2), (saved, 4, 1))
    )
    assert_allclose(first["flux_fit"], again["flux_fit"], rtol=1e-4)
    assert not np.isin(first["x"], other["x"]).any()
    assert_array_equal(images, small.images)
    assert_array_equal(x, small_result.catalog["x"])


def test_they_bring_photon_noise_and_saturate(cluster, cluster_result):
    scene = with_images(cluster_result, originals(cluster_result, cluster.images), 1)
    stars = catalog((20, 20, 1e5), *[(x, y, 3000) for x in (50, 90, 130) for y in (10, 50, 90)])
    one, other = (with_stars(scene, stars, (seed,)).exposures[2].image() for seed in (0, 1))
    light = (one.data + other.data) / 2 - cluster.images[2]
    pulls = (one.data - other.data)[light > 20] / np.sqrt(2 * light[light > 20] / cluster.gain)
    assert pulls.std() == pytest.approx(1, abs=3 / np.sqrt(2 * pulls.size))
    assert (one.mask[one.data >= cluster.saturation] & SATURATED).all()
    assert np.count_nonzero(one.mask) > np.count_nonzero(scene.exposures[2].image().mask)
    for held, given in zip(scene.frames.transforms, cluster_result.transforms, strict=True):
        assert_array_equal(held(30, 40), given(30, 40))


def test_a_saturated_one_is_flagged_and_a_masked_one_lost(small):
    mask = np.zeros(small.shape, bool)
    mask[80:110, 100:130] = True
    settings = {"gain": 7 * u.electron / u.adu, "read_noise": 5, "saturation": 3500}
    images = [image * u.adu for image in small.images]
    result = measure_exposures(small.true_epsf(), images, mask=mask, **settings)
    stars = {"x": [113, 50], "y": [93, 150], "flux": [2000, 20_000] * u.adu}
    masked, saturated = measure_completeness(result, images, stars, mask=mask).stars
    assert not masked["recovered"]
    assert saturated["flags"] & StarFlag.SATURATED
    assert saturated["flux_fit"].to_value(u.adu) == pytest.approx(20_000, rel=0.03)


def test_a_star_that_was_there_is_no_recovery():
    added, radius = catalog((10, 10, 100)), np.array([0.5])
    twin, faint = (10.3, 10, 110), (10.3, 10, 20)
    for before, after, row in [
        ([twin], [twin], -1),
        ([twin], [(10.15, 10, 210)], -1),
        ([twin], [twin, (9.9, 10, 95)], 1),
        ([faint], [(10.05, 10, 120)], 0),
        ([faint], [(10.4, 10.4, 100)], -1),
    ]:
        assert recovered_rows(added, radius, catalog(*before), catalog(*after)).tolist() == [row]


@pytest.mark.slow
def test_a_mosaic_in_two_filters(two_by_two):
    exposures, result = two_by_two
    stars = measure_completeness(result, exposures, 80, flux_range=(500, 2000)).stars
    assert_allclose(stars["flux_I"] / stars["flux_V"], 0.5, rtol=0.05)
    for side in (stars["x"] < 130, stars["x"] > 140):
        assert stars["recovered"][side].mean() > 0.85
    for name in ("flux_V", "flux_I"):
        assert np.nanmedian(np.abs(stars[f"{name}_fit"] / stars[name] - 1)) < 0.02


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda images: images[:3], "the 4 exposure"),
        (lambda images: images[::-1], "does not show the stars as exposure 0"),
        (lambda images: [*images[:3], 2 * images[3]], "does not show the stars as exposure 3"),
        (lambda images: [image.T for image in images], "has shape"),
    ],
)
def test_other_images_are_refused(small, small_result, change, cause):
    with pytest.raises(InputError, match=cause):
        measure_completeness(small_result, change(small.images))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"stars": 0}, "stars must be a whole number"),
        ({"flux_range": (5, 1)}, "flux_range must be"),
        ({"flux_range": "faint"}, "flux_range must hold"),
        ({"seed": -1}, "seed"),
        ({"stars": {"x": [1], "y": [1]}}, "a column flux"),
        ({"stars": {"x": [1], "y": [1], "flux": [-1]}}, "positive flux"),
        ({"stars": {"x": [1, 900], "y": [1, 1], "flux": [9, 9]}}, "row 1, lie on no exposure"),
    ],
)
def test_bad_arguments_are_named(small, small_result, arguments, cause):
    with pytest.raises(InputError, match=cause):
        measure_completeness(small_result, small.images, **arguments)


def test_a_catalogue_that_the_search_did_not_make_is_refused(small):
    result = measure_exposures(small.true_epsf(), small.images, gain=7, read_noise=5, search=False)
    for each in (result, replace(result, settings={})):
        with pytest.raises(InputError, match="not that of the search"):
            measure_completeness(each, small.images)


def test_the_plot_shows_the_table(sparse):
    pytest.importorskip("matplotlib")
    from epsfastrom.diagnostics import plot_completeness

    share, place, *_ = plot_completeness(sparse).axes
    assert_allclose(share.lines[0].get_ydata(), sparse.table()["completeness"])
    shown = place.images[0].get_array()
    assert_allclose(shown.ravel(), sparse.table([0, 1e9], regions=(3, 3))["completeness"])
    assert place.images[0].get_clim() == (0, 1)
    none = replace(sparse, stars=sparse.stars[~sparse.stars["recovered"]])
    assert "too few" in plot_completeness(none).axes[2].texts[0].get_text()
