"""Fitting one image on its own, where its own stars must show the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.exposure.series import ImageSeries
from epsfastrom.finding.search import deepen, hides_stars
from epsfastrom.finding.spikes import on_spikes
from epsfastrom.fitting.bleeding import bled_fluxes
from epsfastrom.fitting.saturation import with_bleeding_masked
from epsfastrom.frames import FrameSolution, FrameTransform
from epsfastrom.measuring.starts import Starts, constrained
from epsfastrom.measuring.suitability import psf_notes, shared_sharpness
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.noise import (
    TOO_SHARP,
    NoiseModel,
    contradicted_poisson,
    estimate_poisson,
    gain_note,
    lacks_gain,
    measure_noise,
)
from epsfastrom.scene.observations import Observations, measure_image
from epsfastrom.scene.psf import PSF, PSFSet
from epsfastrom.scene.rendering import Residual
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import measure_sky, nearest_pixel
from epsfastrom.scene.stars import StarCatalog

# Focus alone changes the peak of a library's ePSF by this much (Anderson & King 2006).
_LIBRARY_TOLERANCE = 0.05


@dataclass(frozen=True)
class ImageFit:
    """The fits of one image, before they are judged."""

    image: ChipImage
    psf: PSF
    starts: Starts
    rows: Observations
    n_threads: int
    notes: tuple[str, ...] = ()
    found: StarCatalog | None = None
    """For each row, what a search has learnt of the star."""

    @classmethod
    def of(cls, image: ChipImage, psf: PSF, starts: Starts, n_threads: int) -> "ImageFit":
        """Fit the stars, and again if they show another gain than the image's."""
        image = with_bleeding_masked(image)
        fit = cls(image, psf, starts, Observations.blank(0), n_threads)._with_poisson(image.poisson)
        if lacks_gain(image):
            # The first fit gave the cores too much weight, and so too little chi-square.
            for _ in range(2):
                fit = fit._with_poisson(estimate_poisson(fit.rows, psf, fit.image.poisson))
        elif (shown := contradicted_poisson(fit.rows, psf, image)) is not None:
            fit = replace(fit._with_poisson(shown), notes=(gain_note(image.poisson, shown),))
        return fit

    def _with_poisson(self, poisson: float) -> "ImageFit":
        return replace(self, image=replace(self.image, poisson=poisson))._refitted()

    def _refitted(self) -> "ImageFit":
        value, lower, upper, sky, _ = self.starts
        rows = measure_image(
            self.image, self.psf, value, lower, upper, sky=sky, n_threads=self.n_threads
        )
        return replace(self, rows=rows)

    def deepened(self, *, keep: bool) -> "ImageFit":
        """With the stars that the residuals show. With ``keep`` they follow the present rows."""
        rows = self._judged_rows
        # The residuals of a wrong ePSF would be taken for a companion of every star.
        if any(psf_notes(self.image, self.psf, rows)):
            return self
        real = np.isfinite(rows.x) & ~rows.has(StarFlag.DUPLICATE)
        if not real.any() or not hides_stars(scene := self._scene(real)):
            return self
        scene = deepen(scene, scene.catalog.id if keep else np.empty(0, int))
        stars, n = scene.catalog, len(rows) * keep
        stars = stars[np.argsort(stars.id if keep else -stars.flux[:, 0])]
        new = stars[stars.id >= n]
        starts = self._further_starts(new, keep=keep)
        row = np.where(stars.id < n, stars.id, n + np.arange(len(stars)) - len(stars) + len(new))
        found = StarCatalog.new(starts.value[:, 1], starts.value[:, 2], starts.value[:, :1])
        found.sky_err[row], found.joint_err[row] = stars.sky_err, stars.joint_err
        found.flags[row] = stars.flags
        changes: Any = {"image": scene.images[0], "psf": scene.psfs[0], "found": found}
        fit = replace(self, starts=starts, **changes)._refitted()
        return replace(fit, rows=fit.rows.above(scene.images.structure.get(0)))

    def _further_starts(self, new: StarCatalog, *, keep: bool) -> Starts:
        """The model's constraints are meant for the user's stars, and not for their neighbours."""
        value = np.column_stack([new.flux[:, 0], new.x, new.y])
        if not keep:
            starts = constrained(self.psf.epsf, new.x, new.y, self.image.unit)
            return starts._replace(value=np.clip(value, starts.lower, starts.upper))
        old, free = self.starts, np.full(value.shape, np.inf)
        sky = None if old.sky is None else np.append(old.sky, np.full(len(new), np.nan))
        lower, upper = np.vstack([old.lower, -free]), np.vstack([old.upper, free])
        return Starts(np.vstack([old.value, value]), lower, upper, sky)

    def _scene(self, real: Bools) -> Scene:
        image, psf, rows = self.image, self.psf, self.rows
        scene = Scene(
            ImageSeries([lambda: image]),
            [image.data.shape],
            PSFSet([psf.epsf], np.zeros(1, int), psf.aperture, psf.sky_annulus),
            FrameSolution.start([FrameTransform.linear(Geometry.from_wcs(None, image.data.shape))]),
            StarCatalog.new(rows.x, rows.y, rows.flux[:, None]),
            rows,
            {0: self._noise},
            self.n_threads,
        )
        return scene.keeping(real)

    @cached_property
    def _noise(self) -> NoiseModel:
        return measure_noise(self.rows, self.psf, self.image.poisson)

    @cached_property
    def _judged_rows(self) -> Observations:
        tolerance = float(self.psf.epsf.meta.get("model_error", _LIBRARY_TOLERANCE))
        allowed = replace(self._noise, model_error=tolerance)
        poor = allowed.poor_fits(self.rows, self.psf, self.image.poisson)
        return self.rows.flagged(StarFlag.POOR_FIT, poor)

    def are_stars(self) -> Bools:
        """Stars are told from other peaks by the fit, which, unlike a shape cut, knows phases."""
        rows = self._judged_rows
        poor = rows.has(StarFlag.POOR_FIT) & ~rows.has(StarFlag.SATURATED)
        usual = max(shared_sharpness(self.image, self.psf, rows), 0)
        sharp = rows.sharpness > 1.25 * usual + TOO_SHARP
        spurious = poor & sharp | rows.from_beyond(self.image.data.shape)
        whole = rows if self.found is None else _with_unfittable(rows, self.found)
        spurious |= on_spikes(whole.x, whole.y, whole.flux, self.psf.fwhm)
        return ~spurious & ~rows.has(StarFlag.LOW_SNR | StarFlag.DUPLICATE)

    def judged(self) -> tuple[Observations, list[str]]:
        """The rows with their whole errors and all their flags, and what the user must be told."""
        image, psf, rows, noise = self.image, self.psf, self._judged_rows, self._noise
        notes = [*_sky_notes(image, psf, rows, self.starts.sky)]
        if self.found is None:
            notes[:0] = psf_notes(image, psf, rows)
        rows = noise.with_whole_errors(rows, psf, image.poisson)
        counted = np.clip(
            bled_fluxes(image, psf, rows, noise), self.starts.lower[:, 0], self.starts.upper[:, 0]
        )
        rows = replace(rows, flux=counted)
        if self.found is not None:
            rows = _with_unfittable(rows, self.found)
            flux_err, x_err, y_err = np.hypot(
                [rows.flux_err, rows.x_err, rows.y_err], self.found.sky_err.T
            )
            rows = replace(rows, x_err=x_err, y_err=y_err, flux_err=flux_err)
            rows = rows.flagged(StarFlag.EXTENDED, self.found.has(StarFlag.EXTENDED))
        return rows, [*self.notes, *notes]


