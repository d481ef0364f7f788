"""The hard cases by which accuracy is measured: crowding, a structured sky and distortion."""

import cmath
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.limits import MAX_IMAGE_PIXELS
from epsfastrom.datasets.chips import random_chip
from epsfastrom.datasets.detector import bled, with_noise
from epsfastrom.datasets.pointing import Pointing, wide_dithers
from epsfastrom.datasets.psfs import true_psf
from epsfastrom.datasets.simulate import make_pointings
from epsfastrom.datasets.simulation import Simulation
from epsfastrom.datasets.sources import (
    add_cosmic_rays,
    as_points,
    cluster_stars,
    random_nebula,
    random_stars,
)
from epsfastrom.datasets.wings import with_wings
from epsfastrom.exceptions import InputError

SCENE_SIZE = 400
"""The side of the chip for which the counts and lengths below are given."""

_GAIN, _READ_NOISE, _SKY = 7.0, 5.0, 3.0  # Those of WF2 in Anderson & King (2000).
_N_CLOSE_DITHERS = 8
_N_FIELD_STARS = 700
_N_COSMIC_RAYS = 100
_MIN_SIZE = 40

_Generator = np.random.Generator
_Scene = tuple[Simulation, Callable[[int], Floats]]
"""The truth, still without images, and the light that falls on each image above the flat sky."""


def simulate_scene(name: str, *, size: int = SCENE_SIZE, seed: int = 0) -> Simulation:
    """Simulate one of the hard cases by which the package is measured.

    The chip is like WFPC2's WF2, with a gain of 7, a read noise of 5 electrons, a sky of 3 DN
    and 100 cosmic rays per image. Field stars have 350 to 7000 DN, and 700 fall on a chip.

    ``"cluster"``
        9000 stars in 8 close dithers. Their density is 1 / (1 + (r / 110 pixels)^2), and the
        number brighter than a flux goes as flux^-0.5, from 300,000 DN down to 8. A tenth of the
        light lies beyond 5 x 5 pixels, in a speckled r^-3 halo and four r^-2 spikes that reach
        60 pixels. Charge above 3500 DN bleeds along its column.
    ``"nebula"``
        Field stars in 8 close dithers, over log-normal filaments of 40 DN rms and 1 to 10 pixels.
    ``"galaxies"``
        Field stars in 8 close dithers, of which a quarter are blurred by a Gaussian that adds up
        to 0.6 pixels to their FWHM. The column ``blur`` of ``stars`` is its standard deviation.
    ``"wide_dither"``
        Field stars in 12 pointings, up to 150 pixels from the first and at three orientations.
        The distortion has skew, quadratic and cubic parts of 1 to 2 pixels each, and a ripple of
        0.03 pixels with wavelengths of 140 to 250.
    ``"charge_loss"``
        The wide dither, with stars moved along y by up to 0.15 pixels, in proportion to the row
        and to flux^-0.5.
    ``"mosaic"``
        The wide dither with two chips, 30 pixels apart along x. The second is turned by 0.4
        degrees and is 0.2 % larger. ``images`` holds chips 1 and 2 of each exposure in turn, and
        `Simulation.write` puts the two in one file.

    Parameters
    ----------
    name : str
        One of the above.
    size : int
        The side of the chip. The cluster's radius, the wide dithers, the gap and the distortion
        scale with it, and the numbers of stars and cosmic rays with its square.
    seed : int
        Equal seeds give equal scenes.

    Returns
    -------
    `Simulation`
        A star's flux is what its central 5 x 5 pixels would hold if it were centred.

    Examples
    --------
    >>> from epsfastrom.datasets import simulate_scene
    >>> sim = simulate_scene("cluster", size=100)
    >>> sim
    <Simulation: 8 x (100, 100) pixels, 562 stars>
    >>> sim.saturation, float(sim.images[0].max())
    (3500.0, 3500.0)
    """
    if not isinstance(name, str) or name not in _SCENES:
        raise InputError(f"name must be one of {', '.join(map(repr, _SCENES))}, not {name!r}")
    size = check_integer("size", size, low=_MIN_SIZE, high=math.isqrt(MAX_IMAGE_PIXELS))
    # The streams of `simulate_exposures`, so that it can make a scene's plain twin.
    seeded = np.random.default_rng(check_integer("seed", seed, low=0))
    star_rng, pointing_rng, other_rng, noise_rng, ray_rng = seeded.spawn(5)
    sim, light = _SCENES[name](size, star_rng, pointing_rng, other_rng)
    for k in range(len(sim._pointings)):
        image = with_noise(light(k) + sim.sky, sim.gain, sim.read_noise, noise_rng)
        add_cosmic_rays(image, _per_area(_N_COSMIC_RAYS, size), ray_rng)
        if sim.saturation is not None:
            image = bled(image, sim.saturation)
        sim.images.append(image.astype(np.float32))
    return sim


