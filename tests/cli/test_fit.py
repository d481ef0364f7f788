import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from epsfastrom import Distortion, EPSFGrid, StarFitter, StarFlag
from epsfastrom.cli import fit, records
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import FrameTransform
from epsfastrom.io import read_stars

TABLE = Path("out/a_stars.ecsv")


@pytest.fixture
def fit_files(command, images, epsf_file):
    """Runs ``fit`` in a folder that holds a.fits, b.fits and epsf.fits."""
    for source, name in zip([*images[:2], epsf_file], ("a", "b", "epsf"), strict=True):
        shutil.copy(source, f"{name}.fits")
    return lambda *words: command("fit", "--epsf", "epsf.fits", "-o", "out", *words)


@pytest.mark.parametrize("table_format", ["ecsv", "fits", "csv", "reg"])
def test_the_table_is_that_of_the_api(fit_files, table_format):
    run = fit_files("a.fits", "--format", table_format, "--aperture", 2)
    assert (run.status, run.err) == (0, [])
    expected = StarFitter(EPSFGrid.read("epsf.fits"), aperture=2)("a.fits")
    written = read_stars(f"out/a_stars.{table_format}")
    np.testing.assert_allclose(written["x"], expected["x_fit"], atol=1e-3)


def test_listed_stars_keep_their_order(fit_files, sim):
    x, y = (values[4::-1] for values in sim.positions(0))
    Table({"x": x + 1, "y": y + 1}).write("list.csv")
    assert fit_files("a.fits", "--origin", 1, "--stars", "list.csv").status == 0
    np.testing.assert_allclose(Table.read(TABLE)["x_fit"], x, atol=0.1)


def test_an_hst1pass_list_counts_from_the_chip_and_not_the_subarray(fit_files, sim):
    for key, value in (("LTV1", -300), ("LTV2", -100)):
        fits.setval("a.fits", key, value=value)
    x, y = (values[:5] for values in sim.positions(0))
    np.savetxt("a.xym", np.transpose([x + 301, y + 101, -np.ones(5)]), fmt="%.3f")
    assert fit_files("a.fits", "--stars", "a.xym").status == 0
    np.testing.assert_allclose(Table.read(TABLE)["y_fit"], y, atol=0.1)


def test_it_goes_past_bad_files_and_then_does_only_the_rest(fit_files, images, monkeypatch):
    Path("bad.fits").write_bytes(images[2].read_bytes()[:9000])
    run = fit_files("a.fits", "bad.fits", "absent.fits", "b.fits")
    assert run.status == 1
    truncated, absent = run.err
    assert truncated.startswith("epsfastrom: error: bad.fits: the file is truncated")
    assert absent == "epsfastrom: error: absent.fits: No such file or directory"
    assert "2 of 4 files are done; 2 failed" in run.out

    shutil.copy(images[2], "bad.fits")
    os.utime("a.fits", (0, 0))
    read, load = [], fit.load_image
    monkeypatch.setattr(fit, "load_image", lambda p, **k: read.append(k["name"]) or load(p, **k))
    run = fit_files("b.fits", "bad.fits", "./a.fits", "a.fits")
    assert (run.status, run.out.count("already done")) == (0, 2)
    assert read == ["bad.fits"]


def _change_pixels():
    before = Path("a.fits").stat()
    shutil.copy("b.fits", "a.fits")
    os.utime("a.fits", ns=(before.st_atime_ns, before.st_mtime_ns))


def _change_epsf():
    EPSFGrid(EPSFGrid.read("epsf.fits").data[0, 0]).write("epsf.fits", overwrite=True)


