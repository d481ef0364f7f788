"""The measurements of stars on single images (the paper's stage 2)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epsfastrom._kernels import Outcome
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.rows import Rows
from epsfastrom.exposure import ChipImage
from epsfastrom.fitting.joint_fit import EXACT, JointFit, Precision, fit_jointly
from epsfastrom.fitting.views import View
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import sum_neighbors
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import pixel_noise
from epsfastrom.scene.stamps import on_image

LOWEST_SNR = 4
"""Noise alone reaches this about once in 30,000 trials."""

# Neighbours with this share of a star's flux in its aperture would shift it by about 0.01 FWHM.
_CROWDED_FRACTION = 0.03

# Below this S/N the shape of a source, of which the edge cuts off a part, tells nothing.
_CLEAR_AT_EDGE = 10

_FAILURE_FLAGS = np.zeros(len(Outcome), np.int32)
_FAILURE_FLAGS[Outcome.TOO_FEW_PIXELS] = StarFlag.TOO_FEW_PIXELS
_FAILURE_FLAGS[[Outcome.NO_SOURCE, Outcome.MERGED]] = StarFlag.NO_SOURCE
_FAILURE_FLAGS[Outcome.NOT_CONVERGED] = StarFlag.NOT_CONVERGED


@dataclass(frozen=True)
class Observations(Rows):
    """A row per star per image, in that image's pixels, sorted by image. NaN if not fitted."""

    image: Ints
    star: Ints
    """Its row in the catalogue."""
    flux: Floats
    x: Floats
    y: Floats
    flux_err: Floats
    x_err: Floats
    y_err: Floats
    """From the noise of the pixels and of the sky, with the neighbours free."""
    qfit: Floats
    reduced_chi2: Floats
    sensitivity: Floats
    """What ``reduced_chi2`` gains if each unit of the star's light adds one to the variance."""
    sharpness: Floats
    """The core's fractional excess over the model."""
    sky: Floats
    neighbor_light: Floats
    """In the aperture."""
    neighbor_power: Floats
    """The sum of flux times light at the star, on which the error of their models depends."""
    flags: Ints
    used: Bools
    """Whether it counts in the star's mean."""

    @classmethod
    def blank(cls, n: int, flag: StarFlag = StarFlag.NO_SOURCE) -> "Observations":
        """Rows that have not been fitted."""
        labels = np.zeros(n, np.intp), np.arange(n)
        numbers = *np.full((11, n), np.nan), *np.zeros((2, n))
        columns: Any = *labels, *numbers, np.full(n, flag, np.int32), np.zeros(n, bool)
        return cls(*columns)

    def above(self, structure: Floats | None) -> "Observations":
        """With what was subtracted from the image beforehand counted in the sky."""
        if structure is None:
            return self
        pixels = np.nan_to_num([self.y, self.x]).round().astype(np.intp)
        under = structure.flat[np.ravel_multi_index(pixels, structure.shape, "clip")]
        return replace(self, sky=self.sky + under)

    def from_beyond(self, shape: tuple[int, ...]) -> Bools:
        """Which rows may show only the rings or the flank of a star beyond the image's edge."""
        faint = self.has(StarFlag.EDGE) & ~(self.flux > _CLEAR_AT_EDGE * self.flux_err)
        return faint | self.has(StarFlag.POOR_FIT) & ~on_image(self.x, self.y, shape, -1)

    def has(self, flags: int) -> Bools:
        """Which rows have any of these flags."""
        return self.flags & flags != 0

    def flagged(self, flag: StarFlag, rows: Bools) -> "Observations":
        """With the flag set in just these rows."""
        return replace(self, flags=self.flags & ~np.int32(flag) | rows * np.int32(flag))


