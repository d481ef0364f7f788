import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from epsfastrom import BuildResult, EPSFGrid, EPSFWarning, IterativeEPSFBuilder, StarFlag
from epsfastrom.cli import build, make_parser
from epsfastrom.datasets import simulate_scene
from epsfastrom.datasets.catalog_scores import score_frame

pytestmark = pytest.mark.usefixtures("without_matplotlib")

QUICK = ("--maxiters", 2, "--radius", 2.5)
PRODUCTS = ["catalog.ecsv", "epsf.fits", "measurements.ecsv", "report.html", "result.fits"]


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_the_files_and_the_verdict_are_those_of_the_api(command, images):
    run = command("build", *images, "-o", "a/b", *QUICK, "--sky-annulus", 4, 8, "--gain", 6)
    with pytest.warns(EPSFWarning):
        expected = IterativeEPSFBuilder(maxiters=2, radius=2.5, sky_annulus=(4, 8), gain=6)(images)
    assert (run.status, run.err) == (0, [])
    assert str(expected) in run.out
    assert all(run.out.count(warning) == 1 for warning in expected.warnings)
    assert names("a/b") == PRODUCTS
    np.testing.assert_array_equal(EPSFGrid.read("a/b/epsf.fits").data, expected.epsf.data)
    np.testing.assert_array_equal(Table.read("a/b/catalog.ecsv")["x"], expected.catalog["x"])
    assert len(Table.read("a/b/measurements.ecsv")) == len(expected.measurements)
    assert str(BuildResult.read("a/b/result.fits")) == str(expected)


def test_every_chip_is_built_and_then_fitted_with_its_own_epsf(command, mosaics):
    assert command("build", mosaics[0].with_name("m*.fits"), "-o", "out", *QUICK).status == 0
    assert names("out") == [name.replace(".", f"_chip{n}.") for name in PRODUCTS for n in (1, 2)]
    sharp, broad = (EPSFGrid.read(f"out/epsf_chip{n}.fits").data.max() for n in (1, 2))
    assert broad < 0.8 * sharp

    run = command("fit", mosaics[0], "--epsf", "out", "-o", "fitted")
    assert (run.status, run.err) == (0, [])
    for n in (1, 2):
        assert np.median(Table.read(f"fitted/m0_chip{n}_stars.ecsv")["qfit"]) < 0.1


def test_one_chip_from_given_stars_and_a_prior(command, mosaics, sim, epsf_file):
    lists = [f"stars{k}.csv" for k in range(4)]
    for k, name in enumerate(lists):
        Table(np.transpose(sim.positions(k))[:20], names=("x", "y")).write(name)
    words = ["build", *mosaics, "-o", "out", *QUICK, "--prior", epsf_file, "--stars", *lists]
    assert "does not say which chip" in command(*words).error
    assert "has 3 for 4" in command(*words[:-1]).error

    assert command(*words, "--chip", 1, "--format", "csv").status == 0
    result = BuildResult.read("out/result_chip1.fits")
    assert result.settings["prior"]
    assert 15 <= len(Table.read("out/catalog_chip1.csv")) <= 20
    assert not list(Path("out").glob("*chip2*"))


@pytest.mark.parametrize("table_format", ["ecsv", "fits", "csv"])
def test_light_curves_are_written_on_request(command, images, table_format):
    words = "--light-curves", "--format", table_format
    assert command("build", *images, "-o", "out", *QUICK, *words).status == 0
    written = Table.read(f"out/light_curves.{table_format}")
    expected = BuildResult.read("out/result.fits").light_curves()
    assert written.colnames[:3] == ["id", "exposure", "mjd_utc"]
    np.testing.assert_allclose(written["flux"], np.array(expected["flux"]))


def test_filters_come_from_the_headers(command, images, mosaics):
    files = [shutil.copy(image, ".") for image in images]
    for file in files[2:]:
        fits.setval(file, "FILTER", value="I/wide")
    assert command("build", *files, "-o", "out", "--per-filter", *QUICK).status == 0
    assert [name for name in names("out") if "epsf" in name] == [
        "epsf_F555W.fits",
        "epsf_I-wide.fits",
    ]
    assert command("fit", files[3], "--epsf", "out", "-o", "fitted").err == []
    assert Table.read("fitted/sim_03_stars.ecsv").meta["epsf"] == "epsf_I-wide.fits"
    assert "names none" in command("build", *mosaics, "-o", "new", "--per-filter").error


