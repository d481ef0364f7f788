"""Small files of every kind that the package writes, and what is in them as plain data.

To record a release, run this file with that release installed: ``python samples.py VERSION``. It
fills ``tests/data/VERSION`` and notes what that release reads from all the files in ``tests/data``.
"""

import dataclasses
import json
import sys
import tempfile
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable, Table

from epsfastrom import BuildResult, EPSFGrid, EPSFWarning, IterativeEPSFBuilder
from epsfastrom.datasets import simulate_exposures
from epsfastrom.io import read_stars, write_stars, write_stdpsf

DATA = Path(__file__).parents[1] / "data"
X, Y = np.array([3.0, 70.25, 140.0]), np.array([120.5, 8.0, 66.75])


def read(path):
    """A file's content, by the reader that its name calls for."""
    if path.name.startswith("result"):
        return BuildResult.read(path)
    if path.name.startswith("stars"):
        return read_stars(path)
    return EPSFGrid.read(path, chip=2 if "mosaic" in path.name else None)


def plain(thing):
    """Lists and dicts that change if any value does. Objects are described by what they compute."""
    if isinstance(thing, EPSFGrid):
        names = "data x_fiducials y_fiducials oversampling normalization meta parameters"
        return {name: plain(getattr(thing, name)) for name in names.split()} | {
            "values": plain(thing.evaluate(70 + X / 70, 60 + Y / 70, 1, 70.3, 60.6))
        }
    if isinstance(thing, Table):
        columns = {
            name: [str(c.unit), plain(np.asarray(c)), plain(np.ma.getmaskarray(c).sum())]
            for name, c in thing.columns.items()
        }
        return {"columns": columns, "meta": plain(thing.meta)}
    if hasattr(thing, "jacobian"):
        return plain([thing(X, Y), thing.inverse(X, Y), thing.jacobian(X, Y), thing.flux_scale])
    if hasattr(thing, "all_pix2world"):
        return plain(thing.all_pix2world(X, Y, 0))
    if dataclasses.is_dataclass(thing):
        return {f.name: plain(getattr(thing, f.name)) for f in dataclasses.fields(thing)}
    if isinstance(thing, dict):
        return {str(key): plain(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [plain(value) for value in thing]
    if isinstance(thing, np.ndarray) and thing.size > 12 and thing.dtype.kind in "biuf":
        # Uneven weights, so that the order of the values counts too.
        weighted = np.nansum(thing.ravel() * np.linspace(1, 2, thing.size))
        return plain({"shape": thing.shape, "nan": np.isnan(thing).sum(), "checksum": weighted})
    if isinstance(thing, np.ndarray | np.generic):
        return plain(thing.tolist())
    return str(thing) if isinstance(thing, float) and not np.isfinite(thing) else thing


def _write_result(folder):
    camera = {"shape": (150, 150), "distortion": 1.0, "cosmic_rays": 0}
    sim = simulate_exposures(
        n_stars=45, n_faint=0, dithers=4, widths=[0.9, 1.1, 1.0, 1.2], **camera
    )
    builder = IterativeEPSFBuilder(per_exposure=True, radius=3, oversampling=2, grid_shape=(1, 2))
    with tempfile.TemporaryDirectory() as scratch:
        result = builder(sim.write(scratch, wcs=True), filters=["V", "V", "I", "I"])
    assert result.exposure_epsfs
    dataclasses.replace(result, samplings=result.samplings[:50]).write(folder / "result.fits.gz")


def _write_epsfs(folder):
    dy, dx = np.mgrid[-8:9, -8:9] / 4
    tables = [[np.exp(-(dx**2) * a - dy**2 * b) / np.pi for a in (1, 1.2)] for b in (0.9, 1.1)]
    epsf = EPSFGrid(tables, x_fiducials=[0, 799], y_fiducials=[0, 799], meta={"filter": "F555W"})
    epsf.write(folder / "stdpsf.fits.gz", format="stdpsf")
    uvis = {
        "x_fiducials": [-1, 4095],
        "y_fiducials": [-1, 2047],
        "meta": {"instrument": "WFC3/UVIS"},
    }
    chip, other = EPSFGrid(tables, **uvis), EPSFGrid(np.flip(tables, 0), **uvis)
    write_stdpsf({1: chip, 2: other}, folder / "stdpsf_mosaic.fits.gz")


def _write_star_lists(folder):
    stars = QTable(meta={"image": "ω Cen.fits", "sky_annulus": [4, 7]})
    stars["id"] = ["a 1", "=1+1", "'=2", "é", '="x"', "-b"]
    stars["x_fit"] = [0.1, 10.25, np.nan, 1e-5, 4000.125, 7]
    stars["y_fit"] = np.arange(6) / 7
    stars["flux_fit"] = np.geomspace(1, 1e6, 6) * u.electron
    stars["flags"] = np.array([0, 4, 128, 0, 0, 8], np.uint16)
    stars["code"] = ["007", "010", "1", "2", "3", "4"]
    stars["note"] = ["'quoted'", "'007", "a,b", 'say "so"', "", "@home"]
    stars["rank"] = MaskedColumn(np.arange(6), mask=np.arange(6) == 2)
    stars["used"] = stars["flags"] == 0
    for suffix in ("ecsv", "fits", "csv", "reg", "csv.gz"):
        write_stars(stars, folder / f"stars.{suffix}")
    # Long tables of numbers take another path through the writer.
    long = Table({"id": np.arange(501), "x": np.arange(501) / 8, "y": np.arange(501) * -1.5})
    for suffix in ("ecsv.gz", "csv.gz"):
        write_stars(long, folder / f"stars_long.{suffix}")


if __name__ == "__main__":
    version = sys.argv[1]
    (DATA / version).mkdir()
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        for write in (_write_result, _write_epsfs, _write_star_lists):
            write(DATA / version)
    files = sorted(p for p in DATA.rglob("*") if p.is_file() and p.suffix != ".json")
    lines = [f'"{p.relative_to(DATA).as_posix()}": {json.dumps(plain(read(p)))}' for p in files]
    Path(__file__).with_name(version).joinpath("files.json").write_text(
        "{\n" + ",\n".join(lines) + "\n}\n"
    )