def _with_unfittable(rows: Observations, found: StarCatalog) -> Observations:
    """A star that is saturated too widely to be fitted keeps what the search has made of it."""
    lost = rows.has(StarFlag.TOO_FEW_PIXELS | StarFlag.NO_SKY) & (found.flux[:, 0] > 0)
    lost &= rows.has(StarFlag.SATURATED)
    values = found.flux[:, 0], found.x, found.y, *found.joint_err.T
    names = ("flux", "x", "y", "flux_err", "x_err", "y_err")
    pairs = zip(names, values, strict=True)
    return replace(rows, **{name: np.where(lost, new, getattr(rows, name)) for name, new in pairs})


def _sky_notes(
    image: ChipImage, psf: PSF, rows: Observations, given: Floats | None
) -> Iterator[str]:
    """Whether the sky that the user gave is far from that around most stars."""
    if given is None or not len(rows := rows[np.isfinite(given + rows.x)]):
        return
    residual = Residual(image, psf).subtract(rows.x, rows.y, rows.flux).pixels
    sky, variance = measure_sky(
        residual, nearest_pixel(rows.x), nearest_pixel(rows.y), psf.sky_annulus
    )
    if (
        np.mean((sky - rows.sky) ** 2 > 10**2 * np.maximum(variance, 0.01 * image.base_variance))
        > 0.5
    ):
        yield (
            f"local_bkg in init_params is used as the sky, but the sky around the stars differs "
            f"from it by {np.nanmedian(sky - rows.sky):+.3g}; remove the column to have it measured"
        )
