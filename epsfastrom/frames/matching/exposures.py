"""Cross-identify the detections of a set of exposures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.affine import fit_affine
from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.geometry import Geometry, pixel_grid
from epsfastrom.frames.matching.alignment import align
from epsfastrom.frames.matching.assembly import assemble
from epsfastrom.frames.matching.bridges import Bridge, cross_bridge, find_bridges
from epsfastrom.frames.matching.network import Network, find_networks
from epsfastrom.frames.matching.pairing import MIN_STARS, expected_map
from epsfastrom.frames.matching.patterns import Cloud, StarList, StarPattern, to_complex
from epsfastrom.frames.transform import SAME_SCALE, FrameTransform

_WCS_TOLERANCE = 3.0
"""Pixels of disagreement between the WCS and the stars that are worth a warning: more than the
small dithers that a header may not record."""


@dataclass(frozen=True, eq=False)
class Matching:
    """The outcome of `match_exposures`.

    Attributes
    ----------
    transforms : list
        A `FrameTransform` per exposure, None where it is left out.
    star : list of ndarray
        The star of each detection; -1 if it has no position or its exposure is left out.
    x, y, n_detected : ndarray
        Per star: the mean position in the reference frame, and the number of detections.
    left_out : dict
        The reason for each exposure that is left out. It does not repeat the name.
    notes, warnings : list of str
        What the user should know about the exposures that are kept, and the reasons for doubt.
    """

    transforms: list[FrameTransform | None]
    star: list[Ints]
    x: Floats
    y: Floats
    n_detected: Ints
    left_out: dict[int, str]
    notes: list[str]
    warnings: Sequence[str] = ()


def same_star_radius(fwhm: float) -> float:
    """The distance within which two detections are one star.

    Two equal Gaussians show one peak up to 0.85 FWHM apart, so no list holds a closer pair. The
    peaks of an undersampled image are at least two pixels apart, and their centroids over one.
    """
    return max(1.2, 0.8 * fwhm)


def match_exposures(
    lists: Sequence[StarList],
    geometries: Sequence[Geometry],
    names: Sequence[str],
    *,
    fwhm: float,
    chips: ArrayLike | None = None,
    exposures: ArrayLike | None = None,
) -> Matching:
    """Find which detections are the same star, and the transformations between exposures.

    The search starts from the WCS, and goes on to the star pattern at any shift, rotation,
    scale and flip. The largest set of exposures that overlap, directly or through others, is
    kept. Its first exposure defines the reference frame.

    ``chips`` and ``exposures`` are those of `FrameSolution.start`. An image that no stars tie to
    the rest is placed by the chips exposed with it. A mosaic's frame has the pixel size of its
    coarsest chip.

    Raises
    ------
    InputError
        If there are no stars, or several exposures of which no two overlap.
    """
    # Two centroids of a star differ by their pixel-phase errors, or by a part of its width.
    sigma, radius = max(0.2, 0.08 * fwhm), same_star_radius(fwhm)
    patterns = [StarPattern.from_list(s, g, sigma) for s, g in zip(lists, geometries, strict=True)]
    bridges = _choose_exposures(patterns, names, chips, exposures)
    transforms: dict[int, FrameTransform] = {}
    numbers: dict[int, Ints] = {}
    for bridge in bridges:
        network = bridge.network
        aligned, own = align(patterns, network, assemble(patterns, network, radius), chips)
        known = max((star.max() + 1 for star in numbers.values()), default=0)
        numbers |= {k: star + known for k, star in own.items()}
        transforms |= cross_bridge(aligned, bridge, transforms) if transforms else aligned

    if (first := min(transforms)) not in bridges[0].network.members:
        grid = pixel_grid(geometries[first].shape, (3, 3))
        back = fit_affine(transforms[first].polynomial(grid), grid)
        transforms = {k: t.followed_by(back) for k, t in transforms.items()}
    if chips is not None and (coarsest := max(t.scale for t in transforms.values())) > SAME_SCALE:
        # Whatever is measured in reference pixels is then at least that in every image's.
        transforms = {k: t.followed_by(np.eye(3) / coarsest) for k, t in transforms.items()}

    kept = sorted(transforms)
    exposure = np.repeat(kept, [len(patterns[k]) for k in kept])
    points = np.hstack([transforms[k].polynomial(patterns[k].undistorted) for k in kept])
    star = _merge_split_stars(exposure, np.concatenate([numbers[k] for k in kept]), points, radius)
    x, y = _means(star, points)

    stars = [np.full(len(detections.x), -1) for detections in lists]
    ends = np.cumsum([len(patterns[k]) for k in kept])
    for k, found in zip(kept, np.split(star, ends[:-1]), strict=True):
        stars[k][patterns[k].rows] = found
    left_out = {k: _reason(pattern) for k, pattern in enumerate(patterns) if k not in transforms}
    notes = [note for bridge in bridges for note in _notes(patterns, bridge.network, names)]
    if by_wcs := [b for b in bridges[1:] if not b.twins and geometries[b.image].place is None]:
        notes.append(
            f"No stars tie {_list_names([names[b.image] for b in by_wcs])} to "
            f"{names[by_wcs[0].partner]}, so the WCS place the chips, and are all that the "
            "positions across the gaps are good to."
        )
    placed = [transforms.get(k) for k in range(len(patterns))]
    warnings = [each for b in bridges for each in _overruled_wcs(patterns, b.network, names)]
    return Matching(placed, stars, x, y, np.bincount(star), left_out, notes, warnings)


def _choose_exposures(
    patterns: list[StarPattern],
    names: Sequence[str],
    chips: ArrayLike | None,
    exposures: ArrayLike | None,
) -> list[Bridge]:
    if not any(patterns):
        raise InputError(f"no stars were found in {_list_names(names)}")
    if len(patterns) == 1:
        return [Bridge(Network([0], [0]))]
    networks = find_networks(patterns, every=exposures is not None)
    bridges = [Bridge(network) for network in networks[:1]]
    if networks and exposures is not None:
        geometries = [pattern.geometry for pattern in patterns]
        bridges = find_bridges(networks, geometries, np.asarray(chips), np.asarray(exposures))
    if sum(len(bridge.network.members) for bridge in bridges) < 2:
        counts = [f"{name} ({len(own)})" for name, own in zip(names, patterns, strict=True)]
        raise InputError(
            f"no two exposures overlap: they must share a pattern of at least {MIN_STARS} stars, "
            f"and none was found among the detections of {_list_names(counts)}"
        )
    return bridges


def _list_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return (", ".join(names[:6]) or "an empty list of exposures") + more


def _reason(pattern: StarPattern) -> str:
    if len(pattern) == 0:
        return "no stars were found in it"
    if len(pattern) < MIN_STARS:
        return f"it has too few stars to be matched ({len(pattern)})"
    return "it does not overlap the other exposures: its stars match none of theirs"


def _means(star: Ints, points: Floats) -> Floats:
    return np.array([np.bincount(star, axis) for axis in points]) / np.bincount(star)


def _merge_split_stars(exposure: Ints, star: Ints, points: Floats, radius: float) -> Ints:
    """Join close stars that no exposure shows together: one bad centroid has split them."""
    cloud = Cloud(to_complex(_means(star, points)))
    pairs = cloud.tree.query_pairs(radius, output_type="ndarray")
    pairs = pairs[np.argsort(np.abs(np.diff(cloud.points[pairs], axis=1))[:, 0])]
    involved = np.isin(star, pairs)
    seen_in: dict[int, int] = {}
    for s, k in zip(star[involved].tolist(), exposure[involved].tolist(), strict=True):
        seen_in[s] = seen_in.get(s, 0) | 1 << k
    label = np.arange(cloud.points.size)
    for one, other in pairs.tolist():
        if one in seen_in and other in seen_in and not seen_in[one] & seen_in[other]:
            if seen_in[one].bit_count() < seen_in[other].bit_count():
                one, other = other, one
            seen_in[one] |= seen_in.pop(other)
            label[other] = one
    while np.any(label[label] != label):
        label = label[label]
    survives = label == np.arange(label.size)
    return (np.cumsum(survives) - 1)[label][star]


def _overruled_wcs(
    patterns: list[StarPattern], network: Network, names: Sequence[str]
) -> list[str]:
    """Name the two exposures whose WCS disagree most with their stars, if that is by much."""
    errors = {}
    for (k, partner), link in network.links.items():
        source, target = patterns[k], patterns[partner]
        if source.geometry.has_sky and target.geometry.has_sky:
            predicted = expected_map(source, target)(source.points[link.match.source])
            errors[k, partner] = np.median(np.abs(predicted - target.points[link.match.target]))
    if max(errors.values(), default=0) <= _WCS_TOLERANCE:
        return []
    k, partner = max(errors, key=lambda pair: errors[pair])
    return [
        f"the WCS of {names[k]} and {names[partner]} disagree by {errors[k, partner]:.1f} px with "
        "their stars, by which the exposures were aligned; RA and Dec may be as far off"
    ]


def _notes(patterns: list[StarPattern], network: Network, names: Sequence[str]) -> list[str]:
    notes = []
    if ambiguous := [names[k] for (k, _), link in network.links.items() if link.ambiguous]:
        notes.append(
            "The stars form a repeating pattern that matches in several ways; the smallest shift "
            f"was taken for {_list_names(ambiguous)}."
        )
    first_with: dict[bytes, int] = {}
    for k in sorted(network.members):
        original = first_with.setdefault(patterns[k].raw[:50].tobytes(), k)
        if original != k and np.array_equal(patterns[k].log_flux, patterns[original].log_flux):
            notes.append(
                f"{names[k]} repeats {names[original]}: it adds no pixel phases, and makes the "
                "catalogue's errors too small."
            )
    return notes
