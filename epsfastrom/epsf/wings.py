"""Learning the halo and the spikes from the brightest stars."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.robust import MAD_TO_SIGMA, robust_rms, robust_weight
from epsfastrom._utils.threads import thread_map
from epsfastrom.epsf.spikes import denoise, ring_means
from epsfastrom.finding.spikes import BRIGHTEST_SPIKES
from epsfastrom.model.conventions import table_offsets
from epsfastrom.model.wings import Wings
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import sum_neighbors
from epsfastrom.scene.noise import unknown_wings
from epsfastrom.scene.psf import PROFILE_STEP, PSF
from epsfastrom.scene.residuals import leftover
from epsfastrom.scene.scene import Scene

# Beyond this a halo is as smooth as the sky, and a table would be slow to draw.
_WIDEST = 64

# A star's weight goes as the square of its flux, so the rest would add little.
_MOST_STARS = 40

# No star has more weight than the one of this rank, lest its neighbours become part of the wings.
_FEWEST_STARS = 8

# The wings end where those of that star fall under this share of a pixel's noise.
_FAINTEST = 0.03

# A speckle is as wide as a star, so a fit gains this factor on its error in one pixel.
_COHERENT = 2

# No table of wings is better than this share of itself.
_LEAST_ERROR = 0.05

# Spikes are beaded by interference, in a way that changes with colour and over the field.
_LEAST_SPIKE_ERROR = 0.1

# Speckles have long tails, and hidden stars add only light. So a scatter is taken from the
# darkest twentieth, where a normal variate has this square.
_TAIL, _TAIL_CHI2 = 0.95, 2.706


class _Cutout(NamedTuple):
    """The terms that one image of a star adds to that star's sums, on some cells of the table."""

    star: int
    cells: tuple[slice, ...]
    light: Floats
    weight: Floats


def learn_wings(scene: Scene) -> Scene:
    """Measure or improve the wings of each ePSF that did not come with any.

    Each perturbed image gets a radial profile of its own.
    """
    wings = dict(scene.psfs.wings)
    for kind, epsf in enumerate(scene.psfs.epsfs):
        if epsf._wings is None:
            wings |= _learn(scene, [k for k in scene.exposures if scene.psfs.kind[k] == kind])
    return replace(scene, psfs=replace(scene.psfs, wings=wings))


def _learn(scene: Scene, exposures: list[int]) -> dict[int, Wings]:
    first = exposures[0]
    if scene.psfs[first].wings is None:
        scene = scene.keeping(~_may_be_spikes(scene, scene.psfs[first]))
    stars = scene.catalog
    psf, flux = scene.psfs[first], stars.flux[:, scene.frames.bands[first]]
    bright = np.argsort(-np.where(stars.has(StarFlag.EXTENDED), 0, flux), kind="stable")[
        :_MOST_STARS
    ]
    bright = bright[flux[bright] > 0]
    if len(bright) < _FEWEST_STARS:
        return {}
    if psf.wings is not None:
        return _improve(scene, exposures, bright, psf.wings)[0]

    left, radii = leftover(scene, first), np.arange(_WIDEST + 1.0)
    scatter = left.unit * robust_rms(left.light[np.isfinite(left.noise_variance)][::7])
    expected = unknown_wings(psf, radii) * flux[bright[2]] * scene.flux_scale(first)
    if np.interp(psf.epsf.radius, radii, expected) < scatter:
        return {}
    reach = np.count_nonzero(expected > _FAINTEST * scatter) + 2 * psf.sky_annulus[1]
    radius = int(min(reach, _WIDEST, min(scene.shapes[first]) / 3))
    oversampling = 2 if psf.fwhm < 2.5 else 1
    while radius >= 1.5 * psf.epsf.radius + 2:
        blank = Wings(np.zeros((2 * radius * oversampling + 1,) * 2), oversampling, np.zeros(1))
        wings, step = _improve(scene, exposures, bright, blank)
        if step > 0.5:
            return wings
        radius //= 2
    return {}


