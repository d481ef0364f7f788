"""Choosing artificial stars, and dealing them into rounds in which none crowds another."""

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
# A round may hold this many stars even if the catalogue is smaller, or it would take too many
# rounds.
_FEWEST_IN_ROUND = 100


def coverage(scene: Scene, x: Floats, y: Floats) -> Bools:
    """Tell which exposures show which reference positions: shape (exposures, positions)."""
    covered = np.zeros((len(scene.exposures), len(x)), bool)
    for row, exposure in zip(covered, scene.exposures.values(), strict=True):
        near = exposure.frame.near(x, y)
        row[near] = on_image(*exposure.frame.inverse(x[near], y[near]), exposure.shape)
    return covered


def footprint(scene: Scene) -> Floats:
    """Return the lower and the upper corner of a box around all the exposures."""
    corners = []
    for exposure in scene.exposures.values():
        y, x = np.meshgrid(*(np.linspace(-0.5, n - 0.5, 9) for n in exposure.shape))
        corners.append(exposure.frame(x.ravel(), y.ravel()))
    points = np.hstack(corners)
    return np.array([points.min(axis=1), points.max(axis=1)])


def random_places(scene: Scene, n: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Draw positions (2, n) uniformly over the exposures' area, and return that area too."""
    box = footprint(scene)
    places = np.empty((2, 0))
    tried = 0
    while places.shape[1] < n:
        points = rng.uniform(box[0], box[1], (max(n, 1000), 2)).T
        places = np.hstack([places, points[:, coverage(scene, *points).any(axis=0)]])
        tried += points.shape[1]
    return places[:, :n], float(np.prod(box[1] - box[0]) * places.shape[1] / tried)


def room_needed(scene: Scene, flux: Floats) -> Floats:
    """Return the distance, in the reference frame, that each star keeps from the others.

    It lies beyond their sky annuli, and its light stays under the noise in their apertures.
    """
    room = np.zeros(len(flux))
    for k, exposure in scene.exposures.items():
        psf = scene.psfs[k]
        image = exposure.image()
        own = flux[:, exposure.band] * exposure.throughput
        noise = pixel_noise(image) or np.sqrt(image.base_variance)
        reach = np.maximum(profile_reach(psf.profile, own, noise), psf.outer) + psf.outer
        room = np.maximum(room, np.maximum(reach, psf.sky_annulus[1]) * exposure.frame.scale)
    return room


def scatter(scene: Scene, room: Floats, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Draw random places for the stars, and deal them into as few rounds as will hold them."""
    places, area = random_places(scene, len(room), rng)
    n_rounds = max(np.sum(np.pi * room**2 / 4) / (_FILL * area), len(room) / _most(scene))
    rounds = np.arange(len(room)) % int(np.ceil(n_rounds))
    for number in range(rounds.max() + 1):
        # The stars that need most room go first, and all keep their fluxes wherever they land.
        members = np.flatnonzero(rounds == number)
        members = members[np.argsort(-room[members], kind="stable")]
        for _ in range(_THROWS):
            crowded = _crowded(places[:, members], room[members])
            if not crowded.any():
                break
            moved = members[crowded]
            members = np.append(members[~crowded], moved)
            places[:, moved] = random_places(scene, len(moved), rng)[0]
        else:
            rounds[members[_crowded(places[:, members], room[members])]] = -1
    left = rounds < 0
    rounds[left] = rounds.max() + 1 + deal(scene, places[:, left], room[left])
    return places, rounds


def deal(scene: Scene, places: Floats, room: Floats) -> Ints:
    """Give each star, whose place is fixed, the first round in which it has its room."""
    first, second = _conflicts(places, room)
    order = np.argsort(second, kind="stable")
    earlier = np.split(first[order], np.searchsorted(second[order], np.arange(1, len(room))))
    rounds = np.zeros(len(room), np.intp)
    sizes = [0]
    for star in range(len(room)):
        taken = set(rounds[earlier[star]].tolist())
        number = next(n for n, size in enumerate(sizes) if n not in taken and size < _most(scene))
        rounds[star] = number
        sizes[number] += 1
        if number == len(sizes) - 1:
            sizes.append(0)
    return rounds


def _most(scene: Scene) -> int:
    return max(len(scene.stars), _FEWEST_IN_ROUND)


def _conflicts(places: Floats, room: Floats) -> tuple[Ints, Ints]:
    """Return the earlier and the later star of each pair that is too close."""
    x, y = np.ascontiguousarray(places)
    this, other = close_pairs(x, y, room)
    close = separations(x, y, this, other) < room[this]
    return np.minimum(this, other)[close], np.maximum(this, other)[close]


def _crowded(places: Floats, room: Floats) -> Bools:
    """Mark the stars that are too close to an earlier one."""
    return np.bincount(_conflicts(places, room)[1], minlength=len(room)) > 0
