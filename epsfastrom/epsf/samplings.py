"""Each pixel of each star image samples the ePSF at one point (the paper's equation 7)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.robust import robust_weight
from epsfastrom._utils.rows import Rows
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import sum_neighbors
from epsfastrom.scene.noise import LEAST_MODEL_ERROR
from epsfastrom.scene.rendering import drawn_reach, less_stars, pixel_noise
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import Stamps, detector_offset


@dataclass(frozen=True)
class Samplings(Rows):
    """A row per star image, sorted by star. Positions and fluxes are the dither means."""

    light: Floats
    """The star's own light, without sky or neighbours: shape (n, size, size)."""
    base_variance: Floats
    signal_variance: Floats
    """What each unit of the star's light adds to that, by its photons and the model's error."""
    x: Floats
    y: Floats
    """On the chip."""
    dx: Floats
    dy: Floats
    """From the star to its stamp's first pixel."""
    flux: Floats
    jacobian: Floats
    """Of the position in the exposure with respect to that in the reference frame."""
    star: Ints
    exposure: Ints
    kind: Ints
    """The index of the ePSF."""

    @property
    def size(self) -> int:
        """Pixels along a stamp's side."""
        return self.light.shape[1]

    @cached_property
    def first_rows(self) -> Ints:
        """Where each star's rows begin."""
        return np.flatnonzero(np.diff(self.star, prepend=-1))

    @cached_property
    def star_index(self) -> Ints:
        """The stars renumbered from 0 without gaps."""
        return np.cumsum(np.diff(self.star, prepend=-1) != 0) - 1

    @property
    def n_stars(self) -> int:
        """The number of distinct stars."""
        return len(self.first_rows)

    def total_weight(self, peak: float) -> float:
        """Sum the inverse variances with which the central pixels sample an ePSF of this peak."""
        sky = self.base_variance[:, self.size // 2, self.size // 2]
        return float(np.sum(self.flux**2 / (sky + self.signal_variance * self.flux * peak)))

    def moved(self, x: Floats, y: Floats) -> "Samplings":
        """The same pixels, with each star moved by (x, y)."""
        return replace(self, x=self.x + x, y=self.y + y, dx=self.dx - x, dy=self.dy - y)

    def offsets(self) -> tuple[Floats, Floats]:
        """Where each pixel samples the ePSF; the two arrays broadcast to the stamps' shape."""
        pixels = np.arange(self.size)
        return self.dx[:, None, None] + pixels, self.dy[:, None, None] + pixels[:, None]

    def within(self, radius: float) -> Bools:
        """The pixels that lie on a table of this half-width."""
        dx, dy = self.offsets()
        return (np.abs(dx) <= radius) & (np.abs(dy) <= radius)

    def render(self, splines: Mapping[int, Spline]) -> Floats:
        """Each exposure's ePSF and its x and y derivatives: shape (n, 3, size, size)."""
        groups: dict[int, list[int]] = {}
        for exposure, spline in splines.items():
            groups.setdefault(id(spline), []).append(exposure)
        if len(groups) == 1:
            return self.render_with(next(iter(splines.values())))
        model = np.empty((len(self), 3, self.size, self.size))
        for exposures in groups.values():
            rows = np.flatnonzero(np.isin(self.exposure, exposures))
            model[rows] = self.render_with(splines[exposures[0]], rows)
        return model

    def render_with(self, spline: Spline, rows: Any = slice(None)) -> Floats:
        """One ePSF and its derivatives, for some rows."""
        x, y = self.x[rows], self.y[rows]
        return _kernels.render(spline, x, y, x + self.dx[rows], y + self.dy[rows], self.size)

    def weigh(self, unit_model: Floats, radius: float) -> tuple[Floats, Floats]:
        """The residuals and their weights; outliers and pixels beyond ``radius`` have none."""
        star = self.flux[:, None, None] * unit_model
        residual = self.light - star
        weight = 1 / (self.base_variance + self.signal_variance[:, None, None] * np.abs(star))
        return residual, weight * self.within(radius) * robust_weight(residual * residual * weight)


def splines_of(scene: Scene) -> dict[int, Spline]:
    """The ePSF of each image."""
    return {k: scene.psfs[k].epsf._spline for k in scene.exposures}


def some_stars(scene: Scene, stars: Bools, fewest: int = 400, images: int = 6000) -> Bools:
    """Every so many of the stars, which leaves at least the ``fewest`` and so many ``images``."""
    index = np.flatnonzero(stars)
    index = index[np.argsort(-scene.stars.brightness[index], kind="stable")]
    n_images = np.count_nonzero(stars[scene.observations.star])
    step = max(1, min(len(index) // fewest, n_images // images))
    chosen = np.zeros_like(stars)
    chosen[index[::step]] = True
    return chosen


def take_samplings(scene: Scene, stars: Bools, half: int) -> Samplings:
    """The images of some stars that agree with their means, ``half`` pixels to each side."""
    rows = scene.observations
    chosen = rows.used & stars[rows.star] & ~rows.has(StarFlag.SATURATED)
    own = scene.stars_by_exposure(chosen)
    parts = scene.each(partial(_sample, half=half), [*scene.exposures], stars=own)
    samplings = Samplings.stack(parts)
    return samplings[np.argsort(samplings.star, kind="stable")]


def _sample(scene: Scene, k: int, stars: Ints, half: int) -> Samplings:
    exposure = scene.exposures[k]
    noise = exposure.noise
    image = exposure.clean_image()
    psf = scene.psfs[k]
    placed = scene.place(k)
    residual = less_stars(image, psf, placed.x, placed.y, placed.flux, placed.traits)
    exposure.sky.subtract_from(residual)
    reach = drawn_reach(psf, placed.flux, pixel_noise(image))
    wanted = np.isin(placed.star, stars) & (placed.flux > 0)
    index = np.flatnonzero(wanted)
    stamps = Stamps.cut(image, residual, placed.x[index], placed.y[index], scene.annulus, half)
    # Without this, the wings of a bright star would be learnt again from its faint neighbours,
    # with their errors magnified at every iteration.
    (by_neighbors,) = sum_neighbors(
        placed.x,
        placed.y,
        reach + half,
        (placed.flux**2, noise.variance_profile(psf)),
        wanted=wanted,
    )
    offset = detector_offset(image)
    x = placed.x[index] + offset[0]
    y = placed.y[index] + offset[1]
    flux = placed.flux[index]
    corner = stamps.x_corner + offset[0], stamps.y_corner + offset[1]
    own = flux[:, None, None] * _kernels.render(psf.epsf._spline, x, y, *corner, stamps.size)[:, 0]
    # Pixels beyond the reach of a faint star's drawing still hold its light.
    from_center = np.abs(np.indices(own.shape[1:]) - half).max(axis=0)
    own *= from_center <= reach[index, None, None]
    sky_variance = np.maximum(
        stamps.base_variance - image.poisson * np.maximum(own, 0), 0.01 * image.base_variance
    )

    # About its mean, a star also differs from the model by its exposure's jitter in flux and place.
    jitter = scene.frames.flux_scatter.floor, 1.5 * scene.frames.position_scatter.floor / psf.fwhm
    model_variance = max(noise.model_error, LEAST_MODEL_ERROR) ** 2 + np.sum(np.square(jitter))
    samplings = Samplings(
        stamps.data - stamps.sky[:, None, None] + own,
        noise.sky_scale * sky_variance + by_neighbors[index, None, None],
        image.poisson + model_variance * psf.peak * flux,
        *(x, y, corner[0] - x, corner[1] - y, flux, placed.jacobian[index], placed.star[index]),
        *(np.full(len(index), value) for value in (k, scene.psfs.kind[k])),
    )
    return samplings[np.isfinite(stamps.sky)]