@pytest.mark.parametrize(
    ("change", "words", "cause"),
    [
        (_change_pixels, [], "another image"),
        (_change_epsf, [], "another ePSF"),
        (lambda: None, ["--gain", 3], "another --gain"),
        (lambda: None, ["--saturation", 900], "another --saturation"),
        (lambda: Path("s.csv").write_text("x,y\n9,9\n"), ["--stars", "s.csv"], "another star list"),
        (lambda: TABLE.write_text("edited"), [], "has changed"),
        (lambda: Path("out/.records/a.json").write_text("{"), [], "already exists"),
        (lambda: shutil.rmtree("out/.records"), [], "already exists"),
    ],
)
def test_other_output_is_neither_taken_as_finished_nor_replaced_unasked(
    fit_files, change, words, cause
):
    fit_files("a.fits")
    change()
    before = TABLE.read_bytes()
    assert cause in fit_files("a.fits", *words).error
    assert TABLE.read_bytes() == before
    assert "flagged" in fit_files("a.fits", "--overwrite", *words).out
    assert "already done" in fit_files("a.fits", *words).out


def test_the_saturation_level_flags_the_stars_that_reach_it(fit_files, sim):
    assert fit_files("a.fits", "--saturation", 900).status == 0
    stars = Table.read(TABLE)
    columns, rows = (np.rint(stars[name]).astype(int) for name in ("x_fit", "y_fit"))
    peaks, is_flagged = sim.images[0][rows, columns], stars["flags"] & StarFlag.SATURATED != 0
    assert is_flagged[peaks >= 900].all()
    assert 0 < (peaks >= 900).sum() <= is_flagged.sum() < len(stars) / 2
    assert "saturation" in fit_files("b.fits", "--saturation", -1).error


def test_a_record_from_before_there_was_a_saturation_option_still_counts(fit_files):
    fit_files("a.fits")
    path = Path("out/.records/a.json")
    record = json.loads(path.read_text())
    del record["tables"][TABLE.name]["made_from"]["--saturation"]
    path.write_text(json.dumps(record))
    assert "already done" in fit_files("a.fits").out
    assert "another --saturation" in fit_files("a.fits", "--saturation", "inf").error


def test_a_deleted_table_is_made_again(fit_files):
    fit_files("a.fits")
    before = TABLE.read_bytes()
    TABLE.unlink()
    assert fit_files("a.fits").status == 0
    assert TABLE.read_bytes() == before


def test_an_interruption_leaves_the_old_table_and_does_not_count_it_as_new(fit_files, monkeypatch):
    def add_then_stop(*arguments, add=records.Record.add):
        add(*arguments)
        raise KeyboardInterrupt

    fit_files("a.fits")
    before = TABLE.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(records.Record, "add", add_then_stop)
        assert fit_files("a.fits", "--gain", 3, "--overwrite").status == 130
    assert TABLE.read_bytes() == before
    assert sorted(path.name for path in Path("out").iterdir()) == [".records", TABLE.name]
    assert "flagged" in fit_files("a.fits", "--gain", 3, "--overwrite").out


def test_equal_base_names_do_not_collide_within_a_run_or_between_runs(fit_files, images):
    files = ["one/x.fits", "two/x.fits", "three/two/x.fits", "four/X.FITS"]
    for image, file in zip(images, files, strict=True):
        Path(file).parent.mkdir(parents=True)
        shutil.copy(image, file)
    assert fit_files(files[0]).status == fit_files(*files[1:]).status == 0
    tables = list(Path("out").glob("*.ecsv"))
    assert len({path.name.lower() for path in tables}) == 4
    assert len({path.read_bytes() for path in tables}) == 4
    assert "two_x_stars.ecsv" in fit_files(files[1]).out
    assert fit_files(*reversed(files)).out.count("already done") == 4


def test_a_record_of_version_1_is_read(tmp_path):
    saved = Path(__file__).parents[1] / "data" / "fit_record_v1.json"
    (tmp_path / records.FOLDER).mkdir()
    shutil.copy(saved, tmp_path / records.FOLDER / "a.json")
    record = records.Record(tmp_path, "a", "another file").load()
    assert record.source == "/data/a.fits"
    assert record.tables["a_stars.ecsv"]["made_from"]["--gain"] == 7


