"""Telling the halo, the spikes and the speckles from the noise, in a mean of bright stars."""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import MAD_TO_SIGMA, robust_rms
from epsfastrom.model.conventions import SIGMA_TO_FWHM, table_offsets
from epsfastrom.scene.mesh import filled
from epsfastrom.scene.psf import PSF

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


def denoise(mean: Floats, weight: Floats, psf: PSF, oversampling: int) -> tuple[Floats, Floats]:
    """The table of the wings, and the part of it that is spikes."""
    offsets = np.array(table_offsets(mean.shape, oversampling))
    distance = np.hypot(*offsets)
    rings = ring_means(mean, weight, distance)
    radii, edge = np.arange(len(rings), dtype=float), offsets.max()
    detail = (mean - np.interp(distance, radii, rings)) * (weight > 0)
    spikes = _spikes(detail, weight, offsets, psf, oversampling)
    rings = ring_means(mean - spikes, weight, distance)
    detail = (mean - spikes - np.interp(distance, radii, rings)) * (weight > 0)

    # The sky was taken at the rim, where there is still some halo. Far out that falls as r**-3.
    near = max(edge / 4, 1.2 * psf.epsf.radius)
    far, cube = (radii > near) & (radii <= edge), (edge / np.maximum(radii, 1)) ** 3
    (level, amplitude), *_ = np.linalg.lstsq(np.column_stack([cube**0, cube])[far], rings[far])
    blend = np.clip(np.log2(np.maximum(radii, 1) / near), 0, 1)
    halo = (1 - blend) * (rings - level) + blend * max(amplitude, 0) * cube

    # Wiener's filter, with the power taken over about a FWHM, less twice its chance excess.
    significance = detail * np.sqrt(weight)
    scatter = max(robust_rms(significance[(distance > 0.7 * edge) & (weight > 0)]), 1)
    width = max(1, 0.4 * psf.fwhm * oversampling)
    power = scipy.ndimage.gaussian_filter((significance / scatter) ** 2, width)
    speckles = detail * np.clip(1 - 1.6 / np.maximum(power, 1e-9), 0, 1)
    smooth = np.interp(distance, radii, halo)
    speckles = np.clip(speckles, -np.abs(smooth), _BRIGHTEST_SPECKLE * np.abs(smooth))

    # Under the core the table is not drawn, but its spline reaches there.
    inner = np.abs(offsets).max(axis=0) <= psf.epsf.radius + 0.25
    table = smooth + spikes + speckles
    return filled(np.where(inner, np.nan, table)), spikes * (distance > 1.5 * psf.fwhm)


def _spikes(detail: Floats, weight: Floats, offsets: Floats, psf: PSF, oversampling: int) -> Floats:
    """Straight rays as wide as a star. Summed along one, they show where no cell of it does."""
    sigma, middle = psf.fwhm / SIGMA_TO_FWHM, len(detail) // 2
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
