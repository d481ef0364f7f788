"""Catalogues with known motions, in the form that the builder gives them."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import QTable
from astropy.wcs import WCS

from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import FrameTransform

CENTER = 399.5 * (1 + 1j)


class Cluster:
    """Stars at x + iy in the year 2020, with motions in pixels per year."""

    def __init__(self, n=3000, *, dispersion=0.01, field=0.2, drift=0.25 - 0.1j, seed=0):
        self.rng = np.random.default_rng(seed)
        self.points = self.rng.uniform(0, 799, n) + 1j * self.rng.uniform(0, 799, n)
        self.flux = 300 * self.rng.uniform(0.01, 1, n) ** -0.8
        self.member = np.arange(n) >= field * n
        self.motion = np.where(self.member, dispersion * self.noise(), drift + 0.1 * self.noise())
        self.wcs = WCS(naxis=2)
        self.wcs.wcs.ctype, self.wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [0.002, -72]
        self.wcs.wcs.crpix = [400.5, 400.5]
        self.wcs.wcs.cd = np.array([[-0.8, 0.6], [0.6, 0.8]]) * 0.1 / 3600

    def noise(self):
        return self.rng.normal(size=self.flux.size) + 1j * self.rng.normal(size=self.flux.size)

    def observe(self, year, angle=0, scale=1, *, flip=False, cubic=0, ripple=0, bias=0, wcs=False):
        """A result in which a star's id is its index here."""
        z = self.points + self.motion * (year - 2020) - CENTER
        z = (np.conj(z) if flip else z) * np.exp(1j * np.radians(angle)) / scale
        z = z + CENTER + cubic * (z / 400) * np.abs(z / 400) ** 2
        z += ripple * (np.sin(z.imag / 45) + 1j * np.cos(z.real / 50))
        error = 0.15 / np.sqrt(self.flux)
        z += bias * np.sin(2 * np.pi * z.real) + error * self.noise()
        seen = self.rng.permutation(
            np.flatnonzero(np.maximum(abs(z.real - 399.5), abs(z.imag - 399.5)) < 400)
        )
        flux = self.flux * self.rng.normal(1, 0.02, z.size)
        columns = [np.arange(z.size), z.real, z.imag, flux, error, error, np.zeros(z.size, int)]
        names = ["id", "x", "y", "flux", "x_err", "y_err", "flags"]
        geometry = Geometry((800, 800))
        return SimpleNamespace(
            catalog=QTable(columns, names=names)[seen],
            exposures=QTable({"mjd": [51544.5 + 365.25 * (year - 2000)] * 2, "used": [True] * 2}),
            transforms=[FrameTransform.linear(geometry, offset=(d, -d)) for d in (0, 2.5)],
            wcs=self.wcs if wcs else None,
        )

    def pulls(self, motions):
        true = self.motion[motions["id"]]
        true = true - true[motions["reference"]].mean()
        x, y = motions["pm_x"] - true.real, motions["pm_y"] - true.imag
        return np.array([x / motions["pm_x_err"], y / motions["pm_y_err"]])


@pytest.fixture(scope="session")
def make_cluster():
    return Cluster
