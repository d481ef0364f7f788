"""New stars in a stack, and the sources that are wider than stars."""

from dataclasses import replace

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

_LEVELS = np.arange(4, 7, 0.05)
_LOW_LEVELS = np.arange(1.5, 4, 0.25)

# Noise has as many troughs as peaks, whatever its size. Stars make only peaks.
_PEAKS_PER_TROUGH = 2

# The least `distinctness` that is allowed for. Closer pairs leave their peak about that far out.
_LEAST_DISTINCT = 0.4

# In FWHM. Two equal stars any closer show a single peak under the filter.
_ONE_SOURCE = 1.2


def find_stars(scene: Scene, stack: ResidualStack) -> Scene:
    """The scene with a star at each significant peak that is no part of an extended source."""
    stars, matched = scene.catalog, stack.matched
    level = threshold(stack)
    significance = _significance(stack, level)
    level = _above_troughs(significance, level)
    row, column, around = _peaks(significance, level * np.sqrt(_LEAST_DISTINCT))
    x, y = (
        origin
        + stack.step * (cell + (high - low) / np.maximum(4 * around[4] - 2 * (low + high), 1e-9))
        for origin, cell, low, high in (
            (stack.origin[0], column, around[3], around[5]),
            (stack.origin[1], row, around[1], around[7]),
        )
    )
    # The fit of a neighbour has taken the same share of a star's squared signal and of its noise.
    distance, host = _nearest_star(scene, x, y, stack.psf.fwhm)
    clear = around[4] > level * np.sqrt(np.maximum(distinctness(distance), _LEAST_DISTINCT))
    # A pair that is fitted as one star leaves a peak at each end, but needs only one more.
    close, highest = distance < _ONE_SOURCE, np.zeros(len(stars) + 1)
    np.maximum.at(highest, host[close], around[4][close])
    clear &= ~close | (around[4] == highest[host])
    x, y, height = x[clear], y[clear], around[4][clear]
    flux = matched.flux[row, column][clear].astype(float) * stack.unit
    extended = _extended(scene, stack)
    stars = stars.flagged(StarFlag.EXTENDED, extended)
    new = _stand_alone(scene, extended, x, y, flux, height, stack.psf.fwhm)
    fluxes = np.repeat(flux[new, None], stars.flux.shape[1], axis=1)
    return replace(scene, catalog=stars.added(x[new], y[new], fluxes))


def distinctness(separation: Floats) -> Floats:
    """The share of a star's squared light that no change in a neighbour's flux or place can mimic.

    This is for Gaussians, at a separation in FWHM.
    """
    z = (np.clip(separation, CLOSEST, 3) * SIGMA_TO_FWHM) ** 2 / 2
    return 1 - (1 + z) * np.exp(-z)


def _nearest_star(scene: Scene, x: Floats, y: Floats, fwhm: float) -> tuple[Floats, Ints]:
    """For each place, the distance in FWHM and the star."""
    tree = scipy.spatial.KDTree(np.column_stack([scene.catalog.x, scene.catalog.y]))
    distance, star = tree.query(np.column_stack([x, y]), distance_upper_bound=3 * fwhm)
    return distance / fwhm, star


def _significance(stack: ResidualStack, level: float) -> Floats:
    """Flux over error, by the filter and with the error that suit the sky at each cell."""
    matched = stack.matched
    significance = matched.flux / matched.error
    if not matched.is_rough:
        return significance
    # Where stars themselves make the scatter, the highest are real, though they stand out little.
    crowded = (matched.excess > 1) & ~stack.diffuse
    among_stars = significance * crowded
    peaks, troughs = (_count_peaks(among_stars, _LOW_LEVELS, sign) for sign in (1, -1))
    lopsided = peaks > _PEAKS_PER_TROUGH * troughs + 3 * np.sqrt(peaks + troughs)
    if lopsided.any():
        relief = np.float32(level / _LOW_LEVELS[lopsided.argmax()])
        error = np.maximum(matched.formal_error, matched.error / relief)
        significance = np.where(crowded, matched.flux / error, significance)
    if stack.nebula.any():
        significance[stack.nebula] = stack.significance_on_nebula(stack.nebula)
    return significance


def _above_troughs(significance: Floats, level: float) -> float:
    """The level, raised by up to a half while troughs clearly outnumber peaks.

    No star makes a trough, so they show errors of the model that its variance does not hold.
    """
    levels = level * np.linspace(1, 1.5, 6)
    peaks, troughs = (_count_peaks(significance, levels, sign) for sign in (1, -1))
    sound = troughs <= _PEAKS_PER_TROUGH * peaks + 3 * np.sqrt(peaks + troughs)
    return float(levels[sound.argmax() if sound.any() else -1])


