import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from astropy.wcs import WCS

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.motions import tie_to_reference


def sky_of(cluster, year):
    z = cluster.points + cluster.motion * (year - 2020)
    return cluster.wcs.pixel_to_world(z.real, z.imag)


def gaia(cluster, n=150, outside=0):
    """The brightest stars in 2016, and others around the field, in a random order."""
    rng, then = cluster.rng, sky_of(cluster, 2016)
    east, north = then.spherical_offsets_to(sky_of(cluster, 2017))
    table = Table({"ra": then.ra.deg, "dec": then.dec.deg, "pmra": east.mas, "pmdec": north.mas})
    table["phot_g_mean_mag"] = 25 - 2.5 * np.log10(cluster.flux) + rng.normal(0, 0.3, len(table))
    table["star"] = np.arange(len(table))
    table = table[np.argsort(-cluster.flux)[:n]]
    x, y = rng.uniform(-1600, 2400, (2, outside))
    around = np.maximum(abs(x - 400), abs(y - 400)) > 400
    table = table[np.r_[np.arange(n), rng.integers(0, n, around.sum())]]
    table["ra"][n:], table["dec"][n:] = cluster.wcs.pixel_to_world_values(x[around], y[around])
    table["star"][n:] = -1
    table["dec"] += rng.normal(0, 0.3, len(table)) / 3.6e6
    table["ra"] += rng.normal(0, 0.3, len(table)) / 3.6e6 / np.cos(np.radians(72))
    table["ra_error"], table["dec_error"], table["ref_epoch"] = 0.3, 0.3, 2016.0
    return table[rng.permutation(len(table))]


def errors(cluster, solution, year=2020):
    """East and north errors of the catalogue, in mas."""
    catalog = solution.catalog
    ours = SkyCoord(catalog["ra"], catalog["dec"])
    return np.array(
        [o.mas for o in sky_of(cluster, year)[catalog["id"]].spherical_offsets_to(ours)]
    )


@pytest.mark.parametrize("header", ["right", "shifted", "turned", "far off", "missing"])
def test_the_catalog_lands_on_the_sky(make_cluster, header):
    cluster = make_cluster(1500)
    result = cluster.observe(2020, 70 * (header in ("turned", "missing")), wcs=header != "missing")
    if header in ("shifted", "far off"):
        result.wcs = cluster.wcs.deepcopy()
        result.wcs.wcs.crpix += 30 if header == "shifted" else 30_000
    table = gaia(cluster, outside=3500)
    solution = tie_to_reference(result, table)
    assert (solution.degree, solution.epoch) == (1, pytest.approx(2020))
    assert np.array_equal(table["star"][solution.matches["reference_row"]], solution.matches["id"])
    assert len(solution.matches) > 115
    pulls = errors(cluster, solution) / [solution.catalog[f"{c}_err"].value for c in ("ra", "dec")]
    assert np.std(pulls) == pytest.approx(1, abs=0.06)
    assert np.abs(errors(cluster, solution).mean(axis=1)).max() < 0.15
    assert "ra" not in result.catalog.colnames


def test_each_exposure_gets_a_wcs_with_the_distortion(make_cluster):
    cluster = make_cluster(1500)
    result = cluster.observe(2023, 20, flip=True, cubic=1)
    result.transforms.append(None)
    solution = tie_to_reference(result, gaia(cluster, 400))
    assert solution.degree >= 3
    assert np.std(errors(cluster, solution, 2023)) < 0.8
    assert solution.wcs[2] is None
    assert solution.wcs_error[1] < 1e-3
    wcs = WCS(solution.wcs[1].to_header(relax=True))
    x, y = result.transforms[1].inverse(result.catalog["x"], result.catalog["y"])
    listed = SkyCoord(solution.catalog["ra"], solution.catalog["dec"])
    assert wcs.pixel_to_world(x, y).separation(listed).mas.max() < 0.1
    focal = np.transpose(wcs.wcs_world2pix(listed.ra.deg, listed.dec.deg, 1)) - wcs.wcs.crpix
    assert np.abs(wcs.sip_foc2pix(focal, 1) - 1 - np.c_[x, y]).max() < 0.01
    assert repr(solution).startswith("<SkySolution from 3")


