"""Telling stars from cosmic rays and hot pixels by how they recur.

A star recurs on the sky, a hot pixel on the chip, and a cosmic ray nowhere.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom.finding.detection import duplicates
from epsfastrom.finding.sources import Detections
from epsfastrom.frames import Matching, same_star_radius
from epsfastrom.scene.neighbors import close_pairs, separations
from epsfastrom.scene.stamps import nearest_pixel, on_image
from epsfastrom.scene.stars import Reason

# The fraction of the exposures in which a source must be detected; cosmic rays never reach it.
_RECURRENCE = 0.2

# At this S/N a fit can tell a star from a ray, and no other exposure would miss the star by chance.
_CLEAR_SNR = 15

# A star is followed over a step of so many FWHM, if its rough fluxes agree to this factor.
_FARTHEST_STEP = 4
_LIKE_FLUX = 3


def vet_detections(
    found: Sequence[Detections], matching: Matching, chips: Ints, *, trusted: bool
) -> Ints:
    """Give each matched entry its `Reason`. Of a ``trusted`` list, only repeats are dropped."""
    covered, stellar, clear, on_sky = np.zeros((4, len(matching.x)), int)
    kept = {k: transform for k, transform in enumerate(matching.transforms) if transform}
    pixels = {k: _pixel_index(found[k], chips[k]) for k in kept}
    places, place, n_lit = np.unique(
        np.concatenate([*pixels.values()]), return_inverse=True, return_counts=True
    )
    entry = np.concatenate([matching.star[k] for k in kept])
    star, place = np.divmod(np.unique(entry * len(places) + place), len(places))
    # A pixel that is lit in many exposures, and passes for more than one star, is a defect.
    n_identities = np.bincount(place, minlength=len(places))
    hot = places[(n_identities > 1) & (n_lit >= max(3, _RECURRENCE * len(kept)))]
    for k, transform in kept.items():
        near = transform.near(matching.x, matching.y)
        x, y = transform.inverse(matching.x[near], matching.y[near])
        covered[near] += on_image(x, y, found[k].geometry.shape)
        sound = ~np.isin(pixels[k], hot)
        on_sky[matching.star[k]] += sound
        stellar[matching.star[k]] += sound & ~found[k].sources.thin
        clear[matching.star[k]] += sound & _is_clear(found[k])

    reasons = np.where(covered > 0, Reason.NONE, Reason.BEYOND_EDGE)
    if not trusted:
        needed = np.maximum(np.minimum(covered, 2), np.ceil(_RECURRENCE * covered))
        # A nova may show in few exposures. The fits will tell it from two rays on one place.
        needed[clear >= 2] = 2
        # Small dithers keep a hot pixel on one star, and only its thinness gives it away. However
        # thin it is, only a star follows the sky across pixels in most exposures.
        follows = (np.bincount(star, minlength=len(reasons)) >= 3) & (on_sky >= 0.75 * covered)
        reasons[(5 * stellar < on_sky) & ~follows] = Reason.TOO_SHARP
        reasons[on_sky < needed] = Reason.TRANSIENT
        reasons[(on_sky < needed) & (on_sky < matching.n_detected)] = Reason.HOT_PIXEL
    # A blend that is split in only some exposures leaves two entries on one star.
    real = np.flatnonzero(reasons == Reason.NONE)
    radius = same_star_radius(float(np.median([each.fwhm for each in found])))
    count = matching.n_detected[real].astype(float)
    reasons[real[duplicates(matching.x[real], matching.y[real], count, radius)]] = Reason.DUPLICATE
    return reasons


def link_movers(found: Sequence[Detections], matching: Matching, exposures: Ints) -> Matching:
    """Join the entries that are one star at different times.

    The two are close and alike in flux. Each is seen without a break, and one follows the other.
    """
    kept = {k: transform for k, transform in enumerate(matching.transforms) if transform}
    times = np.array([found[k].meta.get("mjd", np.nan) for k in kept], float)
    times = times if np.ptp(times) > 0 else exposures[[*kept]]
    turns = np.unique(times, return_inverse=True)[1]
    n = len(matching.x)
    first = np.full(n, len(turns))
    last, count, light, signal = np.zeros((4, n))
    for (k, frame), turn in zip(kept.items(), turns, strict=True):
        star = matching.star[k]
        stellar = ~found[k].sources.thin
        first[star] = np.minimum(first[star], turn)
        last[star] = np.maximum(last[star], turn)
        count[star] += stellar
        light[star] += stellar * found[k].sources.flux / frame.flux_scale
        signal[star] += stellar * found[k].sources.snr ** 2

    reach = _FARTHEST_STEP * np.median([each.fwhm for each in found])
    is_clear = (count >= 2) & (count >= 0.75 * (last - first + 1)) & (signal > _CLEAR_SNR**2)
    early, late = close_pairs(matching.x, matching.y, np.where(is_clear, reach, -1))
    flux = light / np.maximum(count, 1)
    alike = (flux[early] < _LIKE_FLUX * flux[late]) & (flux[late] < _LIKE_FLUX * flux[early])
    linked = is_clear[late] & np.isin(first[late] - last[early], [1, 2]) & alike
    if not linked.any():
        return matching

    # The nearest pairs go first, and no entry gets two successors or two predecessors.
    label = np.arange(n)
    has_successor = np.zeros(n, bool)
    order = np.argsort(separations(matching.x, matching.y, early[linked], late[linked]))
    for one, other in zip(early[linked][order], late[linked][order], strict=True):
        if not has_successor[one] and label[other] == other:
            has_successor[one] = True
            label[other] = one
    while np.any(label[label] != label):
        label = label[label]
    label = np.unique(label, return_inverse=True)[1]
    n_detected = np.bincount(label, matching.n_detected)
    return replace(
        matching,
        star=[np.where(star >= 0, label[star], -1) for star in matching.star],
        x=np.bincount(label, matching.n_detected * matching.x) / n_detected,
        y=np.bincount(label, matching.n_detected * matching.y) / n_detected,
        n_detected=n_detected.astype(np.intp),
    )


def _is_clear(found: Detections) -> Bools:
    return ~found.sources.thin & (found.sources.snr > _CLEAR_SNR)


def _pixel_index(found: Detections, chip: int) -> Ints:
    """A number for each source's pixel of the camera."""
    x, y = np.add(found.geometry.corner, [found.sources.x, found.sources.y])
    return (chip * 2**24 + nearest_pixel(y)) * 2**24 + nearest_pixel(x)
