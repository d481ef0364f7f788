"""Place the images of a mosaic that no stars tie to the rest, by the chips exposed with them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.affine import apply_affine, fit_affine
from epsfastrom._utils.arrays import Ints
from epsfastrom.exposure.geometry import Geometry, pixel_grid
from epsfastrom.frames.matching.alignment import Transforms
from epsfastrom.frames.matching.network import Network


class Bridge(NamedTuple):
    """A network, and its ``image`` that was exposed with an earlier network's ``partner``."""

    network: Network
    image: int = -1
    partner: int = -1
    twins: tuple[int, ...] = ()
    """Images of the same two chips that are placed already. Without them the headers serve."""


def find_bridges(
    networks: list[Network], geometries: Sequence[Geometry], chips: Ints, exposures: Ints
) -> list[Bridge]:
    """The first network, and those that can be tied to it."""
    pixels = [(chip, g.shape, g.origin) for chip, g in zip(chips, geometries, strict=True)]
    placed = {(exposures[k], pixels[k]): k for k in networks[0].members}

    def ways(network: Network) -> list[Bridge]:
        found = []
        for k, partner in product(sorted(network.members), placed.values()):
            if exposures[k] == exposures[partner]:
                pairs = (
                    (placed.get((e, pixels[k])), placed.get((e, pixels[partner])))
                    for e, _ in placed
                )
                twins = next(((a, b) for a, b in pairs if a is not None and b is not None), ())
                headers = (geometries[i] for i in (k, partner))
                if twins or all(g.has_sky or g.place is not None for g in headers):
                    found.append(Bridge(network, k, partner, twins))
        return found

    bridges, others = [Bridge(networks[0])], networks[1:]
    while bridge := next((way for network in others for way in ways(network)), None):
        bridges.append(max(ways(bridge.network), key=lambda way: bool(way.twins)))
        others.remove(bridge.network)
        placed |= {(exposures[k], pixels[k]): k for k in bridge.network.members}
    return bridges


def cross_bridge(transforms: Transforms, bridge: Bridge, placed: Transforms) -> Transforms:
    """A network's transformations, carried into the frame of the ``placed`` images."""
    own, partner = transforms[bridge.image], placed[bridge.partner]
    grid, ratio = pixel_grid(own.geometry.shape, (3, 3)), partner.flux_scale / own.flux_scale
    if bridge.twins:
        twin, its_partner = (placed[k] for k in bridge.twins)
        theirs = pixel_grid(partner.geometry.shape, (5, 5))
        move = fit_affine(np.array(its_partner(*theirs)), np.array(partner(*theirs)))
        targets = apply_affine(move, np.array(twin(*grid)))
        ratio *= twin.flux_scale / its_partner.flux_scale
    elif partner.geometry.place is not None and own.geometry.place is not None:
        across = np.linalg.solve(partner.geometry.place, own.geometry.place)
        targets = partner.polynomial(apply_affine(across, own.undistort(grid)))
    else:
        assert partner.geometry.sky is not None
        sky = np.array(own.geometry.to_sky(*grid))
        targets = partner.polynomial(partner.geometry.sky.from_sky(sky))
    affine = fit_affine(np.array(own(*grid)), targets)
    return {
        k: replace(t.followed_by(affine), flux_scale=ratio * t.flux_scale)
        for k, t in transforms.items()
    }
