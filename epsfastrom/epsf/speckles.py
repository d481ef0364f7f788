"""The wings' departure from a round halo, from a robust mean of the brightest stars."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.robust import robust_rms, robust_weight
from epsfastrom._utils.threads import thread_map
from epsfastrom.epsf.halo import point_like
from epsfastrom.epsf.spikes import BRIGHTEST_SPIKES, denoise, ring_means
from epsfastrom.model.conventions import table_offsets
from epsfastrom.model.wings import Wings
from epsfastrom.scene.neighbors import sum_neighbors
from epsfastrom.scene.psf import PROFILE_STEP, PSF
from epsfastrom.scene.residuals import residuals
from epsfastrom.scene.scene import Scene

# A star's weight goes as the square of its flux, so the rest would add little.
_MOST_STARS = 40

# No star has more weight than the one of this rank, lest its neighbours become part of the wings.
_FEWEST_STARS = 8

# A speckle is as wide as a star, so a fit gains this factor on its error in one pixel.
_COHERENT = 2

# No table of wings is better than this share of itself.
_LEAST_ERROR = 0.05

# Spikes are beaded by interference, in a way that changes with colour and over the field.
_LEAST_SPIKE_ERROR = 0.1

# Speckles have long tails, and hidden stars add only light. So a scatter is taken from the
# darkest twentieth, where a normal variate has this square.
_TAIL = 0.95
_TAIL_CHI2 = 2.706


class _Cutout(NamedTuple):
    """The terms that one image of a star adds to that star's sums, on some cells of the table."""

    star: int
    cells: tuple[slice, ...]
    light: Floats
    weight: Floats


def measure_speckles(
    scene: Scene, members: list[int], psf: PSF, old: Wings, halo: Floats
) -> Wings | None:
    """Measure the spikes and speckles in some exposures, and the errors of the whole wings.

    The result has the size of ``old``, and no halo. It is None if the stars cannot show them.
    """
    if old.spike_error is None:
        scene = scene.keeping(~_may_be_spikes(scene, psf, old.radius))
    flux = scene.stars.flux[:, scene.exposures[members[0]].band]
    flux = flux * point_like(scene)
    bright = np.argsort(-flux, kind="stable")[:_MOST_STARS]
    bright = bright[flux[bright] > 0]
    if len(bright) < _FEWEST_STARS:
        return None

    light, weight = np.zeros((2, len(bright), *old.table.shape), np.float32)
    for cutouts in scene.each(partial(_cut_out, bright=bright, old=old), members):
        for cutout in cutouts:
            light[cutout.star][cutout.cells] += cutout.light
            weight[cutout.star][cutout.cells] += cutout.weight
    offsets = np.abs(table_offsets(old.table.shape, old.oversampling))
    distance = np.hypot(*offsets)
    outside = offsets.max(axis=0) > psf.epsf.radius + 0.25
    weight *= outside
    values = np.divide(light, weight, np.zeros_like(weight), where=weight > 0)
    mean, halves, variance, scatter = _combine(values, weight, distance, scene.n_threads)
    mean_weight = np.where(variance < 1e29, 1 / variance, 0)
    if not mean_weight.any():
        return None

    pattern, spikes = denoise(mean, halves, mean_weight, halo, psf, old.oversampling)
    change = Wings((pattern + halo - old.table) * outside, old.oversampling, old.error)
    if _adds_up(scene, members[0], flux, change):
        return None
    table = pattern + halo
    on = (spikes != 0) & outside
    spikes *= _spike_error(values[:, on] - table[on], weight[:, on], spikes[on])
    profile = ring_means(np.abs(table), outside, distance)
    floor = _LEAST_ERROR * profile
    # The scatter at the rim is the sky's, and no star's wings are wrong by more than they hold.
    scatter = np.minimum(np.sqrt(scatter**2 - scatter[-1] ** 2), profile)
    # Speckles that the mean cannot tell from its own noise are missing from the table.
    unseen = np.minimum((ring_means(mean_weight, outside, distance) + 1e-30) ** -0.5, 10 * floor)
    error = np.sqrt((_COHERENT * scatter) ** 2 + unseen**2 + floor**2)
    return Wings(pattern, old.oversampling, error, scipy.ndimage.maximum_filter(spikes, 3))


