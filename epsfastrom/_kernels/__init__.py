"""Compiled loops over plain arrays. They release the GIL and trust their callers' shapes."""

from pathlib import Path

from epsfastrom._kernels.coefficients import Spline, make_spline, to_coefficients

try:
    from epsfastrom._kernels.fit import COLUMNS, Outcome, fit
    from epsfastrom._kernels.gather import add_products, clipped_means, spread
    from epsfastrom._kernels.pixels import annulus_mode, cut, sweep_pairs
    from epsfastrom._kernels.spline import add_stars, evaluate, remove_stars, render
except ModuleNotFoundError as error:
    if not (error.name or "").startswith(__name__):
        raise
    raise ImportError(
        "epsfastrom was imported from a source folder whose compiled modules are not built. Run "
        f"`pip install -e .` in {Path(__file__).parents[2]} (it needs a C compiler), or start "
        "Python in another folder to use an installed copy."
    ) from None

__all__ = [
    "COLUMNS",
    "Outcome",
    "Spline",
    "add_products",
    "add_stars",
    "annulus_mode",
    "clipped_means",
    "cut",
    "evaluate",
    "fit",
    "make_spline",
    "remove_stars",
    "render",
    "spread",
    "sweep_pairs",
    "to_coefficients",
]
