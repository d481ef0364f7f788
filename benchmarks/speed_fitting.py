"""The speed of fitting stars and of evaluating the model."""

import subprocess
import sys
import tempfile
from functools import partial
from time import perf_counter

import numpy as np
import with_photutils
from astropy.table import Table
from cases import build, isolated, simulate
from reporting import print_row, real_files
from timing import best_times, in_new_process, side_by_side

import epsfastrom
from epsfastrom.io import write_stars

_STARS_FOR_SLOW_FITTER = 500
_OMEGA_CEN = "wfpc2_omegacen/u40x010hm_c0f.fits"


def fitting(options):
    """Listed stars with a built ePSF, sky and table included, against PSFPhotometry (500 times)."""
    sim, _, stars = _field(options)
    epsf = build(simulate(options, 0)).epsf
    subset = _easy_stars(sim, stars)
    ours, theirs = best_times(
        partial(_star_fitter(sim, epsf, 1), sim.images[0], stars),
        _psf_photometry(sim, epsf.to_photutils(), subset),
        repeats=options.repeats,
    )
    rates = len(stars) / ours, len(subset) / theirs
    memory = [
        in_new_process(_fit_alone, use, sim.images[0], epsf, table, sim.gain, sim.read_noise)[1]
        for use, table in ((False, stars), (True, subset))
    ]
    print_row("", "stars", "stars / s", "peak MB")
    print_row("StarFitter", len(stars), f"{rates[0]:,.0f}", f"{memory[0]:.0f}")
    label = "PSFPhotometry, GriddedPSFModel, no sky"
    print_row(label, len(subset), f"{rates[1]:,.0f}", f"{memory[1]:.0f}")
    print_row("ratio", "", f"{rates[0] / rates[1]:.0f}")


def threads(options):
    """StarFitter with two threads against one, on a large catalogue (1.7 times)."""
    sim, epsf, stars = _field(options, side=4096, n_stars=80_000)
    runs = [partial(_star_fitter(sim, epsf, n), sim.images[0], stars) for n in (1, 2)]
    # Cores may share a processor or a host, so two processes show what the machine can give.
    with side_by_side(runs[0]) as twice:
        one, two, both = best_times(*runs, twice, repeats=options.repeats, clock=perf_counter)
    print_row("", "stars", "stars / s")
    print_row("one thread", len(stars), f"{len(stars) / one:,.0f}")
    print_row("two threads", len(stars), f"{len(stars) / two:,.0f}")
    print_row("ratio", "", f"{one / two:.2f}")
    print_row("ratio of two independent processes", "", f"{2 * one / both:.2f}")


def model(options):
    """EPSFGrid against GriddedPSFModel, alone and inside PSFPhotometry (no slower)."""
    sim, epsf, stars = _field(options)
    stars = _easy_stars(sim, stars)
    models = (epsf, epsf.to_photutils())
    print_row("microseconds per star", "EPSFGrid", "GriddedPSFModel", "ratio")
    for label, runs in (
        ("evaluate 5x5 pixels", [partial(_evaluate_stamps, m, stars) for m in models]),
        ("PSFPhotometry", [_psf_photometry(sim, m, stars) for m in models]),
    ):
        ours, theirs = 1e6 * np.array(best_times(*runs, repeats=options.repeats)) / len(stars)
        print_row(label, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.2f}")


def command(options):
    """`epsfastrom fit` on four WFPC2 chips against importing photutils.psf (at most 1.5 times)."""
    for image in real_files(options, _OMEGA_CEN):
        with tempfile.TemporaryDirectory() as folder:
            _python("-m", "epsfastrom", "build", image, "-o", folder)

            def fit(image=image, folder=folder):
                # A new folder each time, since finished files are not fitted again.
                output = tempfile.mkdtemp(dir=folder)
                _python("-m", "epsfastrom", "fit", image, "--epsf", folder, "-o", output)

            importing = partial(_python, "-c", "import photutils.psf")
            ours, theirs = best_times(fit, importing, repeats=options.repeats, clock=perf_counter)
        print_row("", "seconds")
        print_row("epsfastrom fit, whole process", f"{ours:.2f}")
        print_row("import photutils.psf", f"{theirs:.2f}")
        print_row("ratio", f"{ours / theirs:.2f}")


def frame(options):
    """One large file on one core: read it, find and fit its stars, and write them as FITS."""
    sim, epsf, _ = _field(options, side=4096, n_stars=30_000)
    fitter = epsfastrom.StarFitter(epsf, n_threads=1)
    with tempfile.TemporaryDirectory() as folder:
        path, output = sim.write(folder)[0], f"{folder}/stars.fits"
        (elapsed,) = best_times(
            lambda: write_stars(fitter(path), output, overwrite=True), repeats=options.repeats
        )
        n_stars = len(Table.read(output))
    print_row("", "stars", "CPU seconds")
    print_row("from file to file", n_stars, f"{elapsed:.2f}")


def _field(options, **settings):
    """One exposure, its ePSF in the paper's 3 x 3 layout, and rough positions of its stars."""
    sim = simulate(options, 0, dithers=1, **settings)
    stars = Table(sim.stars)
    for name, jitter in zip(
        "xy", np.random.default_rng(0).normal(0, 0.15, (2, len(stars))), strict=True
    ):
        stars[name] += jitter
    return sim, sim.true_epsf(grid_shape=(3, 3), radius=3), stars


def _easy_stars(sim, stars):
    """Bright, isolated stars, so that no failing fit slows photutils down."""
    return stars[isolated(sim, 5) & (stars["flux"] >= 350)][:_STARS_FOR_SLOW_FITTER]


def _star_fitter(sim, epsf, n_threads):
    return epsfastrom.StarFitter(
        epsf, gain=sim.gain, read_noise=sim.read_noise, n_threads=n_threads
    )


def _psf_photometry(sim, psf_model, stars):
    """A call of PSFPhotometry whose sky and noise are ready beforehand."""
    from photutils.psf import PSFPhotometry

    image = sim.images[0]
    error = with_photutils.noise_of(sim, image)
    return partial(PSFPhotometry(psf_model, 5), image - sim.sky, error=error, init_params=stars)


def _fit_alone(use_photutils, image, epsf, stars, gain, read_noise):
    if use_photutils:
        from photutils.psf import PSFPhotometry

        photometry = PSFPhotometry(epsf.to_photutils(), 5)
        photometry(image - np.median(image), init_params=stars)
    else:
        epsfastrom.StarFitter(epsf, gain=gain, read_noise=read_noise, n_threads=1)(image, stars)


def _evaluate_stamps(psf_model, stars):
    dy, dx = np.mgrid[-2.0:3, -2.0:3]
    for x, y in np.column_stack([stars["x"], stars["y"]]).tolist():
        psf_model.evaluate(dx + round(x), dy + round(y), 1.0, x, y)


def _python(*arguments):
    run = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    if run.returncode:
        raise RuntimeError(f"{arguments} failed:\n{run.stderr}")