def _adds_up(scene: Scene, k: int, flux: Floats, change: Wings) -> bool:
    """Tell whether a change to all the stars' wings would overshoot by more than it mends.

    Every star claims all the light around it. Among stars at random the neighbours' claims cancel,
    but on a lattice they add up. The sum then has over twice the power of the separate changes.
    """
    stars = scene.place(k)
    flux = flux[stars.star] * stars.inside
    flux = np.minimum(flux / np.sort(flux)[-_FEWEST_STARS:][0].clip(1e-30), 1)
    reach = np.where(flux > 0.2, int(change.radius), 0)
    image = np.zeros(scene.exposures[k].shape, np.float32)
    _kernels.draw_stars(change.packed, None, stars.x, stars.y, flux, reach, (0, 0), image)
    separate = np.sum(flux[reach > 0] ** 2) * np.sum(change.table**2) / change.oversampling**2
    return bool(np.sum(image.astype(float) ** 2) > 2 * separate)


def _may_be_spikes(scene: Scene, psf: PSF, radius: float) -> Bools:
    """Find the stars that are no brighter than a neighbour's spikes could be.

    If they were subtracted, the spikes that detection has strung with them would never be learnt.
    """
    stars = scene.stars
    flux = stars.brightness
    radii = np.arange(0, np.sqrt(2) * radius, PROFILE_STEP)
    envelope = np.append(BRIGHTEST_SPIKES / (1 + (radii / psf.fwhm) ** 2), 0)
    bright = flux >= np.sort(flux)[-min(_MOST_STARS, len(flux))]
    (light,) = sum_neighbors(stars.x, stars.y, np.where(bright, radius, -1), (flux, envelope))
    return flux < light


def _spike_error(offsets: Floats, weight: Floats, spikes: Floats) -> float:
    """Measure the share by which the spikes of single stars differ from their mean."""
    clear = weight * spikes**2 > 1
    if np.count_nonzero(clear) < 20:
        return 1.0
    excess = np.minimum(offsets[clear], 0) ** 2 / _TAIL_CHI2 - 1 / weight[clear]
    share = np.quantile(excess / np.broadcast_to(spikes, weight.shape)[clear] ** 2, _TAIL)
    return float(np.sqrt(np.clip(_COHERENT**2 * share, _LEAST_SPIKE_ERROR**2, 1)))


def _cut_out(scene: Scene, k: int, bright: Ints, old: Wings) -> list[_Cutout]:
    """Cut out the light around each star over its flux, with its present wings put back."""
    left = residuals(scene, k)
    half = int(old.radius)
    os = old.oversampling
    cutouts = []
    padded = np.pad(left.light, half), np.pad(1 / left.noise_variance, half)
    errors = np.pad(left.model_variance, half)
    rim = np.hypot(*np.indices((2 * half,) * 2) - half + 0.5) > 0.8 * half
    for row, star in enumerate(bright):
        index = np.flatnonzero(
            (left.stars.star == star) & left.stars.inside & (left.stars.flux > 0)
        )
        if not index.size:
            continue
        flux = left.stars.flux[index[0]] / left.unit
        # The first pixel within the table, and the cell nearest to it.
        place = np.array([left.stars.y[index[0]], left.stars.x[index[0]]])
        first = np.ceil(place).astype(int)
        cell = np.rint((first - place) * os).astype(int)
        box = tuple(slice(start, start + 2 * half) for start in first)
        cells = tuple(slice(start, start + 2 * half * os, os) for start in cell)
        pixels, inverse = (each[box] for each in padded)
        clear = rim & (inverse > 0)
        if not clear.any():
            continue
        sky = pixels[clear][::3]
        level = np.median(sky)
        # Structure in the sky, unlike noise, is the same in all the exposures that share a cell.
        structure = robust_rms(sky - level) ** 2 - 1 / np.median(inverse[clear][::3])
        extra = errors[box] + max(len(scene.times) / os**2, 1) * max(float(structure), 0)
        weight = float(flux) ** 2 * inverse / (1 + inverse * extra)
        light = (pixels - level) / float(flux)
        light += old.table[cells]
        cutouts.append(_Cutout(row, cells, light * weight, weight))
    return cutouts


