"""New stars in a stack, and the sources that are wider than stars."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.finding.stack import ResidualStack
from epsfastrom.fitting.joint_fit import CLOSEST
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.neighbors import close_pairs, separations
from epsfastrom.scene.scene import Scene

LOWEST_THRESHOLD = 4

_LEVELS = np.arange(LOWEST_THRESHOLD, 7, 0.05)

# At this many known stars per square FWHM, half of the map's scatter is taken for hidden stars.
CROWDED = 0.06

# The least `distinctness` that is allowed for. It is that at half a FWHM.
_LEAST_DISTINCT = 0.15

# In FWHM. Two equal stars any closer show a single peak under the filter.
_ONE_SOURCE = 1.2


def find_stars(scene: Scene, stack: ResidualStack) -> Scene:
    """Add a star at each significant peak that is no part of an extended source."""
    grid = stack.grid
    level = threshold(stack)
    row, column, around = _peaks(_significance(scene, stack), level * np.sqrt(_LEAST_DISTINCT))
    height = around[4]
    x = grid.origin[0] + grid.step * (column + _vertex(around[3], height, around[5]))
    y = grid.origin[1] + grid.step * (row + _vertex(around[1], height, around[7]))
    flux = stack.matched.flux[row, column].astype(float) * grid.unit

    # The fit of a neighbour has taken the same share of a star's squared signal and of its noise.
    distance, host = _nearest_star(scene, x, y, grid.psf.fwhm)
    clear = height > level * np.sqrt(np.maximum(distinctness(distance), _LEAST_DISTINCT))
    # A pair that is fitted as one star leaves a peak at each end, but needs only one more.
    close = distance < _ONE_SOURCE
    highest = np.zeros(len(scene.stars) + 1)
    np.maximum.at(highest, host[close], height[close])
    clear &= ~close | (height == highest[host])
    x, y, flux, height = (each[clear] for each in (x, y, flux, height))

    extended = _extended(scene, stack)
    new = _stand_alone(scene, extended, x, y, flux, height, grid.psf.fwhm)
    stars = scene.stars.flagged(StarFlag.EXTENDED, extended)
    return replace(scene, stars=stars.added(x[new], y[new], flux[new]))


def _vertex(before: Floats, peak: Floats, after: Floats) -> Floats:
    """Locate the top of the parabola through three cells, from the middle one."""
    return (after - before) / np.maximum(4 * peak - 2 * (before + after), 1e-9)


def distinctness(separation: Floats) -> Floats:
    """Give the share of a star's squared light that no change in a neighbour can mimic.

    This is for Gaussians, at a separation in FWHM.
    """
    z = (np.clip(separation, CLOSEST, 3) * SIGMA_TO_FWHM) ** 2 / 2
    return 1 - (1 + z) * np.exp(-z)


def _nearest_star(scene: Scene, x: Floats, y: Floats, fwhm: float) -> tuple[Floats, Ints]:
    """Find the nearest star to each place, and its distance in FWHM."""
    places = np.column_stack([scene.stars.x, scene.stars.y])
    tree = scipy.spatial.KDTree(places, balanced_tree=False, compact_nodes=False)
    distance, star = tree.query(np.column_stack([x, y]), distance_upper_bound=3 * fwhm)
    return distance / fwhm, star


def detection_error(stack: ResidualStack, cells: Any = np.s_[:, :]) -> Floats:
    """Give the error of the flux in some cells from the noise, the stars' models and any nebula."""
    formal = stack.matched.formal_error[cells]
    if not stack.has_nebula:
        return formal
    with np.errstate(over="ignore"):
        variance = np.square(formal)
        variance += np.square(stack.nebula[cells])
    return np.sqrt(variance, out=variance)


def _significance(scene: Scene, stack: ResidualStack) -> Floats:
    """Divide the map of fluxes by the error that a new star must stand out from.

    Scatter beyond the noise counts as error, except as far as the known stars are crowded. It is
    then the light of stars that are still to be found.
    """
    matched = stack.matched
    error = detection_error(stack)
    if matched.is_rough:
        grid = stack.grid
        per_cell = matched.count_in_boxes(*grid.cells(scene.stars.x, scene.stars.y))
        crowding = per_cell * (grid.psf.fwhm / grid.step) ** 2 / CROWDED
        error = np.maximum(error, matched.error / matched.on_cells(1 + crowding**2))
    return matched.flux / error


def threshold(stack: ResidualStack) -> float:
    """Give the significance at which noise adds one false star to 400 real ones, and at least 4."""
    return float(_LEVELS[np.argmax(_chance_peaks(stack) < stack.grid.stars_per_cell / 400)])


