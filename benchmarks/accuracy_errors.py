"""Whether random errors are as small as they can be, and all errors as large as reported."""

from itertools import pairwise

import numpy as np
from astropy.table import Table, vstack
from cases import CASES, build, case_settings, isolated, quietly, simulate, worst_error
from reporting import print_row
from scipy.spatial import KDTree

import epsfastrom
from epsfastrom._utils.robust import robust_rms

_SIGNAL_TO_NOISE_EDGES = (10, 20, 50, 100, 200, 300)
_ISOLATION = 8
_MATCH_RADIUS = 1


def random_errors(options):
    """Isolated stars: scatter of error / Cramer-Rao bound (at most 1.10) and pull (0.9 to 1.1)."""
    parts = []
    for seed in options.seed:
        # The paper's stars end at a signal-to-noise ratio of 220.
        stars = simulate(options, seed, dithers=1, noise=False).stars
        stars["flux"][::20] = np.geomspace(3000, 14000, len(stars[::20]))
        sim = simulate(options, seed, stars=stars)
        exposures = build(sim).measurements.group_by("exposure").groups
        compared = [
            _compare(sim, rows["exposure"][0], rows, "x_fit", "y_fit") for rows in exposures
        ]
        parts.append(_without_convention(vstack(compared)))
    errors = vstack(parts)
    print_row("signal / noise", "measurements", "over bound", "pull")
    for low, high in (*pairwise(_SIGNAL_TO_NOISE_EDGES), (10, 300)):
        rows = errors[(errors["snr"] >= low) & (errors["snr"] < high)]
        print_row(f"{low} to {high}", len(rows), *_ratios(rows, 1))


def mean_errors(options):
    """Error of the mean position, over the bound / sqrt(N) and over the reported error."""
    print_row("exposures", "stars", "over bound", "pull")
    for n in (4, 8, 16):
        parts = []
        for seed in options.seed:
            sim = simulate(options, seed, dithers=n)
            compared = _compare(sim, 0, build(sim).catalog, "x", "y", n_averaged=n)
            parts.append(_without_convention(compared))
        errors = vstack(parts)
        errors = errors[errors["snr"] >= 20]
        print_row(f"N = {n}", len(errors), *_ratios(errors, n))


def reported_error(options):
    """The pixel-phase error that a result reports, beside the true one, in pixels."""
    print_row("case", "true", "reported", "uncertainty", "difference / u")
    for seed in options.seed:
        for name in options.case:
            if (settings := case_settings(name, options)) is not None:
                sim = simulate(options, seed, **settings)
                _print_claim(f"{CASES[name].label}, seed {seed}", sim, build(sim))
        sim = simulate(options, seed, dithers="2x2")
        for width in (0.9, 0.97, 1.1):
            wrong = simulate(options, seed, n_stars=0, dithers=1, widths=width).true_epsf()
            result = quietly(
                epsfastrom.measure_exposures,
                wrong,
                sim.images,
                gain=sim.gain,
                read_noise=sim.read_noise,
            )
            _print_claim(f"2x2, ePSF {width} times as wide, seed {seed}", sim, result)


def _print_claim(label, sim, result):
    true, claim = worst_error(sim, result.epsf), result.pixel_phase
    cells = (f"{value:.4f}" for value in (true, claim.amplitude, claim.uncertainty))
    print_row(label, *cells, f"{(claim.amplitude - true) / claim.uncertainty:+.1f}")


def _compare(sim, exposure, rows, x_name, y_name, n_averaged=1):
    """Error, reported error and bound, each (n, 2), of the isolated stars among the rows."""
    found = np.column_stack([rows[x_name], rows[y_name]])
    reported = np.column_stack([rows["x_err"], rows["y_err"]])
    finite = np.isfinite(found + reported).all(axis=1)
    found, reported = found[finite], reported[finite]
    true = np.column_stack(sim.positions(exposure))
    distance, row = KDTree(found).query(true)
    stars = isolated(sim, _ISOLATION) & (distance < _MATCH_RADIUS)

    # The bound depends on the pixel phase, so a mean is held to that of all its exposures.
    bounds = [sim.cramer_rao(exposure + k)[stars] for k in range(n_averaged)]
    information = [np.column_stack([b["x_err"], b["y_err"]]) ** -2 for b in bounds]
    bound = np.mean(information, axis=0) ** -0.5
    return Table(
        {
            "error": found[row[stars]] - true[stars],
            "reported": reported[row[stars]],
            "bound": bound,
            "snr": sim.stars["flux"][stars] / bounds[0]["flux_err"],
            "place": true[stars] / sim.shape[0],
        }
    )


def _without_convention(rows):
    """Remove a quadratic in position, which stands for the choice of the ePSF's centre."""
    u, v = np.asarray(rows["place"]).T
    weight = 1 / np.asarray(rows["bound"]).mean(axis=1, keepdims=True)
    design = np.column_stack([u**0, u, v, u * u, u * v, v * v]) * weight
    error = np.asarray(rows["error"]) * weight
    kept = np.ones(len(rows), bool)
    for _ in range(3):
        solver = np.linalg.pinv(design * kept[:, None])
        residual = error - design @ (solver @ error)
        kept = (np.abs(residual) < 4 * robust_rms(residual)).all(axis=1)
    # The fit also takes up a little noise, most of all from bright stars: give that back.
    leverage = np.einsum("nk,kn->n", design, solver)[:, None]
    rows["error"] = residual / weight / np.sqrt(1 - leverage)
    return rows


def _ratios(rows, n_averaged):
    over_bound = robust_rms(rows["error"] / rows["bound"]) * np.sqrt(n_averaged)
    return f"{over_bound:.3f}", f"{robust_rms(rows['error'] / rows['reported']):.3f}"