def _improve(
    scene: Scene, exposures: list[int], bright: Ints, old: Wings
) -> tuple[dict[int, Wings], float]:
    """Better wings, and the share of the measured change that they have been given.

    Stars within each other's wings are each credited with the same light, and so overshoot.
    """
    if not (wings := _measure(scene, exposures, bright, old)):
        return {}, 0
    k = exposures[0]
    tried = replace(scene, psfs=replace(scene.psfs, wings={k: wings[k]}))
    before, after = thread_map(lambda each: leftover(each, k), (scene, tried), scene.n_threads)
    change, weight = before.light - after.light, before.weight()
    weight /= 1 + weight * np.minimum(before.light**2, after.light**2) / 3**2
    best = np.sum(weight * change * before.light) / max(np.sum(weight * change**2), 1e-30)
    step = float(np.clip(best, 0, 1))
    if step > 0.8:
        return wings, step
    then = {k: scene.psfs[k].wings or old for k in wings}
    # All the stars may agree on a change that does not help. Its lumps would pass for stars.
    distance = np.hypot(*table_offsets(old.table.shape, old.oversampling))
    refused, even = (1 - step) * (wings[k].table - then[k].table), np.ones(old.table.shape)
    lumps = ring_means(refused**2, even, distance) - ring_means(refused, even, distance) ** 2
    doubt = _COHERENT * np.sqrt(np.maximum(lumps, 0))
    return {
        k: replace(
            new,
            table=then[k].table + step * (new.table - then[k].table),
            error=np.maximum(np.hypot(new.error, doubt), (1 - step) * then[k].error),
        )
        for k, new in wings.items()
    }, step


def _measure(scene: Scene, exposures: list[int], bright: Ints, old: Wings) -> dict[int, Wings]:
    psf = scene.psfs[exposures[0]]
    distance = np.hypot(*table_offsets(old.table.shape, old.oversampling))
    outside = (
        np.abs(table_offsets(old.table.shape, old.oversampling)).max(axis=0)
        > psf.epsf.radius + 0.25
    )
    sums, rings = np.zeros((2, len(bright), *old.table.shape), np.float32), []
    for cutouts in scene.each(lambda k: _cut_out(scene, k, bright, old), exposures):
        for star, cells, *terms in cutouts:
            for total, term in zip(sums, terms, strict=True):
                total[star][cells] += term
        if scene.psfs.perturbed:
            rings.append(_by_ring(cutouts, np.where(outside, np.rint(distance), 0).astype(np.intp)))
    weight = sums[1] * outside
    values = np.divide(sums[0], weight, np.zeros_like(weight), where=weight > 0)
    mean, variance, error = _combine(values, weight, distance, scene.n_threads)
    if not (weight := np.where(variance < 1e29, 1 / variance, 0)).any():
        return {}
    table, spikes = denoise(mean, weight, psf, old.oversampling)
    on = (spikes != 0) & outside
    spikes *= _spike_error(values[:, on] - table[on], sums[1][:, on], spikes[on])
    spikes = scipy.ndimage.maximum_filter(spikes, 3)
    light = ring_means(np.abs(table), outside, distance)
    floor = _LEAST_ERROR * light
    # The scatter at the rim is the sky's, and no star's wings are wrong by more than they hold.
    error = np.minimum(np.sqrt(error**2 - error[-1] ** 2), light)
    # Speckles that the table cannot tell from its own noise are missing from it.
    unseen = np.minimum((ring_means(weight, outside, distance) + 1e-30) ** -0.5, 10 * floor)
    shared = Wings(
        table, old.oversampling, np.sqrt((_COHERENT * error) ** 2 + unseen**2 + floor**2), spikes
    )
    if not scene.psfs.perturbed:
        return dict.fromkeys(exposures, shared)
    changes = _radial_changes(np.array(rings))
    # Under the core the table is not drawn, but its spline reaches there.
    edge = int(psf.epsf.radius + 1)
    changes[:, :edge] = changes[:, edge, None]
    return {k: shared.plus(change) for k, change in zip(exposures, changes, strict=True)}


def _by_ring(cutouts: list[_Cutout], ring: Ints) -> Floats:
    """The sums of light and of weight, with shape (2, the brightest stars, rings)."""
    sums = np.zeros((2, 2 * _FEWEST_STARS, ring.max() + 1))
    for star, cells, *terms in cutouts:
        if star < sums.shape[1]:
            sums[:, star] = [np.bincount(ring[cells].flat, t.flat, sums.shape[2]) for t in terms]
    return sums