def _combine(
    values: Floats, weight: Floats, distance: Floats, n_threads: int
) -> tuple[Floats, ...]:
    """Average the stars robustly. The arrays have shape (stars, ny, nx).

    It returns the mean, the means of two halves of the stars, the variance of the mean, and for
    each radius the stars' scatter beyond their noise.
    """
    overall = weight.mean(axis=(1, 2))
    limit = np.sort(overall)[-_FEWEST_STARS] + 1e-30
    caps = limit / np.maximum(overall, limit)
    capped = weight * caps[:, None, None]
    leaders = np.argsort(-overall)[: 2 * _FEWEST_STARS]
    ordered = np.sort(np.where(weight[leaders] > 0, values[leaders], np.inf), axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    mean = np.where(count > 0, np.take_along_axis(ordered, count[None] // 2, 0)[0], 0)
    with np.errstate(divide="ignore", over="ignore"):
        noise = 1 / weight
        variance = 3 / np.maximum(capped[leaders].sum(axis=0), 1e-30)
    ring = np.rint(distance).astype(np.intp)

    def sum_half(first: int, mean: Floats, variance: Floats, extra: Floats) -> Floats:
        """Sum the even stars or the odd ones. One star at a time stays in the CPU's cache."""
        total, light = sums = np.zeros((2, *mean.shape), np.float32)
        for star in range(first, len(values), 2):
            kept = robust_weight((values[star] - mean) ** 2 / (noise[star] + extra + variance))
            kept *= capped[star] / (1 + capped[star] * extra)
            total += kept
            light += kept * values[star]
        return sums

    for _ in range(2):
        error = _ring_excess(values[leaders] - mean, noise[leaders], ring)
        extra = (error[ring] ** 2).astype(np.float32)
        half = partial(sum_half, mean=mean, variance=variance, extra=extra)
        totals, sums = np.stack([*thread_map(half, (0, 1), n_threads)], axis=1)
        variance = 1 / np.maximum(totals.sum(axis=0), 1e-30)
        mean = sums.sum(axis=0) * variance
    # What a neighbour or a cosmic ray puts into a cell is in only one half of the stars.
    totals += 1e-30
    one, other = sums / totals
    agree = (one - other) ** 2 < 4**2 * (1 / totals[0] + 1 / totals[1])
    shared = np.minimum(*totals) > 0.05 * np.maximum(*totals)
    return mean, sums / totals, np.where(agree & shared, variance, np.inf), error


def _ring_excess(offsets: Floats, noise: Floats, ring: Ints) -> Floats:
    """Give the scatter that each ring adds to the noise. It can only fall outward."""
    error = np.zeros(ring.max() + 1)
    edges = np.unique(np.geomspace(2, ring.max() + 1, 14).astype(int))
    for low, high in pairwise(edges):
        zone = np.flatnonzero((ring >= low) & (ring < high))
        below, expected = (each.reshape(len(each), -1).take(zone, 1) for each in (offsets, noise))
        squares = np.minimum(below, 0) ** 2
        good = np.isfinite(expected)
        excess = (
            np.quantile(squares[good] / _TAIL_CHI2 - expected[good], _TAIL)
            if good.sum() > 20
            else np.inf
        )
        error[low:high] = np.sqrt(max(excess, 0))
    error[:2] = np.inf
    error = np.minimum.accumulate(error)
    return np.where(np.isfinite(error), error, error[np.isfinite(error)].max(initial=0))