def threshold(stack: ResidualStack) -> float:
    """The significance at which noise adds one false star to 400 real ones, and at least 4."""
    return float(_LEVELS[np.argmax(_chance_peaks(stack) < stack.stars_per_cell / 400)])


def exceeds_noise(stack: ResidualStack) -> bool:
    """Whether, above some level, the stack has more peaks than noise gives one time in 300."""
    counts = _count_peaks(stack.matched.flux / stack.matched.formal_error, _LEVELS)
    cells = np.count_nonzero(np.isfinite(stack.matched.formal_error))
    chance = scipy.special.gammainc(np.maximum(counts, 1), cells * _chance_peaks(stack))
    return bool(np.any((counts > 0) & (chance < 1 / 300)))


def _chance_peaks(stack: ResidualStack) -> Floats:
    """The peaks above each of `_LEVELS` that a smooth Gaussian field has in a cell, on average."""
    return _LEVELS * np.exp(-(_LEVELS**2) / 2) / (2 * stack.sigma**2 * (2 * np.pi) ** 1.5)


def _peaks(significance: Floats, level: float) -> tuple[Ints, Ints, Floats]:
    """The row and column of each peak above a level, and the nine cells there."""
    row, column = np.divmod(_kernels.local_peaks(significance, level, 1), significance.shape[1])
    around = np.array([significance[row + j, column + i] for j in (-1, 0, 1) for i in (-1, 0, 1)])
    return row, column, around


def _count_peaks(significance: Floats, levels: Floats, sign: int = 1) -> Ints:
    """Those above each of some rising levels or, with a sign of -1, the troughs as deep."""
    heights = sign * significance.take(_kernels.local_peaks(significance, levels[0], sign))
    return np.count_nonzero(heights[:, None] > levels, axis=0)


def _stand_alone(
    scene: Scene,
    extended: Bools,
    x: Floats,
    y: Floats,
    flux: Floats,
    significance: Floats,
    fwhm: float,
) -> Bools:
    """The peaks that are not on a star, in a galaxy, or on the flank of a higher one."""
    stars, n = scene.catalog, len(x)
    x, y = np.append(x, stars.x), np.append(y, stars.y)
    peak, other = close_pairs(x, y, np.append(np.full(n, 3 * fwhm), np.full(len(stars), -1)))
    distance = separations(x, y, peak, other) / fwhm
    rank = np.append(significance, np.zeros(len(stars)))
    outshone = (rank[other] > rank[peak]) & (
        (distance < _ONE_SOURCE) | ((distance < 2.5) & (rank[other] > 3 * rank[peak]))
    )
    galaxy = np.append(np.zeros(n), extended * stars.flux.max(axis=1))
    taken = (other >= n) & (distance < CLOSEST) | (galaxy[other] * np.exp(-distance) > flux[peak])
    return np.bincount(peak, outshone | taken, n) == 0


def _extended(scene: Scene, stack: ResidualStack) -> Bools:
    """The stars whose leftovers show a round excess of width, where blends are unlikely to.

    A small excess d of the second moments leaves the flux map M with M'' + M / s**2 = f d / s**4,
    where s**2 is the variance of the star plus that of the filter. A pair has no excess across it.
    """
    stars, matched = scene.catalog, stack.matched
    row, column = stack.cells(stars.x, stars.y)
    m = {
        (i, j): matched.flux[row + j, column + i].astype(float)
        for j in (-1, 0, 1)
        for i in (-1, 0, 1)
    }
    xx, yy = m[1, 0] + m[-1, 0] - 2 * m[0, 0], m[0, 1] + m[0, -1] - 2 * m[0, 0]
    xy = (m[1, 1] + m[-1, -1] - m[1, -1] - m[-1, 1]) / 4
    variance, flux = 2 * stack.sigma**2, np.maximum(stars.flux.max(axis=1) / stack.unit, 1e-30)
    # As shares of that variance.
    mean = (variance * (xx + yy) / 2 + m[0, 0]) / flux
    spread = variance * np.hypot((xx - yy) / 2, xy) / flux
    error = 1.5 * matched.error[row, column] / flux
    if (telling := error < 0.02).any():
        mean -= np.median(mean[telling])
    wide = (mean - spread > 4 * error) & (mean - spread > (mean + spread) / 2)

    # Two companions with a tenth of the light, within 1.5 FWHM, would look the same.
    reach = 20 * stack.psf.fwhm
    source, other = close_pairs(stars.x, stars.y, np.where(wide, reach, -1))
    expected = (
        np.bincount(source, flux[other] > flux[source] / 10, len(flux)) * np.pi * (1.5 / 40) ** 2
    )
    rows = scene.observations
    saturated = np.bincount(rows.star, rows.has(StarFlag.SATURATED), len(stars)) > 0
    return (wide & (expected < 0.1) & ~saturated) | stars.has(StarFlag.EXTENDED)
