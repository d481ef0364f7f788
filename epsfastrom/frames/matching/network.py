"""Find which exposures overlap, without trying every pair."""

from dataclasses import dataclass, field

import numpy as np

from epsfastrom._utils.arrays import Ints
from epsfastrom.frames.matching.pairing import EFFORTS, MIN_STARS, Link, expected_map, link_patterns
from epsfastrom.frames.matching.patterns import StarPattern

_THOROUGH_PARTNERS = 3
"""How many partners an exposure tries at more than the least effort, at first; and how many sets
are completed. Either search could otherwise take every pair."""


@dataclass(eq=False)
class Network:
    """Exposures that are joined by ``links``, keyed (source, target), which form a tree.

    Newcomers are compared with the ``anchors`` only: the members that added sky or depth.
    """

    members: list[int]
    anchors: list[int]
    links: dict[tuple[int, int], Link] = field(default_factory=dict)

    def hot_pixels(self, k: int) -> Ints:
        """The detections of exposure ``k`` that some link showed to be fixed on the detector."""
        found = [link.hot_pixels[pair.index(k)] for pair, link in self.links.items() if k in pair]
        return np.concatenate([np.empty(0, dtype=int), *found])


def find_networks(patterns: list[StarPattern], *, every: bool) -> list[Network]:
    """Sets of exposures that overlap, largest first. Only that is sure, unless ``every`` is set."""
    tried: set[tuple[int, int, int]] = set()
    usual = 0  # The effort that last succeeded comes first: exposures are much alike.

    def join(pairs: list[tuple[int, int]], n_thorough: int) -> tuple[int, int, Link] | None:
        nonlocal usual
        pairs = sorted(pairs, key=lambda pair: _separation(patterns[pair[0]], patterns[pair[1]]))
        for level in sorted(range(len(EFFORTS)), key=lambda level: level != usual):
            for source, target in pairs if level == 0 else pairs[:n_thorough]:
                key = (min(source, target), max(source, target), level)
                if key not in tried:
                    tried.add(key)
                    if link := link_patterns(patterns[source], patterns[target], level):
                        usual = min(level, 1)
                        return source, target, link
        return None

    networks: list[Network] = []
    for k in (k for k, stars in enumerate(patterns) if len(stars) >= MIN_STARS):
        networks.sort(key=lambda network: -len(network.members))
        partners = [(k, anchor) for network in networks for anchor in reversed(network.anchors)]
        if found := join(partners, _THOROUGH_PARTNERS):
            _, anchor, link = found
            home = next(network for network in networks if anchor in network.anchors)
            home.members.append(k)
            home.links[k, anchor] = link
            if _adds_to(patterns[k], patterns[anchor], link):
                home.anchors.append(k)
        else:
            networks.append(Network([k], [k]))

    # A later exposure may have bridged two networks. Each in turn takes in all that it can,
    # until none that is left could be the largest.
    finished: list[Network] = []
    while networks:
        networks.sort(key=lambda network: (-len(network.members), min(network.members)))
        home = networks.pop(0)
        while others := [(a, b) for other in networks for a in other.anchors for b in home.anchors]:
            if not (found := join(others, len(others))):
                break
            other = next(network for network in networks if found[0] in network.anchors)
            networks.remove(other)
            home.members += other.members
            home.anchors += other.anchors
            home.links |= other.links | {found[:2]: found[2]}
        finished.append(home)
        left = sum(len(network.members) for network in networks)
        if not every and (left <= len(home.members) or len(finished) >= _THOROUGH_PARTNERS):
            break
    return sorted(finished, key=lambda network: -len(network.members))


def _separation(source: StarPattern, target: StarPattern) -> float:
    """How far apart the WCS put two patterns, in field radii, counting all near ones alike."""
    if source.geometry.sky is None or target.geometry.sky is None:
        return 0.0
    center = expected_map(source, target)(np.array([source.center]))[0]
    return float(np.floor(2 * abs(center - target.center) / target.radius))


def _adds_to(source: StarPattern, anchor: StarPattern, link: Link) -> bool:
    """Whether a field reaches noticeably beyond its anchor, or is much richer."""
    images = link.match.warp.similarity(source.points[:300]) - anchor.center
    height, width = anchor.geometry.shape
    outside = (np.abs(images.real) > width / 2) | (np.abs(images.imag) > height / 2)
    # Either would give a newcomer clearly more stars to match than the anchor does.
    return bool(outside.mean() > 0.08 or source.reliable.sum() > 1.5 * anchor.reliable.sum())
