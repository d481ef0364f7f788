"""The round part of the wings, fitted to all the bright stars together with the sky.

The halo is r**-3 times an amplitude that is linear in log r between nodes. Every pixel is linear
in those amplitudes, so stars may lie within each other's halos. The sky and the hidden stars are
unrelated to where the bright stars are. They enter as noise, with the power that the residuals
show at each scale.
"""

from typing import NamedTuple

import numpy as np
import scipy

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.fitting.pyramid import Level, huber_factor
from epsfastrom.fitting.sky_fit import smooth_sky
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.mesh import binned
from epsfastrom.scene.noise import unknown_wings
from epsfastrom.scene.psf import PROFILE_STEP, PSF
from epsfastrom.scene.residuals import ResidualImage, pixels_per_star, residuals
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.sky import Sky

_NODE_RATIO = 1.45

# So many bright stars average out the sky and the hidden stars to far below any halo that matters.
_ENOUGH_STARS = 500

# From one node to the next, the amplitude of a diffraction pattern stays as it is, and that of a
# Moffat profile with beta = 3 falls to a third. The prior has this mean ratio and this spread.
_DECAY = 0.65
_DECAY_SPREAD = 0.4


class HaloEquations(NamedTuple):
    """The normal matrix of the amplitudes, and its right side."""

    matrix: Floats
    side: Floats


def halo_nodes(psf: PSF, radius: float) -> Floats:
    """Choose the radii of the nodes, from the edge of the ePSF's table to that of the wings."""
    count = round(np.log(radius / psf.epsf.radius) / np.log(_NODE_RATIO))
    return np.geomspace(psf.epsf.radius, radius, max(count, 1) + 1)


def halo_profile(amplitudes: Floats, nodes: Floats, radii: Floats) -> Floats:
    """Evaluate a halo. It is constant under the ePSF's table, where only its spline reaches."""
    radii = np.maximum(radii, nodes[0])
    return np.interp(np.log(radii), np.log(nodes), amplitudes) / radii**3


def halo_equations(
    scene: Scene, k: int, nodes: Floats, current: Floats, is_point: Bools
) -> HaloEquations:
    """Sum the equations of one exposure, whose present halo has the amplitudes ``current``.

    ``is_point`` tells which stars are `point_like`.
    """
    psf = scene.psfs[k]
    kept = _found_everywhere(scene, k)
    residual = residuals(scene.keeping(kept), k)
    stars = residual.stars
    flux = stars.flux * is_point[kept][stars.star] / residual.unit
    # Fainter stars would add little information, and may be knots of a nebula.
    bright = np.argsort(-flux, kind="stable")
    tenth, last = (flux[bright[:n]].min(initial=np.inf) for n in (10, _ENOUGH_STARS))
    # Stars of like flux stay together, since on a lattice the others would hide their halos.
    bright = bright[flux[bright] > max(tenth / 5, 0.8 * last * (len(flux) > _ENOUGH_STARS))]
    places = stars.x[bright], stars.y[bright]
    light, weight = _light_and_weight(residual, scene.exposures[k].sky, psf)
    # The table has been fitted to these very pixels, above whatever sky it was given.
    half = psf.epsf.radius
    for x, y in zip(*places, strict=True):
        low, left = np.maximum(np.ceil([y - half, x - half]), 0).astype(int)
        weight[low : max(int(y + half + 1), 0), left : max(int(x + half + 1), 0)] = 0

    # A circle of the same area stands for the square of the wings.
    radii = np.arange(0, 1.13 * nodes[-1] + 1, PROFILE_STEP)
    step = max(2, round(1.2 * psf.fwhm))
    sums = []
    for amplitudes in np.eye(len(nodes)):
        profile = halo_profile(amplitudes, nodes, radii) * (radii < 1.13 * nodes[-1])
        reach = np.full(len(bright), int(radii[np.flatnonzero(profile)[-1]]) + 1)
        image = np.zeros_like(weight)
        _kernels.draw_profiles(profile, PROFILE_STEP, *places, flux[bright], reach, image)
        sums.append(binned(image, step, weight))
    sums.append(binned(light, step, weight))

    matrix, side = _whitened_equations(Level(binned(weight, step), step), sums, nodes[-1], psf)
    return HaloEquations(matrix, side + matrix @ current)


def _light_and_weight(residual: ResidualImage, sky: Sky, psf: PSF) -> tuple[Floats, Floats]:
    """Give the residuals above a smooth sky, since the fitted one may have taken up some halo."""
    good = np.isfinite(residual.noise_variance)

    def variance_of(image: Floats) -> np.float32:
        return np.float32(max(robust_rms(image[good][::7]), 1) ** 2)

    level = residual.light - np.median(residual.light[good][::7])
    light = residual.light + sky.draw(good.shape) / np.float32(residual.unit)
    weight = good * huber_factor(level, variance_of(level))
    light -= smooth_sky(light, weight, psf.fwhm).draw(light.shape)
    # Hidden stars make a mean exceed a median, so a pixel's distance from a bright star must not
    # change how its value sets its weight.
    variance = variance_of(light)
    return light, good * huber_factor(light, variance) / (variance + 4 * residual.model_variance)


