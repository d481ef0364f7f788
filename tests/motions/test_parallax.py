"""Parallaxes, against the almanac's formula for the Sun's place."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import get_body_barycentric
from astropy.time import Time

from epsfastrom import InputError, proper_motions

SEASONS = [2020.05, 2020.45, 2020.9, 2021.3, 2021.6, 2022.15]


def ellipse(year, ra, dec):
    """The shift east and north, as a complex number, of a star with unit parallax."""
    days = (year - 2000) * 365.25
    anomaly = np.radians(357.528 + 0.9856003 * days)
    # The mean longitude is referred to the equinox of 2000.
    longitude = np.radians(280.460 + 0.9856091 * days + 1.915 * np.sin(anomaly))
    tilt, distance = np.radians(23.439), 1.00014 - 0.01671 * np.cos(anomaly)
    x, y, z = (
        distance * np.r_[np.cos(longitude), np.sin(longitude) * np.r_[np.cos(tilt), np.sin(tilt)]]
    )
    ra, dec = np.radians([ra, dec])
    north = z * np.cos(dec) - (x * np.cos(ra) + y * np.sin(ra)) * np.sin(dec)
    return y * np.cos(ra) - x * np.sin(ra) + 1j * north


def observe(cluster, parallax, years, lag=0, **settings):
    results, at_rest = [], cluster.points
    for k, year in enumerate(years):
        shift = ellipse(year - lag, *cluster.wcs.wcs.crval)
        pixels = np.linalg.solve(cluster.wcs.wcs.cd * 3.6e6, [shift.real, shift.imag])
        cluster.points = at_rest + parallax * complex(*pixels)
        results.append(
            cluster.observe(year, angle=25 * k, cubic=0.5 * k, **{"wcs": True} | settings)
        )
    cluster.points = at_rest
    return results


@pytest.mark.parametrize(("seed", "years"), [(0, SEASONS), (1, [2020.1, 2020.6, 2021.1])])
@pytest.mark.slow
def test_parallaxes_are_unbiased_and_their_errors_right(make_cluster, seed, years):
    cluster = make_cluster(2000, seed=seed)
    parallax = np.where(cluster.member, 0.4, cluster.rng.uniform(0, 20, 2000))
    table = proper_motions(observe(cluster, parallax, years), years)
    table = table[(table["id"] >= 0) & np.isfinite(table["parallax"])]
    true, field = parallax[table["id"]] - 0.4, ~cluster.member[table["id"]]
    pull = (table["parallax"].to_value(u.mas) - true) / table["parallax_err"].to_value(u.mas)
    assert field.sum() > 300
    assert np.std(pull) == pytest.approx(1, abs=0.1)
    assert abs(np.mean(pull[field])) < 0.2
    assert np.polyfit(true, table["parallax"].value, 1)[0] == pytest.approx(1, abs=0.015)
    assert np.std(cluster.pulls(table)) == pytest.approx(1, abs=0.1)
    complete = table["n_epochs"] == len(years)
    assert np.mean(table["chi2"][complete]) == pytest.approx(2 * len(years) - 5, rel=0.15)


@pytest.mark.parametrize(
    ("years", "wcs", "instrument", "cause"),
    [
        ([2020.2, 2021.2, 2022.2], True, None, "spread over the seasons"),
        ([2020.2, 2020.7], True, None, "spread over the seasons"),
        (SEASONS[:3], False, None, "no WCS"),
        (SEASONS[:3], True, "LORRI", "far from Earth"),
    ],
)
def test_epochs_that_cannot_show_a_parallax(make_cluster, years, wcs, instrument, cause):
    results = observe(make_cluster(300), 0, years, wcs=wcs)
    results[0].epsf = SimpleNamespace(meta={"instrument": instrument})
    assert "parallax" not in proper_motions(results, years).colnames
    with pytest.raises(InputError, match=cause):
        proper_motions(results, years, parallax=True)


def test_parallax_can_be_left_out_and_needs_true_dates(make_cluster):
    results = observe(make_cluster(300), 0, SEASONS[:3])
    assert "parallax" not in proper_motions(results, parallax=False).colnames
    assert "parallax" not in proper_motions(results, [0.05, 0.45, 0.9]).colnames


def test_the_exposures_tell_the_observer_and_not_the_epsf(make_cluster):
    cluster = make_cluster(300)
    parallax = np.where(cluster.member, 0, 20)
    years = SEASONS[:4]
    # Spitzer sees what Earth saw a quarter of a year before.
    results = observe(cluster, parallax, years, lag=0.25)
    for result in results:
        result.exposures["instrument"] = "IRAC"
    with pytest.raises(InputError, match="IRAC is far from Earth"):
        proper_motions(results, parallax=True)
    for result, year in zip(results, years, strict=True):
        earth = get_body_barycentric("earth", Time(year - 0.25, format="jyear", scale="tdb"))
        for axis, value in zip("xyz", earth.xyz.to_value(u.au), strict=True):
            result.exposures[f"observer_{axis}"] = value
    table = proper_motions(results, parallax=True)
    field = table[(table["id"] >= 0) & ~cluster.member[table["id"]]]
    assert np.nanmedian(field["parallax"].to_value(u.mas)) == pytest.approx(20, rel=0.05)
