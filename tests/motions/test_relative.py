import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable
from astropy.time import Time
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.motions import proper_motions
from epsfastrom.motions.local import transform_locally
from epsfastrom.motions.surface import fit_surface


@pytest.fixture(scope="module")
def pair(make_cluster):
    cluster = make_cluster(400)
    return cluster, [cluster.observe(2020, wcs=True), cluster.observe(2022, 30)]


def test_a_cluster_among_field_stars(make_cluster):
    cluster = make_cluster()
    motions = proper_motions([cluster.observe(2020), cluster.observe(2022, 30, cubic=2)])
    assert motions.meta["epochs"] == pytest.approx([2020, 2022])
    assert len(motions) > 2450
    assert np.array_equal(motions["id"], motions["id_1"])
    assert motions.meta["disp"] == pytest.approx(0.01, rel=0.04)
    assert np.mean(motions["reference"] == cluster.member[motions["id"]]) > 0.99
    assert np.std(cluster.pulls(motions)) == pytest.approx(1, abs=0.05)
    assert np.abs(motions["x"] - cluster.points.real[motions["id"]]).max() < 0.05
    assert "chi2" not in motions.colnames


@pytest.mark.parametrize(
    ("seed", "angle", "scale"),
    [(0, 1.25, 1.04), (88, 3.040785, 1.043727), (178, -2.907653, 0.973763)],
)
def test_a_slight_turn_and_scale_do_not_stall_the_match(make_cluster, seed, angle, scale):
    """The stars near the fixed point vote for no shift, and are a small seed with a wrong map."""
    cluster = make_cluster(1500, seed=seed)
    motions = proper_motions([cluster.observe(2020), cluster.observe(2017, angle, scale)])
    assert np.count_nonzero(motions["id"] == motions["id_1"]) > 1200


@settings(max_examples=4, phases=[Phase.generate])
@given(angle=st.floats(0, 360), scale=st.floats(0.46, 2.2), flip=st.booleans())
def test_any_orientation_and_scale(make_cluster, angle, scale, flip):
    cluster = make_cluster(1500)
    results = [cluster.observe(2020), cluster.observe(2017, angle, scale, flip=flip)]
    assert np.std(cluster.pulls(proper_motions(results))) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("n_neighbors", [None, 8])
def test_stars_at_rest_show_no_motion(make_cluster, n_neighbors):
    cluster = make_cluster(1500, dispersion=0, field=0)
    results = [cluster.observe(2020), cluster.observe(2022, 30, cubic=2)]
    motions = proper_motions(results, n_neighbors=n_neighbors)
    assert motions.meta["disp"] < 0.0008
    assert motions["reference"].mean() > 0.99
    assert np.std(cluster.pulls(motions)) == pytest.approx(1, abs=0.05)


def test_local_transformations_remove_what_no_polynomial_can(make_cluster):
    cluster = make_cluster(4000, dispersion=0, field=0)
    results = [cluster.observe(2020), cluster.observe(2021, ripple=0.05)]
    local, wide = proper_motions(results), proper_motions(results, n_neighbors=400)
    assert local.meta["n_local"][0] <= 30
    assert np.std(local["pm_x"]) < 0.4 * np.std(wide["pm_x"])
    assert np.std(cluster.pulls(local)) < 1.1


def test_leaving_a_star_out_equals_a_fit_without_it():
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 100, (2, 60))
    targets = points + 1e-4 * points[::-1] ** 2 + rng.normal(0, 0.01, points.shape)
    variance = np.full(60, 1e-4)
    surface = fit_surface(points, targets, variance, (100, 100))
    assert surface.polynomial.degree == 2
    placed = transform_locally(points, (100, 100), np.arange(60), targets, variance, 12).points

    def predict(terms, values, rows):
        root = np.sqrt(surface.weight[rows])[:, None]
        return terms @ np.linalg.lstsq(terms[rows] * root, values[rows] * root, rcond=None)[0]

    x, y = points
    terms = np.array([x * 0 + 1, x, y, x * x, x * y, y * y]).T
    for star in range(5):
        others = np.argsort(np.hypot(x - x[star], y - y[star]))[1:]
        smooth = predict(terms, targets.T, others)
        expected = smooth + predict(terms[:, :3], targets.T - smooth, others[:12])
        assert placed[:, star] == pytest.approx(expected[star], abs=1e-8)


def test_three_epochs_give_a_chi_square(make_cluster):
    cluster = make_cluster(1500)
    results = [cluster.observe(*setting) for setting in ((2020, 0), (2024, 40), (2019, 95))]
    wobbler = np.argmin(np.abs(results[2].catalog["x"] + 1j * results[2].catalog["y"] - 400 - 400j))
    results[2].catalog["x"][wobbler] += 0.3
    results[0].catalog = results[0].catalog[100:]
    motions = proper_motions(results)
    odd = motions["id_2"] == results[2].catalog["id"][wobbler]
    assert motions["chi2"][odd] > 100
    assert np.nanmean(motions["chi2"][~odd]) == pytest.approx(2, rel=0.1)
    assert np.array_equal(np.isnan(motions["chi2"]), motions["n_epochs"] == 2)
    late = motions["id"] < 0
    assert late.sum() > 60
    motions["id"][late] = motions["id_1"][late]
    assert np.std(cluster.pulls(motions[~odd])) == pytest.approx(1, abs=0.07)