def _whitened_equations(level: Level, sums: list[Floats], radius: float, psf: PSF) -> HaloEquations:
    """Sum the equations over the scales, each weighted by the power that the solution leaves.

    ``sums`` holds the weighted cells of each node's halo, and last those of the residuals.
    """
    bands = []
    while level.step < radius / 4 and min(level.weight.shape) > 4:
        bands.append((level, np.array([level.detail(each) for each in sums])))
        level = level.coarser()
        sums = [binned(each, 2) for each in sums]

    change: Floats = np.zeros(len(sums) - 1)
    ridge = np.eye(len(change)) / _largest_amplitude(psf) ** 2
    for _ in range(2):
        products = np.zeros((len(sums), len(sums)))
        for level, details in bands:
            left = details[-1] - np.tensordot(change.astype(np.float32), details[:-1], 1)
            power = np.maximum(level.power(left, max(2, radius / 3 / level.step)), 0.5)
            whitened = (details / np.sqrt(power)).reshape(len(sums), -1).astype(float)
            products += whitened @ whitened.T
        equations = HaloEquations(products[:-1, :-1], products[:-1, -1])
        change = np.linalg.solve(equations.matrix + ridge, equations.side)
    return equations


def point_like(scene: Scene) -> Bools:
    """Find the sources that look like the ePSF, or are too saturated to tell."""
    rows = scene.observations
    poor = rows.has(StarFlag.POOR_FIT) & ~rows.has(StarFlag.SATURATED)
    mostly_poor = scene.star_mean(poor, np.isfinite(rows.x)) > 0.5
    return ~mostly_poor & ~scene.stars.has(StarFlag.EXTENDED)


def _found_everywhere(scene: Scene, k: int) -> Bools:
    """Choose the stars that would have been found even beside one of the ten brightest.

    Fainter ones are subtracted from the open field only, which would leave a false halo.
    """
    psf = scene.psfs[k]
    flux = scene.stars.brightness
    share = 0.05
    if scene.stars.searched.any():
        profile = scene.exposures[k].noise.variance_profile(psf) * pixels_per_star(psf)
        share = 8 * np.sqrt(np.interp(1.3 * psf.epsf.radius, psf.radii, profile)) / psf.peak
    return flux > share * np.sort(flux)[-10:][0]


def _largest_amplitude(psf: PSF) -> float:
    """Give ten times that of a diffraction pattern, which no halo exceeds."""
    return 10 * float(unknown_wings(psf, np.array(psf.epsf.radius))) * psf.epsf.radius**3


def solve_halo(equations: HaloEquations, psf: PSF) -> tuple[Floats, Floats]:
    """Find the amplitudes of a halo that fades smoothly, and their covariance."""
    n = len(equations.side)
    steps = np.eye(n) - _DECAY * np.eye(n, k=-1)
    # No halo is flatter than the r**-2 of King's (1971) aureole. So each is a positive sum of such
    # aureoles, one ending at each node.
    aureoles = np.triu(np.ones((n, n))) * _NODE_RATIO ** np.arange(n)[:, None]
    largest = _largest_amplitude(psf)
    # The halo goes on from the rim of the table, unless the stars clearly show more.
    inside = psf.epsf.radius - 0.5
    rim = max(np.interp(inside, psf.radii, psf.profile), 0) * inside**3
    usual = (rim + 0.01 * largest) * _DECAY ** np.arange(n)
    spread = usual.copy()
    for _ in range(12):
        matrix = equations.matrix + steps.T @ (steps / spread[:, None] ** 2)
        amplitudes = aureoles @ _solve_positive(
            aureoles.T @ matrix @ aureoles, aureoles.T @ equations.side
        )
        # The prior allows a share of each amplitude, which is known only once it is solved.
        usual[1:] = _DECAY_SPREAD * amplitudes[:-1] + 1e-4 * largest
        # It has the tails of Student's t with 4 degrees of freedom, so clear data overrule it.
        spread = np.sqrt((4 * usual**2 + (steps @ amplitudes) ** 2) / 5)
    return amplitudes, np.linalg.inv(matrix)


def solve_own_halo(equations: HaloEquations, shared: Floats, psf: PSF) -> Floats:
    """Find one exposure's amplitudes. Those that it cannot measure stay near the ``shared``."""
    alone = solve_halo(equations, psf)[0]
    spread = _DECAY_SPREAD * np.maximum(shared, alone) + 1e-4 * _largest_amplitude(psf)
    index = np.arange(len(shared))
    correlation = np.exp(-np.abs(index - index[:, None]) / 2)
    penalty = np.linalg.inv(correlation) / np.outer(spread, spread)
    return _solve_positive(equations.matrix + penalty, equations.side + penalty @ shared)


def _solve_positive(matrix: Floats, side: Floats) -> Floats:
    """Solve normal equations for unknowns that cannot be negative."""
    scale = np.diag(matrix) ** -0.5
    factor = np.linalg.cholesky(matrix * np.outer(scale, scale) + 1e-9 * np.eye(len(side)))
    return scale * scipy.optimize.nnls(factor.T, np.linalg.solve(factor, scale * side))[0]
