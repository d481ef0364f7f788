"""Accuracy beyond the plain dithered build: long runs, no dithers, priors, changing PSFs."""

import numpy as np
from cases import build, simulate, worst_error
from reporting import print_row

import epsfastrom
from epsfastrom.datasets.scoring import fit_isolated_stars

_NEVER_CONVERGED = 1e-12


def iterations(options):
    """Pixel-phase error after 10 and after 50 iterations of a 2x2 dither; it should not grow."""

    def measure(seed):
        sim = simulate(options, seed, dithers="2x2")
        for method in _own_methods(options):
            for n in (10, 50):
                result = build(sim, method=method, maxiters=n, tolerance=_NEVER_CONVERGED)
                yield f"{method}, at most {n} iterations", worst_error(sim, result.epsf)

    _print_by_seed(options, measure)


def flux_phase(options):
    """Half the range of measured flux with pixel phase, as a fraction (at most 0.003)."""

    def measure(seed):
        sim = simulate(options, seed)
        x, y = np.random.default_rng(seed).uniform(0, options.size - 1, (2, 2000))
        yield "sum of the pixels", _flux_amplitude(sim, x, y, sim.psf.stamps(x, y).sum(axis=(1, 2)))
        for method in _own_methods(options):
            epsf = build(sim, method=method).epsf
            fitter = epsfastrom.StarFitter(epsf, gain=sim.gain, read_noise=sim.read_noise)
            fits = fit_isolated_stars(fitter, sim.psf, sim.shape, sim.sky, 2000)
            yield method, _flux_amplitude(sim, fits["x"], fits["y"], fits["flux_fit"])

    _print_by_seed(options, measure)


def undithered(options):
    """Pixel-phase error from one exposure (at most 0.007), and from two undithered filters."""

    def measure(seed):
        first = simulate(options, seed, dithers=1)
        # Another seed gives other noise. The scale moves a star at the edge by 0.6 px.
        second = simulate(
            options,
            seed + 1000,
            stars=first.stars,
            dithers=1,
            psf=1.45,
            scales=1 + 1.2 / options.size,
        )
        sims = {"A": first, "B": second}
        for name, sim in sims.items():
            yield f"filter {name} alone", worst_error(sim, build(sim).epsf)
        joint = build(first, first.images + second.images, filters=list(sims))
        for name, sim in sims.items():
            yield (
                f"filter {name}, solved with the other",
                worst_error(sim, joint.filter_epsfs[name]),
            )

    _print_by_seed(options, measure)


def prior(options):
    """Pixel-phase error with 30 stars in a 2x2 dither and a library that is 10 % too sharp."""

    def measure(seed):
        sim = simulate(options, seed, n_stars=30, dithers="2x2")
        library = simulate(options, seed, n_stars=0, dithers=1, widths=0.9).true_epsf()
        yield "the library as it is", worst_error(sim, library)
        yield "built from nothing", worst_error(sim, build(sim).epsf)
        yield "built with the library as prior", worst_error(sim, build(sim, prior=library).epsf)

    _print_by_seed(options, measure)


def per_exposure(options):
    """Pixel-phase error of single exposures (mean of their worst) with and without corrections."""
    n = 6

    def measure(seed):
        changing = np.random.default_rng(seed).permutation(np.linspace(0.95, 1.05, n))
        for label, widths in (("width changes by 10 %", changing), ("constant width", 1)):
            sim = simulate(options, seed, dithers=n, widths=widths)
            for corrected in (False, True):
                result = build(sim, per_exposure=corrected)
                epsfs = [result.exposure_epsfs.get(k, result.epsf) for k in range(n)]
                errors = [worst_error(sim, epsf, k) for k, epsf in enumerate(epsfs)]
                yield f"{label}, per_exposure={corrected}", np.mean(errors)

    _print_by_seed(options, measure)


def _own_methods(options):
    return [method for method in options.method if method != "photutils"]


def _print_by_seed(options, measure):
    results = [dict(measure(seed)) for seed in options.seed]
    print_row("", *(f"seed {seed}" for seed in options.seed))
    for label in results[0]:
        print_row(label, *(f"{result[label]:.4f}" for result in results))


def _flux_amplitude(sim, x, y, flux):
    """Fit two harmonics of each phase, beside a quadratic in position, to equal stars."""
    fitted = np.isfinite(flux)
    x, y, flux = (np.asarray(values, float)[fitted] for values in (x, y, flux))
    angles = 2 * np.pi * np.column_stack([x, y, 2 * x, 2 * y])
    waves = np.hstack([np.sin(angles), np.cos(angles)])
    u, v = x / sim.shape[1], y / sim.shape[0]
    design = np.column_stack([waves, u**0, u, v, u * u, u * v, v * v])
    coefficients = np.linalg.lstsq(design, flux / flux.mean())[0]
    return np.ptp(waves @ coefficients[: waves.shape[1]]) / 2
