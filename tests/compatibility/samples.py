"""Small files of every kind that the package writes, and what is in them as plain data.

To record a release, run this file with that release installed: ``python samples.py VERSION``. It
fills ``tests/data/VERSION`` and notes what that release reads from all the files in ``tests/data``,
and the model images that it draws from its own.
"""

import dataclasses
import json
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable, Table
from scipy.signal import fftconvolve

from epsfastrom import (
    BuildResult,
    Distortion,
    EPSFGrid,
    EPSFWarning,
    IterativeEPSFBuilder,
    StarFitter,
    StarFlag,
)
from epsfastrom.datasets import simulate_exposures, simulate_scene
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
            "values": plain(thing.evaluate(70 + X / 70, 60 + Y / 70, 1, 70.3, 60.6)),
            "total_flux": plain(thing.total_flux(X, Y)),
        }
    if isinstance(thing, Table):
        columns = {
            name: [str(c.unit), plain(np.asarray(c)), plain(np.ma.getmaskarray(c).sum())]
            for name, c in thing.columns.items()
        }
        return {"columns": columns, "meta": plain(thing.meta)}
    if hasattr(thing, "jacobian"):
        return plain([thing(X, Y), thing.inverse(X, Y), thing.jacobian(X, Y), thing.flux_scale])
    if isinstance(thing, Distortion):
        maps = {c: [thing(X, Y, chip=c), thing.inverse(X, Y, chip=c)] for c in thing.chips}
        return plain({"maps": maps, "notes": thing.notes})
    if hasattr(thing, "all_pix2world"):
        return plain(thing.all_pix2world(X, Y, 0))
    if dataclasses.is_dataclass(thing):
        return {f.name: plain(getattr(thing, f.name)) for f in dataclasses.fields(thing)}
    if isinstance(thing, Mapping):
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


def model_images(thing):
    """A checksum and a few pixels of each model of a result, or of three stars of an ePSF."""
    if isinstance(thing, EPSFGrid):
        stars = Table({"x_fit": X, "y_fit": Y, "flux_fit": [1e5, 2e5, 3e5]})
        images = [StarFitter(thing).make_model_image(stars, (150, 150))]
    else:
        images = [thing.make_model_image(k) for k in range(len(thing.exposures))]
    return [_summary(u.Quantity(image, dtype=float)) for image in images]


def _summary(image):
    y, x = np.indices(image.shape)
    # The weights change from pixel to pixel, so that a small shift of a star counts too.
    checksum = np.sum(image.value * (2 + np.sin(x) + np.cos(y)))
    return {
        "unit": str(image.unit),
        "shape": list(image.shape),
        "values": [float(checksum), *image.value[12::30, 12::70].ravel().tolist()],
    }


def _exposures_with_halos():
    """Four exposures of different widths, in which the first star moves."""
    # Wings reach a third of the shorter side, so a narrow chip keeps the files small.
    camera = {"shape": (54, 400), "dithers": 4, "cosmic_rays": 0}
    stars = simulate_exposures(n_stars=45, n_faint=0, **camera).stars
    stars["flux"][1:9] *= 30
    epochs = [stars.copy() for _ in range(4)]
    for k, epoch in enumerate(epochs):
        epoch["x"][0] += 0.2 * k
    sim = simulate_exposures(stars=epochs, widths=[0.9, 1.1, 1.0, 1.2], noise=False, **camera)
    halo = 0.03 * (4 + np.sum(np.mgrid[-20:21, -20:21] ** 2, axis=0)) ** -1.5
    rng = np.random.default_rng(0)
    for image in sim.images:
        image += fftconvolve(image - sim.sky, halo, mode="same")
        image += rng.normal(0, np.sqrt(image * sim.gain + sim.read_noise**2) / sim.gain)
    return sim


def _write_result(folder):
    sim = _exposures_with_halos()
    builder = IterativeEPSFBuilder(per_exposure=True, radius=3, oversampling=2, grid_shape=(1, 2))
    with tempfile.TemporaryDirectory() as scratch:
        result = builder(sim.write(scratch, wcs=True), filters=["V", "V", "I", "I"])
    assert result.exposure_epsfs
    assert result.epsf.meta["wings_radius"]
    assert np.any(result.catalog["flags"] & StarFlag.MOVING)
    result.epsf.write(folder / "epsf_wings.fits.gz")
    dataclasses.replace(result, samplings=result.samplings[:50]).write(folder / "result.fits.gz")


def _write_mosaic(folder):
    sim = simulate_scene("mosaic", size=150)
    builder = IterativeEPSFBuilder(radius=3, oversampling=2, search=False)
    with tempfile.TemporaryDirectory() as scratch:
        result = builder.build_mosaic(sim.write(scratch)[:6], filters=3 * ["V", "I"])
    assert result.distortion
    few = {"samplings": result.samplings[:50], "measurements": result.measurements[::10]}
    dataclasses.replace(result, **few).write(folder / "result_mosaic.fits.gz")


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


def _record(path, contents):
    """Write JSON with a line for each file."""
    lines = [f'"{p.relative_to(DATA).as_posix()}": {json.dumps(c)}' for p, c in contents.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    version = sys.argv[1]
    (DATA / version).mkdir()
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        for write in (_write_result, _write_mosaic, _write_epsfs, _write_star_lists):
            write(DATA / version)
    files = sorted(p for p in DATA.rglob("*") if p.is_file() and p.suffix != ".json")
    drawn = [p for p in files if p.parent.name == version and p.name.startswith(("result", "epsf"))]
    release = Path(__file__).with_name(version)
    _record(release / "files.json", {p: plain(read(p)) for p in files})
    _record(release / "models.json", {p: model_images(read(p)) for p in drawn})