def exceeds_noise(stack: ResidualStack) -> bool:
    """Tell whether, above some level, the stack has more peaks than noise gives one time in 300."""
    significance = stack.matched.flux / stack.matched.formal_error
    heights = significance.take(_kernels.local_peaks(significance, _LEVELS[0], 1))
    counts = np.count_nonzero(heights[:, None] > _LEVELS, axis=0)
    cells = np.count_nonzero(np.isfinite(stack.matched.formal_error))
    chance = scipy.special.gammainc(np.maximum(counts, 1), cells * _chance_peaks(stack))
    return bool(np.any((counts > 0) & (chance < 1 / 300)))


def _chance_peaks(stack: ResidualStack) -> Floats:
    """Give the mean number of peaks per cell above each of `_LEVELS`, in pure noise."""
    return _LEVELS * np.exp(-(_LEVELS**2) / 2) / (2 * stack.grid.sigma**2 * (2 * np.pi) ** 1.5)


def _peaks(significance: Floats, level: float) -> tuple[Ints, Ints, Floats]:
    """Find the row and column of each peak above a level, and the nine cells there."""
    row, column = np.divmod(_kernels.local_peaks(significance, level, 1), significance.shape[1])
    around = np.array([significance[row + j, column + i] for j in (-1, 0, 1) for i in (-1, 0, 1)])
    return row, column, around


def _stand_alone(
    scene: Scene,
    extended: Bools,
    x: Floats,
    y: Floats,
    flux: Floats,
    significance: Floats,
    fwhm: float,
) -> Bools:
    """Choose the peaks that are not on a star, in a galaxy, or on the flank of a higher one."""
    stars = scene.stars
    n = len(x)
    x = np.append(x, stars.x)
    y = np.append(y, stars.y)
    peak, other = close_pairs(x, y, np.append(np.full(n, 3 * fwhm), np.full(len(stars), -1)))
    distance = separations(x, y, peak, other) / fwhm
    rank = np.append(significance, np.zeros(len(stars)))
    outshone = (rank[other] > rank[peak]) & (
        (distance < _ONE_SOURCE) | ((distance < 2.5) & (rank[other] > 3 * rank[peak]))
    )
    galaxy = np.append(np.zeros(n), extended * stars.brightness)
    taken = (other >= n) & (distance < CLOSEST) | (galaxy[other] * np.exp(-distance) > flux[peak])
    return np.bincount(peak, outshone | taken, n) == 0


def _extended(scene: Scene, stack: ResidualStack) -> Bools:
    """Find the stars whose residuals show a round excess of width, where blends are unlikely to.

    A small excess d of the second moments leaves the flux map M with M'' + M / s**2 = f d / s**4,
    where s**2 is the variance of the star plus that of the filter. A pair has no excess across it.
    """
    stars = scene.stars
    matched = stack.matched
    row, column = stack.grid.cells(stars.x, stars.y)
    m = {
        (i, j): matched.flux[row + j, column + i].astype(float)
        for j in (-1, 0, 1)
        for i in (-1, 0, 1)
    }
    xx = m[1, 0] + m[-1, 0] - 2 * m[0, 0]
    yy = m[0, 1] + m[0, -1] - 2 * m[0, 0]
    xy = (m[1, 1] + m[-1, -1] - m[1, -1] - m[-1, 1]) / 4
    variance = 2 * stack.grid.sigma**2
    flux = np.maximum(stars.brightness / stack.grid.unit, 1e-30)
    # The mean and the spread of the two axes' excesses are shares of that variance.
    mean = (variance * (xx + yy) / 2 + m[0, 0]) / flux
    spread = variance * np.hypot((xx - yy) / 2, xy) / flux
    error = 1.5 * matched.error[row, column] / flux
    if (telling := error < 0.02).any():
        mean -= np.median(mean[telling])
    wide = (mean - spread > 4 * error) & (mean - spread > (mean + spread) / 2)

    # Two companions with a tenth of the light, within 1.5 FWHM, would look the same.
    reach = 20 * stack.grid.psf.fwhm
    source, other = close_pairs(stars.x, stars.y, np.where(wide, reach, -1))
    expected = (
        np.bincount(source, flux[other] > flux[source] / 10, len(flux)) * np.pi * (1.5 / 40) ** 2
    )
    rows = scene.observations
    saturated = np.bincount(rows.star, rows.has(StarFlag.SATURATED), len(stars)) > 0
    return (wide & (expected < 0.1) & ~saturated) | stars.has(StarFlag.EXTENDED)