def test_the_densest_clump_need_not_be_the_majority(make_cluster):
    cluster = make_cluster(1500, field=0.7, drift=0.15)
    motions = proper_motions([cluster.observe(2020), cluster.observe(2022, 10)])
    assert np.mean(motions["reference"] == cluster.member[motions["id"]]) > 0.96
    assert motions.meta["disp"] == pytest.approx(0.01, rel=0.1)


def test_large_motions_are_followed(make_cluster):
    cluster = make_cluster(1000, dispersion=0.06, drift=0.3)
    cluster.motion[np.argmax(cluster.flux)] = 0.9
    motions = proper_motions([cluster.observe(2020), cluster.observe(2030)])
    assert len(motions) > 970
    assert np.mean(motions["id"] == motions["id_1"]) > 0.995
    assert motions["pm_x"][np.argmax(motions["flux"])] == pytest.approx(0.9, abs=0.05)


def test_few_stars(make_cluster):
    pulls = []
    for seed in range(8):
        cluster = make_cluster(15, dispersion=0, field=0.1, seed=seed)
        with pytest.warns(EPSFWarning, match="Only 1. reference stars"):
            motions = proper_motions([cluster.observe(2020), cluster.observe(2022, 90)])
        pulls.append(cluster.pulls(motions))
    assert np.std(np.hstack(pulls)) == pytest.approx(1, abs=0.15)


def test_a_given_reference_population(pair):
    cluster, results = pair
    field = ~cluster.member[results[0].catalog["id"]]
    motions = proper_motions(results, reference=field)
    assert not cluster.member[motions["id"][motions["reference"]]].any()
    members = motions[cluster.member[motions["id"]]]
    assert np.mean(members["pm_x"]) == pytest.approx(-0.25, abs=0.04)
    by_id = proper_motions(results, reference=results[0].catalog["id"][field])
    assert np.array_equal(by_id["pm_x"], motions["pm_x"])


def test_sky_units_agree_with_astropy(pair, tmp_path):
    cluster, results = pair
    motions = proper_motions(results)
    start = cluster.wcs.pixel_to_world(motions["x"], motions["y"])
    end = cluster.wcs.pixel_to_world(motions["x"] + motions["pm_x"], motions["y"] + motions["pm_y"])
    east, north = start.spherical_offsets_to(end)
    assert u.allclose(motions["pm_ra_cosdec"], east / u.yr, atol=1e-4 * u.mas / u.yr)
    assert u.allclose(motions["pm_dec"], north / u.yr, atol=1e-4 * u.mas / u.yr)
    assert u.allclose(motions["ra"], start.ra, rtol=0, atol=0.01 * u.mas)
    assert motions["pm_dec_err"].value == pytest.approx(100 * motions["pm_y_err"].value, rel=0.01)
    for name in ("motions.ecsv", "motions.fits"):
        motions.write(tmp_path / name)
        assert np.array_equal(QTable.read(tmp_path / name)["pm_dec"], motions["pm_dec"])


@pytest.mark.parametrize(
    "epochs",
    [(0, 4), np.array([1990.0, 1994]), [0, 1461] * u.day, Time([2001, 2005], format="jyear")],
)
def test_given_epochs_override_the_headers(pair, epochs):
    _, results = pair
    assert 2 * proper_motions(results, epochs)["pm_x"].value == pytest.approx(
        proper_motions(results)["pm_x"].value, abs=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"epochs": [2020, 2020]}, "epochs are equal"),
        ({"epochs": [2020]}, "1 entries for 2 results"),
        ({"epochs": 2020}, "1 entries for 2 results"),
        ({"epochs": [2020, np.nan]}, r"epochs\[1\] must be a year"),
        ({"epochs": [2020, "soon"]}, r"epochs\[1\] must be a year"),
        ({"epochs": [59000, 60000]}, "give an MJD as Time"),
        ({"reference": [True, False]}, "reference has 2 entries"),
        ({"reference": [0.5]}, "boolean mask"),
        ({"reference": [9999]}, "id 9999"),
        ({"reference": [1, 2, 3]}, "too few common stars"),
        ({"reference": []}, "too few common stars"),
        ({"n_neighbors": 2}, "n_neighbors must be"),
        ({"max_displacement": -1}, "max_displacement must be"),
    ],
)
def test_bad_arguments(pair, arguments, message):
    with pytest.raises(InputError, match=message):
        proper_motions(pair[1], **arguments)


def test_bad_results(make_cluster):
    first, other = make_cluster(40).observe(2020), make_cluster(40, seed=1).observe(2022)
    with pytest.raises(InputError, match="at least 2 epochs"):
        proper_motions(first)
    with pytest.raises(InputError, match="result 1 must be a BuildResult, not QTable"):
        proper_motions([first, other.catalog])
    with pytest.raises(InputError, match="epochs are equal"):
        proper_motions([first, first])
    with pytest.raises(InputError, match="too few common stars: result 1"):
        proper_motions([first, other])
    other.exposures["mjd"] = np.nan
    with pytest.raises(InputError, match="result 1 give no date: pass epochs="):
        proper_motions([first, other])
