"""Join the chips of a mosaic by their headers, where no star crosses between them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Ints
from epsfastrom.exposure.geometry import pixel_grid
from epsfastrom.frames.matching.network import Network
from epsfastrom.frames.transform import FrameTransform


class Bridge(NamedTuple):
    """A network, its ``image`` that was exposed with an earlier network's ``partner``."""

    network: Network
    image: int = -1
    partner: int = -1


def find_bridges(networks: list[Network], exposures: Ints, has_sky: list[bool]) -> list[Bridge]:
    """The first network and those that headers tie to it, from the one with the earliest image."""

    def walk(start: Network) -> list[Bridge]:
        bridges, others = [Bridge(start)], [n for n in networks if n is not start]
        for bridge in bridges:
            partners = {exposures[k]: k for k in bridge.network.members if has_sky[k]}
            for network in list(others):
                if tied := [k for k in network.members if has_sky[k] and exposures[k] in partners]:
                    bridges.append(Bridge(network, min(tied), partners[exposures[min(tied)]]))
                    others.remove(network)
        return bridges

    return walk(min((b.network for b in walk(networks[0])), key=lambda n: min(n.members)))


def cross_bridge(
    transforms: dict[int, FrameTransform], image: int, partner: FrameTransform
) -> dict[int, FrameTransform]:
    """A network's transformations, carried by the WCS of one image into a partner's frame."""
    own, theirs = transforms[image], partner.geometry.sky
    assert theirs is not None
    grid = pixel_grid(own.geometry.shape, (3, 3))
    targets = partner.polynomial(theirs.from_sky(np.array(own.geometry.to_sky(*grid))))
    design = np.column_stack([*own(*grid), np.ones(9)])
    affine = np.linalg.lstsq(design, targets.T, rcond=None)[0].T
    ratio = partner.flux_scale / own.flux_scale
    return {
        k: replace(t.followed_by(affine), flux_scale=ratio * t.flux_scale)
        for k, t in transforms.items()
    }
