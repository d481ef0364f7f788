"""One set of stars in the forms that archives give, against astropy's space motion."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import Angle, SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from epsfastrom._utils.reference_table import ReferenceTable
from epsfastrom.exceptions import EPSFWarning, InputError

RNG = np.random.default_rng(0)
SPEED = u.mas / u.yr
STARS = SkyCoord(
    RNG.uniform(200, 201, 8) * u.deg,
    RNG.uniform(-61, -60, 8) * u.deg,
    pm_ra_cosdec=RNG.normal(-8, 3, 8) * SPEED,
    pm_dec=RNG.normal(5, 3, 8) * SPEED,
    obstime=Time("J2015.5"),
)
GAIA = ["ra", "dec", "pmra", "pmdec", "ref_epoch", "ra_error", "pmdec_error", "phot_g_mean_mag"]
VIZIER = ["RA_ICRS", "DE_ICRS", "pmRA", "pmDE", "Epoch", "e_RA_ICRS", "e_pmDE", "Gmag"]
ASTROPY = ["ra", "dec", "pm_ra_cosdec", "pm_dec", "obstime", "ra_err", "pm_dec_err", "V_mag"]


def truth(year):
    steps = (motion * (year - 2015.5) * u.yr for motion in (STARS.pm_ra_cosdec, STARS.pm_dec))
    return SkyCoord(STARS.ra, STARS.dec).spherical_offsets_by(*steps)


def table(names=GAIA):
    values = [STARS.ra.deg, STARS.dec.deg, STARS.pm_ra_cosdec.value, STARS.pm_dec.value]
    values += [np.full(8, value) for value in (2015.5, 3.0, 0.2, 15.0)]
    return Table(values, names=names, masked=True)


def read(source):
    """The reference table, once its stars are seen to be right in 1995."""
    reference = ReferenceTable.from_table(source)
    assert SkyCoord(*reference.at(1995)[0], unit="deg").separation(truth(1995)).mas.max() < 0.02
    return reference


@pytest.mark.parametrize("names", [GAIA, [name.upper() for name in GAIA], VIZIER, ASTROPY])
def test_the_names_of_each_archive(names):
    reference = read(table(names))
    assert np.allclose(reference.at(1995.5)[1], (3**2 + 4**2) / 2)
    assert np.allclose(reference.flux, 1e-6, atol=0)


@pytest.mark.parametrize("frame", ["icrs", "galactic", "fk5"])
def test_astropy_coordinates(frame):
    stars = STARS.transform_to(frame)
    for source in (stars, Table({"where": stars}), stars.to_table()):
        read(source)


@pytest.mark.parametrize(
    "epoch", ["J2015.5", "2015.5", "2015-07-02T21:00", 57205.875, 2457206.375, Time("J2015.5")]
)
def test_epochs_in_any_form(epoch):
    stars = table()
    del stars["ref_epoch"]
    read(Table(stars, meta={"EPOCH": epoch}))
    stars["epoch"] = epoch
    read(stars)


def test_positions_that_vizier_carried_to_2000():
    stars = table(VIZIER)
    stars["RAJ2000"], stars["DEJ2000"] = truth(2000).ra.deg, truth(2000).dec.deg
    read(stars)
    del stars["RA_ICRS", "DE_ICRS"]
    with pytest.warns(EPSFWarning, match="carried to 2000"):
        ReferenceTable.from_table(stars)
    with pytest.warns(EPSFWarning, match="2000.0, that of the column's name"):
        read(stars["RAJ2000", "DEJ2000", "pmRA", "pmDE"])
    stars["RAJ2000"].description = "Barycentric right ascension (ICRS) at Ep=2000.0"
    read(stars)


def test_sexagesimal_text_and_units_in_words():
    stars = table()
    stars["ra"] = Angle(STARS.ra).to_string(u.hourangle, sep=" ", precision=8)
    stars["dec"] = Angle(STARS.dec).to_string(sep=":", precision=7)
    stars["pmra"] /= 1000
    stars["pmra"].unit = u.Unit("Angular Velocity[arcsec/year]", parse_strict="silent")
    read(stars)


def test_motions_under_doubtful_names():
    stars = table(ASTROPY)
    stars["pm_ra"] = stars["pm_ra_cosdec"] / np.cos(STARS.dec.rad)
    del stars["pm_ra_cosdec"]
    with pytest.warns(EPSFWarning, match="lack the factor cos"):
        read(stars)
    stars.rename_columns(["pm_ra", "pm_dec"], ["mu_alpha", "mu_delta"])
    with pytest.warns(EPSFWarning, match="mu_delta.* not used"):
        assert not ReferenceTable.from_table(stars).motion.any()


@pytest.mark.parametrize("kind", [Table, QTable])
def test_gaps_are_filled_from_the_other_rows(kind):
    stars = table()
    stars["ra_error"] = MaskedColumn(np.arange(8.0), mask=np.arange(8) == 0, unit="mas")
    stars["ref_epoch"].mask[1] = True
    assert read(kind(stars)).variance[0, 0] == 7**2
    stars["pmdec"].unit, stars["pmdec"].mask[:3] = SPEED, True
    reference = ReferenceTable.from_table(kind(stars))
    assert np.allclose(reference.motion[0, :3], np.median(STARS.pm_ra_cosdec.value[3:]))
    assert (reference.motion_variance[:, :3] == 100).all()


def test_an_epoch_that_is_no_date():
    stars = table()
    stars["ref_epoch"] = 2
    with pytest.raises(InputError, match=r"'ref_epoch' .* must hold years"):
        ReferenceTable.from_table(stars)
    assert not ReferenceTable.from_table(stars["ra", "dec", "ref_epoch"]).is_dated


def test_half_of_every_proper_motion_is_not_used_and_is_named():
    table = Table({"ra": [10.0], "dec": [20.0], "pmra": [5.0], "pmdec": [np.nan]})
    with pytest.warns(EPSFWarning, match="no row with both pmra and pmdec"):
        assert not ReferenceTable.from_table(table).motion.any()