def _radial_changes(rings: Floats) -> Floats:
    """By how much each image's profile differs from the mean, from `_by_ring` of each.

    A star is compared with itself in the other images, so that its neighbours cancel.
    """
    light, weight = np.swapaxes(rings, 0, 1)
    usual = light.sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)
    change = np.ma.array(light / np.maximum(weight, 1e-300) - usual, mask=weight == 0)
    median = np.ma.median(change, axis=1)
    spread = MAD_TO_SIGMA * np.ma.median(np.abs(change - median[:, None]), axis=1)
    variance = np.pi / 2 * spread**2 / change.count(axis=1)
    clear = np.ma.clip(1 - 4 * variance / (median**2 + 1e-300), 0, 1) * (change.count(axis=1) > 3)
    return np.ma.filled(median * clear, 0)


def _may_be_spikes(scene: Scene, psf: PSF) -> Bools:
    """The stars that are no brighter than a neighbour's spikes could be.

    If they were subtracted, the spikes that detection has strung with them would never be learnt.
    """
    stars, radii = scene.catalog, np.arange(0, np.sqrt(2) * _WIDEST, PROFILE_STEP)
    flux = stars.flux.max(axis=1)
    envelope = np.append(BRIGHTEST_SPIKES / (1 + (radii / psf.fwhm) ** 2), 0)
    bright = flux >= np.sort(flux)[-min(_MOST_STARS, len(flux))]
    (light,) = sum_neighbors(stars.x, stars.y, np.where(bright, _WIDEST, -1), (flux, envelope))
    return flux < light


def _spike_error(offsets: Floats, weight: Floats, spikes: Floats) -> float:
    """The share by which the spikes of single stars differ from their mean."""
    clear = weight * spikes**2 > 1
    if np.count_nonzero(clear) < 20:
        return 1.0
    excess = np.minimum(offsets[clear], 0) ** 2 / _TAIL_CHI2 - 1 / weight[clear]
    share = np.quantile(excess / np.broadcast_to(spikes, weight.shape)[clear] ** 2, _TAIL)
    return float(np.sqrt(np.clip(_COHERENT**2 * share, _LEAST_SPIKE_ERROR**2, 1)))


def _cut_out(scene: Scene, k: int, bright: Ints, old: Wings) -> list[_Cutout]:
    """The light around each star over its flux, with its present wings put back."""
    left, own = leftover(scene, k, sky=False), scene.psfs[k].wings
    half, os = int(old.radius), old.oversampling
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
        pixels, inverse = padded[0][box], padded[1][box]
        if not (sky := pixels[rim & (inverse > 0)]).size:
            continue
        level = np.median(sky[::3])
        # Structure in the sky, unlike noise, is the same in all the exposures that share a cell.
        structure = robust_rms(sky[::3] - level) ** 2 - 1 / np.median(
            inverse[rim & (inverse > 0)][::3]
        )
        extra = errors[box] + max(len(scene.exposures) / os**2, 1) * max(float(structure), 0)
        weight = float(flux) ** 2 * inverse / (1 + inverse * extra)
        light = (pixels - level) / float(flux)
        if own is not None:
            light += own.table[cells]
        cutouts.append(_Cutout(row, cells, light * weight, weight))
    return cutouts


def _combine(
    values: Floats, weight: Floats, distance: Floats, n_threads: int
) -> tuple[Floats, Floats, Floats]:
    """A robust mean over the stars, its variance, and by radius the stars' scatter beyond noise."""
    overall = weight.mean(axis=(1, 2))
    limit = np.sort(overall)[-_FEWEST_STARS] + 1e-30
    caps = limit / np.maximum(overall, limit)
    capped, leaders = weight * caps[:, None, None], np.argsort(-overall)[: 2 * _FEWEST_STARS]
    ordered = np.sort(np.where(weight[leaders] > 0, values[leaders], np.inf), axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    mean = np.where(count > 0, np.take_along_axis(ordered, count[None] // 2, 0)[0], 0)
    with np.errstate(divide="ignore", over="ignore"):
        noise, variance = 1 / weight, 3 / np.maximum(capped[leaders].sum(axis=0), 1e-30)
    ring = np.rint(distance).astype(np.intp)

    def sum_half(first: int, mean: Floats, variance: Floats, extra: Floats) -> Floats:
        """Over the even stars or the odd ones. A star at a time stays in the processor's cache."""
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
    return mean, np.where(agree & shared, variance, np.inf), error


def _ring_excess(offsets: Floats, noise: Floats, ring: Ints) -> Floats:
    """In each ring, the scatter that must be added to the noise; it can only fall outward."""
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