def test_units_letter_case_and_missing_motions(make_cluster):
    cluster = make_cluster(300)
    result, table = cluster.observe(2020), gaia(cluster, 60)
    expected = tie_to_reference(result, table)
    dressed = QTable(table)
    dressed["ra"], dressed["pmra"] = (
        table["ra"] / 15 * u.hourangle,
        table["pmra"] / 1e3 * u.arcsec / u.yr,
    )
    dressed.rename_columns(["ra", "dec"], ["RA", "Dec"])
    solution = tie_to_reference(result, dressed, epoch=2020)
    assert u.allclose(solution.catalog["dec"], expected.catalog["dec"], rtol=0, atol=1e-3 * u.mas)

    masked = Table(table, masked=True)
    masked["pmra"].mask[:15] = masked["dec"].mask[20] = True
    assert np.std(errors(cluster, tie_to_reference(result, masked))) < 0.8
    del masked["ref_epoch"]
    with pytest.warns(EPSFWarning, match="2016.0, that of Gaia DR3"):
        tie_to_reference(result, masked)


def test_bare_positions_of_a_few_stars(make_cluster):
    cluster = make_cluster(1000, dispersion=0, field=0)
    result = cluster.observe(2020, wcs=True)
    result.exposures["mjd"] = np.nan
    table = gaia(cluster, 6)["ra", "dec"]
    with pytest.warns(EPSFWarning, match="Only 6 reference stars"):
        solution = tie_to_reference(result, table)
    assert solution.epoch is None
    assert np.std(errors(cluster, solution)) < 1.5
    with pytest.raises(InputError, match="degree 3 needs more than 10"):
        tie_to_reference(result, table, degree=3)


def test_bad_input(make_cluster):
    cluster = make_cluster(60)
    result, table = cluster.observe(2020, wcs=True), gaia(cluster, 40)
    elsewhere = gaia(make_cluster(60, seed=1), 40)
    elsewhere["dec"] += 120
    for bad, message in [
        (elsewhere, r"does not overlap.*the WCS puts the field at .* -7[12].*centred on .* 4[78]"),
        (table[:1], "does not overlap"),
        (table[:0], "no rows with a position"),
        (table["ra", "pmra"], "no column 'dec'"),
        (table["ra", "dec", "pmra"], "no column 'pmdec'"),
        (Table({"ra": ["noon"], "dec": [1]}), "column 'ra' .* must hold numbers in deg"),
        (QTable({"ra": [1] * u.m, "dec": [1]}), "column 'ra' .* must hold numbers in deg"),
        (Table({"ra": [1], "dec": [200]}), "beyond 90"),
        ("gaia.csv", "read a file with Table.read"),
    ]:
        with pytest.raises(InputError, match=message):
            tie_to_reference(result, bad)
    result.exposures["mjd"] = np.nan
    with pytest.raises(InputError, match="no date: pass epoch="):
        tie_to_reference(result, table)


def test_the_few_stars_with_motions_lead_although_the_rest_move_otherwise(make_cluster):
    cluster = make_cluster(300, field=0.1, drift=0.04j)
    cluster.motion[~cluster.member] = 0.04j
    result, table = cluster.observe(2000, wcs=True), Table(gaia(cluster, 300), masked=True)
    table["pmra"].mask = cluster.member[table["star"]]
    assert np.abs(errors(cluster, tie_to_reference(result, table), 2000).mean(axis=1)).max() < 0.5


def test_an_old_table_without_motions_is_doubted(make_cluster):
    cluster = make_cluster(100)
    with pytest.warns(EPSFWarning, match=r"no proper motions and its epoch is 4\.0 years"):
        tie_to_reference(
            cluster.observe(2020, wcs=True), gaia(cluster, 60)["ra", "dec", "ref_epoch"]
        )
