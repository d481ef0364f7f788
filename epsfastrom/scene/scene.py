"""The one model of a field, of which every task fits a part.

pixel(e, p) = sky_e(p) + throughput_e(p) * sum over stars s of flux_s * PSF_e(p - frame_e(s))
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.progress import counted
from epsfastrom._utils.threads import thread_map
from epsfastrom._utils.workers import run_tasks
from epsfastrom.frames import FrameSolution
from epsfastrom.frames.solving.groups import StarGroups
from epsfastrom.model.terms import star_traits
from epsfastrom.scene.exposure import ExposureModel
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF, PSFModel
from epsfastrom.scene.stamps import on_image
from epsfastrom.scene.stars import Stars

Output = TypeVar("Output")

# With a quarter of the peak wrong, a fit may settle on the side of a ring or on one of two images.
_WORST_MISFIT = 0.25


class Placement(NamedTuple):
    """The stars whose light falls on an exposure, in its pixels and its unit of flux."""

    star: Ints
    x: Floats
    y: Floats
    flux: Floats
    jacobian: Floats
    """d(pixel)/d(reference), with shape (n, 2, 2)."""
    inside: Bools
    """Whether the star itself is on the image."""
    traits: Floats
    """The `star_traits`, on which the terms of the ePSF depend."""


@dataclass(frozen=True)
class Scene:
    """Exposures, PSFs, stars and measurements. Each step of the work gives a new scene.

    Attributes
    ----------
    exposures : mapping
        The `ExposureModel` of each exposure that has a place in the frame, by its rising index.
    frames : `FrameSolution`
        What the last solution of the frames has learnt, such as the scatter between exposures.
    uses_annulus : bool
        Whether each star also gets the mode of its own annulus as a sky, as in the paper.
    n_searches : int
        How often the residuals have been searched for more stars.
    last_gain : float
        The share of the stars that the last wave of the search added.
    rejected : tuple of `Stars`
        The sources that have been taken out of the model.
    phase_error : tuple of float
        Without dithers, the rms bias with pixel phase of x, of y, and of a flux as a fraction.
    aperture_weights : ndarray or None
        The b_j of `aperture_terms` at each step in S/N, once they have been learnt.
    executor : `~concurrent.futures.Executor` or None
        It runs the work on each exposure and on each tile.
    held : ndarray
        The ids of the stars that only light a tile from outside, and that it does not fit.
    times_of_whole, density_of_whole
        In a part of a scene, the `times` and the `star_density` that it could not tell by itself.
    """

    exposures: Mapping[int, ExposureModel]
    psfs: PSFModel
    stars: Stars
    observations: Observations
    frames: FrameSolution
    n_threads: int = 1
    uses_annulus: bool = True
    n_searches: int = 0
    last_gain: float = 1.0
    rejected: tuple[Stars, ...] = ()
    phase_error: tuple[float, float, float] = (0.0, 0.0, 0.0)
    aperture_weights: Floats | None = None
    executor: Executor | None = None
    held: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    times_of_whole: dict[int, float] | None = None
    density_of_whole: float | None = None

    @cached_property
    def typical_psf(self) -> PSF:
        """The PSF of the field as a whole, which is that of the exposure of median width."""
        psfs = sorted((self.psfs[k] for k in self.exposures), key=lambda psf: psf.fwhm)
        return psfs[len(psfs) // 2]

    @property
    def unmodelled(self) -> list[int]:
        """The exposures whose PSF is so unlike its model that a fit would misplace their stars."""
        errors = {k: exposure.noise.model_error for k, exposure in self.exposures.items()}
        usual = np.median([*errors.values()])
        return [k for k, error in errors.items() if error > _WORST_MISFIT + 2 * usual]

    @property
    def is_dated(self) -> bool:
        """Whether all the exposures have a time, and not all the same one."""
        return bool(np.ptp([exposure.time for exposure in self.exposures.values()]) > 0)

    @cached_property
    def times(self) -> dict[int, float]:
        """The time of each exposure. Without dates, the order of the files stands for it."""
        if self.times_of_whole is not None:
            return self.times_of_whole
        if self.is_dated:
            return {k: exposure.time for k, exposure in self.exposures.items()}
        kept = [k for k, transform in enumerate(self.frames.transforms) if transform]
        order = dict(zip(kept, self.frames.planes.exposure.tolist(), strict=True))
        return {k: float(order[k]) for k in self.exposures}

    @cached_property
    def star_density(self) -> float:
        """The stars per reference pixel that any image covers. They tell how the images overlap."""
        if self.density_of_whole is not None:
            return self.density_of_whole
        star = self.observations.star
        share = 1 / np.maximum(np.bincount(star), 1)
        area = 0.0
        for k, exposure in self.exposures.items():
            own = share[star[self.rows(k)]]
            pixels = np.prod(exposure.shape) * exposure.frame.scale**2
            area += pixels * (own.mean() if own.size else 1)
        return len(self.stars) / area

    @cached_property
    def largest_scale(self) -> float:
        """The size of the largest pixels, in those of the reference frame."""
        return max(exposure.frame.scale for exposure in self.exposures.values())

    @property
    def annulus(self) -> tuple[float, float] | None:
        """The radii of the stars' annuli, if they are used."""
        return self.psfs.sky_annulus if self.uses_annulus else None

    def lit_area(self, *, on_chip: bool = False) -> tuple[float, float, float, float]:
        """Give (x_min, x_max, y_min, y_max) of the exposures, in their pixels or the chip's."""
        edges = np.array(
            [
                e.lit + on_chip * np.repeat(e.frame.geometry.corner, 2)
                for e in self.exposures.values()
            ]
        )
        low = edges.min(axis=0).tolist()
        high = edges.max(axis=0).tolist()
        return low[0], high[1], low[2], high[3]

    def map(self, work: Callable[..., Output], **own: Mapping[int, Any]) -> dict[int, Output]:
        """Run `each` on all the exposures."""
        return dict(zip(self.exposures, self.each(work, [*self.exposures], **own), strict=True))

    def each(
        self, work: Callable[..., Output], indices: Sequence[int], **own: Mapping[int, Any]
    ) -> Iterator[Output]:
        """Run ``work(scene, k)`` on some exposures, with each one's ``own`` further arguments.

        Few are in memory at a time. An executor's worker gets a scene of just that exposure, whose
        stars have no errors, so ``work`` must need no more and must be fit for a pickle.
        """

        def call(k: int) -> Callable[[], Output]:
            scene = self if self.executor is None else self._only(k)
            return partial(work, scene, k, **{name: values[k] for name, values in own.items()})

        if self.executor is None:
            outputs = thread_map(lambda k: call(k)(), indices, self.n_threads)
        else:
            outputs = run_tasks(self.executor, map(call, indices))
        return counted(outputs, len(indices), "images")

    def without_stars(self) -> "Scene":
        """Drop them all, for work that needs only the pixels."""
        return replace(self, stars=self.stars[:0], observations=self.observations[:0])

    def part(
        self, exposures: Mapping[int, ExposureModel], stars: Stars, observations: Observations
    ) -> "Scene":
        """Make a scene of some exposures, with nothing that only the others need."""
        return replace(
            self,
            exposures=exposures,
            psfs=self.psfs.of_exposures(exposures),
            stars=stars,
            observations=observations,
            frames=self.frames.part({k: exposure.frame for k, exposure in exposures.items()}),
            rejected=(),
            executor=None,
            times_of_whole=self.times,
            density_of_whole=self.star_density,
        )

    def _only(self, k: int) -> "Scene":
        rows = self.observations[self.rows(k)]
        return self.part({k: self.exposures[k]}, self.stars.without_errors(), rows)

    def with_each(self, **changes: Mapping[int, Any]) -> "Scene":
        """Replace fields of the exposures. Each argument maps some indices to their new values."""
        exposures = {
            k: replace(exposure, **{name: new[k] for name, new in changes.items() if k in new})
            for k, exposure in self.exposures.items()
        }
        return replace(self, exposures=exposures)

    def rows(self, k: int) -> slice:
        """Find the observations of an exposure."""
        return slice(*np.searchsorted(self.observations.image, [k, k + 1]))

    def stars_by_exposure(self, rows: Bools) -> dict[int, Ints]:
        """List the stars of some observations, for each exposure."""
        return {k: self.observations.star[self.rows(k)][rows[self.rows(k)]] for k in self.exposures}

    def edges(self, index: Ints | slice = slice(None)) -> Ints:
        """Find where each exposure starts among some observations, and where the last ends."""
        image = self.observations.image[index]
        return np.append(np.searchsorted(image, [*self.exposures]), len(image))

    def by_star(self, index: Ints | slice = slice(None)) -> StarGroups:
        """Group some observations by their stars."""
        return StarGroups(self.edges(index), self.observations.star[index], len(self.stars))

    def by_star_and_filter(self, index: Ints) -> StarGroups:
        """Group them by filter too. The groups are numbered like the flattened ``stars.flux``."""
        n_stars, n_bands = self.stars.flux.shape
        source = self.observations.star * n_bands + self.by_row(lambda exposure: exposure.band)
        return StarGroups(self.edges(index), source[index], n_stars * n_bands)

    def by_row(self, value: Callable[[ExposureModel], Any]) -> np.ndarray:
        """Give each observation a value of its exposure."""
        values = np.array([value(exposure) for exposure in self.exposures.values()])
        return values[np.searchsorted([*self.exposures], self.observations.image)]

    def star_mean(self, values: Floats | Bools, weights: Floats | Bools) -> Floats:
        """Average a value over each star's observations. A star with no weight gets NaN."""
        rows = np.flatnonzero(weights)
        star = self.observations.star[rows]
        total = np.bincount(star, weights[rows], len(self.stars))
        sums = np.bincount(star, values[rows] * weights[rows], len(self.stars))
        return sums / np.where(total > 0, total, np.nan)

    def predict(self, k: int, stars: Ints | slice = slice(None)) -> tuple[Floats, ...]:
        """Give the x, y, flux and Jacobian that the catalogue implies for stars in an exposure."""
        exposure = self.exposures[k]
        flux = self.stars.flux[stars, exposure.band]
        places = self.stars.x[stars], self.stars.y[stars]
        color = self.stars.color_index[stars]
        x, y, jacobian = exposure.to_pixels(*places, flux * exposure.throughput, color)
        return x, y, flux * exposure.throughput_at(x, y), jacobian

    def traits(self, k: int, stars: Ints | slice = slice(None)) -> Floats:
        """Give the `star_traits` of some stars in an exposure."""
        return star_traits(self.stars.color_index[stars], self.exposures[k].noise.stated_poisson)

    @cached_property
    def color_shifts(self) -> Floats:
        """How far its star's colour has moved each observation, with shape (2, rows)."""
        rows = self.observations
        shifts = np.zeros((2, len(rows)))
        for k, exposure in self.exposures.items():
            if exposure.color_shift is not None:
                own = self.rows(k)
                color = self.stars.color_index[rows.star[own]]
                shifts[:, own] = exposure.shift_at(rows.x[own], rows.y[own], color)
        return shifts

    @property
    def achromatic_places(self) -> Floats:
        """The x and y that each observation would have if its star were of the typical colour."""
        return np.array([self.observations.x, self.observations.y]) - self.color_shifts

    @cached_property
    def expected(self) -> tuple[Floats, ...]:
        """`predict` for each observation."""
        parts = [self.predict(k, self.observations.star[self.rows(k)]) for k in self.exposures]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def throughputs(self) -> Floats:
        """The throughput at each observation."""
        parts = []
        for k, exposure in self.exposures.items():
            rows = self.rows(k)
            x = self.observations.x[rows].copy()
            y = self.observations.y[rows].copy()
            if exposure.throughput_map and (failed := np.isnan(x)).any():
                x[failed], y[failed], *_ = self.predict(k, self.observations.star[rows][failed])
            parts.append(exposure.throughput_at(x, y))
        return np.concatenate(parts)

    def place(self, k: int) -> Placement:
        """Put the stars on an exposure. What changes of a star is as it was measured there."""
        exposure = self.exposures[k]
        seen = self.observations[self.rows(k)]
        reach = self.psfs[k].radii[-1]
        wanted = np.zeros(len(self.stars), bool)
        wanted[exposure.frame.near(self.stars.x, self.stars.y, reach)] = True
        wanted[seen.star] = True
        near = np.flatnonzero(wanted)
        x, y, flux, jacobian = self.predict(k, near)

        moves = self.stars.has(StarFlag.MOVING)
        if (rows := np.flatnonzero(moves[near])).size:
            x_rate, y_rate, _, epoch = self.stars.motion[near[rows]].T
            shift = np.nan_to_num(np.array([x_rate, y_rate]) * (self.times[k] - epoch))
            places = self.stars.x[near[rows]] + shift[0], self.stars.y[near[rows]] + shift[1]
            color = self.stars.color_index[near[rows]]
            x[rows], y[rows], _ = exposure.to_pixels(*places, flux[rows], color)
        own = seen[moves[seen.star] & (seen.flux > 0) & ~seen.has(StarFlag.FORCED)]
        x[np.searchsorted(near, own.star)] = own.x
        y[np.searchsorted(near, own.star)] = own.y
        changing = moves | self.stars.has(StarFlag.VARIABLE)
        own = seen[changing[seen.star] & np.isfinite(seen.flux)]
        flux[np.searchsorted(near, own.star)] = own.flux

        inside = on_image(x, y, exposure.shape)
        stars = Placement(near, x, y, flux, jacobian, inside, self.traits(k, near))
        lit = on_image(x, y, exposure.shape, reach)
        return stars if lit.all() else Placement(*(each.compress(lit, axis=0) for each in stars))

    def keeping(self, stars: Bools) -> "Scene":
        """Drop the other stars and their observations."""
        return self if stars.all() else self.reordered(np.flatnonzero(stars))

    def reordered(self, order: Ints) -> "Scene":
        """Keep just these rows of the stars, in this order."""
        row_of = np.full(len(self.stars), -1)
        row_of[order] = np.arange(len(order))
        rows = replace(self.observations, star=row_of[self.observations.star])
        rows = rows if len(order) == len(self.stars) else rows[rows.star >= 0]
        return replace(self, stars=self.stars[order], observations=rows)

    def chips(self) -> list["Scene"]:
        """Split a mosaic into a scene for each chip, with that chip's exposures and ePSFs."""
        n_chips = 1 + max(exposure.chip for exposure in self.exposures.values())
        if n_chips == 1:
            return [self]
        return [self._chip(chip, len(self.psfs.epsfs) // n_chips) for chip in range(n_chips)]

    def _chip(self, chip: int, n_bands: int) -> "Scene":
        exposures = {k: exposure for k, exposure in self.exposures.items() if exposure.chip == chip}
        first = chip * n_bands
        psfs = replace(
            self.psfs,
            epsfs=self.psfs.epsfs[first : first + n_bands],
            kind=self.psfs.kind - first,
            perturbed={k: epsf for k, epsf in self.psfs.perturbed.items() if k in exposures},
            wings={kind - first: wings for kind, wings in self.psfs.wings.items()},
            terms={kind - first: terms for kind, terms in self.psfs.terms.items()},
        )
        rows = self.observations[np.isin(self.observations.image, [*exposures])]
        return replace(self, exposures=exposures, psfs=psfs, observations=rows)
