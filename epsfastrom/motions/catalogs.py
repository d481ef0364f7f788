"""Catalogues as plain arrays, and the search for the stars that two have in common."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.tangent import TangentPlane
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.finding.listed_colors import listed_colors
from epsfastrom.frames.matching.pairing import EFFORTS, link_patterns
from epsfastrom.frames.matching.patterns import Cloud, StarList, StarPattern, to_complex

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

_CHANCE = 0.02
"""The highest probability that a distant counterpart is an unrelated star."""


@dataclass(frozen=True, eq=False)
class EpochStars:
    """The measured stars of a catalogue. ``rows`` index it; points count from ``origin``."""

    rows: Ints
    points: Floats
    variance: Floats
    flux: Floats
    flags: Ints
    origin: Floats
    shape: tuple[int, int]
    sky: TangentPlane | None
    """The projection of ``points``, if known."""
    color: Floats | None = None

    @classmethod
    def from_result(cls, result: "BuildResult", name: str) -> "EpochStars":
        """The stars that have a position and errors."""
        if not all(hasattr(result, part) for part in ("catalog", "exposures", "transforms")):
            raise InputError(
                f"{name} must be a BuildResult, not {type(result).__name__}: "
                "build one from the exposures, or read one with BuildResult.read"
            )
        names = ("x", "y", "x_err", "y_err", "flux")
        table = np.array([np.asarray(result.catalog[name], dtype=float) for name in names])
        rows = np.flatnonzero(np.isfinite(table[:4]).all(axis=0))
        if rows.size == 0:
            raise InputError(f"the catalogue of {name} has no measured stars")
        points, errors, flux = table[:2, rows], table[2:4, rows], table[4, rows]
        origin = np.floor(points.min(axis=1))
        width, height = np.ceil(points.max(axis=1) - origin).astype(int) + 1
        shape = (int(height), int(width))
        sky = Geometry.from_wcs(result.wcs, shape).sky
        if sky is not None:
            sky = replace(sky, pixel=sky.pixel - origin)
        flags = np.asarray(result.catalog["flags"], dtype=int)[rows]
        variance = np.maximum(errors, 1e-6) ** 2
        colors = listed_colors(result.catalog)
        color = colors.values[rows] if colors else None
        return cls(rows, points - origin[:, None], variance, flux, flags, origin, shape, sky, color)

    def field(self, sigma: float) -> StarPattern:
        """The stars prepared for matching to within ``sigma`` pixels."""
        # The brightest count most, flagged or not, since the other list may flag differently.
        stars = StarList(self.points[0], self.points[1], self.flux, np.ones(self.rows.size, bool))
        return StarPattern.from_list(stars, Geometry(self.shape, sky=self.sky), sigma)


def epsf_meta(result: "BuildResult") -> dict[str, Any]:
    """What a result records of its camera. One that was put together from tables has no ePSF."""
    return dict(result.epsf.meta) if hasattr(result, "epsf") else {}


def match_fields(source: StarPattern, target: StarPattern) -> Ints | None:
    """Rows (2, n) of bright stars that are surely the same in two lists, or None."""
    for level in range(len(EFFORTS)):
        if link := link_patterns(source, target, level, hot_pixels=False):
            return np.array([source.rows[link.match.source], target.rows[link.match.target]])
    return None


def mutual_neighbors(ours: Floats, theirs: Floats, radius: float) -> Ints:
    """Indices (2, n) of the points, closer than ``radius``, that are each other's nearest."""
    if ours.size == 0 or theirs.size == 0:
        return np.empty((2, 0), dtype=int)
    first, second = Cloud(to_complex(ours)), Cloud(to_complex(theirs))
    distance, nearest = second.nearest(first.points, within=radius)
    close = np.flatnonzero(np.isfinite(distance))
    close = close[first.nearest(second.points[nearest[close]])[1] == close]
    return np.array([close, nearest[close]])


def identify(
    ours: Floats, our_flux: Floats, theirs: Floats, their_flux: Floats, near: float, far: float
) -> Ints:
    """Indices (2, n) of the same stars in two lists of positions in one frame.

    Mutual neighbours within ``near`` come first if their fluxes agree. Then come stars that
    have moved up to ``far``, and last the neighbours whose flux has changed.
    """
    pairs = mutual_neighbors(ours, theirs, near)
    our_level, their_level = (np.log(np.where(f > 0, f, np.nan)) for f in (our_flux, their_flux))
    ratios = our_level[pairs[0]] - their_level[pairs[1]]
    if far <= near or not np.isfinite(ratios).any():
        return pairs
    middle = np.nanmedian(ratios)
    window = max(0.15, 2 * np.nanquantile(np.abs(ratios - middle), 0.9))
    steady = np.abs(ratios - middle) < window
    moved = _find_movers(
        np.vstack([ours, our_level - middle]),
        np.vstack([theirs, their_level]),
        pairs[:, steady],
        far,
        window,
    )
    free = ~np.isin(pairs[0], moved[0]) & ~np.isin(pairs[1], moved[1])
    return np.hstack([pairs[:, free], moved])


def _find_movers(ours: Floats, theirs: Floats, taken: Ints, far: float, window: float) -> Ints:
    """Pairs of (x, y, log flux) that agree in flux, and are too rare there to meet by chance."""
    left = np.setdiff1d(np.flatnonzero(np.isfinite(ours[2])), taken[0])
    right = np.setdiff1d(np.flatnonzero(np.isfinite(theirs[2])), taken[1])
    if left.size == 0 or right.size == 0:
        return np.empty((2, 0), dtype=int)
    # Flux is a third coordinate, so that a star of another brightness does not hide the match.
    stretch = [1, 1, far / (2 * window)]
    first, second = ours[:, left].T * stretch, theirs[:, right].T * stretch
    nearest = scipy.spatial.KDTree(second).query(first)[1]
    mutual = scipy.spatial.KDTree(first).query(second[nearest])[1] == np.arange(left.size)
    pairs = np.array([left[mutual], right[nearest[mutual]]])
    found = ours[:, pairs[0]]
    dx, dy, change = found - theirs[:, pairs[1]]

    low, high = np.searchsorted(np.sort(theirs[2, right]), [found[2] - window, found[2] + window])
    density = Cloud(to_complex(theirs)).density_at(to_complex(found)) / theirs.shape[1]
    chance = np.pi * (dx**2 + dy**2) * density * (high - low)
    return pairs[:, (np.abs(change) < window) & (np.hypot(dx, dy) < far) & (chance < _CHANCE)]
