"""A camera's distortion, in a form that serves other exposures."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.affine import affine_matrix, apply_affine, nearest_similarity
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.cameras import camera_name
from epsfastrom.exposure.geometry import Geometry, map_coordinates, pixel_grid, tabulate
from epsfastrom.exposure.sip import add_lookups, fit_sip
from epsfastrom.frames.transform import FrameTransform
from epsfastrom.model.connect import read_registered, write_registered

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["Distortion"]

_OVERHANG = 4
"""Pixels by which an image may reach beyond a solution: STDGDC files lack 3 rows of a UVIS chip."""

_TOLERANCE = 1e-3
"""Pixels within which a table follows a solution: half the paper's systematic error."""


@dataclass(frozen=True, eq=False, repr=False)
class Distortion:
    """Takes the raw pixels of a camera's chips to one undistorted frame with square pixels.

    A build with wide dithers gives one as ``result.distortion``, and so does
    `~epsfastrom.tie_to_reference`. Given as ``distortion=``, it takes the place of the distortion
    in the images' headers. It leaves out the loss of charge, which changes with the date and sky.

    Attributes
    ----------
    notes : tuple of str
        Which terms the dithers behind it could not show.

    Notes
    -----
    Dithers cannot show the frame's scale and orientation, and shifts alone cannot show its skew;
    see :ref:`frames`. The solution is that of :ref:`the frames' model <frame-model>`.

    Examples
    --------
    >>> from epsfastrom import StarFitter, measure_exposures
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(shape=(150, 150), distortion=2, rotations=[0, 0, 90, 90],
    ...                          dithers=[(0, 0), (40.5, 9), (-8, 35.5), (-30.5, -20.5)])
    >>> result = measure_exposures(sim.true_epsf(), sim.images, gain=7, read_noise=5)
    >>> x, y = result.distortion(149, 149)
    >>> print(f"{x:.1f} {y:.1f}")
    150.4 150.4
    >>> fitter = StarFitter(result.epsf, gain=7, read_noise=5, distortion=result.distortion)
    >>> fitter(sim.images[1]).colnames[-6:-4]
    ['x_corrected', 'y_corrected']
    """

    _maps: Mapping[Any, FrameTransform]
    notes: tuple[str, ...] = ()
    _detectors: Mapping[Any, str] = field(default_factory=dict)
    """What the headers called each chip, by `detector_name`."""
    _tables: dict[Any, Geometry] = field(default_factory=dict, init=False)

    @property
    def chips(self) -> list[int]:
        """The chips' numbers; empty if there is one chip, whose number is unknown."""
        return [chip for chip in self._maps if chip is not None]

    def __call__(
        self, x: ArrayLike, y: ArrayLike, *, chip: int | None = None
    ) -> tuple[Floats, Floats]:
        """Corrected positions of raw ones, which count from the first pixel of the full chip."""
        transform = self._map(chip)
        corner = transform.geometry.corner
        return map_coordinates(lambda points: np.array(transform(*points - corner)), x, y)

    def inverse(
        self, x: ArrayLike, y: ArrayLike, *, chip: int | None = None
    ) -> tuple[Floats, Floats]:
        """Raw positions on a chip of corrected ones."""
        transform = self._map(chip)
        corner = transform.geometry.corner
        return map_coordinates(lambda points: transform.inverse(*points) + corner, x, y)

    def to_wcs(self, wcs: Any, *, chip: int | None = None) -> tuple["WCS", float]:
        """Put the distortion into an exposure's WCS.

        Parameters
        ----------
        wcs : `~astropy.wcs.WCS`
            That of the full chip. It gives the place on the sky, the orientation and the scale.
        chip : int, optional
            Needed if there are several.

        Returns
        -------
        wcs : `~astropy.wcs.WCS`
            With a SIP polynomial, and lookup tables for what that misses. Only
            ``wcs.to_fits(relax=True)`` saves the tables; a header alone does not.
        error : float
            The pixels by which it departs from this solution, at most.
        """
        if not hasattr(wcs, "pixel_to_world_values"):
            raise InputError(f"wcs must be a WCS, not {type(wcs).__name__}")
        own = self._map(chip).geometry
        shape = tuple(np.rint(own.shape + own.corner[::-1, 0]).astype(int))
        # Beyond the subarray that a solution covers, the WCS is an extrapolation.
        geometry = self._applied(Geometry.from_wcs(wcs, shape), chip)
        if not geometry.has_sky:
            raise InputError("wcs must have right ascension and declination, or the like")

        def to_sky(points: Floats) -> Floats:
            return np.array(geometry.to_sky(*points))

        return add_lookups(fit_sip(to_sky, geometry.shape)[0], to_sky)

    @classmethod
    def read(cls, path: PathLike) -> "Distortion":
        """Read an STDGDC file, or the distortion of a saved result.

        Parameters
        ----------
        path : str or path-like
            The file.

        Returns
        -------
        distortion : `Distortion`
            Of all the file's chips.
        """
        distortion: Distortion = read_registered(cls, path, None)
        return distortion

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an STDGDC file, as hst1pass takes them.

        Parameters
        ----------
        path : str or path-like
            The file.
        overwrite : bool, optional
            Whether to replace an existing file.
        """
        write_registered(self, path, "stdgdc", overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Distortion of {'the chips ' + str(self.chips) if self.chips else 'one chip'}>"

    def _map(self, chip: Any) -> FrameTransform:
        if len(self._maps) == 1 and (chip is None or None in self._maps):
            return next(iter(self._maps.values()))
        if chip not in self._maps:
            problem = "choose one with chip=" if chip is None else f"it lacks chip {chip}"
            raise InputError(f"the distortion is that of the chips {self.chips}; {problem}")
        return self._maps[chip]

    def _chip_of(self, meta: Mapping[str, Any], chip: Any, name: str) -> Any:
        """The chip of an image, whose header may tell it or show that it is another camera's."""
        detector = detector_name(meta)
        named = [number for number, own in self._detectors.items() if own == detector]
        if detector and self._detectors and not named:
            known = ", ".join(dict.fromkeys(self._detectors.values()))
            raise InputError(
                f"{name}: it is from {detector}, but the distortion is that of {known}"
            )
        return named[0] if len(named) == 1 and chip is None else chip

    def _correct(self, geometry: Geometry, chip: Any, name: str) -> Geometry:
        """An image's geometry with this distortion in place of its own, if it covers the image."""
        try:
            own = self._map(chip).geometry
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        size, covered = (np.array(g.shape[::-1])[:, None] for g in (geometry, own))
        start = geometry.corner - own.corner
        if start.min() < -_OVERHANG or (start + size - covered).max() > _OVERHANG:
            problem = "reaches beyond them"
        elif geometry.origin is None and (covered - size).max() > _OVERHANG:
            problem = 'its place among them is unknown; give meta["detector_offset"]'
        else:
            return self._applied(geometry, chip)
        raise InputError(
            f"{name}: the distortion is that of {own.shape} pixels from (x, y) = "
            f"{own.origin or (0, 0)}, but the image has the shape {geometry.shape} and {problem}"
        )

    def _applied(self, geometry: Geometry, chip: Any) -> Geometry:
        """Its undistorted pixels stay near the raw ones; its ``place`` leads on to this frame."""
        transform = self._map(chip)
        start = geometry.corner - transform.geometry.corner
        place = transform.central_similarity() @ affine_matrix(np.eye(2), start)

        def undistort(points: Floats) -> Floats:
            raw = geometry.unshift_rows(points) + start
            return apply_affine(np.linalg.inv(place), np.array(transform(*raw)))

        key = id(transform), geometry.shape, geometry.origin, geometry.row_shift is None
        if key not in self._tables:
            polynomial, table = tabulate(undistort, geometry.shape, _TOLERANCE)
            parts: Any = {"polynomial": polynomial, "table": table, "lookups": {}, "sky": None}
            self._tables[key] = replace(geometry, **parts, place=place)
        if geometry.sky is None:
            return self._tables[key]
        grid, corrected = pixel_grid(geometry.shape, (7, 7)), self._tables[key]
        points = corrected.undistort_points(grid), geometry.undistort_points(grid)
        offsets = geometry.sky.offsets(points[1])
        return replace(corrected, sky=geometry.sky.through(nearest_similarity(points[0], offsets)))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tables": {}}


def detector_name(meta: Mapping[str, Any]) -> str:
    """The camera and detector of an image; empty unless the header names the detector."""
    return f"{camera_name(meta) or ''} {meta['detector']}".strip() if meta.get("detector") else ""


def check_distortion(distortion: Any) -> None:
    """Refuse a setting that is neither None nor a `Distortion`."""
    if not isinstance(distortion, Distortion | None):
        raise InputError(
            f"distortion must be a Distortion, not {type(distortion).__name__}; a result has one "
            "as result.distortion, and Distortion.read reads one from a file"
        )
