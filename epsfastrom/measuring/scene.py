"""The one model of a field, of which every task fits a part.

pixel(e, x, y) = sky_e(x, y) + sum over stars s of
                 flux_s * scale_e * ePSF_e((x, y) - frame_e(u_s, v_s))
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.threads import thread_map
from epsfastrom.exposure.series import ImageSeries
from epsfastrom.frames import FrameSolution, Measurements, solve_frames
from epsfastrom.measuring.catalog import StarCatalog
from epsfastrom.measuring.flags import StarFlag
from epsfastrom.measuring.joint_fit import Precision
from epsfastrom.measuring.noise import NoiseModel
from epsfastrom.measuring.observations import Observations, measure_image
from epsfastrom.measuring.psf import PSFSet
from epsfastrom.measuring.rendering import Residual
from epsfastrom.measuring.stamps import on_image

Output = TypeVar("Output")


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
        outputs = thread_map(work, self.exposures, self.n_threads)
        return dict(zip(self.exposures, outputs, strict=True))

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

    def place(self, k: int) -> Placement:
        """The stars on an image. One that moves or varies is as that image last showed it."""
        seen, transform = self.observations[self.rows(k)], self.frames.transforms[k]
        assert transform is not None
        reach = self.psfs[k].radii[-1]
        near = np.union1d(transform.near(self.catalog.x, self.catalog.y, reach), seen.star)
        x, y, flux, jacobian = self.predict(k, near)
        own = seen[
            self.catalog.has(StarFlag.MOVING | StarFlag.VARIABLE)[seen.star] & (seen.flux > 0)
        ]
        moved = np.searchsorted(near, own.star)
        x[moved], y[moved], flux[moved] = own.x, own.y, own.flux
        lit = on_image(x, y, self.shapes[k], reach)
        inside = on_image(x[lit], y[lit], self.shapes[k])
        return Placement(near[lit], x[lit], y[lit], flux[lit], jacobian[lit], inside)

    def residual(self, k: int, stars: Placement | None = None) -> Residual:
        """An image less the stars."""
        stars = stars or self.place(k)
        return Residual(self.images[k], self.psfs[k]).subtract(stars.x, stars.y, stars.flux)

    def measure(self, precision: Precision) -> "Scene":
        """Stage 2: fit each image's stars together, starting from the catalogue."""

        def measure(k: int) -> Observations:
            stars = self.place(k)
            start = np.column_stack([stars.flux, stars.x, stars.y])
            forced = self.catalog.has(StarFlag.FORCED)[stars.star]
            held = ~stars.inside[:, None] | (forced[:, None] & [False, True, True])
            bounds = np.where(held, start, -np.inf), np.where(held, start, np.inf)
            fits = measure_image(self.images[k], self.psfs[k], start, *bounds, precision=precision)
            listed = ~np.isin(self.catalog.id[stars.star], self.unlisted.get(k, ()))
            return replace(fits, image=np.full(len(fits), k), star=stars.star)[
                stars.inside & listed
            ]

        return replace(self, observations=Observations.stack([*self.map(measure).values()]))

    def average(self) -> "Scene":
        """Stage 3: refit the frames, and give each star the mean of its measurements."""
        rows, old = self.observations, self.catalog
        fitted = np.isfinite(rows.flux_err) & ~rows.has(StarFlag.DUPLICATE)
        clean = fitted & ~rows.has(StarFlag.SATURATED | StarFlag.POOR_FIT)
        # A cosmic ray spoils one measurement; a blend spoils all, and still deserves a mean.
        usable = clean | (fitted & (self.star_mean(clean, fitted) < 0.5)[rows.star])
        values = rows.x, rows.y, rows.flux, rows.x_err, rows.y_err, rows.flux_err
        measurements = Measurements(
            rows.image, rows.star, *values, usable, rows.has(StarFlag.FORCED)
        )
        frames, means = solve_frames(measurements, self.frames, len(old))
        placed = {
            name: np.where(np.isfinite(means.x), getattr(means, name), getattr(old, name))
            for name in ("x", "y", "x_err", "y_err")
        }
        catalog = replace(
            old,
            flux=np.nan_to_num(means.flux.T),
            flux_err=means.flux_err.T,
            n_used=means.n_used,
            **placed,
        )
        catalog = catalog.flagged(StarFlag.MOVING, means.moving).flagged(
            StarFlag.VARIABLE, means.variable
        )
        return replace(
            self, frames=frames, catalog=catalog, observations=replace(rows, used=means.used)
        )

    def keeping(self, stars: Bools) -> "Scene":
        """Without the other stars and their observations."""
        if stars.all():
            return self
        rows = self.observations[stars[self.observations.star]]
        rows = replace(rows, star=(np.cumsum(stars) - 1)[rows.star])
        return replace(self, catalog=self.catalog[stars], observations=rows)
