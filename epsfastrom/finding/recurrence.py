"""Telling stars from cosmic rays and hot pixels by how they recur.

A star recurs on the sky, a hot pixel on the chip, and a cosmic ray nowhere.
"""

from collections.abc import Sequence

import numpy as np

from epsfastrom._utils.arrays import Ints
from epsfastrom.finding.detection import duplicates
from epsfastrom.finding.sources import Detections
from epsfastrom.frames import Matching, same_star_radius
from epsfastrom.scene.stamps import nearest_pixel, on_image
from epsfastrom.scene.stars import Reason

# The fraction of the exposures in which a source must be detected; cosmic rays never reach it.
_RECURRENCE = 0.2


def vet_detections(
    found: Sequence[Detections], matching: Matching, chips: Ints, *, trusted: bool
) -> Ints:
    """Give each matched entry its `Reason`. Of a ``trusted`` list, only repeats are dropped."""
    covered, stellar, on_sky = np.zeros((3, len(matching.x)), int)
    kept = {k: transform for k, transform in enumerate(matching.transforms) if transform}
    pixels = {k: _pixel_index(found[k], chips[k]) for k in kept}
    detections = np.hstack([[matching.star[k], pixels[k]] for k in kept])
    star, pixel = np.unique(detections, axis=1)
    # A pixel that is lit in many exposures, and passes for more than one star, is a defect.
    places, n_identities = np.unique(pixel, return_counts=True)
    n_lit = np.unique(detections[1], return_counts=True)[1]
    hot = places[(n_identities > 1) & (n_lit >= max(3, _RECURRENCE * len(kept)))]
    for k, transform in kept.items():
        near = transform.near(matching.x, matching.y)
        x, y = transform.inverse(matching.x[near], matching.y[near])
        covered[near] += on_image(x, y, found[k].geometry.shape)
        sound = ~np.isin(pixels[k], hot)
        on_sky[matching.star[k]] += sound
        stellar[matching.star[k]] += sound & ~found[k].sources.thin

    reasons = np.where(covered > 0, Reason.NONE, Reason.BEYOND_EDGE)
    if not trusted:
        needed = np.maximum(np.minimum(covered, 2), np.ceil(_RECURRENCE * covered))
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


def _pixel_index(found: Detections, chip: int) -> Ints:
    """A number for each source's pixel of the camera."""
    x, y = np.add(found.geometry.corner, [found.sources.x, found.sources.y])
    return (chip * 2**24 + nearest_pixel(y)) * 2**24 + nearest_pixel(x)
