"""The model and residual files, and the switch for the search."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from epsfastrom.datasets import simulate_exposures
from epsfastrom.io.model_files import write_product
from epsfastrom.reading import load_image

pytestmark = pytest.mark.usefixtures("without_matplotlib")


def check_pair(stem, image):
    model, residual = (fits.getdata(f"{stem}_{name}.fits") for name in ("model", "residual"))
    assert_allclose(model + residual, image, atol=1e-3)
    assert np.median(np.abs(residual[model > 100] - 3) / model[model > 100]) < 0.05


@pytest.mark.parametrize("task", ["build", "fit"])
def test_the_images_have_the_wcs_of_their_input(command, sim, epsf_file, task):
    paths = sim.write("in", wcs=True)
    words = [task, *paths, "-o", "out", "--residuals", *["--epsf", epsf_file] * (task == "fit")]
    assert command(*words).status == 0
    for path, image in zip(paths, sim.images, strict=True):
        check_pair(f"out/{path.stem}", image)
        given, written = (WCS(fits.getheader(p)) for p in (path, f"out/{path.stem}_residual.fits"))
        corners = [[0, 0], [139, 100]]
        assert_allclose(*(w.all_pix2world(corners, 0) for w in (given, written)), rtol=0, atol=1e-9)


def test_each_chip_gets_its_own(command, mosaics, sim, broad_sim):
    assert command("build", *mosaics, "-o", "out", "--residuals").status == 0
    check_pair("out/m2_chip1", sim.images[2])
    check_pair("out/m2_chip2", broad_sim.images[2])


def test_files_of_one_name_are_told_apart_and_none_is_replaced(command, sim, images):
    for folder, image in zip("abcd", images, strict=True):
        Path(folder).mkdir()
        Path(folder, "x.fits").write_bytes(image.read_bytes())
    Path("b_x_model.fits").write_text("mine")
    words = "build", "?/x.fits", "-o", ".", "--residuals"
    assert "b_x_model.fits already exists" in command(*words).error
    assert command(*words, "--overwrite").status == 0
    check_pair("b_x", sim.images[1])


def test_a_finished_fit_gains_its_images(command, sim, images, epsf_file):
    words = "fit", images[0], "--epsf", epsf_file, "-o", "out"
    command(*words)
    assert not list(Path("out").glob("*.fits"))
    assert "_residual.fits" in command(*words, "--residuals").out
    check_pair(f"out/{images[0].stem}", sim.images[0])
    assert "already done" in command(*words, "--residuals").out
    assert "another --search" in command(*words, "--no-search").error


def test_the_search_allows_for_an_unlisted_neighbour(command, sim, epsf_file):
    stars = Table(sim.stars["x", "y", "flux"])
    row = int(np.argmin(np.hypot(stars["x"] - 70, stars["y"] - 70)))
    listed, true = stars.copy(), stars[row]["x"]
    stars.add_row([true + 1.6, stars[row]["y"], stars[row]["flux"] / 4])
    (path,) = simulate_exposures(stars=stars, shape=sim.shape, dithers=1, cosmic_rays=0).write("in")
    listed["x", "y"].write("list.ecsv")
    errors = []
    for switch in ("--no-search", "--search"):
        command("fit", path, "--epsf", epsf_file, "--stars", "list.ecsv", switch, "-o", switch[2:])
        fitted = QTable.read(f"{switch[2:]}/{path.stem}_stars.ecsv")
        assert len(fitted) == len(listed)
        errors.append(abs(fitted["x_fit"][row] - true))
    assert errors[1] < errors[0] / 2


def test_a_gwcs_is_written_as_a_polynomial(real_data, tmp_path):
    pytest.importorskip("gwcs")
    image = load_image(real_data / "layouts/nircam_ngc346_f444w_cal_cutout.fits", name="a")
    write_product("model", np.zeros(image.data.shape), image, tmp_path / "model.fits")
    written = WCS(fits.getheader(tmp_path / "model.fits"), fix=False)
    back = written.all_world2pix(*image.wcs.pixel_to_world_values(3, 70), 0)
    assert_allclose(back, (3, 70), atol=0.01)
