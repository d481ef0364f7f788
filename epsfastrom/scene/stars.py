"""The stars of a field in the reference frame."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.rows import Rows
from epsfastrom.scene.flags import StarFlag


class Reason(IntEnum):
    """Why a source is not in the catalogue. The numbers are saved in files."""

    NONE = 0
    TOO_FAINT = 1
    DUPLICATE = 2
    TRANSIENT = 3
    HOT_PIXEL = 4
    PSF_RESIDUAL = 5
    SPIKE = 6
    BEYOND_EDGE = 7
    TOO_SHARP = 8
    TRAIL = 9

    @property
    def label(self) -> str:
        """The words that ``result.rejected`` has for it."""
        return self.name.lower().replace("_", " ").replace("psf", "PSF")


@dataclass(frozen=True)
class Stars(Rows):
    """A row per star. Stars come and go, but an id stays with its star and is never used again.

    Each table of errors has shape (stars, 2 + filters): x, y, then the flux in each filter.

    Attributes
    ----------
    flux : ndarray
        Shape (stars, filters), on the scale of each filter's first exposure; 0 if unknown.
    mean_err : ndarray
        The errors of the mean over the exposures.
    joint_err : ndarray
        The errors of the fit to all pixels, with the neighbours free.
    sky_err : ndarray
        What hidden stars and structure in the sky add, which is the same in every exposure.
    joint_snr : ndarray
        The S/N in the fit to all pixels.
    searched : ndarray
        Whether the search has fitted the star, and so given it those last three.
    listed : ndarray
        Whether the user gave the star.
    scattered : ndarray
        Whether its positions scatter by more than their errors, from motion or from its shape.
    motion : ndarray
        Shape (stars, 4), and NaN unless the star is `StarFlag.MOVING`: its rate in x and in y, the
        error of either, and the time at which it is at (x, y), all in the scene's ``times``.
    n_used : ndarray
        The number of measurements in its mean.
    flags : ndarray
        `StarFlag.FORCED` marks a star that only all the exposures together can place.
    reason : ndarray
        A `Reason`. A source that has one stays in the model if its light is real.
    color_index, color_err : ndarray
        The colour that the ePSF and the frames give the star, and its error; NaN if unknown.
    color_name : str
        What those colours are, or "" if there are none.
    colors : tuple of float
        The fluxes of a typical star in the filters, up to a common factor.
    """

    id: Ints
    x: Floats
    y: Floats
    flux: Floats
    mean_err: Floats
    joint_err: Floats
    sky_err: Floats
    joint_snr: Floats
    searched: Bools
    listed: Bools
    scattered: Bools
    motion: Floats
    n_used: Ints
    flags: Ints
    reason: Ints
    color_index: Floats
    color_err: Floats
    colors: tuple[float, ...]
    next_id: int
    color_name: str = ""

    @classmethod
    def new(cls, x: Floats, y: Floats, flux: Floats, first_id: int = 0) -> "Stars":
        """Make stars that have not been measured, from fluxes of shape (stars, filters)."""
        n, n_bands = flux.shape
        return cls(
            id=first_id + np.arange(n),
            x=x,
            y=y,
            flux=flux,
            mean_err=np.full((n, 2 + n_bands), np.nan),
            joint_err=np.full((n, 2 + n_bands), np.nan),
            sky_err=np.zeros((n, 2 + n_bands)),
            joint_snr=np.zeros(n),
            searched=np.zeros(n, bool),
            listed=np.zeros(n, bool),
            scattered=np.zeros(n, bool),
            motion=np.full((n, 4), np.nan),
            n_used=np.zeros(n, np.intp),
            flags=np.zeros(n, np.int32),
            reason=np.zeros(n, np.int8),
            color_index=np.full(n, np.nan),
            color_err=np.full(n, np.nan),
            colors=(1.0,) * n_bands,
            next_id=first_id + n,
        )

    @property
    def brightness(self) -> Floats:
        """One flux for each star: the highest over the filters, in units of the `colors`."""
        return (self.flux / self.colors).max(axis=1)

    def added(self, x: Floats, y: Floats, brightness: Floats) -> "Stars":
        """Append further stars of the typical colours."""
        more = Stars.new(x, y, np.outer(brightness, self.colors), self.next_id)
        return replace(Stars.stack([self, more]), next_id=more.next_id)

    def merged(self, rows: Ints, into: Ints) -> "Stars":
        """Give the light of some rows to others, which move to the centre of that light."""
        flux = self.flux.copy()
        np.add.at(flux, into, self.flux[rows])
        flux[rows] = 0
        light = np.maximum(self.brightness, 1e-300)
        share = light[rows] / (light + np.bincount(into, light[rows], len(self)))[into]
        x = self.x + np.bincount(into, share * (self.x[rows] - self.x[into]), len(self))
        y = self.y + np.bincount(into, share * (self.y[rows] - self.y[into]), len(self))
        return replace(self, x=x, y=y, flux=flux)

    def with_colors(self) -> "Stars":
        """Measure the `colors` on the brighter half of the stars that two filters both show."""
        richest = self.flux[:, np.count_nonzero(self.flux > 0, axis=0).argmax()]
        colors = []
        for own in self.flux.T:
            both = np.flatnonzero((own > 0) & (richest > 0))
            bright = both[np.argsort(own[both] * richest[both])[len(both) // 2 :]]
            colors.append(float(np.median(own[bright] / richest[bright])) if both.size else 1.0)
        return replace(self, colors=tuple(colors))

    def without_color_indices(self) -> "Stars":
        """Forget the colours."""
        unknown = np.full(len(self), np.nan)
        return replace(self, color_index=unknown, color_err=unknown.copy(), color_name="")

    def without_errors(self) -> "Stars":
        """Blank what only the catalogue needs, so that a pickle is a fifth as large."""
        names = ["mean_err", "joint_err", "sky_err", "joint_snr", "color_err"]
        names += [] if self.has(StarFlag.MOVING).any() else ["motion"]
        names += [] if np.isfinite(self.color_index).any() else ["color_index"]
        blank: dict[str, Any] = {
            name: np.broadcast_to(np.nan, getattr(self, name).shape) for name in names
        }
        return replace(self, n_used=np.broadcast_to(0, len(self)), **blank)

    def rescaled(self, factors: Floats) -> "Stars":
        """Multiply the fluxes of each filter, and their errors, by a factor."""
        on_errors = np.append([1, 1], factors)
        return replace(
            self,
            flux=self.flux * factors,
            mean_err=self.mean_err * on_errors,
            joint_err=self.joint_err * on_errors,
            sky_err=self.sky_err * on_errors,
            colors=tuple((factors * self.colors).tolist()),
        )

    def among(self, ids: Ints, but: Ints | tuple[()] = ()) -> Bools:
        """Tell which stars have one of the ``ids``, and none of ``but``."""
        return np.isin(self.id, ids) & ~np.isin(self.id, but)

    def has(self, flags: int) -> Bools:
        """Tell which stars have any of these flags."""
        return self.flags & flags != 0

    def flagged(self, flag: StarFlag, rows: Bools) -> "Stars":
        """Set the flag on just these stars."""
        return replace(self, flags=self.flags & ~np.int32(flag) | rows * np.int32(flag))