def test_existing_output_is_noticed_before_the_work(command, images, monkeypatch):
    monkeypatch.setattr(build.ChipBuild, "run", lambda *_: pytest.fail("the work began"))
    Path("report.html").write_text("mine")
    assert "report.html already exists" in command("build", *images, "-o", ".").error
    assert "is a file" in command("build", *images, "-o", "report.html").error


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt, 130), (OSError, 1)])
def test_a_fault_at_the_last_file_leaves_earlier_output_intact(
    command, images, monkeypatch, tmp_path, contents, fault, status
):
    def fail(*_, **__):
        raise fault("the disk is full")

    for name in PRODUCTS:
        Path(name).write_text("earlier")
    before = contents(tmp_path)
    words = ["build", *images, "-o", ".", "--overwrite", "--maxiters", 1]
    with monkeypatch.context() as patch:
        patch.setattr(build, "write_report", fail)
        run = command(*words)
    assert (run.status, len(run.err)) == (status, 1)
    assert contents(tmp_path) == before

    assert command(*words).status == 0
    assert names(".") == PRODUCTS
    assert b"earlier" not in contents(tmp_path).values()


def test_a_chip_without_stars_is_named_and_nothing_is_written(command, mosaics):
    with fits.open(mosaics[0]) as hdus:
        hdus[1].data = np.random.default_rng(0).normal(3, 1, hdus[1].shape)
        hdus.writeto("half.fits")
    assert "chip 1: " in command("build", "half.fits", "-o", "a/b").error
    assert names(".") == ["half.fits"]


def test_bad_input_is_named(command, images, mosaics):
    Path("cut.fits").write_bytes(images[0].read_bytes()[:9000])
    for words, cause in [
        ([*images, "cut.fits"], "cut.fits: the file is truncated"),
        ([*images, "--chip", 2], "there is no chip 2"),
        ([images[0], mosaics[0]], "choose with --chip"),
        ([*images, "--oversampling", 0], "oversampling"),
        ([*images, "--prior", images[0]], images[0].name),
        ([images[0].parent], str(images[0].parent)),
    ]:
        assert cause in command("build", *words, "-o", "out").error
    assert names(".") == ["cut.fits"]


@pytest.mark.slow
def test_lorri_needs_no_option(command, real_data):
    run = command("build", real_data / "lorri_proxima" / "*.fits", "-o", "out")
    assert (run.status, run.err) == (0, [])
    assert "6 of 6 exposures used" in run.out
    assert {"ra", "dec"} <= set(Table.read("out/catalog.ecsv").colnames)


def test_the_saturation_level_reaches_the_builder(command, images):
    assert command("build", *images, "-o", "out", "--saturation", 900, "--maxiters", 1).status == 0
    rows = BuildResult.read("out/result.fits").measurements
    is_flagged = rows["flags"] & StarFlag.SATURATED != 0
    # No pixel holds more than its star's flux.
    assert is_flagged.any()
    assert not (rows["flux_fit"][is_flagged] < 900).any()


@pytest.mark.slow
def test_a_mosaic_on_request(command, tmp_path):
    sim = simulate_scene("mosaic", size=100)
    files = sim.write(tmp_path / "images")[:6]
    run = command("build", *files, "--mosaic", "-o", "out", *QUICK)
    assert (run.status, run.err) == (0, [])
    epsfs = ["epsf_chip1.fits", "epsf_chip2.fits"]
    assert names("out") == [PRODUCTS[0], *epsfs, *PRODUCTS[2:]]
    assert EPSFGrid.read("out/epsf_chip2.fits").meta["chip"] == 2
    assert score_frame(sim, Table.read("out/catalog.ecsv")).error < 0.02
    again = command("build", *files, "--mosaic", "-o", "again", "--prior", "out")
    assert "one --prior for all chips" in again.error


@pytest.mark.usefixtures("without_matplotlib")
def test_a_closed_pipe_does_not_discard_the_build(command, images, monkeypatch):
    def closed(_):
        raise BrokenPipeError

    monkeypatch.setattr(build.console, "say", closed)
    with pytest.raises(BrokenPipeError):
        build.run(make_parser().parse_args(map(str, ["build", *images, "-o", "out", *QUICK])))
    assert names("out") == PRODUCTS


@pytest.mark.usefixtures("without_matplotlib")
def test_two_builds_into_one_folder_lose_nothing(command, images, monkeypatch):
    monkeypatch.setattr(build, "_write_images", lambda *_: Path("out/epsf.fits").write_text("its"))
    assert "another run has written" in command("build", *images, "-o", "out", *QUICK).error
    assert Path("out/epsf.fits").read_text() == "its"
    (aside,) = Path("out").glob("other-*")
    assert names(aside) == PRODUCTS