def test_a_bad_epsf_or_setting_is_reported_once(command, fit_files):
    Path("empty").mkdir()
    for epsf, cause in [("a.fits", "a.fits"), ("absent", "absent"), ("empty", "no epsf*.fits")]:
        assert cause in command("fit", "a.fits", "b.fits", "--epsf", epsf, "-o", "out").error
    assert "gain" in fit_files("a.fits", "b.fits", "--gain", -1).error
    assert not Path("out").exists()


def test_a_warning_is_given_once_for_a_file_and_names_the_option(fit_files, mosaics):
    fits.delval(shutil.copy(mosaics[0], "m.fits"), "RDNOISE")
    (line,) = fit_files("m.fits", "b.fits").err
    assert line.startswith("epsfastrom: warning: m.fits, chips 1, 2: the read noise")
    assert line.endswith("set --read-noise")


def test_a_list_of_doubtful_origin_asks_for_the_option(fit_files):
    Path("list.csv").write_text("XCENTER,YCENTER\n20,20\n")
    assert "give --origin 1 or --origin 0" in fit_files("a.fits", "--stars", "list.csv").error


def test_a_chip_without_an_epsf_fails_alone(command, mosaics, epsf_file):
    Path("built").mkdir()
    epsf = EPSFGrid.read(epsf_file)
    epsf.meta["chip"] = 2
    epsf.write("built/epsf_chip2.fits")
    words = ["fit", mosaics[0], "--epsf", "built", "-o", "out"]
    assert "no ePSF for chip 1" in command(*words).error
    assert [path.name for path in Path("out").glob("*.ecsv")] == ["m0_chip2_stars.ecsv"]
    assert command(*words, "--chip", 2).status == 0
    epsf.write("built/epsf_old.fits")
    assert "epsf_old.fits" in command(*words, "--chip", 2).error


def test_a_library_chip_follows_the_header_and_not_the_extension(command, real_data, sim, images):
    library = real_data / "stdpsf" / "STDPSF_WFC3UV_F814W.fits"
    primary = fits.PrimaryHDU(header=fits.Header({"INSTRUME": "WFC3", "DETECTOR": "UVIS"}))
    header = fits.Header({"CCDCHIP": 1, "LTV1": -500, "LTV2": -700, "BUNIT": "ELECTRONS"})
    fits.HDUList([primary, fits.ImageHDU(7 * sim.images[0], header, "SCI")]).writeto("sub.fits")
    assert command("fit", "sub.fits", "--epsf", library, "-o", "out").status == 0
    with pytest.warns(UserWarning, match="sub.fits"):
        expected = StarFitter(EPSFGrid.read(library, chip=2))("sub.fits")
    np.testing.assert_array_equal(Table.read("out/sub_stars.ecsv")["x_fit"], expected["x_fit"])
    assert "does not say" in command("fit", images[0], "--epsf", library, "-o", "out").error


def test_a_wfpc2_quality_file_is_skipped_yet_counts_as_input(command, real_data, epsf_file):
    for path in (real_data / "wfpc2_omegacen").iterdir():
        shutil.copyfile(path, path.name)
    words = ["--epsf", epsf_file, "-o", "out", "--chip", 1]
    run = command("fit", "u*.fits", *words)
    assert run.status == 0
    assert "note: skipped u40x010hm_c1f.fits" in run.err[0]
    assert "only quality files" in command("fit", "*c1f.fits", *words).err[-1]
    Path("u40x010hm_c1f.fits").unlink()
    assert "another image" in command("fit", "u*.fits", *words).error


def test_a_distortion_file_corrects_the_positions(command, images, epsf_file):
    words = "fit", images[0], "--epsf", epsf_file, "-o", "out", "--distortion", "gdc.fits"
    assert "gdc.fits" in command(*words).error
    stretch = FrameTransform.linear(Geometry((140, 140)), [[1.01, 0], [0, 1]])
    Distortion({None: stretch}).write("gdc.fits")
    assert command(*words).status == 0
    stars = Table.read(f"out/{images[0].stem}_stars.ecsv")
    np.testing.assert_allclose(stars["x_corrected"], 1.01 * stars["x_fit"], atol=1e-4)
    assert command(*words[:-2]).status == 1
