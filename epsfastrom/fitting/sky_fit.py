"""Fitting each exposure's sky to what the stars leave: smooth, and finer where it has structure.

Stars that have not been found add the same power at all scales above their own width, whereas a
nebula gains about a factor of 8 in power with each doubling of the scale. So the sky follows the
residuals at a scale only where their power exceeds what noise and hidden stars would give. Fitting
the stars and the sky in turn converges to their joint solution.
"""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.fitting.pyramid import Level, huber_factor
from epsfastrom.model.conventions import SIGMA_TO_FWHM
from epsfastrom.scene.mesh import binned, expand
from epsfastrom.scene.residuals import ResidualImage, residuals
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.sky import Nebula, Sky, cell_centers
from epsfastrom.scene.stamps import good_pixels

# The smooth sky has cells of so many FWHM, whose noise adds about 1 % to a star's variance.
_SMOOTH_CELL = 11

# Structure is followed from this multiple of the expected power on, and wholly from twice that.
_CLEAR = 3

# On a nebula the sky is smoothed by this sigma, in FWHM. It has twice a star's variance.
_FINEST = 0.6

# A knot of a nebula has up to this multiple of the typical excess of power around it.
_BRIGHTEST_KNOT = 5


def fit_sky(scene: Scene) -> Scene:
    """Refit the sky of every exposure."""
    return scene.with_each(sky=scene.map(_new_sky))


def _new_sky(scene: Scene, k: int) -> Sky:
    return refit_sky(scene, k)[0]


def refit_sky(scene: Scene, k: int) -> tuple[Sky, ResidualImage]:
    """Refit the sky of one exposure. Its residuals are returned with that sky added back."""
    sky = scene.exposures[k].sky
    fwhm = scene.psfs[k].fwhm
    n_passes = 1
    if sky.is_constant:
        # The weights depend on the sky, so a first one starts from the stars' annuli.
        local = scene.observations.sky[scene.rows(k)]
        if not np.isfinite(local).any():
            local = good_pixels(scene.exposures[k].image())
        level = np.nanmedian(local) if np.isfinite(local).any() else 0
        sky = Sky(np.full((1, 1), level, np.float32))
        scene = scene.with_each(sky={k: sky})
        n_passes = 2
    residual = residuals(scene, k)
    unit = np.float32(residual.unit)
    light = residual.light + sky.draw(residual.light.shape) / unit
    for count in range(n_passes):
        left = light - sky.draw(light.shape) / unit if count else residual.light
        weight = residual.weight() * huber_factor(left, residual.noise_variance)
        sky = smooth_sky(light, weight, fwhm)
        nebula = _fit_nebula(light, sky.draw(light.shape), weight, fwhm)
        if nebula is not None:
            nebula = replace(nebula, light=unit * nebula.light, variance=unit**2 * nebula.variance)
        sky = Sky(unit * sky.level, sky.step, nebula)
    return sky, residual._replace(light=light)


def smooth_sky(light: Floats, weight: Floats, fwhm: float) -> Sky:
    """Fit a smooth sky to an image without stars, given the inverse variance of each pixel.

    After a plane, each level from the coarsest on adds the local mean of what is left.
    """
    step = round(_SMOOTH_CELL * fwhm / 2)
    levels = [Level(binned(weight, step), step)]
    sums = [binned(light, step, weight)]
    plane = _fit_plane(levels[0], sums[0])
    sums[0] -= levels[0].weight * plane[1:-1, 1:-1]
    while len(levels) < 2 or max(levels[-1].weight.shape) > 2:
        levels.append(levels[-1].coarser())
        sums.append(binned(sums[-1], 2))

    cells = np.zeros_like(sums[-1])
    for index in range(len(levels) - 1, 0, -1):
        for _ in range(2):
            cells += levels[index].even_mean(sums[index] - levels[index].weight * cells)
        cells = _resampled(cells, levels[index], levels[index - 1])
    return Sky(_with_border(cells) + plane, step)