def measure_image(
    image: ChipImage,
    psf: PSF,
    start: Floats,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    *,
    sky: Floats | None = None,
    precision: Precision = EXACT,
    n_threads: int = 1,
) -> Observations:
    """Fit stars together from ``start``, with the columns flux, x, y; the rows keep their order.

    A flux of 0 stands for one that is unknown, and equal bounds fix a parameter.
    """
    shape = image.data.shape
    lower, upper = (np.broadcast_to(bound, start.shape) for bound in (lower, upper))
    # A star off the image cannot be fitted, but if it is known its light is still subtracted.
    inside = on_image(start[:, 1], start[:, 2], shape)
    off = np.flatnonzero(~inside)
    inside[off] = (lower[off] == upper[off]).all(axis=1) & (np.abs(start[off, 1:]) < 1e9).all(
        axis=1
    )
    rows = np.flatnonzero(inside)
    rows = rows[np.argsort((start[:, 2] * shape[1] + start[:, 1])[rows], kind="stable")]
    first, lower, upper = (each.take(rows, axis=0) for each in (start, lower, upper))
    first = np.minimum(np.maximum(first, lower), upper)
    room = np.array([np.inf, *[1.01 * psf.farthest_move] * 2])
    low, high = np.maximum(lower, first - room), np.minimum(upper, first + room)

    given = None if sky is None else sky[rows]
    view = View(lambda: image, psf, np.arange(len(rows)), first[:, 1], first[:, 2], sky=given)
    fitted = fit_jointly([view], first, low, high, precision, n_threads)
    found = _describe(fitted, first, lower, upper, image, psf)

    index, repeats = np.full(len(start), len(rows)), np.zeros(len(start), bool)
    index[rows], repeats[rows] = fitted.original, fitted.original != np.arange(len(rows))
    if len(rows) < len(start):
        found = Observations.stack([found, Observations.blank(1, StarFlag.OUTSIDE)])
    return replace(found[index], star=np.arange(len(start))).flagged(StarFlag.DUPLICATE, repeats)


def _describe(
    fitted: JointFit, start: Floats, lower: Floats, upper: Floats, image: ChipImage, psf: PSF
) -> Observations:
    """The rows and their flags, but for `StarFlag.POOR_FIT`, which needs the model of the noise."""
    flux, x, y = fitted.value.T.copy()
    reach = psf.reach(flux, 0.1 * pixel_noise(image)) + psf.aperture
    light, power = sum_neighbors(
        x, y, reach, (flux, psf.aperture_profile), (flux * flux, psf.misfit_profile / psf.peak)
    )
    flags = _FAILURE_FLAGS[fitted.outcome]
    wandered = (x - start[:, 1]) ** 2 + (y - start[:, 2]) ** 2 > psf.farthest_move**2
    flags[wandered & (flux > 0)] = StarFlag.WANDERED
    flags[np.isnan(fitted.sky)] = StarFlag.NO_SKY
    good = flags == 0
    numbers = np.vstack([flux, x, y, fitted.error.T, fitted.quality.T])
    numbers[:, ~good] = np.nan

    lost, edge = numbers[-1] > 0, ~on_image(x, y, image.data.shape, 0.5 - psf.outer)
    fixed = lower == upper
    pressed = ((fitted.value == lower) | (fitted.value == upper)) & ~fixed
    for flag, applies in {
        StarFlag.MASKED_PIXELS: lost & ~edge,
        StarFlag.EDGE: lost & edge,
        StarFlag.SATURATED: fitted.saturated,
        StarFlag.CROWDED: light > _CROWDED_FRACTION * np.abs(numbers[0]),
        StarFlag.LOW_SNR: numbers[0] < LOWEST_SNR * numbers[3],
        StarFlag.FORCED: fixed[:, 1] & fixed[:, 2],
        StarFlag.AT_BOUND: good & (pressed[:, 0] | pressed[:, 1] | pressed[:, 2]),
    }.items():
        flags |= applies * np.int32(flag)
    labels = np.zeros(len(x), np.intp), np.arange(len(x))
    columns: Any = *labels, *numbers[:-1], fitted.sky, light, power, flags, np.zeros(len(x), bool)
    return Observations(*columns)
