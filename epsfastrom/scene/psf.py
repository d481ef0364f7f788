"""An ePSF with all that fitting derives from it, and the ePSFs of a set of images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import core_axes, sample_table, table_offsets
from epsfastrom.model.wings import Wings
from epsfastrom.scene.apertures import (
    TAPER,
    check_annulus,
    check_apart,
    check_aperture,
    default_annulus,
    default_aperture,
)

PROFILE_STEP = 0.25
"""Pixels between the points of a radial profile."""


# In pixels. A saturated core that is wider belongs to a star a thousand times over the limit.
_WIDEST_FIT = 16

# Where the peak is good to 1 %, the faintest parts of an ePSF are still good to 30 %.
_WORST_MISFIT = 30


def check_epsf(name: str, epsf: Any) -> EPSFGrid:
    """The setting, if it is an ePSF."""
    if not isinstance(epsf, EPSFGrid):
        raise InputError(
            f"{name} must be an EPSFGrid, not {type(epsf).__name__}; EPSFGrid.read and "
            "EPSFGrid.from_photutils make one from a file or a photutils model"
        )
    return epsf


@dataclass(frozen=True, eq=False)
class PSF:
    """The ePSF of one image, and the pixels that measure a star there."""

    epsf: EPSFGrid
    aperture: float
    sky_annulus: tuple[float, float]
    wings: Wings | None = None
    """The light beyond the table, if it is known."""

    @classmethod
    def from_epsf(
        cls,
        epsf: EPSFGrid,
        aperture: float | None = None,
        sky_annulus: tuple[float, float] | None = None,
    ) -> "PSF":
        """Take what is not given from the ePSF's build or, failing that, from its shape."""
        table = epsf.data.mean(axis=(0, 1))
        if not table.max() > 0:
            raise InputError("the ePSF has no positive value")
        aperture = aperture or check_aperture(epsf.meta.get("aperture"))
        aperture = aperture or default_aperture(table, epsf.oversampling)
        if aperture + TAPER > epsf.radius:
            raise InputError(
                f"an aperture of {aperture:g} px, with its taper of {TAPER:g} px, reaches beyond "
                f"the ePSF, whose radius is {epsf.radius:g} px"
            )
        if sky_annulus is None:
            sky_annulus = check_annulus(epsf.meta.get("sky_annulus"))
            if sky_annulus is None or sky_annulus[0] < aperture + TAPER:
                major = core_axes(table, epsf.oversampling)[0][1]
                sky_annulus = default_annulus(major, aperture + TAPER)
        check_apart(aperture, sky_annulus)
        return cls(epsf, aperture, sky_annulus, epsf._wings)

    @cached_property
    def table(self) -> Floats:
        """The mean of the fiducials."""
        return self.epsf.data.mean(axis=(0, 1))

    @property
    def packed(self) -> _kernels.PackedSpline:
        """For the kernels."""
        return self.epsf._tables.packed

    @cached_property
    def whole_radius(self) -> float:
        """The half-width of `whole`."""
        epsf, wings = self.epsf, self.wings
        if wings is None or not all(n % 2 for n in epsf.data.shape[2:]):
            return epsf.radius
        half = int(min(wings.radius, max(_WIDEST_FIT, epsf.radius)) * epsf.oversampling)
        return half / epsf.oversampling if half > max(epsf.data.shape[2:]) // 2 else epsf.radius

    @cached_property
    def whole(self) -> _kernels.PackedSpline:
        """`packed` with the inner wings in its tables, so that a star can be fitted on it alone."""
        epsf, wings = self.epsf, self.wings
        if wings is None or self.whole_radius == epsf.radius:
            return self.packed
        half = round(self.whole_radius * epsf.oversampling)
        margins = [half - n // 2 for n in epsf.data.shape[2:]]
        offsets = table_offsets((2 * half + 1,) * 2, epsf.oversampling)
        outer = sample_table(wings.table, wings.oversampling, *offsets)[0]
        tables = np.tile(outer, (*epsf.data.shape[:2], 1, 1))
        tables[..., margins[0] : -margins[0], margins[1] : -margins[1]] = epsf.data
        return _kernels.pack(
            _kernels.make_spline(tables, epsf.x_fiducials, epsf.y_fiducials, epsf.oversampling)
        )

    @cached_property
    def misfit_profile(self) -> Floats:
        """How the variance of the ePSF's error falls with radius, from its peak's square.

        The error goes as the root of the ePSF, but its share of the ePSF cannot grow for ever.
        """
        light = np.abs(self.profile)
        return np.minimum(self.peak * light, (_WORST_MISFIT * light) ** 2)

    @cached_property
    def peak(self) -> float:
        """The share of the flux in the pixel of a centred star."""
        return float(self.table.max())

    @cached_property
    def axes(self) -> Floats:
        """The minor and the major FWHM."""
        return core_axes(self.table, self.epsf.oversampling)[0]

    @property
    def fwhm(self) -> float:
        """Their geometric mean."""
        return float(np.sqrt(self.axes.prod()))

    @property
    def outer(self) -> float:
        """The radius at which the aperture's weight reaches 0."""
        return self.aperture + TAPER

    @property
    def half(self) -> int:
        """Pixels to each side of a stamp that holds the aperture."""
        return int(np.ceil(self.outer))

    @property
    def farthest_move(self) -> float:
        """A start is good to a pixel and a half, or lies in the core. Beyond is another source."""
        return max(1.6, 0.75 * self.axes[1])

    @cached_property
    def _rings(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the highest value and the rms at each step in radius; 0 at the last."""
        distance = np.hypot(*table_offsets(self.table.shape, self.epsf.oversampling))
        distance, values = distance.ravel(), self.table.ravel()
        if self.wings is not None:
            offsets = np.abs(table_offsets(self.wings.table.shape, self.wings.oversampling))
            outside = offsets.max(axis=0) > self.epsf.radius
            distance = np.append(distance, np.hypot(*offsets)[outside])
            values = np.append(values, self.wings.table[outside])
        ring = np.rint(distance / PROFILE_STEP).astype(np.intp)
        count, highest = np.bincount(ring), np.zeros(ring.max() + 2)
        np.maximum.at(highest, ring, np.abs(values))
        filled = np.flatnonzero(count)
        mean = np.bincount(ring, values)[filled] / count[filled]
        rms = np.zeros(len(highest))
        rms[filled] = np.sqrt(np.bincount(ring, values**2)[filled] / count[filled])
        return np.interp(np.arange(len(highest)), filled, mean, right=0), highest, rms

    @property
    def profile(self) -> Floats:
        """The mean value at each `PROFILE_STEP` in radius."""
        return self._rings[0]

    @property
    def radii(self) -> Floats:
        """Those of a profile's points."""
        return np.arange(len(self.profile)) * PROFILE_STEP

    @cached_property
    def aperture_profile(self) -> Floats:
        """The light that a unit star at each of `radii` puts into an aperture."""
        dy, dx = (np.mgrid[-6:7, -6:7] * self.aperture / 6).reshape(2, -1)
        inside = np.hypot(dx, dy) <= self.aperture
        distance = np.hypot(self.radii[:, None] + dx[inside], dy[inside])
        return np.pi * self.aperture**2 * np.interp(distance, self.radii, self.profile).mean(axis=1)

    def reach(self, flux: Floats, level: float) -> Ints:
        """Pixels to each side beyond which stars stay under ``level``; at least a stamp."""
        return np.maximum(profile_reach(self._rings[1], flux, level), self.half)

    def usual_reach(self, flux: Floats, level: float) -> Ints:
        """The same for the rms of a ring of the wings, in which a lone speckle counts little."""
        _, highest, rms = self._rings
        profile = np.where(self.radii > self.epsf.radius, rms, highest)
        return np.maximum(profile_reach(profile, flux, level), self.half)


def profile_reach(profile: Floats, height: Floats, level: float) -> Ints:
    """The radius in whole pixels beyond which ``|height| * profile`` is at most ``level``."""
    envelope = np.maximum.accumulate(profile[::-1])[::-1][:: round(1 / PROFILE_STEP)]
    return _kernels.count_above(np.array(envelope, float), np.asarray(height, float), level)


@dataclass(frozen=True)
class PSFSet:
    """An ePSF for each chip and filter, and the perturbed ones of images whose PSF differs."""

    epsfs: Sequence[EPSFGrid]
    kind: Ints
    """For each image, the index of its ePSF."""
    aperture: float
    sky_annulus: tuple[float, float]
    perturbed: Mapping[int, EPSFGrid] = field(default_factory=dict)
    wings: Mapping[int, Wings] = field(default_factory=dict)
    """Of each image, once they have been measured."""
    _made: dict[tuple[int, int], PSF] = field(default_factory=dict, init=False, repr=False)

    def __getitem__(self, image: int) -> PSF:
        epsf = self.perturbed.get(image, self.epsfs[self.kind[image]])
        wings = self.wings.get(image, epsf._wings)
        psf = PSF(epsf, self.aperture, self.sky_annulus, wings)
        return self._made.setdefault((id(epsf), id(wings)), psf)

    def wings_of(self, images: Sequence[int]) -> Wings | None:
        """Those of the middle one, by their light, among images of one kind."""
        known = [wings for k in images if (wings := self[k].wings) is not None]
        return sorted(known, key=lambda w: w.table.sum())[len(known) // 2] if known else None


def with_wings(epsf: EPSFGrid, wings: Wings | None) -> EPSFGrid:
    """A copy that has these wings, and tells in its ``meta`` how much light there is in all."""
    if wings is None:
        return epsf
    epsf = epsf.copy()
    epsf._wings = wings
    epsf.meta["wings_radius"] = wings.radius
    epsf.meta["total_flux"] = float(epsf._total_fluxes().mean())
    return epsf
