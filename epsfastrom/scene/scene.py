"""The one model of a field, of which every task fits a part.

pixel(e, x, y) = sky_e(x, y) + sum over stars s of
                 flux_s * scale_e * ePSF_e((x, y) - frame_e(u_s, v_s))
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.progress import counted
from epsfastrom._utils.threads import thread_map
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.series import ImageSeries
from epsfastrom.fitting.bleeding import bled_fluxes
from epsfastrom.fitting.joint_fit import Precision
from epsfastrom.fitting.sky_gradient import SkyGradient, fit_gradient
from epsfastrom.frames import FrameSolution, Measurements, solve_frames
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.noise import NoiseModel, shift_by
from epsfastrom.scene.observations import LOWEST_SNR, Observations, measure_image
from epsfastrom.scene.psf import PSFSet
from epsfastrom.scene.rendering import Residual
from epsfastrom.scene.stamps import on_image
from epsfastrom.scene.stars import StarCatalog

Output = TypeVar("Output")

# The errors from blends and from the sky have long tails: a change must be this many times theirs.
_CLEAR = 3


class Placement(NamedTuple):
    """The stars whose light falls on an image, as the catalogue and the frames put them there."""

    star: Ints
    x: Floats
    y: Floats
    flux: Floats
    jacobian: Floats
    """d(pixel)/d(reference), shape (n, 2, 2)."""
    inside: Bools
    """Whether the star itself is on the image."""


@dataclass(frozen=True)
class Scene:
    """Images, ePSFs, frames and stars. Each step gives a new scene."""

    images: ImageSeries
    shapes: Sequence[tuple[int, ...]]
    psfs: PSFSet
    frames: FrameSolution
    catalog: StarCatalog
    observations: Observations
    noise: Mapping[int, NoiseModel]
    """For each image that has a place in the frame."""
    n_threads: int
    unlisted: Mapping[int, Ints] = field(default_factory=dict)
    """For an image, the ids of the stars that the user left out of its list."""

    @property
    def exposures(self) -> list[int]:
        """The images that have a place in the frame."""
        return [k for k, transform in enumerate(self.frames.transforms) if transform is not None]

    def map(self, work: Callable[[int], Output]) -> dict[int, Output]:
        """Run ``work`` on each of the `exposures`."""
        return dict(zip(self.exposures, self.each(work, self.exposures), strict=True))

    def each(self, work: Callable[[int], Output], images: Sequence[int]) -> Iterator[Output]:
        """Run ``work`` on some images, of which few are in memory at a time."""
        return counted(thread_map(work, images, self.n_threads), len(images), "images")

    def rows(self, k: int) -> slice:
        """The observations of an image."""
        return slice(*np.searchsorted(self.observations.image, [k, k + 1]))

    def star_mean(self, values: Floats | Bools, rows: Bools) -> Floats:
        """Each star's mean of a value over some of its observations; NaN if it has none."""
        star, n = self.observations.star[rows], len(self.catalog)
        count = np.bincount(star, minlength=n)
        return np.bincount(star, values[rows], n) / np.where(count > 0, count, np.nan)

    def flux_scale(self, k: int) -> float:
        """A star's flux in an image over its flux in the catalogue."""
        transform = self.frames.transforms[k]
        return transform.flux_scale if transform else np.nan

    def row_scales(self) -> Floats:
        """`flux_scale` for each observation."""
        scales = np.array([self.flux_scale(k) for k in range(len(self.images))])
        return scales[self.observations.image]

    def predict(self, k: int, stars: Ints | slice = slice(None)) -> tuple[Floats, ...]:
        """The x, y, flux and Jacobian that the catalogue gives stars in an image."""
        flux = self.catalog.flux[stars, self.frames.bands[k]] * self.flux_scale(k)
        x, y, jacobian = self.frames.predict(k, self.catalog.x[stars], self.catalog.y[stars], flux)
        return x, y, flux, jacobian

    @cached_property
    def expected(self) -> tuple[Floats, ...]:
        """`predict` for each observation."""
        parts = [self.predict(k, self.observations.star[self.rows(k)]) for k in self.exposures]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def confusion(self) -> Floats:
        """For each observation, the errors of x, y and flux from the models of its neighbours."""
        parts = []
        for k in self.exposures:
            rows, psf = self.observations[self.rows(k)], self.psfs[k]
            light = self.noise[k].confusion(rows, psf)
            parts.append([*[shift_by(light, rows.flux, psf)] * 2, light])
        return np.hstack(parts)

    def place(self, k: int) -> Placement:
        """The stars on an image. One that moves or varies is as that image last showed it."""
        seen, transform = self.observations[self.rows(k)], self.frames.transforms[k]
        assert transform is not None
        reach = self.psfs[k].radii[-1]
        wanted = np.zeros(len(self.catalog), bool)
        wanted[transform.near(self.catalog.x, self.catalog.y, reach)] = wanted[seen.star] = True
        near = np.flatnonzero(wanted)
        x, y, flux, jacobian = self.predict(k, near)
        own = seen[
            self.catalog.has(StarFlag.MOVING | StarFlag.VARIABLE)[seen.star] & (seen.flux > 0)
        ]
        moved = np.searchsorted(near, own.star)
        x[moved], y[moved], flux[moved] = own.x, own.y, own.flux
        stars = Placement(near, x, y, flux, jacobian, on_image(x, y, self.shapes[k]))
        lit = on_image(x, y, self.shapes[k], reach)
        return stars if lit.all() else Placement(*(each.compress(lit, axis=0) for each in stars))

    def residual(self, k: int, stars: Placement | None = None) -> Residual:
        """An image less the stars."""
        stars = stars or self.place(k)
        return Residual(self.images[k], self.psfs[k]).subtract(stars.x, stars.y, stars.flux)

    def sky_gradient(self, k: int, image: ChipImage) -> SkyGradient | None:
        """That which the stars' last skies in an image show."""
        rows, own, noise = self.observations, self.rows(k), np.sqrt(image.base_variance)
        return fit_gradient(rows.x[own], rows.y[own], rows.sky[own], self.psfs[k].fwhm, noise)

    def measure(self, precision: Precision) -> "Scene":
        """Stage 2: fit each image's stars together, starting from the catalogue."""

        def measure(k: int) -> Observations:
            stars = self.place(k)
            start = np.column_stack([stars.flux, stars.x, stars.y])
            image = replace(self.images, outliers={})[k]
            forced = self.catalog.has(StarFlag.FORCED)[stars.star] | self._too_faint(
                k, image, stars
            )
            held = ~stars.inside[:, None] | (forced[:, None] & [False, True, True])
            bounds = np.where(held, start, -np.inf), np.where(held, start, np.inf)
            fits = measure_image(
                image,
                self.psfs[k],
                start,
                *bounds,
                precision=precision,
            ).above(self.images.structure.get(k))
            listed = ~np.isin(self.catalog.id[stars.star], self.unlisted.get(k, ()))
            return replace(fits, image=np.full(len(fits), k), star=stars.star)[
                stars.inside & listed
            ]

        return replace(self, observations=Observations.stack(self.each(measure, self.exposures)))

    def _too_faint(self, k: int, image: ChipImage, stars: Placement) -> Bools:
        """The stars of a deep catalogue that this image, by its filter or depth, hardly shows."""
        # For a Gaussian, the sum of the squares of the pixels is half the peak.
        error = np.sqrt(2 * image.base_variance / self.psfs[k].peak)
        placed = np.isfinite(self.catalog.joint_err[:, 1]) & ~self.catalog.has(StarFlag.MOVING)
        return placed[stars.star] & (stars.flux < LOWEST_SNR * error) & (len(self.exposures) > 1)

    def count_bled_charge(self) -> "Scene":
        """With the fluxes of the saturated observations from the sums of their pixels."""
        if not self.observations.has(StarFlag.SATURATED).any():
            return self

        def count(k: int) -> Floats:
            rows, psf = self.observations[self.rows(k)], self.psfs[k]
            return bled_fluxes(replace(self.images, outliers={})[k], psf, rows, self.noise[k])

        flux = np.concatenate([*self.map(count).values()])
        return replace(self, observations=replace(self.observations, flux=flux))

    def average(self) -> "Scene":
        """Stage 3: refit the frames, and give each star the mean of its measurements."""
        rows, old = self.observations, self.catalog
        fitted = np.isfinite(rows.flux_err) & ~rows.has(StarFlag.DUPLICATE)
        clean = fitted & ~rows.has(StarFlag.SATURATED | StarFlag.POOR_FIT)
        # A cosmic ray spoils one measurement; a blend spoils a filter's, and still deserves a mean.
        source = rows.star + len(old) * self.frames.bands[rows.image]
        n_clean, n_fitted = (np.bincount(source, each)[source] for each in (clean, fitted))
        blended = (self.star_mean(clean, fitted) < 0.5)[rows.star] | (2 * n_clean + 1 < n_fitted)
        usable = clean | (fitted & blended)
        # The errors of a fit that is poor in every exposure follow its residuals.
        misfit = np.sqrt(np.where(clean, 1, np.fmax(rows.reduced_chi2, 1)))
        dx, dy, df = np.hypot(misfit * [rows.x_err, rows.y_err, rows.flux_err], self.confusion)
        values = rows.x, rows.y, rows.flux, dx, dy, df
        measurements = Measurements(
            rows.image, rows.star, *values, usable, rows.has(StarFlag.FORCED)
        )
        frames, means = solve_frames(measurements, self.frames, len(old))
        # A star that no single image can fit keeps what the search has made of it.
        unmeasured = ((means.n_used == 0) & np.isfinite(old.joint_err[:, 0]))[:, None]
        catalog = replace(
            old,
            x=np.where(np.isfinite(means.x), means.x, old.x),
            y=np.where(np.isfinite(means.x), means.y, old.y),
            x_err=means.x_err,
            y_err=means.y_err,
            flux=np.where(unmeasured, old.flux, np.nan_to_num(means.flux.T)),
            flux_err=np.where(unmeasured, old.joint_err[:, :1], means.flux_err.T),
            n_used=means.n_used,
        )
        # What the sky's structure does to a fit changes with the phase and the seeing.
        flux_err, x_err, y_err = _CLEAR * old.sky_err.T / np.sqrt(np.maximum(means.n_used, 1))
        moving = means.moving & ~(np.hypot(means.x_err, means.y_err) < np.hypot(x_err, y_err))
        variable = means.variable & ~(np.fmax.reduce(means.flux_err) < flux_err)
        catalog = catalog.flagged(StarFlag.MOVING, moving).flagged(StarFlag.VARIABLE, variable)
        return replace(
            self, frames=frames, catalog=catalog, observations=replace(rows, used=means.used)
        )

    def keeping(self, stars: Bools) -> "Scene":
        """Without the other stars and their observations."""
        return self if stars.all() else self.reordered(np.flatnonzero(stars))

    def reordered(self, order: Ints) -> "Scene":
        """With just these rows of the catalogue, in this order."""
        row_of = np.full(len(self.catalog), -1)
        row_of[order] = np.arange(len(order))
        rows = replace(self.observations, star=row_of[self.observations.star])
        rows = rows if len(order) == len(self.catalog) else rows[rows.star >= 0]
        return replace(self, catalog=self.catalog[order], observations=rows)