def _cluster(size: int, star_rng: _Generator, pointing_rng: _Generator, rng: _Generator) -> _Scene:
    stars = cluster_stars(_per_area(9000, size), size, 110 * size / SCENE_SIZE, star_rng)
    plain = _truth(stars, _close_pointings(size, pointing_rng))
    psf = with_wings(true_psf("wf2", plain.shape), rng)
    sim = replace(plain, psf=psf, saturation=3500.0)
    return sim, sim._starlight


def _nebula(size: int, star_rng: _Generator, pointing_rng: _Generator, rng: _Generator) -> _Scene:
    sim = _truth(_field_stars(size, star_rng), _close_pointings(size, pointing_rng))
    nebula = random_nebula(size, 40.0, rng)
    y, x = np.indices(sim.shape, float)
    return sim, lambda k: np.add(sim._starlight(k), nebula(*sim._pointings[k].to_sky(x, y)))


def _galaxies(size: int, star_rng: _Generator, pointing_rng: _Generator, rng: _Generator) -> _Scene:
    stars = _field_stars(size, star_rng)
    # A blur of 0.6 pixels adds 0.6 to WF2's FWHM, which grows about as the blur's square.
    is_galaxy = rng.permutation(len(stars)) < len(stars) / 4
    stars["blur"] = 0.6 * np.sqrt(rng.random(len(stars))) * is_galaxy
    sim = _truth(stars, _close_pointings(size, pointing_rng))
    return sim, _truth(as_points(stars), sim._pointings)._starlight


def _wide_dither(
    size: int,
    star_rng: _Generator,
    pointing_rng: _Generator,
    rng: _Generator,
    *,
    charge_loss: float = 0.0,
    two_chips: bool = False,
) -> _Scene:
    shrink = size / SCENE_SIZE
    chips = [random_chip(size, rng)]
    if two_chips:
        place = (size + 30 * shrink) / 2
        larger_and_turned = cmath.rect(1.002, math.radians(0.4))
        second = replace(random_chip(size, rng), place=place, pixel=larger_and_turned)
        chips = [replace(chips[0], place=-place), second]
    reach = 150 * shrink
    pointings = [
        Pointing((size, size), dx, dy, angle, chip=chip)
        for dx, dy, angle in wide_dithers(reach, pointing_rng)
        for chip in chips
    ]
    # Stars fill a square that holds every corner of every pointing.
    margin = math.ceil(reach + math.hypot(abs(chips[0].place) + size / 2, size / 2) - size / 2)
    stars = _field_stars(size + 2 * margin, star_rng)
    stars["x"] -= margin
    stars["y"] -= margin
    sim = replace(_truth(stars, pointings), _n_chips=len(chips), _charge_loss=charge_loss)
    return sim, sim._starlight


_SCENES: dict[str, Callable[[int, _Generator, _Generator, _Generator], _Scene]] = {
    "cluster": _cluster,
    "nebula": _nebula,
    "galaxies": _galaxies,
    "wide_dither": _wide_dither,
    "charge_loss": partial(_wide_dither, charge_loss=0.15),
    "mosaic": partial(_wide_dither, two_chips=True),
}


def _truth(stars: Table, pointings: list[Pointing]) -> Simulation:
    psf, n = true_psf("wf2", pointings[0].shape), len(pointings)
    return Simulation([], _GAIN, _READ_NOISE, _SKY, psf, [stars] * n, pointings, np.ones(n))


def _close_pointings(size: int, rng: _Generator) -> list[Pointing]:
    return make_pointings((size, size), _N_CLOSE_DITHERS, None, None, 0.0, rng)


def _field_stars(size: int, rng: _Generator) -> Table:
    return random_stars(_per_area(_N_FIELD_STARS, size), 0, (size, size), rng)


def _per_area(count: int, size: int) -> int:
    return round(count * (size / SCENE_SIZE) ** 2)
