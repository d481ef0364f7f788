"""Random stars, galaxies, nebulae, cosmic rays and hot pixels. All signals are in DN."""

from collections.abc import Callable

import numpy as np
import scipy
from astropy.table import Table

from epsfastrom._utils.arrays import Floats

BRIGHT_FLUXES = (350.0, 7000.0)
_FAINT_FLUXES = (35.0, 350.0)
_COUNT_SLOPE = 0.8  # N(> flux) ~ flux^-0.8 puts the median bright star at 750.
_CLUSTER_FLUXES = (8.0, 300_000.0)
_CLUSTER_SLOPE = 0.5
_STEPS_PER_TRACK = 32
_POINTS_ACROSS_GALAXY = 5
_FILAMENT_WIDTHS = np.geomspace(1, 10, 6)  # Standard deviations, in pixels.
_FILAMENT_ELONGATION = 2.5
_ROUGHNESS = 0.5  # Amplitude goes as this power of width, for a power spectrum of k^-3.
_NEBULA_CONTRAST = 0.8  # The standard deviation of its logarithm.
_NEBULA_MARGIN = 16  # Pixels: more than the close dithers.


def random_stars(
    n_bright: int, n_faint: int, shape: tuple[int, int], rng: np.random.Generator
) -> Table:
    """Stars at uniformly random places, so some are blended; the bright ones come first."""
    flux = np.concatenate(
        [_power_law(*BRIGHT_FLUXES, n_bright, rng), _power_law(*_FAINT_FLUXES, n_faint, rng)]
    )
    y, x = (rng.uniform(-0.5, n - 0.5, len(flux)) for n in shape)
    return Table({"x": x, "y": y, "flux": flux})


def cluster_stars(n: int, size: int, core_radius: float, rng: np.random.Generator) -> Table:
    """Stars on a square chip, with a density of 1 / (1 + (r / core_radius)^2) about its centre."""
    offsets = np.empty((0, 2))
    while len(offsets) < n:
        trials = rng.uniform(-size / 2, size / 2, (n, 2))
        density = 1 / (1 + (trials**2).sum(axis=1) / core_radius**2)
        offsets = np.vstack([offsets, trials[rng.random(n) < density]])
    x, y = offsets[:n].T + (size - 1) / 2
    return Table({"x": x, "y": y, "flux": _power_law(*_CLUSTER_FLUXES, n, rng, _CLUSTER_SLOPE)})


def as_points(sources: Table) -> Table:
    """Stars that add up to sources with a Gaussian ``blur``, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_POINTS_ACROSS_GALAXY)
    dx, dy = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
    shares = np.outer(weights, weights).ravel() / weights.sum() ** 2
    names = ("x", "y", "flux")
    blurred = sources["blur"] > 0
    x, y, flux, blur = (np.asarray(sources[name])[blurred, None] for name in (*names, "blur"))
    points = (x + blur * dx, y + blur * dy, flux * shares)
    return Table(
        {name: np.append(sources[name][~blurred], p) for name, p in zip(names, points, strict=True)}
    )


def random_nebula(
    size: int, rms: float, rng: np.random.Generator
) -> Callable[[Floats, Floats], Floats]:
    """Log-normal filaments, as the chip sees them: their brightness at (x, y) in the sky frame."""
    n = size + 2 * _NEBULA_MARGIN
    frequency = np.fft.rfftfreq(n) + 1j * np.fft.fftfreq(n)[:, None]
    field = np.zeros((n, n))
    for width in _FILAMENT_WIDTHS:
        turned = 2 * np.pi * width * frequency * np.exp(2j * np.pi * rng.random())
        passed = np.exp(-(turned.real**2 + (_FILAMENT_ELONGATION * turned.imag) ** 2) / 2)
        layer = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(n, n))) * passed, (n, n))
        field += width**_ROUGHNESS * (layer - layer.mean()) / layer.std()
    field *= _NEBULA_CONTRAST / field.std()
    on_chip = slice(_NEBULA_MARGIN, -_NEBULA_MARGIN)
    level = rms / np.exp(field[on_chip, on_chip]).std()

    def brightness(x: Floats, y: Floats) -> Floats:
        places = np.array([y, x]) + _NEBULA_MARGIN
        return level * np.exp(scipy.ndimage.map_coordinates(field, places, mode="grid-wrap"))

    return brightness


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


def _power_law(
    low: float, high: float, n: int, rng: np.random.Generator, slope: float = _COUNT_SLOPE
) -> Floats:
    return rng.uniform(high**-slope, low**-slope, n) ** (-1 / slope)
