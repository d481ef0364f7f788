"""Star lists in sky coordinates, against the simulator's pixels and astropy's transformations."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from numpy.testing import assert_allclose

from epsfastrom import EPSFWarning, InputError, IterativeEPSFBuilder, StarFitter
from epsfastrom.datasets import simulate_exposures

from ..building.executors import ByPickle

MJD = 58000.0


@pytest.fixture(scope="module")
def field():
    return simulate_exposures(
        n_stars=60,
        n_faint=0,
        shape=(160, 160),
        dithers=[(0, 0), (6.5, 0), (0, 4.5), (9.5, 7.5)],
        rotations=[0, 20, 0, 0],
        distortion=2,
        cosmic_rays=0,
    )


@pytest.fixture(scope="module")
def paths(field, tmp_path_factory):
    return field.write(tmp_path_factory.mktemp("sky"), wcs=True, mjd=MJD)


@pytest.fixture(scope="module")
def sky(field):
    return field.wcs().pixel_to_world(field.stars["x"], field.stars["y"])


@pytest.fixture(scope="module")
def fitter(field):
    return StarFitter(field.true_epsf(), gain=field.gain, read_noise=field.read_noise)


def assert_fitted_as_from_pixels(stars, field, fitter, paths):
    x, y = field.positions(1)
    expected = fitter(paths[1], Table({"x": x, "y": y}))
    assert np.isfinite(expected["x_fit"]).sum() > 40
    for name in ("x_fit", "y_fit"):
        assert_allclose(stars[name], expected[name], atol=1e-3)


@pytest.mark.parametrize(
    "form",
    [
        lambda sky: sky,
        lambda sky: sky.galactic,
        lambda sky: sky.fk4.to_table(),
        lambda sky: Table({"position": sky}),
        lambda sky: {"ra": sky.ra.deg, "dec": sky.dec.deg},
        lambda sky: Table({"RA_ICRS": sky.ra.to(u.rad), "DE_ICRS": sky.dec.to(u.rad)}),
    ],
)
def test_sky_positions_give_the_fit_that_pixels_do(form, field, paths, sky, fitter):
    assert_fitted_as_from_pixels(fitter(paths[1], form(sky)), field, fitter, paths)


def test_proper_motions_are_carried_to_the_date_of_the_image(field, paths, sky, fitter):
    years = 2000 - Time(MJD, format="mjd").jyear
    then = sky.spherical_offsets_by(30 * years * u.mas, -20 * years * u.mas)
    table = Table({"ra": then.ra.deg, "dec": then.dec.deg})
    table["pmra"] = 30.0
    table["pmdec"] = -20.0
    table["ref_epoch"] = 2000.0
    assert_fitted_as_from_pixels(fitter(paths[1], table), field, fitter, paths)
    with pytest.raises(InputError, match=r"init_params has proper motions, but .* has no date"):
        fitter(NDData(field.images[1], wcs=field.wcs(1)), table)


def test_rows_keep_their_order_and_ids_even_without_a_place(field, paths, sky, fitter):
    x, y = field.positions(0)
    star = np.argmin(np.hypot(x - 80, y - 80))
    ra = sky.ra.deg[star]
    dec = sky.dec.deg[star]
    table = Table({"id": ["masked", "opposite", "beside", "star"]})
    table["ra"] = MaskedColumn([ra, (ra + 180) % 360, ra, ra], mask=[True, False, False, False])
    table["dec"] = [dec, -dec, dec + 1, dec]
    stars = fitter(paths[0], table)
    assert stars["id"].tolist() == table["id"].tolist()
    assert np.isnan(stars["x_fit"][:3]).all()
    assert (stars["flags"][:3] != 0).all()
    assert stars["x_fit"][3] == pytest.approx(x[star], abs=0.1)
    assert fitter(paths[0], sky[star])["x_fit"][0] == pytest.approx(stars["x_fit"][3])


def test_pixels_come_first_in_a_table_with_both(field, paths, sky, fitter):
    x, y = field.positions(1)
    table = Table({"x": x, "y": y, "ra": sky.ra.deg + 1, "dec": sky.dec.deg})
    assert_fitted_as_from_pixels(fitter(paths[1], table), field, fitter, paths)


def test_bad_lists_are_named(field, paths, sky, fitter):
    with pytest.raises(InputError, match=r"init_params gives positions on the sky.*no celestial"):
        fitter(field.images[0], sky)
    with pytest.raises(InputError, match="init_params has no column 'dec'"):
        fitter(paths[0], {"ra": [1.0]})
    with pytest.raises(InputError, match="init_params has a dec beyond 90"):
        fitter(paths[0], {"ra": [1.0], "dec": [100.0]})
    with pytest.raises(InputError, match=r"catalogs gives positions on the sky.*no celestial"):
        IterativeEPSFBuilder(gain=7, read_noise=5)(field.images, catalogs=sky)


def test_a_list_of_another_field_is_noticed(paths, sky, fitter):
    elsewhere = SkyCoord(sky.ra, sky.dec - 1 * u.deg)
    with pytest.warns(EPSFWarning, match="puts none of the stars of init_params on it"):
        fitter(paths[0], elsewhere)
    with pytest.raises(InputError, match="puts none of the stars of catalogs on any"):
        IterativeEPSFBuilder()(paths, catalogs=elsewhere)


def test_a_pointing_error_is_measured(paths, sky, fitter, tmp_path):
    with fits.open(paths[0]) as hdus:
        hdus[0].header["CRPIX1"] += 6
        hdus.writeto(tmp_path / "off.fits")
    message = r"off.fits: its stars lie \(-(5\.[7-9]|6\.[0-3]), .0\.[0-3]\) px from where its WCS"
    with pytest.warns(EPSFWarning, match=message):
        fitter(tmp_path / "off.fits", sky)
    with pytest.raises(InputError, match=message):
        IterativeEPSFBuilder()([*paths[1:], tmp_path / "off.fits"], catalogs=sky)


@pytest.fixture(scope="module")
def from_pixels(field, paths):
    """The catalogue of a build that is given the true pixels of the first 50 stars."""
    lists = [Table(field.positions(k), names=("x", "y"))[:50] for k in range(4)]
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        return IterativeEPSFBuilder()(paths, catalogs=lists).catalog


@pytest.mark.filterwarnings("ignore::epsfastrom.EPSFWarning")
@pytest.mark.parametrize("each", [False, True])
def test_a_build_measures_the_listed_stars(each, paths, sky, from_pixels):
    listed = Table({"id": np.arange(50), "position": sky[:50]})
    catalog = IterativeEPSFBuilder()(paths, catalogs=[listed] * 4 if each else listed).catalog
    assert 45 <= len(catalog) <= 50
    assert_allclose(catalog["x"], from_pixels["x"], atol=1e-3)
    found = SkyCoord(catalog["ra"], catalog["dec"])
    assert (found.match_to_catalog_sky(sky[:50])[0] == catalog["input_id"]).all()


@pytest.mark.filterwarnings("ignore::epsfastrom.EPSFWarning")
@pytest.mark.parametrize("executor", [partial(ThreadPoolExecutor, 2), ByPickle])
def test_workers_keep_the_wcs(executor, paths, sky, from_pixels):
    with executor() as pool:
        catalog = IterativeEPSFBuilder(executor=pool)(paths, catalogs=sky[:50]).catalog
    assert_allclose(catalog["x"], from_pixels["x"], atol=1e-3)
    assert_allclose(catalog["ra"], from_pixels["ra"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::epsfastrom.EPSFWarning")
def test_one_list_serves_all_exposures_of_a_mosaic(paths, sky, from_pixels):
    catalog = IterativeEPSFBuilder().build_mosaic(paths, catalogs={1: sky[:50]}).catalog
    assert_allclose(catalog["x"], from_pixels["x"], atol=1e-3)
