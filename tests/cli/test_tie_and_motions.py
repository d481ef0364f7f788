"""The subcommands that work on saved builds, against the simulator's truth."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS
from scipy.spatial import KDTree

from epsfastrom import BuildResult, IterativeEPSFBuilder
from epsfastrom.datasets import simulate_exposures

CAMERA = {"shape": (200, 200), "dithers": "2x2"}


@pytest.fixture(scope="module")
def field():
    return simulate_exposures(n_stars=150, n_faint=0, **CAMERA)


@pytest.fixture(scope="module")
def sky(field):
    return field.wcs().pixel_to_world(field.stars["x"], field.stars["y"])


@pytest.fixture(scope="module")
def builds(field, tmp_path_factory):
    """Two epochs without a WCS, two years apart. The first 20 stars move by 0.3 px a year in x."""
    moved = field.stars.copy()
    moved["x"][:20] += 0.6
    later = simulate_exposures(stars=moved, seed=1, **CAMERA)
    folders = []
    for epoch, mjd in ((field, 55000), (later, 55730.5)):
        folder = tmp_path_factory.mktemp("epoch")
        IterativeEPSFBuilder()(epoch.write(folder, mjd=mjd)).write(folder / "result.fits")
        folders.append(folder)
    return folders


@pytest.mark.parametrize("name", ["gaia.csv", "gaia.ecsv", "gaia.fits", "gaia.fits.gz", "gaia.vot"])
def test_tie_gives_true_positions_and_a_wcs_for_each_exposure(name, command, builds, field, sky):
    table = Table({"ra": sky.ra.deg * u.deg, "dec": sky.dec.deg * u.deg})[::2]
    table.write(name, format="votable" if name.endswith("vot") else None)
    run = command("tie", builds[0], "--reference", name, "-o", "out")
    assert (run.status, run.err) == (0, [])
    catalog = QTable.read("out/sky_catalog.ecsv")
    distance = SkyCoord(catalog["ra"], catalog["dec"]).match_to_catalog_sky(sky)[1]
    assert np.median(distance) < 2 * u.mas
    assert f"{QTable.read('out/sky_matches.ecsv')['used'].sum()} reference stars" in run.out
    for k in range(4):
        header = fits.getheader("out/wcs.fits", ("WCS", k + 1))
        assert header["IMAGE"].endswith(f"sim_0{k}.fits")
        place = WCS(header).pixel_to_world(50, 120)
        assert place.separation(field.wcs(k).pixel_to_world(50, 120)) < 2 * u.mas


def test_tie_carries_motions_to_the_epoch_that_is_given(command, builds, sky):
    table = Table({"ra": sky.ra.deg, "dec": sky.dec.deg})
    table["pmra"] = 0.0
    table["pmdec"] = 10.0
    table["ref_epoch"] = 2016.0
    table.write("gaia.csv")
    words = ["--reference", "gaia.csv", "-o", "out", "--epoch", 2019, "--degree", 2]
    run = command("tie", builds[0] / "result.fits", *words, "--format", "fits")
    assert "degree 2" in run.out
    catalog = QTable.read("out/sky_catalog.fits")
    found = SkyCoord(catalog["ra"], catalog["dec"])
    offset = found.dec - sky.dec[found.match_to_catalog_sky(sky)[0]]
    assert np.median(offset.to_value(u.mas)) == pytest.approx(30, abs=1)
    assert "--overwrite" in command("tie", builds[0], *words).error


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"x,y\n1,2\n", "'ra dec', in degrees"),
        (b"ra,dec\n1,2\n3,north\n", "line 3"),
        (b"<html>Not found</html>", "table"),
        (b"SIMPLE  =", "table"),
    ],
)
def test_tie_names_a_bad_reference_file(content, cause, command, builds):
    Path("bad.csv").write_bytes(content)
    error = command("tie", builds[0], "--reference", "bad.csv", "-o", "out").error
    assert "bad.csv" in error
    assert cause in error
    assert not Path("out").exists()


def test_motions_are_the_simulated_ones(command, builds, field):
    run = command("motions", *builds, "-o", "out")
    assert run.status == 0
    assert "over 2.00 years" in run.out
    assert "motions.png" in run.out or "no figure" in run.err[0]
    motions = QTable.read("out/motions.ecsv")
    star = KDTree(np.transpose(field.positions(0))).query(np.c_[motions["x"], motions["y"]])[1]
    assert np.median(motions["pm_x"].value[star < 20]) == pytest.approx(0.3, abs=0.01)
    assert np.median(motions["pm_x"].value[star >= 20]) == pytest.approx(0, abs=0.003)
    assert "--overwrite" in command("motions", *builds, "-o", "out").error
    command("motions", *builds, "-o", "out", "--overwrite", "--epochs", 2000, 2004)
    slower = QTable.read("out/motions.ecsv")
    assert slower["pm_x"].value.max() == pytest.approx(motions["pm_x"].value.max() / 2, rel=0.01)


def test_motions_says_which_trend_it_removes(command, builds):
    later = BuildResult.read(builds[1] / "result.fits")
    color = np.random.default_rng(0).uniform(-1, 1, len(later.catalog))
    later.catalog["color"] = color
    later.catalog["y"] += 0.02 * color
    later.write("later.fits")
    removed = command("motions", builds[0], "later.fits", "-o", "removed")
    kept = command("motions", builds[0], "later.fits", "-o", "kept", "--no-detrend")
    assert "trend with color was removed" in removed.out
    assert "trend" not in kept.out
    scatter = [np.std(QTable.read(f"{name}/motions.ecsv")["pm_y"]) for name in ("removed", "kept")]
    assert scatter[0] < scatter[1]


def test_motions_refuses_what_gives_none(command, builds):
    assert "at least 2 epochs" in command("motions", builds[0], "-o", "out").error
    assert "epochs" in command("motions", *builds, "-o", "out", "--epochs", 2000).error
    assert "missing" in command("motions", builds[0], "missing", "-o", "out").error
    image = builds[1] / "sim_00.fits"
    assert image.name in command("motions", builds[0], image, "-o", "out").error
    assert not Path("out").exists()
