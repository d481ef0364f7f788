"""Random stars, cosmic rays and hot pixels. All signals are in DN."""

import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Floats

_BRIGHT_FLUXES = (350.0, 7000.0)
_FAINT_FLUXES = (35.0, 350.0)
_COUNT_SLOPE = 0.8  # N(> flux) ~ flux^-0.8 puts the median bright star at 750.
_STEPS_PER_TRACK = 32


def random_stars(
    n_bright: int, n_faint: int, shape: tuple[int, int], rng: np.random.Generator
) -> Table:
    """Stars at uniformly random places, so some are blended; the bright ones come first."""
    flux = np.concatenate(
        [_power_law(*_BRIGHT_FLUXES, n_bright, rng), _power_law(*_FAINT_FLUXES, n_faint, rng)]
    )
    y, x = (rng.uniform(-0.5, n - 0.5, len(flux)) for n in shape)
    return Table({"x": x, "y": y, "flux": flux})


def add_cosmic_rays(image: Floats, n: int, rng: np.random.Generator) -> None:
    """Add hits in place: half are spots of one to four pixels, half are tracks."""
    ny, nx = image.shape
    start = rng.uniform(-0.5, nx - 0.5, n) + 1j * rng.uniform(-0.5, ny - 0.5, n)
    length = np.where(rng.random(n) < 0.5, 0, np.minimum(1 + rng.exponential(3, n), 15))
    track = length * np.exp(2j * np.pi * rng.random(n))
    charge = rng.lognormal(np.log(150), 0.9, n) * (1 + length / 2)

    steps = (n, _STEPS_PER_TRACK)
    diffusion = rng.normal(0, 0.2, steps) + 1j * rng.normal(0, 0.2, steps)
    points = start[:, None] + np.outer(track, np.linspace(0, 1, _STEPS_PER_TRACK)) + diffusion
    deposit = charge[:, None] * rng.exponential(1 / _STEPS_PER_TRACK, steps)
    column, row = np.rint(points.real).astype(int), np.rint(points.imag).astype(int)
    inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
    np.add.at(image, (row[inside], column[inside]), deposit[inside])


def random_hot_pixels(
    n: int, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[tuple[np.ndarray, ...], Floats]:
    """The (rows, columns) of hot pixels, and their dark signal."""
    where = np.unravel_index(rng.choice(shape[0] * shape[1], n, replace=False), shape)
    return where, _power_law(20.0, 3000.0, n, rng)


def _power_law(low: float, high: float, n: int, rng: np.random.Generator) -> Floats:
    return rng.uniform(high**-_COUNT_SLOPE, low**-_COUNT_SLOPE, n) ** (-1 / _COUNT_SLOPE)
