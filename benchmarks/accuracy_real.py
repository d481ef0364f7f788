"""How well positions repeat in real exposures, for which no truth exists."""

import runpy

import numpy as np
from cases import quietly
from reporting import print_row, real_files

import epsfastrom
from epsfastrom._utils.robust import robust_rms

_N_BRIGHTEST = 60
_MIN_EXPOSURES = 4
_OUTLIER_DISTANCE = 0.4
_N_SPLITS = 8


def lorri(options):
    """New Horizons LORRI, 60 brightest stars: scatter (at most 0.026) and amplitude (0.012)."""
    paths = real_files(options, "lorri_proxima/*.fits")
    if not paths:
        return
    print_row("method", "scatter", "amplitude")
    for method in (name for name in options.method if name != "photutils"):
        builder = epsfastrom.IterativeEPSFBuilder(method=method, progress_bar=False)
        rows = quietly(builder, paths).measurements
        rows = rows[np.isfinite(_x_y_flux(rows)).all(axis=1)]
        print_row(method, *(f"{value:.4f}" for value in repeatability(_brightest(rows))))
        if options.scorer:
            scores = _external_scores(options.scorer, rows)
            print_row(f"{method}, by {options.scorer.name}", *(f"{value:.4f}" for value in scores))


def repeatability(positions):
    """Robust scatter and the larger pixel-phase amplitude of positions (exposure, star, 2).

    Only raw positions enter, with NaN for those missing. Each exposure gets a linear map of its
    own, so the score does not rest on the builder's transformations or its choice of stars.
    """
    kept = np.isfinite(positions).all(axis=2)
    reference = positions[0]
    for _ in range(6):
        design = np.column_stack([np.ones(len(reference)), reference])
        offsets = positions - [
            design @ np.linalg.lstsq(design[use], measured[use])[0]
            for measured, use in zip(positions, kept, strict=True)
        ]
        distance = np.linalg.norm(offsets - np.nanmedian(offsets, axis=0), axis=2)
        kept = distance < _OUTLIER_DISTANCE
        mean_offset = _star_means(offsets, kept)
        reference = reference + mean_offset
    residuals = offsets - mean_offset
    n = np.broadcast_to(kept.sum(axis=0), kept.shape)
    kept = kept & (n > 2)

    scatters, amplitudes = [], []
    for axis in range(2):
        residual = residuals[..., axis][kept]
        scatters.append(robust_rms(residual * np.sqrt(n[kept] / (n[kept] - 1))))
        angle = 2 * np.pi * (positions - residuals)[..., axis]
        waves = np.dstack([np.sin(angle), np.cos(angle)])
        # A star's mean absorbs the mean of its bias, so the regressors lose theirs too.
        waves -= _star_means(waves, kept)
        amplitudes.append(np.linalg.norm(np.linalg.lstsq(waves[kept], residual)[0]))
    return np.mean(scatters), max(amplitudes)


def _star_means(values, kept):
    return np.ma.array(values, mask=np.dstack([~kept, ~kept])).mean(axis=0).filled(0)


def _brightest(rows):
    """Positions of the stars that are brightest in the first exposure and often measured."""
    exposure = np.unique(rows["exposure"], return_inverse=True)[1]
    star = np.unique(rows["id"], return_inverse=True)[1]
    values = np.full((exposure.max() + 1, star.max() + 1, 3), np.nan)
    values[exposure, star] = _x_y_flux(rows)
    found = np.isfinite(values[..., 0])
    values = values[:, found[0] & (found.sum(axis=0) >= _MIN_EXPOSURES)]
    return values[:, np.argsort(-values[0, :, 2])[:_N_BRIGHTEST], :2]


def _external_scores(path, rows):
    scorer = runpy.run_path(str(path))
    x, y, _ = scorer["match"]([_x_y_flux(group) for group in rows.group_by("exposure").groups])
    return scorer["score"](x, y, _N_BRIGHTEST)


def _x_y_flux(rows):
    return np.column_stack([np.asarray(rows[name]) for name in ("x_fit", "y_fit", "flux_fit")])


def omega_cen(options):
    """One WFPC2 exposure: peak-pixel fractions, the change of flux with phase, and uniformity."""
    for path in real_files(options, "wfpc2_omegacen/u40x010hm_c0f.fits"):
        peaks = "peak, middle", "peak, mean"
        print_row("chip", "stars", *peaks, "5x5 sum", "all stars", "left out", "worst split")
        for chip, name in enumerate(("PC", "WF2", "WF3", "WF4"), 1):
            result = quietly(epsfastrom.IterativeEPSFBuilder(), path, chip=chip)
            x, y = np.meshgrid(*[np.linspace(100, 750, 9)] * 2)
            peaks = [
                result.epsf.evaluate(a, b, 1, a, b) for a, b in zip(x.flat, y.flat, strict=True)
            ]
            stars = result.measurements
            unseen = [_left_out_chi2(path, chip, stars, seed) for seed in range(_N_SPLITS)]
            print_row(
                name,
                stars["selected"].sum(),
                f"{peaks[40]:.2f}",
                f"{np.mean(peaks):.2f}",
                f"{_change_of_sum(result.epsf):.1%}",
                f"{_phase_chi2(stars[stars['selected']]) / 8:.2f}",
                f"{np.mean(unseen) / 8:.2f}",
                f"{np.max(unseen) / 8:.2f}",
            )


def _change_of_sum(epsf):
    """The range over phase of a star's light in 5x5 pixels, at the worst of the fiducials."""
    dy, dx = np.mgrid[-2:3, -2:3]
    phases = np.mgrid[-0.5:0.5:11j, -0.5:0.5:11j].reshape(2, -1).T
    sums = [
        [epsf.evaluate(x + dx, y + dy, 1, x + a, y + b).sum() for a, b in phases]
        for x in epsf.x_fiducials.round()
        for y in epsf.y_fiducials.round()
    ]
    return np.max(np.ptp(sums, axis=1) / np.mean(sums, axis=1))


def _left_out_chi2(path, chip, stars, seed):
    """A build sees a random half of the stars, and its ePSF then measures the others."""
    seen = np.random.default_rng(seed).random(len(stars)) < 0.5
    half = quietly(epsfastrom.IterativeEPSFBuilder(), path, chip=chip, catalogs=[stars[seen]])
    fitted = quietly(epsfastrom.StarFitter(half.epsf), path, stars, chip=chip)
    return _phase_chi2(fitted[~seen & stars["selected"]])


def _phase_chi2(stars):
    """Of the sines and cosines of two harmonics in x and y: 8 degrees of freedom if uniform."""
    positions = np.array([stars["x_fit"], stars["y_fit"]])
    positions = positions[:, np.isfinite(positions[0])]
    sums = [np.exp(2j * np.pi * k * positions).sum(axis=1) for k in (1, 2)]
    return 2 * np.sum(np.abs(sums) ** 2) / positions.shape[1]
