"""A fitter's table is tied to the sky, against the simulator's exact WCS."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time

from epsfastrom import InputError, StarFitter, tie_to_reference
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures
from epsfastrom.io import write_stars

MJD = 58000.0


@pytest.fixture(scope="module")
def field():
    return simulate_exposures(
        n_stars=200,
        n_faint=0,
        shape=(220, 260),
        dithers=1,
        rotations=25,
        distortion=2,
        cosmic_rays=0,
    )


@pytest.fixture(scope="module")
def sky(field):
    return field.wcs().pixel_to_world(field.stars["x"], field.stars["y"])


@pytest.fixture(scope="module")
def fitter(field):
    return StarFitter(field.true_epsf(), gain=field.gain, read_noise=field.read_noise)


@pytest.fixture(scope="module")
def stars(field, fitter, tmp_path_factory):
    """The fit of a file whose WCS is off by 8 pixels."""
    (path,) = field.write(tmp_path_factory.mktemp("single"), wcs=True, mjd=MJD)
    fits.setval(path, "CRVAL2", value=fits.getval(path, "CRVAL2") + 0.8 / 3600)
    return fitter(path)


def wcs_error(solution, field):
    x, y = np.meshgrid(np.linspace(20, 240, 5), np.linspace(20, 200, 5))
    return solution.wcs[0].pixel_to_world(x, y).separation(field.wcs(0).pixel_to_world(x, y)).max()


@pytest.mark.parametrize("has_wcs", [True, False])
def test_the_stars_and_the_wcs_land_on_the_truth(has_wcs, field, fitter, sky, stars):
    given = stars if has_wcs else fitter(field.images[0])
    before = given.copy()
    solution = tie_to_reference(given, sky[::2])
    catalog = solution.catalog[solution.catalog["flags"] == 0]
    found = SkyCoord(catalog["ra"], catalog["dec"])
    offsets = found.spherical_offsets_to(sky[found.match_to_catalog_sky(sky)[0]])
    pulls = [offsets[0] / catalog["ra_err"], offsets[1] / catalog["dec_err"]]
    assert len(catalog) > 100
    assert robust_rms(u.Quantity(pulls).to_value(u.one)) == pytest.approx(1, abs=0.2)
    assert wcs_error(solution, field) < 5 * u.mas
    assert solution.wcs[0].array_shape == (220, 260)
    assert solution.distortion is None
    assert solution.catalog.colnames[: len(given.colnames)] == given.colnames
    assert given.colnames == before.colnames
    assert not has_wcs or (given["dec"] == before["dec"]).all()


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_a_saved_table_keeps_the_date_for_proper_motions(suffix, field, sky, stars, tmp_path):
    write_stars(stars, tmp_path / f"stars.{suffix}")
    year = Time(MJD, format="mjd").jyear
    then = sky.spherical_offsets_by(0 * u.mas, 10 * (2000 - year) * u.mas)
    table = Table({"ra": then.ra.deg, "dec": then.dec.deg}, meta={"ref_epoch": 2000.0})
    table["pmra"] = 0.0
    table["pmdec"] = 10.0
    solution = tie_to_reference(QTable.read(tmp_path / f"stars.{suffix}"), table)
    assert solution.epoch == pytest.approx(year, abs=1e-3)
    assert wcs_error(solution, field) < 5 * u.mas


def test_other_tables_are_refused(sky, stars):
    with pytest.raises(InputError, match="lacks x_fit, y_fit, flux_fit; for a build, pass the"):
        tie_to_reference(Table(names=["id", "x", "y", "x_err", "y_err", "flags"]), sky)
    with pytest.raises(InputError, match=r"result has 3 star.*at least 4"):
        tie_to_reference(stars[:3], sky)
    measurements = stars.copy()
    measurements["exposure"] = 0
    with pytest.raises(InputError, match="pass the build itself"):
        tie_to_reference(measurements, sky)
