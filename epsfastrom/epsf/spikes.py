"""Telling the spikes and the speckles from the noise, in a mean of bright stars."""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import MAD_TO_SIGMA, robust_rms
from epsfastrom.model.conventions import SIGMA_TO_FWHM, table_offsets
from epsfastrom.scene.mesh import filled
from epsfastrom.scene.psf import PSF

BRIGHTEST_SPIKES = 0.06
"""Spikes stay under this share of the peak times (FWHM / r)**2. WFPC2's reach about half of it."""

# The ends of rays this far apart are a quarter of a pixel apart, in the widest table.
_ANGLES = np.linspace(0, 2 * np.pi, 1600, endpoint=False)

# Some hundred directions are independent, so noise never reaches this.
_SPIKE_SIGMA = 5

# Speckles have an exponential distribution about the halo: one in 150 is brighter than this.
_BRIGHTEST_SPECKLE = 4


def ring_means(values: Floats, weight: Floats, distance: Floats) -> Floats:
    """The weighted mean at each whole radius, interpolated where there is no weight."""
    ring = np.rint(distance).astype(np.intp).ravel()
    total = np.bincount(ring, weight.ravel())
    known = np.flatnonzero(total > 0)
    means = np.bincount(ring, (values * weight).ravel())[known] / total[known]
    return np.interp(np.arange(len(total)), known, means)


def denoise(
    mean: Floats, halves: Floats, weight: Floats, halo: Floats, psf: PSF, oversampling: int
) -> tuple[Floats, Floats]:
    """Split off what the mean has beyond a smooth, round halo. It returns that and its spikes."""
    offsets = np.array(table_offsets(mean.shape, oversampling))
    distance = np.hypot(*offsets)

    def round_part(table: Floats) -> Floats:
        rings = ring_means(table, weight, distance)
        return np.interp(distance, np.arange(len(rings)), rings)

    spikes = _spikes((mean - round_part(mean)) * (weight > 0), weight, offsets, psf, oversampling)
    detail = (mean - spikes - round_part(mean - spikes)) * (weight > 0)

    # In Wiener's filter the signal's power is what the two halves of the stars have in common,
    # over about a FWHM and less what they would share by chance.
    significance = detail * np.sqrt(weight)
    noise = max(robust_rms(significance[(distance > 0.7 * offsets.max()) & (weight > 0)]), 1) ** 2
    one, other = halves - (mean - detail)
    width = max(1, 0.4 * psf.fwhm * oversampling)
    common = scipy.ndimage.gaussian_filter(one * other * weight, width)
    power = scipy.ndimage.gaussian_filter(significance**2, width)
    speckles = detail * np.clip((common - 0.6 * noise) / np.maximum(power, 1e-9), 0, 1)
    speckles = np.clip(speckles, -halo, _BRIGHTEST_SPECKLE * halo)

    # Under the core the table is not drawn, but its spline reaches there.
    inner = np.abs(offsets).max(axis=0) <= psf.epsf.radius + 0.25
    return filled(np.where(inner, np.nan, spikes + speckles)), spikes * (distance > 1.5 * psf.fwhm)


def _spikes(detail: Floats, weight: Floats, offsets: Floats, psf: PSF, oversampling: int) -> Floats:
    """Straight rays as wide as a star. Summed along one, they show where no cell of it does."""
    sigma = psf.fwhm / SIGMA_TO_FWHM
    middle = len(detail) // 2
    radii = np.arange(np.ceil(psf.epsf.radius), offsets.max())
    rays = middle + oversampling * np.multiply.outer([np.sin(_ANGLES), np.cos(_ANGLES)], radii)
    light = scipy.ndimage.gaussian_filter(detail * np.sqrt(weight), sigma * oversampling)
    light = scipy.ndimage.map_coordinates(light, rays, order=1)
    # No one speckle or neighbour can then make a spike.
    scale = MAD_TO_SIGMA * np.median(np.abs(light), axis=0) + 1e-30
    strength = np.clip(light / scale, -4, 4).sum(axis=1)
    strength = (strength - np.median(strength)) / (
        robust_rms(strength - np.median(strength)) + 1e-30
    )
    apart = len(_ANGLES) // 72
    highest = strength == scipy.ndimage.maximum_filter1d(strength, 2 * apart + 1, mode="wrap")

    found = highest & (strength > _SPIKE_SIGMA)
    # An edge diffracts light to both sides, so a ray has a twin, though that may be harder to see.
    twins = np.roll(found, len(_ANGLES) // 2)
    found |= twins & ~scipy.ndimage.maximum_filter1d(found, 2 * apart + 1, mode="wrap")

    spikes = np.zeros(detail.shape)
    for angle in _ANGLES[found]:
        along = offsets[0] * np.cos(angle) + offsets[1] * np.sin(angle)
        across = offsets[1] * np.cos(angle) - offsets[0] * np.sin(angle)
        band = (along > 1) & (np.abs(across) < 4 * sigma)
        # A thin vane gives r**-2. What departs from that is followed over a third of the radius.
        shape = np.exp(-0.5 * (across[band] / sigma) ** 2) / along[band] ** 2
        step = np.rint(10 * np.log(along[band])).astype(np.intp)
        signal, norm = (
            scipy.ndimage.gaussian_filter1d(np.bincount(step, weight[band] * shape * each), 2)
            for each in ((detail - spikes)[band], shape)
        )
        spikes[band] += shape * np.maximum(signal / np.maximum(norm, 1e-300), 0)[step]
    return spikes
