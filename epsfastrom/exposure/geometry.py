"""What is known beforehand of where an exposure's pixels lie: its distortion and its sky."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.tangent import TangentPlane
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.celestial import icrs_converter, unsliced
from epsfastrom.exposure.lookup import DETECTOR_TABLES, OPTICAL_TABLES, Lookup, lookups_of, shifts
from epsfastrom.exposure.polynomial import MAX_DEGREE, PolynomialMap, solve_newton

if TYPE_CHECKING:
    from epsfastrom.exposure import ChipImage

_NEGLIGIBLE = 2e-5
"""Pixels of distortion that are not worth keeping."""

_TABLE_STEP = 8
_MAX_TABLE_NODES = 257

_N_PROBES = 10_000
"""Places at which a table is tested: a few for each column of the largest chips."""

_PointMap = Callable[[Floats], Floats]


def map_coordinates(function: _PointMap, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """Apply a function of points (2, n) to ``x`` and ``y`` of any shapes that broadcast."""
    points = np.array(np.broadcast_arrays(x, y), dtype=float)
    first, second = function(points.reshape(2, -1)).reshape(points.shape)
    return first, second


@dataclass(frozen=True, eq=False)
class Geometry:
    """An exposure's known distortion and place on the sky, without its pixels or its WCS.

    A raw position is corrected by ``row_shift`` (y knots and offsets) and the detector's
    ``lookups``. Then come ``polynomial``, plus the bilinear ``table`` (2, rows, columns) of what
    that leaves over, plus the optical ``lookups``. The outcome is a point of the tangent plane
    ``sky``. Any part may be absent, but tables come only with a polynomial.

    ``origin`` is the chip's (x, y) of the first pixel, if that is known. Under a distortion that
    the user gave, the affine map ``place`` leads on to the frame that all its chips share.
    """

    shape: tuple[int, int]
    row_shift: Floats | None = None
    polynomial: PolynomialMap | None = None
    table: Floats | None = None
    sky: TangentPlane | None = None
    lookups: Mapping[str, Lookup] = field(default_factory=dict)
    origin: tuple[float, ...] | None = None
    place: Floats | None = None

    @classmethod
    def from_exposure(cls, exposure: "ChipImage") -> "Geometry":
        """The geometry that an exposure's WCS and metadata describe."""
        try:
            own = cls.from_wcs(exposure.wcs, exposure.data.shape, exposure.meta.get("row_shift"))
        except ValueError as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{exposure.name}: its WCS cannot be used: {cause}") from error
        offset = exposure.meta.get("detector_offset")
        return replace(own, origin=None if offset is None else tuple(map(float, offset)))

    @classmethod
    def from_wcs(
        cls, wcs: Any, shape: tuple[int, ...], row_shift: ArrayLike | None = None
    ) -> "Geometry":
        """The geometry of an image with an astropy WCS, a gWCS or None."""
        size = (int(shape[0]), int(shape[1]))
        rows = None if row_shift is None else np.array(row_shift, dtype=float)
        if wcs is None:
            return cls(size, rows)
        wcs, corner = unsliced(wcs)
        # Tables may change from one pixel to the next, so they are kept and not sampled.
        lookups = lookups_of(wcs, corner)
        if lookups:
            wcs = wcs.deepcopy()
            for name in lookups:
                setattr(wcs, name, None)
        sky, undistort = _split_wcs(wcs, corner, size)
        polynomial, table = (None, None) if undistort is None else tabulate(undistort, size)
        if lookups and polynomial is None:
            polynomial = PolynomialMap.linear(np.eye(2), np.zeros(2), size)
        return cls(size, rows, polynomial, table, sky, lookups)

    @property
    def corner(self) -> Floats:
        """The ``origin`` with shape (2, 1), or else the chip's first pixel."""
        return np.array(self.origin or (0.0, 0.0))[:, None]

    @property
    def has_distortion(self) -> bool:
        """Whether `undistort` changes anything."""
        return self.polynomial is not None or self.row_shift is not None

    @property
    def has_sky(self) -> bool:
        """Whether `to_sky` can be used."""
        return self.sky is not None

    def undistort(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Raw pixel positions with the known distortion removed."""
        return map_coordinates(self.undistort_points, x, y)

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """ICRS right ascension and declination, in degrees, of raw pixel positions."""
        if self.sky is None:
            raise InputError("the exposure has no celestial WCS")
        return map_coordinates(self.sky.to_sky, *self.undistort(x, y))

    def undistort_points(self, points: Floats) -> Floats:
        """`undistort` for points of shape (2, n)."""
        return self._remove_optics(self.shift_rows(points))

    def distort_points(self, ideal: Floats) -> Floats:
        """The inverse of `undistort_points`."""
        if self.polynomial is None:
            return self.unshift_rows(ideal)
        points = self.polynomial.inverse(ideal)
        jacobian = self.polynomial.jacobian
        if self.table is not None or self.lookups:
            points = solve_newton(lambda p: (self._remove_optics(p), jacobian(p)), ideal, points)
        return self.unshift_rows(points)

    def shift_rows(self, points: Floats) -> Floats:
        """Points (2, n) corrected for the uneven height of the rows."""
        if self.row_shift is None:
            return points
        return np.array([points[0], points[1] + np.interp(points[1], *self.row_shift)])

    def unshift_rows(self, points: Floats) -> Floats:
        """The inverse of `shift_rows`."""
        if self.row_shift is None:
            return points
        knots, offsets = self.row_shift
        return np.array([points[0], points[1] - np.interp(points[1], knots + offsets, offsets)])

    def _remove_optics(self, points: Floats) -> Floats:
        if self.polynomial is None:
            return points
        points = points + shifts(self.lookups, DETECTOR_TABLES, points)
        ideal = self.polynomial(points) + shifts(self.lookups, OPTICAL_TABLES, points)
        return ideal if self.table is None else ideal + _look_up(self.table, self.shape, points)

    def to_arrays(self) -> dict[str, Floats]:
        """Named floating-point arrays that `from_arrays` takes; absent parts are left out."""
        arrays = {
            "shape": np.array(self.shape, dtype=float),
            "row_shift": self.row_shift,
            "distortion": None if self.polynomial is None else self.polynomial.coefficients,
            "table": self.table,
            "sky": None if self.sky is None else self.sky.to_array(),
            "origin": None if self.origin is None else np.array(self.origin),
        }
        for name, lookup in self.lookups.items():
            arrays[name], arrays[f"{name}_grid"] = lookup
        return {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ArrayLike]) -> "Geometry":
        """Undo `to_arrays`."""
        parts = {name: np.array(array, dtype=float) for name, array in arrays.items()}
        shape = (int(parts["shape"][0]), int(parts["shape"][1]))
        return cls(
            shape,
            parts.get("row_shift"),
            PolynomialMap(parts["distortion"], shape) if "distortion" in parts else None,
            parts["table"].astype(np.float32) if "table" in parts else None,
            TangentPlane.from_array(parts["sky"]) if "sky" in parts else None,
            {
                name: Lookup(parts[name].astype(np.float32), parts[f"{name}_grid"])
                for name in (*DETECTOR_TABLES, *OPTICAL_TABLES)
                if name in parts
            },
            tuple(parts["origin"].tolist()) if "origin" in parts else None,
        )


def _last_pixel(shape: tuple[int, int]) -> Floats:
    return np.maximum(np.array(shape, dtype=float) - 1, 1)


def _look_up(table: Floats, shape: tuple[int, int], points: Floats) -> Floats:
    """Interpolate in a table (2, rows, columns) that spans an image."""
    steps = _last_pixel(shape) / (np.array(table.shape[1:]) - 1)
    return np.array([Lookup(values, np.array([(0, 0), steps[::-1]]))(points) for values in table])


def on_grid(function: _PointMap, x: ArrayLike, y: ArrayLike) -> Floats:
    """A map's values (2, rows, columns) at these columns and rows, a few rows at a time."""
    parts = np.array_split(np.asarray(y), np.size(x) * np.size(y) // 2**16 + 1)
    grids = (np.array(np.meshgrid(x, rows), float).reshape(2, -1) for rows in parts)
    return np.hstack([function(points) for points in grids]).reshape(2, -1, np.size(x))


def pixel_grid(shape: tuple[int, int], nodes: tuple[int, int]) -> Floats:
    """Points (2, n), row by row, of a grid from the first pixel of an image to its last."""
    y, x = (np.linspace(0, end, n) for end, n in zip(_last_pixel(shape), nodes, strict=True))
    return np.array(np.meshgrid(x, y)).reshape(2, -1)


def _split_wcs(
    wcs: Any, corner: Floats, shape: tuple[int, int]
) -> tuple[TangentPlane | None, _PointMap | None]:
    """A tangent plane, and the map into it, for an image that starts at the WCS's ``corner``."""
    from astropy.wcs import WCS

    full: Callable[..., Any]
    core: Callable[..., Any]
    pixel, start = (np.array(shape[::-1]) - 1) / 2, corner[:, None]
    convert = icrs_converter(wcs)
    if convert is None:
        if isinstance(wcs, WCS) and wcs.sip is not None:
            return None, lambda points: np.array(wcs.pix2foc(*(points + start), 0)) - start
        return None, None
    if isinstance(wcs, WCS):
        if wcs.wcs.ctype[0][5:8] == "TAN":
            pixel = wcs.wcs.crpix - 1 - corner
        # The header's own linear part defines the plane, so a plain TAN has no distortion.
        full, core = partial(_from_zero, wcs.all_pix2world), partial(_from_zero, wcs.wcs_pix2world)
    else:
        full = core = _unbounded(wcs)

    steps = np.array([[0, 1, 0, -1, 0], [0, 0, 1, 0, -1]]) * 4.0
    sky = convert(core(*(pixel[:, None] + start + steps)))
    offsets = TangentPlane.at(sky[:, 0]).from_sky(sky)
    matrix = (offsets[:, 1:3] - offsets[:, 3:5]) / 8
    if not (np.isfinite(matrix).all() and np.linalg.cond(matrix) < 1e3):
        raise ValueError("it is singular or undefined on the image")
    plane = TangentPlane(sky[:, 0], pixel, matrix)
    return plane, lambda points: plane.from_sky(convert(full(*(points + start))))


def _from_zero(method: Callable[..., Any], x: Floats, y: Floats) -> Any:
    return method(x, y, 0)


def _unbounded(wcs: Any) -> Callable[..., Any]:
    """Pixels to world values, ignoring the bounding box at which a gWCS gives NaN."""
    if hasattr(wcs, "forward_transform") and not wcs.forward_transform.uses_quantity:
        return partial(wcs, with_bounding_box=False)
    return wcs.pixel_to_world_values


def tabulate(
    undistort: _PointMap, shape: tuple[int, int], tolerance: float = np.inf
) -> tuple[PolynomialMap | None, Floats | None]:
    """The lowest polynomial that follows ``undistort``, and a table of any remainder.

    The table is refined until it is good to ``tolerance``, or has a node at every pixel.
    """
    points = pixel_grid(shape, (23, 23))
    ideal = undistort(points)
    if not np.isfinite(ideal).all():
        raise ValueError("it is undefined on part of the image")
    if np.abs(ideal - points).max() < _NEGLIGIBLE:
        return None, None
    for degree in range(1, MAX_DEGREE + 1):
        polynomial = PolynomialMap.fit(points, ideal, shape, degree)
        if np.abs(polynomial(points) - ideal).max() < _NEGLIGIBLE:
            return polynomial, None

    def remainder(points: Floats) -> Floats:
        return undistort(points) - polynomial(points)

    nodes, last = (
        np.clip(np.array(shape) // _TABLE_STEP + 1, 33, _MAX_TABLE_NODES),
        _last_pixel(shape),
    )
    probes = np.random.default_rng(0).random((2, _N_PROBES)) * last[::-1, None]
    while True:
        y, x = (np.linspace(0, end, n) for end, n in zip(last, nodes, strict=True))
        table = on_grid(remainder, x, y).astype(np.float32)
        if (
            tolerance == np.inf
            or np.all(nodes >= shape)
            or np.abs(_look_up(table, shape, probes) - remainder(probes)).max() < tolerance
        ):
            return polynomial, table
        nodes = np.minimum(2 * nodes - 1, shape)
