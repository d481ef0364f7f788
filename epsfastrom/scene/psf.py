"""An ePSF with all that fitting derives from it, and the ePSFs of a set of images."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import core_axes, sample_table, table_offsets
from epsfastrom.model.terms import StarTerm, Terms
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
"""The spacing of the points of a radial profile, in pixels."""

# A fit reaches at most this many pixels from a star. A wider saturated core belongs to a star a
# thousand times over the limit.
_WIDEST_FIT = 16

# Where the peak is good to 1 %, the faintest parts of an ePSF are still good to 30 %.
_WORST_MISFIT = 30


def check_epsf(name: str, epsf: Any) -> EPSFGrid:
    """Return the setting, or raise an error if it is not an ePSF."""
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
    terms: Terms | None = None
    """How a star's colour and charge change the ePSF, if they do."""
    _wholes: dict[int, _kernels.PackedSpline] = field(default_factory=dict, init=False, repr=False)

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
        return cls(epsf, aperture, sky_annulus, epsf._wings, epsf._terms)

    @cached_property
    def table(self) -> Floats:
        """The mean of the fiducials."""
        return self.epsf.data.mean(axis=(0, 1))

    @property
    def packed(self) -> _kernels.PackedSpline:
        """The spline in the form that the kernels take."""
        return self.epsf._tables.packed

    @cached_property
    def whole_radius(self) -> float:
        """The largest half-width of `whole`."""
        epsf = self.epsf
        wings = self.wings
        if wings is None or not all(n % 2 for n in epsf.data.shape[2:]):
            return epsf.radius
        half = int(min(wings.radius, max(_WIDEST_FIT, epsf.radius)) * epsf.oversampling)
        return half / epsf.oversampling if half > max(epsf.data.shape[2:]) // 2 else epsf.radius

    def whole(self, radius: float) -> _kernels.PackedSpline:
        """Give the `packed` spline with the wings out to a radius, so that a fit needs no more."""
        epsf = self.epsf
        half = int(min(radius, self.whole_radius) * epsf.oversampling)
        if self.wings is None or self.whole_radius == epsf.radius or radius < epsf.radius + 1:
            return self.packed
        if half not in self._wholes:
            self._wholes[half] = self._with_inner_wings(self.wings, half)
        return self._wholes[half]

    def _with_inner_wings(self, wings: Wings, half: int) -> _kernels.PackedSpline:
        epsf = self.epsf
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
        """The variance of the ePSF's error against radius, starting from the peak's square.

        The error goes as the root of the ePSF, but its share of the ePSF cannot grow for ever.
        """
        light = np.abs(self.profile)
        return np.minimum(self.peak * light, (_WORST_MISFIT * light) ** 2)

    @cached_property
    def total_flux(self) -> float:
        """All the light of a star of unit flux, as the mean over the fiducials."""
        return float(with_wings(self.epsf, self.wings)._total_fluxes().mean())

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
        """The geometric mean of the minor and the major FWHM."""
        return float(np.sqrt(self.axes.prod()))

    @property
    def outer(self) -> float:
        """The radius at which the aperture's weight reaches 0."""
        return self.aperture + TAPER

    @property
    def half(self) -> int:
        """The half-width, in pixels, of a stamp that holds the aperture."""
        return int(np.ceil(self.outer))

    @property
    def farthest_move(self) -> float:
        """The distance beyond which a fit has found another source.

        A start is good to a pixel and a half, or lies in the star's core.
        """
        return max(1.6, 0.75 * self.axes[1])

    @cached_property
    def _rings(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the highest value and the rms at each step in radius; 0 at the last."""
        distance = np.hypot(*table_offsets(self.table.shape, self.epsf.oversampling))
        distance = distance.ravel()
        values = self.table.ravel()
        if self.wings is not None:
            offsets = np.abs(table_offsets(self.wings.table.shape, self.wings.oversampling))
            outside = offsets.max(axis=0) > self.epsf.radius
            distance = np.append(distance, np.hypot(*offsets)[outside])
            values = np.append(values, self.wings.table[outside])
        ring = np.rint(distance / PROFILE_STEP).astype(np.intp)
        count = np.bincount(ring)
        highest = np.zeros(ring.max() + 2)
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
        """The radii of the profile's points, in pixels."""
        return np.arange(len(self.profile)) * PROFILE_STEP

    @cached_property
    def aperture_profile(self) -> Floats:
        """The light that a unit star at each of `radii` puts into an aperture."""
        dy, dx = (np.mgrid[-6:7, -6:7] * self.aperture / 6).reshape(2, -1)
        inside = np.hypot(dx, dy) <= self.aperture
        distance = np.hypot(self.radii[:, None] + dx[inside], dy[inside])
        return np.pi * self.aperture**2 * np.interp(distance, self.radii, self.profile).mean(axis=1)

    @cached_property
    def color_response(self) -> float:
        """The fraction by which a bright star's fitted flux is wrong for each unit of colour."""
        if self.terms is None or self.terms.color is None:
            return 0.0
        tables = self.terms.color.tables
        offsets = np.array(table_offsets(self.table.shape, self.epsf.oversampling))
        change = sample_table(tables.data.mean(axis=(0, 1)), tables.spline.oversampling, *offsets)[
            0
        ]
        # A bright star's own photons weigh its pixels so that the fit is a sum over the aperture.
        inside = np.hypot(*offsets) <= self.aperture
        return float(change[inside].sum() / self.table[inside].sum())

    def weighted_terms(self, flux: Floats, traits: Floats | None) -> list[tuple[StarTerm, Floats]]:
        """List each term with its weights, for stars of these fluxes and `star_traits`."""
        if self.terms is None or traits is None:
            return []
        return [*self.terms.weighted(flux, traits, self.peak)]

    def reach(self, flux: Floats, level: float) -> Ints:
        """Return the half-width beyond which stars stay under ``level``; at least a stamp's."""
        return np.maximum(profile_reach(self._rings[1], flux, level), self.half)

    def usual_reach(self, flux: Floats, level: float) -> Ints:
        """Return `reach` for the rms of each ring of the wings, where a speckle counts little."""
        _, highest, rms = self._rings
        profile = np.where(self.radii > self.epsf.radius, rms, highest)
        return np.maximum(profile_reach(profile, flux, level), self.half)


def profile_reach(profile: Floats, height: Floats, level: float) -> Ints:
    """Return the whole-pixel radius beyond which ``|height| * profile`` is at most ``level``."""
    envelope = np.maximum.accumulate(profile[::-1])[::-1][:: round(1 / PROFILE_STEP)]
    return _kernels.count_above(np.array(envelope, float), np.asarray(height, float), level)


@dataclass(frozen=True)
class PSFModel:
    """An ePSF for each chip and filter, and the changes that single exposures make to it.

    Attributes
    ----------
    epsfs : sequence of `EPSFGrid`
        The shared ones, each with its wings if it has any. Those of a chip stand together.
    kind : ndarray
        For each exposure, the index of its shared ePSF.
    perturbed : mapping
        The ePSF of each exposure that has its own.
    wings : mapping
        The wings that have been learnt for each shared ePSF, by its index.
    own_wings : mapping
        The wings of each exposure that has its own.
    terms : mapping
        The terms in colour and charge of each shared ePSF that has any, by its index.
    """

    epsfs: Sequence[EPSFGrid]
    kind: Ints
    aperture: float
    sky_annulus: tuple[float, float]
    perturbed: Mapping[int, EPSFGrid] = field(default_factory=dict)
    wings: Mapping[int, Wings] = field(default_factory=dict)
    own_wings: Mapping[int, Wings] = field(default_factory=dict)
    terms: Mapping[int, Terms] = field(default_factory=dict)

    @cached_property
    def shared(self) -> list[PSF]:
        """The `PSF` of each of ``epsfs``."""
        sizes = self.aperture, self.sky_annulus
        return [
            PSF(epsf, *sizes, self.wings.get(kind, epsf._wings), self.terms.get(kind))
            for kind, epsf in enumerate(self.epsfs)
        ]

    @cached_property
    def _own(self) -> dict[int, PSF]:
        own = {}
        for k, epsf in self.perturbed.items():
            shared = self.shared[self.kind[k]]
            wings = self.own_wings.get(k, epsf._wings or shared.wings)
            own[k] = PSF(epsf, self.aperture, self.sky_annulus, wings, shared.terms)
        return own

    def of_exposures(self, indices: Iterable[int]) -> "PSFModel":
        """Keep the changes of just these exposures, and the `PSF` that each has already."""
        kept = {k: self[k] for k in indices}
        part = replace(
            self,
            perturbed={k: epsf for k, epsf in self.perturbed.items() if k in kept},
            own_wings={k: wings for k, wings in self.own_wings.items() if k in kept},
        )
        vars(part).update(shared=self.shared, _own={k: kept[k] for k in part.perturbed})
        return part

    def __getitem__(self, exposure: int) -> PSF:
        return self._own.get(exposure) or self.shared[self.kind[exposure]]


def with_wings(epsf: EPSFGrid, wings: Wings | None) -> EPSFGrid:
    """Return a copy that has these wings, and the total flux in its ``meta``."""
    if wings is None:
        return epsf
    epsf = epsf.copy()
    epsf._wings = wings
    epsf.meta["wings_radius"] = wings.radius
    epsf.meta["total_flux"] = float(epsf._total_fluxes().mean())
    if wings.light_error is not None:
        epsf.meta["total_flux_err"] = wings.light_error
    return epsf


def with_terms(epsf: EPSFGrid, terms: Terms | None) -> EPSFGrid:
    """Return a copy that has these terms, and their names in its ``meta``."""
    if terms is epsf._terms:
        return epsf
    epsf = epsf.copy()
    epsf._set_terms(terms)
    return epsf


def terms_of(epsfs: Iterable[EPSFGrid]) -> dict[int, Terms]:
    """Collect the terms that some ePSFs carry, by their indices."""
    return {kind: epsf._terms for kind, epsf in enumerate(epsfs) if epsf._terms is not None}
