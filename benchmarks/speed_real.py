"""The time that real frames take, beside an earlier release and beside other programs.

Each build runs in a process of its own, on one thread. To compare with a release, install it into
a folder (``pip install --no-deps --target FOLDER SOURCE``) and give that as ``--release``.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from astropy.io import fits
from astropy.table import Table
from crowding_scenes import timed
from crowding_truths import run_crowdsource, score_against_hst
from reporting import print_row, real_files

_BUILD = """
import json, sys, time
import epsfastrom

start = time.process_time()
result = epsfastrom.IterativeEPSFBuilder(n_threads=1, progress_bar=False)(sys.argv[2:])
seconds = time.process_time() - start
result.catalog["x", "y", "flux"].write(sys.argv[1])
print(json.dumps([seconds, len(result.history) - 1, bool(result.converged)]))
"""


def bulge(options):
    """A build of eight frames of the bulge (3 times as fast as 0.2.0)."""
    if paths := real_files(options, "bulge/*.fits"):
        _print_header()
        _compare_builds("8 frames", paths[::2], options)


def night(options):
    """Builds of the night of HAT-P-32 (5 times as fast as 0.2.0, and linear in the frames)."""
    if paths := real_files(options, "hat_p_32/*.gz"):
        _print_header()
        for part in (paths[::4], paths):
            _compare_builds(f"{len(part)} frames", part, options)


def m2(options):
    """M2, with the rows that HST confirms (10 times as fast as crowdsource, with more of them)."""
    for path in real_files(options, "m2/m2_r.fits"):
        truth = Table.read(path.with_name("hst_stars.csv"))
        runs = {name: _build([path], folder)[:2] for name, folder in _versions(options).items()}
        if find_spec("crowdsource"):
            runs["crowdsource, given the SDSS PSF"] = timed(run_crowdsource, path)
        if shutil.which("source-extractor") and shutil.which("psfex"):
            runs["SExtractor with PSFEx"] = _sextractor(path)
        print_row("", "CPU seconds", "true rows", "false")
        for name, (stars, seconds) in runs.items():
            n_true, false, _ = score_against_hst(truth, stars["x"], stars["y"], stars["flux"])
            print_row(name, f"{seconds:.1f}", n_true, f"{false:.0%}")


def omega_cen(options):
    """`epsfastrom fit` on a WFPC2 exposure, as a whole process (2.5 times as fast as 0.2.0)."""
    for path in real_files(options, "wfpc2_omegacen/u40x010hm_c0f.fits"):
        print_row("", "CPU seconds", "rows")
        for name, release in _versions(options).items():
            with tempfile.TemporaryDirectory() as folder:
                command = sys.executable, "-m", "epsfastrom"
                _run([*command, "build", path, "-o", "built"], folder, release)
                fit = [*command, "fit", path, "--epsf", "built", "-o", "fitted", "--n-threads", 1]
                seconds = _run(fit, folder, release)[1]
                rows = sum(len(Table.read(each)) for each in Path(folder).glob("fitted/*.ecsv"))
            print_row(name, f"{seconds:.1f}", rows)


def _versions(options):
    """The folder of each version of the package, which is None for the installed one."""
    return {"this version": None} | ({"the release": options.release} if options.release else {})


def _print_header():
    print_row("", "CPU seconds", "rows", "iterations", "converged")


def _compare_builds(label, paths, options):
    for name, release in _versions(options).items():
        stars, seconds, iterations, converged = _build(paths, release)
        print_row(f"{label}, {name}", f"{seconds:.1f}", len(stars), iterations, str(converged))


def _build(paths, release):
    with tempfile.TemporaryDirectory() as folder:
        output = _run([sys.executable, "-c", _BUILD, "stars.fits", *paths], folder, release)[0]
        return Table.read(Path(folder, "stars.fits")), *json.loads(output)


def _run(command, folder, release=None):
    """What a command prints in a folder, and the processor time that it takes."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    if release is not None:
        environment["PYTHONPATH"] = str(release.absolute())
    arguments = [str(each.absolute() if isinstance(each, Path) else each) for each in command]
    before = os.times()
    done = subprocess.run(
        arguments, cwd=folder, env=environment, check=True, capture_output=True, text=True
    )
    after = os.times()
    seconds = after.children_user + after.children_system
    return done.stdout, seconds - before.children_user - before.children_system


def _sextractor(path):
    """Find the stars, make a PSF from them and fit it, with settings that suit a crowded field."""
    header = fits.getheader(path)
    common = ["source-extractor", path, "-GAIN", header["GAIN"], "-FILTER", "N", "-NTHREADS", 1]
    common += ["-CATALOG_TYPE", "FITS_LDAC", "-BACK_SIZE", 16, "-DEBLEND_MINCONT", 1e-6]
    common += ["-DEBLEND_NTHRESH", 64, "-DETECT_MINAREA", 3, "-DETECT_THRESH", 1, "-CLEAN", "N"]
    first = "X_IMAGE Y_IMAGE FLUX_APER(1) FLUXERR_APER(1) FLUX_RADIUS ELONGATION FLAGS SNR_WIN"
    psfex = ["psfex", "first.cat", "-NTHREADS", 1, "-SAMPLE_FLAGMASK", "0x00fc"]
    psfex += ["-PSFVAR_DEGREES", 0, "-SAMPLE_FWHMRANGE", "1.5,4"]
    psfex += ["-CHECKPLOT_TYPE", "NONE", "-CHECKPLOT_NAME", "none"]
    last = ["-PARAMETERS_NAME", "last.txt", "-CATALOG_NAME", "last.cat", "-PSF_NAME", "first.psf"]
    commands = (
        [*common, "-PARAMETERS_NAME", "first.txt", "-CATALOG_NAME", "first.cat"],
        psfex,
        [*common, *last],
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "first.txt").write_text("\n".join([*first.split(), "VIGNET(25,25)", ""]))
        Path(folder, "last.txt").write_text("XPSF_IMAGE\nYPSF_IMAGE\nFLUX_PSF\n")
        seconds = sum(_run(command, folder)[1] for command in commands)
        rows = Table.read(Path(folder, "last.cat"), hdu=2)
    columns = rows["XPSF_IMAGE"] - 1, rows["YPSF_IMAGE"] - 1, rows["FLUX_PSF"]
    return Table(columns, names=("x", "y", "flux")), seconds
