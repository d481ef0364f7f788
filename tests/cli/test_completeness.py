from pathlib import Path

import pytest
from astropy.table import QTable
from numpy.testing import assert_allclose

from epsfastrom import BuildResult, measure_completeness

pytestmark = pytest.mark.usefixtures("without_matplotlib")


def test_the_command_gives_what_the_call_does(command, mosaics):
    command("build", *mosaics, "-o", "built", "--chip", 2)
    words = ["completeness", *mosaics, "--result", "built", "-o", "out"]
    run = command(*words, "--n-stars", 40, "--flux-range", 100, 800, "--seed", 5)
    result = BuildResult.read("built/result_chip2.fits")
    found = measure_completeness(result, mosaics, 40, flux_range=(100, 800), seed=5)
    assert run.status == 0
    assert str(found) in run.out
    assert_allclose(QTable.read("out/artificial_stars.ecsv")["x_fit"], found.stars["x_fit"])
    for name in ("completeness", "completeness_by_place"):
        assert QTable.read(f"out/{name}.ecsv")["n_added"].sum() == 40
    assert "--overwrite" in command(*words).error
    Path("built/result_chip1.fits").touch()
    assert "--chip" in command(*words).error
    assert "--overwrite" in command(*words, "--chip", 2).error


def test_listed_stars_and_images_in_another_order(command, images):
    command("build", *images, "-o", "built")
    Path("add.csv").write_text("x,y,flux\n30,40,900\n31,40,1\n")
    words = ["--result", "built", "-o", "out", "--stars", "add.csv", "--format", "fits"]
    assert images[-1].name in command("completeness", *images[::-1], *words).error
    assert not Path("out").exists()
    assert command("completeness", *images, *words).status == 0
    stars = QTable.read("out/artificial_stars.fits")
    assert stars["recovered"].tolist() == [True, False]
    assert stars["round"].tolist() == [0, 1]
