"""The pixel-phase error of each method in each case."""

import numpy as np
import with_photutils
from cases import CASES, build, case_settings, simulate, worst_error
from reporting import print_row

from epsfastrom import EPSFGrid

METHODS = ("least_squares", "anderson_king", "photutils")
_STARS_FOR_SLOW_FITTER = 1800


def table(options):
    """Pixel-phase error against truth, in pixels: the worst of nine regions and two axes."""
    print_row("", *(f"seed {seed}" for seed in options.seed), "worst")
    for name in options.case:
        settings = case_settings(name, options)
        if settings is None:
            continue
        print(f"  {CASES[name].label} (target {CASES[name].target})")
        for method in options.method:
            if method == "photutils":
                n_exposures = len(simulate(options, 0, **settings).images)
                if not with_photutils.can_build(n_exposures, options.photutils_images):
                    continue
            measure = _score_photutils if method == "photutils" else _score
            scores, remarks = zip(
                *(measure(method, options, seed, settings) for seed in options.seed), strict=True
            )
            remark = ", ".join(dict.fromkeys(filter(None, remarks)))
            for label in scores[0]:
                errors = [score[label] for score in scores]
                cells = (f"{error:.4f}" for error in (*errors, np.max(errors)))
                print_row(f"  {label}", *cells, remark and f"  {remark}")


def _score(method, options, seed, settings):
    sim = simulate(options, seed, **settings)
    result = build(sim, method=method)
    remark = "" if result.converged else f"seed {seed} unconverged"
    return {method: worst_error(sim, result.epsf)}, remark


def _score_photutils(method, options, seed, settings):
    # The same stars and noise, less the cosmic rays, which its linked means cannot reject.
    sim = simulate(options, seed, cosmic_rays=0, **settings)
    stars = with_photutils.linked_stars(sim, options.photutils_images)
    epsf = with_photutils.build_epsf(stars, with_photutils.oversampling_for(sim))
    fitter = with_photutils.make_fitter(sim, epsf)
    # A sharp-edged fitting box adds a pixel-phase error of its own where the ePSF is imperfect.
    # The second row leaves that out, and compares the builders alone.
    scores = {
        f"{method}, PSFPhotometry": sim.pixel_phase_error(
            fitter, n_stars=_STARS_FOR_SLOW_FITTER
        ).max(),
        f"{method}, StarFitter": worst_error(sim, EPSFGrid.from_photutils(epsf)),
    }
    return scores, f"{stars.n_all_stars} star images"