def _fit_nebula(light: Floats, smooth: Floats, weight: Floats, fwhm: float) -> Nebula | None:
    """Fit the structure that an image without its stars has beyond its ``smooth`` sky."""
    left = light - smooth
    step = max(2, round(0.75 * fwhm))
    fine = Level(binned(weight, step), step)
    sums = binned(left, step, weight)
    detail = fine.detail(sums)
    excess = np.maximum(fine.power(detail, 4) - 1, 0)
    level, cells, share = _follow_structure(fine, sums, excess, fwhm)

    variance = np.zeros_like(cells)
    if share.any():
        # The power at a star's own scale is then the nebula's too, so the last step follows it.
        side = max(1, round(_FINEST * fwhm))
        last = Level(binned(weight, side), side)
        sums = binned(left, side, weight)
        share = _resampled(share, level, last)
        cells = _resampled(cells, level, last)
        gain = share * _resampled(excess / (1 + excess), fine, last)
        for _ in range(2):
            cells += gain * last.local_mean(sums - last.weight * cells, _FINEST * fwhm / side)
        # Beside a steep edge, the kinks of the smooth sky would pass for structure.
        own = fine.power(fine.detail(binned(light, step, weight)), 1)
        nearby = np.maximum(np.minimum(fine.power(detail, 1), own), 1)
        # A star that is still to be found must not set its own threshold.
        around = np.exp(fine.local_mean(fine.weight * np.log(nearby), 6))
        nearby = np.minimum(nearby - 1, _BRIGHTEST_KNOT * (around - 1))
        nearby /= fine.local_mean(fine.weight**2, 2) + 1e-30
        variance = share * _resampled(nearby, fine, last)
        level = last
    kept = np.flatnonzero(cells)
    if not kept.size:
        return None
    return Nebula(level.step, cells.shape[1], kept, cells.take(kept), variance.take(kept).clip(0))


def _follow_structure(
    fine: Level, sums: Floats, excess: Floats, fwhm: float
) -> tuple[Level, Floats, Floats]:
    """Add up the scales, from coarse to fine, wherever they have more power than stars would give.

    ``excess`` is the power beyond the noise's at the ``fine`` level, which hidden stars may have.
    It returns the finest level that was used, the light in its cells, and the share of its last
    change that was followed.
    """
    levels = []
    level = fine
    while 2 * level.step < _SMOOTH_CELL * fwhm:
        level = level.coarser()
        sums = binned(sums, 2)
        excess = binned(excess, 2) / binned(np.ones_like(excess), 2)
        levels.append((level, sums, 1 + excess * _star_power(level.step / fwhm, fine.step / fwhm)))

    cells = np.zeros_like(sums)
    share = cells
    for finer, sums, expected in reversed(levels):
        cells = _resampled(cells, level, finer)
        level = finer
        change = level.even_mean(sums - level.weight * cells)
        share = np.clip(level.mean_power(change) / (_CLEAR * expected) - 1, 0, 1)
        cells += share * change
        cells += share * level.even_mean(sums - level.weight * cells)
    return level, cells, share


def _with_border(cells: Floats) -> Floats:
    """Continue the slope at the edges for one more cell."""
    return np.pad(cells, 1, "reflect", reflect_type="odd")


def _resampled(cells: Floats, level: Level, finer: Level) -> Floats:
    """Interpolate from the cells of one level to those of another."""
    nodes = [(cell_centers(n + 2, level.step) + 0.5) / finer.step - 0.5 for n in cells.shape]
    return expand(_with_border(cells), nodes[0], nodes[1], finer.weight.shape)


def _fit_plane(level: Level, sums: Floats) -> Floats:
    """Fit a plane, which local means would bend, and evaluate it on the cells and their border."""
    y, x = (np.linspace(-1, 1, n + 2) for n in sums.shape)
    down = np.vander(y[1:-1], 3, increasing=True)
    across = np.vander(x[1:-1], 3, increasing=True)
    # These are the powers of y and of x in the three terms.
    j, i = np.array([[0, 1, 0], [0, 0, 1]])
    matrix = (down.T @ level.weight @ across)[j[:, None] + j, i[:, None] + i]
    height, y_slope, x_slope = np.linalg.lstsq(matrix, (down.T @ sums @ across)[j, i], 1e-6)[0]
    return np.add.outer(height + y_slope * y, x_slope * x, dtype=np.float32)


def _star_power(step: float, fine_step: float) -> np.float32:
    """Compare the power of Gaussian stars in the `even_mean` of cells with that in a `detail`.

    Both steps are in FWHM, and each power is in units of the noise's.
    """
    wavenumber = np.linspace(0, np.pi, 32)
    mean = wavenumber * np.exp(-((0.6 * wavenumber) ** 2))
    detail = wavenumber * (1 - np.exp(-(wavenumber**2) / 2)) ** 4
    coarse, fine = (
        passed @ np.exp(-((wavenumber / side / SIGMA_TO_FWHM) ** 2)) / passed.sum()
        for passed, side in ((mean, step), (detail, fine_step))
    )
    return np.float32(coarse / fine)
