import sys
from typing import NamedTuple

import pytest
from astropy.io import fits

from epsfastrom.cli import main
from epsfastrom.datasets import simulate_exposures


class Run(NamedTuple):
    status: int
    out: str
    err: list[str]

    @property
    def error(self):
        """The one line of a failed run."""
        assert self.status != 0
        (line,) = self.err
        assert line.startswith("epsfastrom: error: ")
        return line


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return Run(status, out, err.splitlines())

    return run


@pytest.fixture
def without_matplotlib(monkeypatch):
    """Also saves most of a small build's time, which goes into the report's plots."""
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


@pytest.fixture
def contents():
    """Everything under a folder, hidden files included."""
    return lambda folder: {p: p.is_file() and p.read_bytes() for p in folder.rglob("*")}


@pytest.fixture(scope="session")
def sim():
    return simulate_exposures(n_stars=50, n_faint=0, shape=(140, 140), dithers="2x2", seed=3)


@pytest.fixture(scope="session")
def broad_sim():
    return simulate_exposures(
        n_stars=35, n_faint=0, shape=(140, 140), dithers="2x2", widths=1.4, seed=4
    )


@pytest.fixture(scope="session")
def images(sim, tmp_path_factory):
    return sim.write(tmp_path_factory.mktemp("images"))


@pytest.fixture(scope="session")
def mosaics(sim, broad_sim, tmp_path_factory):
    """Files of two chips, of which the second has the broader stars."""
    folder = tmp_path_factory.mktemp("mosaics")
    for k, planes in enumerate(zip(sim.images, broad_sim.images, strict=True)):
        primary = fits.PrimaryHDU(header=fits.Header({"GAIN": 7, "RDNOISE": 5}))
        chips = [fits.ImageHDU(data, name="SCI", ver=n) for n, data in enumerate(planes, 1)]
        fits.HDUList([primary, *chips]).writeto(folder / f"m{k}.fits")
    return sorted(folder.iterdir())


@pytest.fixture(scope="session")
def epsf_file(sim, tmp_path_factory):
    path = tmp_path_factory.mktemp("epsf") / "true.fits"
    sim.true_epsf(grid_shape=(2, 2), radius=4).write(path)
    return path
