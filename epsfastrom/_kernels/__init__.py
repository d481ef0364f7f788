"""Compiled loops over plain arrays. They release the GIL and trust their callers' shapes."""

from pathlib import Path

from epsfastrom._kernels.coefficients import (
    PackedSpline,
    Spline,
    make_spline,
    pack,
    to_coefficients,
)

try:
    from epsfastrom._kernels.fit import QUALITY, Outcome, StampColumn, StampIndex, fit_groups
    from epsfastrom._kernels.gather import add_products, apply_bands, clipped_means, spread
    from epsfastrom._kernels.images import draw_profiles, draw_stars
    from epsfastrom._kernels.maps import (
        add_to_cells,
        between_rows,
        box_medians,
        correlate,
        filtered_mean,
        laplacian,
        local_peaks,
        sum_cells,
    )
    from epsfastrom._kernels.neighbors import count_above, pairs_within, regroup, sum_profiles
    from epsfastrom._kernels.pixels import annulus_mode, cut
    from epsfastrom._kernels.repeats import chi2_from_medians, medians, order_rows, weigh_repeats
    from epsfastrom._kernels.series import sum_series
    from epsfastrom._kernels.spline import add_stars, evaluate, render
except ModuleNotFoundError as error:
    if not (error.name or "").startswith(__name__):
        raise
    raise ImportError(
        "epsfastrom was imported from a source folder whose compiled modules are not built. Run "
        f"`pip install -e .` in {Path(__file__).parents[2]} (it needs a C compiler), or start "
        "Python in another folder to use an installed copy."
    ) from None

__all__ = [
    "QUALITY",
    "Outcome",
    "PackedSpline",
    "Spline",
    "StampColumn",
    "StampIndex",
    "add_products",
    "add_stars",
    "add_to_cells",
    "annulus_mode",
    "apply_bands",
    "between_rows",
    "box_medians",
    "chi2_from_medians",
    "clipped_means",
    "correlate",
    "count_above",
    "cut",
    "draw_profiles",
    "draw_stars",
    "evaluate",
    "filtered_mean",
    "fit_groups",
    "laplacian",
    "local_peaks",
    "make_spline",
    "medians",
    "order_rows",
    "pack",
    "pairs_within",
    "regroup",
    "render",
    "spread",
    "sum_cells",
    "sum_profiles",
    "sum_series",
    "to_coefficients",
    "weigh_repeats",
]
