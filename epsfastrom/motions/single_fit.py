"""The table of a `~epsfastrom.StarFitter`, presented as a build of one exposure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import QTable, Table

from epsfastrom._utils.affine import fit_affine
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.tangent import TangentPlane
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.exposure.polynomial import MAX_DEGREE, PolynomialMap, count_terms
from epsfastrom.frames import FrameTransform
from epsfastrom.results.columns import column

_NEEDED = ("id", "x_fit", "y_fit", "x_err", "y_err", "flux_fit", "flags")

# A plane takes three stars, and the tie takes one more.
_FEWEST_STARS = 4


@dataclass(frozen=True)
class SingleFit:
    """Those parts of a `~epsfastrom.BuildResult` that a tie to the sky needs."""

    catalog: QTable
    """Its x and y are free of the distortion that the fitter knew."""
    exposures: QTable
    transforms: list[FrameTransform]
    wcs: Any
    transform_error: float
    """The most pixels by which the transform, a polynomial, misses a star's corrected position."""

    @classmethod
    def from_table(cls, stars: Table) -> "SingleFit":
        """Take the positions, the date and the image's shape from a fitter's table."""
        if missing := [name for name in _NEEDED if name not in stars.colnames]:
            raise InputError(
                "result must be a BuildResult or the table of a StarFitter, but this table lacks "
                f"{', '.join(missing)}; for a build, pass the result and not its catalogue"
            )
        if "exposure" in stars.colnames:
            raise InputError("result holds the measurements of a build; pass the build itself")
        raw = _pair(stars, "x_fit", "y_fit")
        is_corrected = {"x_corrected", "y_corrected"} <= set(stars.colnames)
        points = _pair(stars, "x_corrected", "y_corrected") if is_corrected else raw
        errors = _pair(stars, "x_err", "y_err")
        known = np.isfinite(points + errors).all(axis=0)
        if known.sum() < _FEWEST_STARS:
            raise InputError(
                f"result has {known.sum()} star(s) with a fitted position and its errors, and at "
                f"least {_FEWEST_STARS} are needed"
            )
        # A FITS file returns the keys in capitals.
        meta = {str(key).lower(): value for key, value in stars.meta.items()}
        width, height = np.ceil(raw[:, known].max(axis=1)).astype(int) + 1
        shape = int(meta.get("image_ny", height)), int(meta.get("image_nx", width))
        polynomial, error = _distortion(raw[:, known], points[:, known], shape)
        catalog = QTable(
            [stars["id"], *points, *errors, column(stars, "flux_fit"), stars["flags"]],
            names=("id", "x", "y", "x_err", "y_err", "flux", "flags"),
        )
        exposures = QTable({"mjd": [float(meta.get("mjd", np.nan))], "used": [True]})
        transform = FrameTransform(Geometry(shape), polynomial)
        return cls(catalog, exposures, [transform], _header_wcs(stars, points, known), error)


def _pair(stars: Table, *names: str) -> Floats:
    return np.array([column(stars, name) for name in names])


def _distortion(raw: Floats, points: Floats, shape: tuple[int, int]) -> tuple[PolynomialMap, float]:
    """Fit the map from raw to corrected positions, with two stars or more for each term."""
    degrees = [n for n in range(2, MAX_DEGREE + 1) if 2 * count_terms(n) <= raw.shape[1]]
    degree = 1 if points is raw else max(degrees, default=1)
    polynomial = PolynomialMap.fit(raw, points, shape, degree)
    return polynomial, float(np.hypot(*(polynomial(raw) - points)).max())


def _header_wcs(stars: Table, points: Floats, known: Any) -> Any:
    """Recover from ra and dec, if the table has them, where the header put the corrected pixels."""
    if not {"ra", "dec"} <= set(stars.colnames):
        return None
    sky = _pair(stars, "ra", "dec")[:, known]
    if not np.isfinite(sky).all():
        return None
    plane = TangentPlane.at(sky[:, 0])
    return plane.through(fit_affine(points[:, known], plane.from_sky(sky))).to_wcs()
