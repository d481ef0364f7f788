"""The pixel-phase error that the noise of the solved ePSF implies.

The stars that made an ePSF cannot show this part, since the solution has followed their noise.
"""

from collections.abc import Sequence

import numpy as np

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.model.conventions import table_offsets
from epsfastrom.pixel_phase.residuals import waves
from epsfastrom.scene.apertures import TAPER

# Five phases are the fewest that keep the first two harmonics apart.
_PHASES = (np.arange(5) - 2) / 5


def implied_bias(
    grid: Grid,
    errors: Sequence[Grid],
    samplings: Samplings,
    bounds: tuple[float, float, float, float],
    aperture: float,
    poisson: float,
) -> tuple[Floats, float]:
    """Return the bias's harmonics for each ePSF error: shape (errors, 9 regions, 2 axes, 4).

    The second result is the rms fractional change of a flux with phase. A typical star is put at
    5x5 phases in the middle of each region, and its fit is linearised.
    """
    x_middle = np.round(np.linspace(*bounds[:2], 7)[1::2])
    y_middle = np.round(np.linspace(*bounds[2:], 7)[1::2])
    row, column, y_phase, x_phase = np.reshape(
        np.meshgrid(y_middle, x_middle, _PHASES, _PHASES, indexing="ij"), (4, -1)
    ).astype(float)
    middle = samplings.size // 2
    half = min(int(np.ceil(aperture + TAPER)), middle)
    size = 2 * half + 1
    stars = column + x_phase, row + y_phase, column - half, row - half, size
    model = _kernels.render(grid.spline(), *stars).reshape(len(row), 3, -1)

    dy, dx = (axis.ravel() - half for axis in np.indices((size, size)))
    distance = np.hypot(dx - x_phase[:, None], dy - y_phase[:, None])
    taper = np.clip((aperture - distance) / TAPER + 1, 0, 1)
    photons = poisson * np.median(samplings.flux) * np.maximum(model[:, 0], 0)
    variance = np.median(samplings.base_variance[:, middle, middle]) + photons
    weighted = model * (taper / variance)[:, None]
    response = np.linalg.pinv(weighted @ model.swapaxes(1, 2)) @ weighted

    changes = [
        _kernels.render(change.spline(), *stars)[:, 0].reshape(len(row), -1) for change in errors
    ]
    shifts = response @ np.transpose(changes, (1, 2, 0))
    shifts = shifts.transpose(2, 0, 1).reshape(len(changes), 9, -1, 3)
    flux_bias = float(np.sqrt(shifts[..., 0].var(axis=2).mean()))
    bias = shifts[..., 1:]
    harmonics = waves(np.stack([x_phase, y_phase])[:, : bias.shape[2]])
    return 2 * np.einsum("drna,ank->drak", bias, harmonics) / bias.shape[2], flux_bias


def aliasing_bias(table: Floats, oversampling: int, n_stars: int, count: int) -> Floats:
    """Draw the bias that only uniform phases can limit: shape (count, 1, 2 axes, 4).

    The ePSF's first moment at one cycle per pixel is the bias of its centroids. Smoothness gives
    that term to about half its size, and n stars give it to 1 / (pi sqrt(n)).
    """
    offsets = np.array(table_offsets(table.shape, oversampling))
    moment = np.sum(table * offsets * np.exp(2j * np.pi * offsets), axis=(1, 2))
    aliased = 2 * np.abs(moment) / table.sum()
    amplitude = (np.pi**2 * n_stars + (2 / np.maximum(aliased, 1e-9)) ** 2) ** -0.5
    draws = np.random.default_rng(0).standard_normal((count, 1, 2, 4))
    return draws * [1, 1, 0, 0] * amplitude[:, None] / np.sqrt(2)
