"""Which pixels measure a star: the fitting aperture and the sky annulus."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.checks import check_number
from epsfastrom._utils.limits import MAX_BUILD_RADIUS, MAX_SKY_RADIUS
from epsfastrom.exceptions import InputError
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import core_axes, table_offsets, table_radius, table_slopes

TAPER = 0.5
"""The weight falls from 1 at the aperture's radius to 0 this many pixels farther out."""

PAPER_APERTURE = 1.5
PAPER_ANNULUS = (4.0, 7.0)

# The allowance for the error of an ePSF that was not built from the data at hand.
_LIBRARY_MODEL_ERROR = 0.05


def check_epsf(name: str, epsf: Any) -> EPSFGrid:
    """The setting, if it is an ePSF."""
    if not isinstance(epsf, EPSFGrid):
        raise InputError(
            f"{name} must be an EPSFGrid, not {type(epsf).__name__}; EPSFGrid.read and "
            "EPSFGrid.from_photutils make one from a file or a photutils model"
        )
    return epsf


def mismatches(epsf: EPSFGrid, meta: Mapping[str, Any]) -> list[str]:
    """Where the ePSF's record says that it belongs to other data than an exposure's."""
    return [
        f"its {key} is {meta[key]}, but the ePSF is for {epsf.meta[key]}, "
        "which may leave pixel-phase error"
        for key in ("instrument", "filter", "chip")
        if None not in (epsf.meta.get(key), meta.get(key))
        and str(epsf.meta[key]).upper() != str(meta[key]).upper()
    ]


def check_aperture(aperture: Any) -> float | None:
    """The setting as a float. Below 1.2 px some phases leave fewer pixels than a fit needs."""
    if aperture is None:
        return None
    return check_number("aperture", aperture, low=1.2, high=MAX_BUILD_RADIUS, allow_low=True)


def check_annulus(annulus: Any) -> tuple[float, float] | None:
    """The setting as two floats."""
    if annulus is None:
        return None
    if np.shape(annulus) != (2,):
        raise InputError(f"sky_annulus must be (inner, outer) radii in pixels, not {annulus!r}")
    inner = check_number("the inner radius of sky_annulus", annulus[0], high=MAX_SKY_RADIUS)
    outer = check_number(
        "the outer radius of sky_annulus",
        annulus[1],
        low=inner + 1,
        high=MAX_SKY_RADIUS,
        allow_low=True,
    )
    return inner, outer


def check_apart(aperture: float, annulus: tuple[float, float]) -> None:
    """Refuse to take the sky from pixels that are fitted."""
    if annulus[0] < aperture + TAPER:
        raise InputError(f"sky_annulus {annulus} overlaps the fitting aperture of {aperture:g} px")


@lru_cache(maxsize=16)
def annulus_offsets(annulus: tuple[float, float]) -> tuple[Ints, Ints]:
    """The x and y offsets of the annulus's pixels from its central pixel."""
    reach = int(annulus[1])
    dy, dx = np.indices((2 * reach + 1, 2 * reach + 1), dtype=np.intp) - reach
    distance = np.hypot(dx, dy)
    inside = (distance >= annulus[0]) & (distance <= annulus[1])
    return dx[inside], dy[inside]


def default_annulus(fwhm: float, beyond: float = 0) -> tuple[float, float]:
    """The paper's annulus, widened for broad stars and to start at least ``beyond`` pixels out."""
    inner = max(PAPER_ANNULUS[0], np.floor(2.5 * fwhm), np.ceil(beyond))
    return float(inner), float(inner + max(3, np.round(inner / 3)))


def default_aperture(table: Floats, oversampling: int) -> float:
    """The radius that holds 96 % of the information on position, and at least the paper's.

    Each point contributes its squared slope over its variance. The variance is that of a bright
    star, whose information lies farthest out.
    """
    distance = np.hypot(*table_offsets(table.shape, oversampling)).ravel()
    variance = np.maximum(table, 0) + 0.01 * table.max()
    information = (np.sum(table_slopes(table, oversampling) ** 2, axis=0) / variance).ravel()
    order = np.argsort(distance)
    enclosed = np.cumsum(information[order])
    radius = np.interp(0.96 * enclosed[-1], enclosed, distance[order]) - TAPER / 2
    widest = table_radius(min(table.shape), oversampling) - 1
    return float(max(PAPER_APERTURE, min(np.round(radius, 1), widest)))


@dataclass(frozen=True)
class FitSetup:
    """An ePSF with everything that fitting derives from it."""

    epsf: EPSFGrid
    aperture: float
    sky_annulus: tuple[float, float]
    fwhm: tuple[float, float]
    """Along the minor and the major axis."""
    pedestal: float
    """What the wings of a unit star add to the sky in its annulus."""
    peak: float
    model_error: float
    """The fraction by which a true star's peak may differ from the model.

    Fainter pixels are less well known in proportion: the error goes as the root of the ePSF.
    """

    @classmethod
    def from_epsf(
        cls,
        epsf: EPSFGrid,
        aperture: float | None = None,
        sky_annulus: tuple[float, float] | None = None,
    ) -> "FitSetup":
        """Take what is not given from the ePSF's build or, failing that, from its shape."""
        table = epsf.data.mean(axis=(0, 1))
        if not table.max() > 0:
            raise InputError("the ePSF has no positive value")
        minor, major = core_axes(table, epsf.oversampling)[0]
        if aperture is None:
            aperture = check_aperture(epsf.meta.get("aperture"))
        if aperture is None:
            aperture = default_aperture(table, epsf.oversampling)
        if aperture + TAPER > epsf.radius:
            raise InputError(
                f"an aperture of {aperture:g} px, with its taper of {TAPER:g} px, reaches beyond "
                f"the ePSF, whose radius is {epsf.radius:g} px"
            )
        if sky_annulus is None:
            recorded = check_annulus(epsf.meta.get("sky_annulus"))
            fits = recorded is not None and recorded[0] >= aperture + TAPER
            sky_annulus = (
                recorded if recorded and fits else default_annulus(major, aperture + TAPER)
            )
        check_apart(aperture, sky_annulus)
        dx, dy = annulus_offsets(sky_annulus)
        x, y = np.mean(epsf.x_fiducials), np.mean(epsf.y_fiducials)
        pedestal = float(np.median(epsf.evaluate(x + dx, y + dy, 1.0, x, y)))
        model_error = float(epsf.meta.get("model_error", _LIBRARY_MODEL_ERROR))
        return cls(epsf, aperture, sky_annulus, (minor, major), pedestal, table.max(), model_error)

    @property
    def outer(self) -> float:
        """The radius at which the weight reaches 0."""
        return self.aperture + TAPER

    @property
    def farthest_move(self) -> float:
        """A fit that ends farther than this from its start has found something else."""
        return max(1.6, 0.75 * self.fwhm[1])

    @property
    def resolution(self) -> float:
        """Two entries closer than this are one source."""
        return max(1.0, 0.6 * self.fwhm[1])
