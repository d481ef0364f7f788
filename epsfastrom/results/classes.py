"""The pixel-phase error of the stars at the two ends of the range in colour and in brightness.

An ePSF that suits the typical star biases the blue and the red ones in opposite ways, so their
errors cancel in a mean over all the stars.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.polynomial import invert_2x2
from epsfastrom.model.terms import WIDTH, color_column
from epsfastrom.pixel_phase.error import PixelPhaseError, pixel_phase_error
from epsfastrom.pixel_phase.residuals import Residuals
from epsfastrom.results.columns import column
from epsfastrom.scene.flags import StarFlag

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

# One blend among fewer stars could pass for a bias of them all.
_FEWEST_STARS = 20

# So many measurements show a bias of a fiftieth of their scatter.
_MOST_ROWS = 20_000

_END_NAMES = {
    "color": ("bluest", "reddest"),
    WIDTH: ("narrowest", "widest"),
    "flux": ("faintest", "brightest"),
}


class StarClass(NamedTuple):
    """A quarter of the well-exposed stars, as one filter shows them."""

    name: str
    """A word such as "reddest"."""
    trait: str
    """The catalogue's column that sets it apart: "flux", or that of the colours."""
    filter: str
    residuals: Residuals
    error: PixelPhaseError

    @property
    def label(self) -> str:
        """The words for it in a sentence."""
        return f"the {self.name} stars" + (f" in {self.filter}" if self.filter else "")


def star_classes(result: "BuildResult") -> list[StarClass]:
    """Measure each class that has enough stars. Without dithers there are none."""
    if not result.pixel_phase.constrained[:, 0].any():
        return []
    rows = result.measurements
    measured = np.asarray(rows["used"] & rows["selected"] & (rows["flags"] & StarFlag.FORCED == 0))
    filters = np.asarray(result.exposures["filter"])[rows["exposure"]]
    classes = []
    for label in list(result.filter_epsfs) or [""]:
        index = np.flatnonzero(measured & (filters == label) if label else measured)
        ids, star = np.unique(np.asarray(rows["id"])[index], return_inverse=True)
        for trait, values in _traits(result, ids, label):
            known = np.flatnonzero(np.isfinite(values))
            ranked = known[np.argsort(values[known], kind="stable")]
            quarter = len(ranked) // 4
            if quarter < _FEWEST_STARS:
                continue
            step = len(index) // (4 * _MOST_ROWS) + 1
            ends = ranked[:quarter:step], ranked[-quarter::step]
            for name, members in zip(_END_NAMES[trait], ends, strict=True):
                own = _residuals(result, index[np.isin(star, members)])
                error = pixel_phase_error(own, result.settings["bounds"])
                if error.constrained[:, 0].any():
                    classes.append(StarClass(name, trait, label, own, error))
    return classes


def _traits(result: "BuildResult", ids: np.ndarray, label: str) -> Iterator[tuple[str, Floats]]:
    """Yield the colours of some stars, if there are any, and their fluxes in a filter."""
    catalog = result.catalog
    names = {color_column(catalog.meta.get("color", "")): None, "flux": label and f"flux_{label}"}
    _, found, row = np.intersect1d(ids, catalog["id"], return_indices=True)
    for trait, name in names.items():
        if (name or trait) in catalog.colnames:
            values = np.full(len(ids), np.nan)
            values[found] = column(catalog, name or trait)[row]
            yield trait, values


def _residuals(result: "BuildResult", index: np.ndarray) -> Residuals:
    names = "x_fit", "y_fit", "x_residual", "y_residual", "x_err", "y_err"
    rows = result.measurements["exposure", "id", *names][index]
    x, y, dx, dy, x_err, y_err = (column(rows, name) for name in names)
    exposure = np.asarray(rows["exposure"])
    jacobian = np.empty((len(rows), 2, 2))
    for k, transform in enumerate(result.transforms):
        if transform is not None and (own := exposure == k).any():
            forward = transform.jacobian(x[own], y[own]).transpose(1, 2, 0)
            jacobian[own] = invert_2x2(forward).transpose(2, 0, 1)
    return Residuals(exposure, np.asarray(rows["id"]), x, y, dx, dy, x_err, y_err, jacobian)
