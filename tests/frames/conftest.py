"""Synthetic star lists whose true identities and positions are known."""

from dataclasses import dataclass

import numpy as np
import pytest

from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import FrameTransform, Measurements, StarList, match_exposures


@dataclass
class View:
    stars: StarList
    identity: np.ndarray  # -1 for cosmic rays and hot pixels
    geometry: Geometry


class Sky:
    """Stars at x + iy, seen by a square camera."""

    def __init__(self, n=1000, *, seed=0, size=800, margin=0, points=None, flux=None):
        self.rng = rng = np.random.default_rng(seed)
        self.size = size
        uniform = rng.uniform(-margin, size + margin, (2, n))
        self.points = uniform[0] + 1j * uniform[1] if points is None else points
        self.flux = 300 * rng.uniform(0.002, 1, self.points.size) ** -0.8 if flux is None else flux

    def project(self, shift=0, angle=0, scale=1, flip=False, distortion=0):
        """True pixel positions; ``distortion`` is the cubic term at the middle of an edge."""
        half = self.size / 2
        z = (self.points - half * (1 + 1j) - shift) * np.exp(-1j * np.radians(angle)) / scale
        u = (np.conj(z) if flip else z) / half
        bend = 0.6 * u * abs(u) ** 2 + 0.4 * u.real**3 + 0.3j * u.real**2 * u.imag + 0.2 * u**2
        return half * (u + 1 + 1j) + distortion * np.where(abs(u) < 2, bend, 0)

    def inside(self, z):
        return (np.minimum(z.real, z.imag) > 0) & (np.maximum(z.real, z.imag) < self.size - 1)

    def noise(self, n):
        return self.rng.normal(size=n) + 1j * self.rng.normal(size=n)

    def view(self, *args, rays=0, hot=None, fooled=1.0, gain=1, error=0.12, limit=0, **kwargs):
        """Detections, among which the fraction ``fooled`` of the artefacts look stellar."""
        rng = self.rng
        z = self.project(*args, **kwargs)
        seen = np.flatnonzero(self.inside(z) & (self.flux > limit))
        junk = rng.uniform(0, self.size, rays) + 1j * rng.uniform(0, self.size, rays)
        junk_flux = self.flux.max() * rng.uniform(1, 5, rays)
        if hot is not None:
            junk = np.r_[junk, hot + 0.03 * self.noise(hot.size)]
            junk_flux = np.r_[junk_flux, self.flux.max() * np.linspace(1, 3, hot.size)]
        z = np.r_[z[seen] + error * self.noise(seen.size), junk]
        flux = gain * np.r_[self.flux[seen] * rng.normal(1, 0.04, seen.size), junk_flux]
        reliable = np.r_[np.ones(seen.size, bool), rng.random(junk.size) < fooled]
        order = rng.permutation(z.size)
        stars = StarList(z.real[order], z.imag[order], flux[order], reliable[order])
        identity = np.r_[seen, np.full(junk.size, -1)][order]
        return View(stars, identity, Geometry((self.size, self.size)))

    def measure(self, pointings, *, gains=None, depth=None, **common):
        """Measurements with honest errors, and linear transformations that are 0.05 px off."""
        geometry, columns, transforms = Geometry((self.size, self.size)), [], []
        reference = self.project(**pointings[0], **common)
        for k, pointing in enumerate(pointings):
            z = self.project(**pointing, **common)
            seen = np.flatnonzero(self.inside(z))
            z, gain = z[seen], 1 if gains is None else gains[k]
            relative = (1 if depth is None else depth[k]) * 0.5 / np.sqrt(self.flux[seen])
            flux = gain * self.flux[seen]
            noisy = z + relative * self.noise(z.size)
            columns.append(
                (
                    np.full(z.size, k),
                    seen,
                    noisy.real,
                    noisy.imag,
                    flux * self.rng.normal(1, relative),
                    relative,
                    relative,
                    flux * relative,
                    np.ones(z.size, bool),
                    np.zeros(z.size, bool),
                )
            )
            ideal = self.project(**pointings[0])[seen] if common else reference[seen]
            fit = np.linalg.lstsq(np.c_[z.real, z.imag, np.ones(z.size)], ideal, rcond=None)[0]
            fit[2] += 0.05 * self.noise(1)[0]
            matrix, offset = [fit[:2].real, fit[:2].imag], [fit[2].real, fit[2].imag]
            start = (matrix, offset, gain * 1.03) if k else ()
            transforms.append(FrameTransform.linear(geometry, *start))
        return Measurements(*map(np.concatenate, zip(*columns, strict=True))), transforms

    @staticmethod
    def match(views, fwhm=1.5):
        names = [f"image {k}" for k in range(len(views))]
        lists, geometries = [v.stars for v in views], [v.geometry for v in views]
        return match_exposures(lists, geometries, names, fwhm=fwhm)

    @staticmethod
    def recovered(views, matching):
        """The lowest fraction, in any exposure, of shared stars that got their first number."""
        number, fractions = {}, []
        for view, star in zip(views, matching.star, strict=True):
            real = view.identity >= 0
            pairs = list(zip(view.identity[real].tolist(), star[real].tolist(), strict=True))
            if again := [number[i] == s >= 0 for i, s in pairs if i in number]:
                fractions.append(np.mean(again))
            number = dict(pairs) | number
        return min(fractions)


@pytest.fixture(scope="session")
def make_sky():
    return Sky
