"""What users of photutils bring to a build, and its agreement with the fitter."""

import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import (
    EPSFWarning,
    InputError,
    IterativeEPSFBuilder,
    StarFitter,
    StarFlag,
    measure_exposures,
)
from epsfastrom.datasets import simulate_exposures

NOISE = {"gain": 7, "read_noise": 5}


@pytest.fixture(scope="module")
def measure(small, small_result):
    """Takes the same arguments as a build, in less time."""

    def run(images=small.images, **arguments):
        return measure_exposures(small_result.epsf, images, **NOISE, **arguments)

    return run


def listed(sim, k, **columns):
    x, y = (axis[:150] for axis in sim.positions(k))
    return Table({"x": x, "y": y, **columns})


def test_the_fitter_repeats_the_measurements_of_a_build(build):
    """The stars keep off the edges, since a build also subtracts those just beyond them."""
    x, y = np.random.default_rng(0).uniform(12, 188, (2, 250))
    stars = Table({"x": x, "y": y, "flux": np.geomspace(7000, 50, 250)})
    sim = simulate_exposures(stars=stars, shape=(200, 200), dithers="2x2", cosmic_rays=0)
    result = build(sim, search=False)
    fitter, every = StarFitter(result.epsf, **NOISE), result.measurements
    assert np.count_nonzero(every["flags"] & StarFlag.CROWDED) > 40
    for k, image in enumerate(sim.images):
        rows = every[every["exposure"] == k]
        fits = fitter(image, Table({"x": rows["x_fit"].round(1), "y": rows["y_fit"].round(1)}))
        for name in ("x_fit", "y_fit"):
            assert_allclose(fits[name], rows[name], atol=1e-4, rtol=0)


def test_a_mask_serves_all_images_or_each(measure, small):
    band = np.zeros((200, 240), bool)
    band[:, 100:140] = True
    spoilt = [np.where(band, 1e4, image) for image in small.images]
    expected = measure([np.ma.array(image, mask=band) for image in small.images]).catalog
    assert_array_equal(measure(spoilt, mask=band).catalog, expected)
    rows = measure([spoilt[0], *small.images[1:]], mask=[band, None, None, None]).measurements
    inside = rows[rows["used"] & (np.abs(rows["x_fit"] - 120) < 15)]
    assert set(inside["exposure"]) == {1, 2, 3}


def test_errors_given_at_the_call_act_as_the_images_own(measure, small):
    errors = [2 * np.sqrt(25 / 49 + np.maximum(image, 0.0) / 7) for image in small.images]
    own = [NDData(a, StdDevUncertainty(b)) for a, b in zip(small.images, errors, strict=True)]
    result = measure(error=errors)
    assert_array_equal(result.catalog, measure(own).catalog)
    assert np.nanmedian(result.measurements["reduced_chi2"]) < 0.5


@pytest.mark.parametrize("name", ["mask", "error"])
def test_too_few_arrays_are_named(measure, name):
    with pytest.raises(InputError, match=f"{name} needs one entry for each of the 4"):
        measure(**{name: [np.ones((200, 240))] * 3})


@pytest.mark.parametrize("is_shared", [False, True])
def test_own_ids_stay_on_their_stars_with_one_table_or_one_each(measure, small, is_shared):
    ids, rng = np.array([f"s{k}" for k in range(150)]), np.random.default_rng(0)
    tables = [listed(small, k, id=ids)[rng.permutation(150)] for k in range(4)]
    result = measure(catalogs=tables[0] if is_shared else tables)
    catalog, rows = result.catalog, result.measurements
    clean = catalog[catalog["flags"] == 0]
    stars = small.stars[[int(name[1:]) for name in clean["input_id"]]]
    assert 100 < len(clean) <= len(catalog) <= 150
    assert_allclose([clean["x"], clean["y"]], [stars["x"], stars["y"]], atol=0.3, rtol=0)
    assert np.median(catalog["n_used"]) == 4
    assert_array_equal(rows["input_id"], catalog["input_id"][rows["id"] - 1])


def test_what_only_the_fitter_honours_is_named_as_unused(small, small_result):
    epsf = small_result.epsf.copy()
    epsf.x_0.fixed, epsf.flux.min = True, 0
    table = listed(small, 0, local_bkg=np.zeros(150))
    with pytest.warns(EPSFWarning, match="is not used in a build") as caught:
        measure_exposures(epsf, small.images, catalogs=table, **NOISE)
    told = " ".join(str(warning.message) for warning in caught)
    assert [name for name in ("local_bkg", "x_0.fixed", "flux.bounds") if name not in told] == []


def test_settings_can_be_read_and_are_kept_with_every_table(small_result):
    builder = IterativeEPSFBuilder(oversampling=(3, 3))
    assert builder.oversampling == 3
    assert "oversampling=3" in repr(builder)
    for name in ("catalog", "measurements", "exposures", "history", "samplings"):
        meta = getattr(small_result, name).meta
        assert meta["inputs"] == [f"exposure {k}" for k in range(4)]
        assert meta["settings"]["gain"] == 7
        assert meta["version"][0].isdigit()
