"""Choosing artificial stars, and dealing them into rounds in which none crowds another."""

from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.scene.neighbors import close_pairs, separations
from epsfastrom.scene.psf import profile_reach
from epsfastrom.scene.rendering import pixel_noise
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import on_image

# Discs thrown at random jam at 0.55 of the area. Well before that, a few throws place nearly all.
_FILL = 0.3
_THROWS = 30

# The search's threshold falls as its catalogue grows: by 0.15 sigma for twice as many stars.
# A catalogue that is smaller than this would need too many rounds.
_FEWEST_IN_ROUND = 100


def coverage(scene: Scene, x: Floats, y: Floats) -> Bools:
    """For each of the scene's exposures, whether it shows each of these reference positions."""
    covered = np.zeros((len(scene.exposures), len(x)), bool)
    for row, k in zip(covered, scene.exposures, strict=True):
        transform: Any = scene.frames.transforms[k]
        near = transform.near(x, y)
        own_x, own_y = transform.inverse(x[near], y[near])
        row[near] = on_image(own_x, own_y, scene.shapes[k])
    return covered


def footprint(scene: Scene) -> Floats:
    """The lower and the upper corner of a box around all the exposures."""
    corners = []
    for k in scene.exposures:
        transform: Any = scene.frames.transforms[k]
        y, x = np.meshgrid(*(np.linspace(-0.5, n - 0.5, 9) for n in scene.shapes[k]))
        corners.append(transform(x.ravel(), y.ravel()))
    points = np.hstack(corners)
    return np.array([points.min(axis=1), points.max(axis=1)])


def random_places(scene: Scene, n: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Rows of x and y, uniform over the area that the exposures cover, and that area."""
    box, places, tried = footprint(scene), np.empty((2, 0)), 0
    while places.shape[1] < n:
        points = rng.uniform(box[0], box[1], (max(n, 1000), 2)).T
        places = np.hstack([places, points[:, coverage(scene, *points).any(axis=0)]])
        tried += points.shape[1]
    return places[:, :n], float(np.prod(box[1] - box[0]) * places.shape[1] / tried)


def room_needed(scene: Scene, flux: Floats) -> Floats:
    """The distance, in the reference frame, that each star keeps from the others.

    It lies beyond their sky annuli, and its light stays under the noise in their apertures.
    """
    room = np.zeros(len(flux))
    for k in scene.exposures:
        psf, transform = scene.psfs[k], scene.frames.transforms[k]
        assert transform is not None
        own = flux[:, scene.frames.bands[k]] * transform.flux_scale
        noise = pixel_noise(scene.images[k]) or np.sqrt(scene.images[k].base_variance)
        reach = np.maximum(profile_reach(psf.profile, own, noise), psf.outer) + psf.outer
        room = np.maximum(room, np.maximum(reach, psf.sky_annulus[1]) * transform.scale)
    return room


def scatter(scene: Scene, room: Floats, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Random places for stars, and their rounds, of which there are as few as will hold them."""
    places, area = random_places(scene, len(room), rng)
    n_rounds = max(np.sum(np.pi * room**2 / 4) / (_FILL * area), len(room) / _most(scene))
    rounds = np.arange(len(room)) % int(np.ceil(n_rounds))
    for number in range(rounds.max() + 1):
        # Those that need the most room go first, and all keep their fluxes wherever they land.
        members = np.flatnonzero(rounds == number)
        members = members[np.argsort(-room[members], kind="stable")]
        for _ in range(_THROWS):
            if not (crowded := _crowded(places[:, members], room[members])).any():
                break
            members = np.append(members[~crowded], moved := members[crowded])
            places[:, moved] = random_places(scene, len(moved), rng)[0]
        else:
            rounds[members[_crowded(places[:, members], room[members])]] = -1
    left = rounds < 0
    rounds[left] = rounds.max() + 1 + deal(scene, places[:, left], room[left])
    return places, rounds


def deal(scene: Scene, places: Floats, room: Floats) -> Ints:
    """The round of each star whose place is given: the first in which it has its room."""
    first, second = _conflicts(places, room)
    order = np.argsort(second, kind="stable")
    earlier = np.split(first[order], np.searchsorted(second[order], np.arange(1, len(room))))
    rounds, sizes = np.zeros(len(room), np.intp), [0]
    for star in range(len(room)):
        taken = set(rounds[earlier[star]].tolist())
        number = next(n for n, size in enumerate(sizes) if n not in taken and size < _most(scene))
        rounds[star] = number
        sizes[number] += 1
        sizes += [0] * (number == len(sizes) - 1)
    return rounds


def _most(scene: Scene) -> int:
    return max(len(scene.catalog), _FEWEST_IN_ROUND)


def _conflicts(places: Floats, room: Floats) -> tuple[Ints, Ints]:
    """The earlier and the later star of each pair that is too close."""
    x, y = np.ascontiguousarray(places)
    this, other = close_pairs(x, y, room)
    close = separations(x, y, this, other) < room[this]
    return np.minimum(this, other)[close], np.maximum(this, other)[close]


def _crowded(places: Floats, room: Floats) -> Bools:
    """The stars that are too close to an earlier one."""
    return np.bincount(_conflicts(places, room)[1], minlength=len(room)) > 0
