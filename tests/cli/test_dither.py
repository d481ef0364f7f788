from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from epsfastrom import plan_dithers


def test_the_plan_is_that_of_the_api_and_is_not_replaced_unasked(command):
    words = ["dither", 4, "--pixel-scales", 0.1, 0.045, "--lines", 2, "-o", "plan.ecsv"]
    run = command(*words, "--max-offset", "0.5arcsec")
    assert (run.status, run.err) == (0, [])
    assert "dx_arcsec" in run.out
    expected = plan_dithers(4, [0.1, 0.045], lines=2, max_offset=5)
    np.testing.assert_allclose(Table.read("plan.ecsv")["dx"], expected["dx"])
    assert "--overwrite" in command(*words).error
    assert f"{expected.meta['largest_gap'][1]:.3f}" in command("dither", "--score", "plan.ecsv").out


def test_a_table_and_exposures_are_scored(command, mosaics):
    Path("box.csv").write_text("\ufeffdx,dy\n0,0\n0.5,0\n0,0.5\n0.5,0.5\n", encoding="utf-8")
    for files in (["box.csv"], mosaics):
        gap, *_, dithered = command("dither", "--score", *files).out.splitlines()[-1].split()
        assert float(gap) == pytest.approx(np.sqrt(2) / 4, abs=0.03)
        assert dithered == "True"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("0", "number of pointings"),
        ("4 --lines 3", "3 equal lines"),
        ("4 --max-offset far", "pixels or an angle"),
        ("4 --max-offset 1arcsec", "pixel_scales"),
        ("4 --shape 800 800", "5 pointings or more"),
        ("4 -o plan.pdf", ".ecsv"),
        ("--score absent.csv", "absent.csv"),
        ("--score junk.ecsv", "junk.ecsv"),
        ("--score junk.ecsv --lines 2", "for planning"),
    ],
)
def test_bad_input(command, words, cause):
    Path("junk.ecsv").write_text("no table\n")
    assert cause in command("dither", *words.split()).error


def test_a_table_from_a_spreadsheet_scores_like_a_plain_one(command, tmp_path):
    (tmp_path / "a.csv").write_text("dx,dy\n0,0\n2.5,1.25\n")
    (tmp_path / "b.csv").write_text("My plan\nDX;DY\n0;0\n2,5;1,25\n", encoding="utf-16")
    plain, saved = (command("dither", "--score", name) for name in ("a.csv", "b.csv"))
    assert (saved.status, saved.out) == (0, plain.out)
