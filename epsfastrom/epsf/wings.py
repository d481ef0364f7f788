"""Learning the light beyond the ePSF's table, and giving every exposure the same total light."""

from dataclasses import replace
from functools import partial

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.epsf.grids import Grid
from epsfastrom.epsf.halo import (
    HaloEquations,
    halo_equations,
    halo_nodes,
    halo_profile,
    point_like,
    solve_halo,
    solve_own_halo,
)
from epsfastrom.epsf.speckles import measure_speckles
from epsfastrom.model.conventions import table_offsets
from epsfastrom.model.wings import Wings
from epsfastrom.scene.noise import unknown_wings
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.scene import Scene

# Beyond this many pixels a halo is as smooth as the sky, and a table would be slow to draw.
_WIDEST = 64

# The wings end where those of the third brightest star fall under this share of a pixel's noise.
_FAINTEST = 0.03

# A halo is used if its light is this many times its error.
_SIGNIFICANT = 4

# A shared halo is limited by the sky and the hidden stars, which more exposures than this repeat.
_ENOUGH_EXPOSURES = 4

# So many put several on each point of the table, and the neighbours then limit the speckles.
_ENOUGH_FOR_SPECKLES = 16


def learn_wings(scene: Scene) -> Scene:
    """Measure or improve the halo, the spikes and the speckles of each ePSF that came without."""
    if not _learning(scene):
        return scene
    scene = learn_halos(scene)
    wings = dict(scene.psfs.wings)
    own_wings = dict(scene.psfs.own_wings)
    for kind, members in _learning(scene).items():
        psf = scene.psfs.shared[kind]
        if (old := psf.wings) is None or old.halo is None or not _shows_wings(scene, members, psf):
            continue
        halo = _halo_table(old, psf, old.halo)
        some = members[:: -(-len(members) // _ENOUGH_FOR_SPECKLES)]
        if (pattern := measure_speckles(scene, some, psf, old, halo)) is None:
            continue
        wings[kind] = replace(_with_halo(pattern, psf, old.halo), light_error=old.light_error)
        for k in own_wings.keys() & members:
            own_wings[k] = _own_wings(wings[kind], psf, _amplitudes(psf, own_wings[k]))
    return replace(scene, psfs=replace(scene.psfs, wings=wings, own_wings=own_wings))


def learn_halos(scene: Scene) -> Scene:
    """Refit only the round part. An exposure with an ePSF of its own gets a halo of its own."""
    if not _learning(scene):
        return scene
    wings = dict(scene.psfs.wings)
    own_wings = dict(scene.psfs.own_wings)
    for kind, members in _learning(scene).items():
        psf = scene.psfs.shared[kind]
        if (old := psf.wings or _blank_wings(scene, members, psf)) is None:
            continue
        nodes = halo_nodes(psf, old.radius)
        if not scene.psfs.perturbed:
            members = members[:: -(-len(members) // _ENOUGH_EXPOSURES)]
        current = {k: _amplitudes(psf, scene.psfs[k].wings or old) for k in members}
        equations = partial(halo_equations, nodes=nodes, is_point=point_like(scene))
        each = dict(zip(members, scene.each(equations, members, current=current), strict=True))
        # All the exposures have the same sky and hidden stars, so their mean stands for them.
        matrices, sides = zip(*each.values(), strict=True)
        mean = HaloEquations(np.mean(matrices, axis=0), np.mean(sides, axis=0))
        halo, covariance = solve_halo(mean, psf)
        light = np.array([_halo_table(old, psf, unit, True).sum() for unit in np.eye(len(halo))])
        error = float(np.sqrt(light @ covariance @ light)) / old.oversampling**2
        is_significant = halo @ mean.side > _SIGNIFICANT**2
        if not (psf.wings or is_significant or _shows_wings(scene, members, psf)):
            continue
        wings[kind] = replace(_with_halo(old, psf, halo), light_error=error)
        if old.spike_error is None:
            # Until the speckles are known, real stars differ from the halo by as much as it holds.
            doubt = np.hypot(halo, np.sqrt(np.diag(covariance)))
            radii = np.arange(len(old.error), dtype=float)
            wings[kind] = replace(wings[kind], error=halo_profile(doubt, nodes, radii))
        for k in scene.psfs.perturbed.keys() & members:
            own_wings[k] = _own_wings(wings[kind], psf, solve_own_halo(each[k], halo, psf))
    return replace(scene, psfs=replace(scene.psfs, wings=wings, own_wings=own_wings))


def equalize_light(scene: Scene) -> Scene:
    """Scale each exposure's own PSF to the total light of the shared one.

    A throughput is then a transparency, whatever the seeing. The fluxes are scaled so that the
    first exposure of each filter keeps a throughput of 1. The observations must be made again.
    """
    psfs = scene.psfs
    perturbed = {}
    own_wings = {}
    throughput = {k: exposure.throughput for k, exposure in scene.exposures.items()}
    for k, epsf in psfs.perturbed.items():
        factor = psfs.shared[psfs.kind[k]].total_flux / psfs[k].total_flux
        grid = Grid.from_epsf(epsf)
        perturbed[k] = grid._replace(tables=factor * grid.tables).to_epsf()
        if (wings := psfs[k].wings) is not None:
            own_wings[k] = wings.scaled(factor)
        throughput[k] /= factor
    units = np.ones(scene.stars.flux.shape[1])
    for k, exposure in reversed([*scene.exposures.items()]):
        units[exposure.band] = throughput[k]
    throughput = {k: value / units[scene.exposures[k].band] for k, value in throughput.items()}
    psfs = replace(psfs, perturbed=perturbed, own_wings=own_wings)
    scene = replace(scene, psfs=psfs, stars=scene.stars.rescaled(units))
    return scene.with_each(throughput=throughput)


def _learning(scene: Scene) -> dict[int, list[int]]:
    """Give the exposures of each shared ePSF that did not come with wings."""
    kinds = [kind for kind, epsf in enumerate(scene.psfs.epsfs) if epsf._wings is None]
    return {kind: [k for k in scene.exposures if scene.psfs.kind[k] == kind] for kind in kinds}


def _own_wings(shared: Wings, psf: PSF, amplitudes: Floats) -> Wings:
    """Give an exposure the shared wings with its own halo. Half of the change may not be round."""
    radii = np.arange(len(shared.error), dtype=float)
    nodes = halo_nodes(psf, shared.radius)
    change = halo_profile(amplitudes - _amplitudes(psf, shared), nodes, radii)
    return replace(_with_halo(shared, psf, amplitudes), error=np.hypot(shared.error, change / 2))


def _shows_wings(scene: Scene, members: list[int], psf: PSF) -> bool:
    """Tell whether the wings of a diffraction pattern would stand out of the noise."""
    return bool(unknown_wings(psf, np.array(psf.epsf.radius)) * _contrast(scene, members) > 1)


def _contrast(scene: Scene, members: list[int]) -> float:
    """Give the flux of the third brightest star over a pixel's noise, in a typical exposure."""
    brightest = np.sort(scene.stars.flux, axis=0)[-3:][0]
    variances = scene.without_stars().each(_sky_variance, members)
    ratios = [
        brightest[scene.exposures[k].band] * scene.exposures[k].throughput / np.sqrt(variance)
        for k, variance in zip(members, variances, strict=True)
    ]
    return float(np.median(ratios))


def _sky_variance(scene: Scene, k: int) -> float:
    return scene.exposures[k].sky_variance


def _blank_wings(scene: Scene, members: list[int], psf: PSF) -> Wings | None:
    """Make a table as wide as the brightest stars need, if the images have room for one."""
    radii = np.arange(_WIDEST + 1.0)
    needed = np.count_nonzero(unknown_wings(psf, radii) * _contrast(scene, members) > _FAINTEST)
    side = max(min(scene.exposures[k].shape) for k in members)
    radius = int(min(needed + 2 * psf.sky_annulus[1], _WIDEST, side / 3))
    if radius < 1.5 * psf.epsf.radius + 2:
        return None
    oversampling = 2 if psf.fwhm < 2.5 else 1
    error = unknown_wings(psf, np.maximum(np.arange(int(1.42 * radius) + 1), psf.epsf.radius))
    return Wings(np.zeros((2 * radius * oversampling + 1,) * 2), oversampling, error)


def _amplitudes(psf: PSF, wings: Wings) -> Floats:
    return np.zeros(len(halo_nodes(psf, wings.radius))) if wings.halo is None else wings.halo


def _halo_table(wings: Wings, psf: PSF, amplitudes: Floats, outside: bool = False) -> Floats:
    offsets = np.abs(table_offsets(wings.table.shape, wings.oversampling))
    table = halo_profile(amplitudes, halo_nodes(psf, wings.radius), np.hypot(*offsets))
    return table * (offsets.max(axis=0) > psf.epsf.radius) if outside else table


def _with_halo(wings: Wings, psf: PSF, amplitudes: Floats) -> Wings:
    """Replace the round part of some wings."""
    change = _halo_table(wings, psf, amplitudes - _amplitudes(psf, wings))
    return replace(wings, table=wings.table + change, halo=amplitudes)
