"""Telling stars from cosmic rays and hot pixels by how they recur.

A star recurs on the sky, a hot pixel on the chip, and a cosmic ray nowhere.
"""

from collections.abc import Sequence

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.building.survey import Survey
from epsfastrom.frames import Matching
from epsfastrom.measuring.detection import duplicates
from epsfastrom.measuring.stamps import nearest_pixel

Predicted = dict[int, tuple[Ints, Floats, Floats]]
"""For each kept exposure: the stars that fall on it, and where."""

# The fraction of the exposures in which a source must be detected.
_RECURRENCE = 0.2


def real_stars(
    surveys: Sequence[Survey], matching: Matching, predicted: Predicted, *, trusted: bool
) -> Bools:
    """Which of the matched entries are stars. Of a ``trusted`` list, only repeats are dropped."""
    covered, stellar, on_sky = np.zeros((3, len(matching.x)), int)
    pixels = {k: _pixel_index(surveys[k]) for k in predicted}
    detections = np.hstack([[matching.star[k], pixels[k]] for k in predicted])
    star, pixel = np.unique(detections, axis=1)
    # A pixel that is lit in many exposures, and passes for more than one star, is a defect.
    places, n_identities = np.unique(pixel, return_counts=True)
    n_lit = np.unique(detections[1], return_counts=True)[1]
    hot = places[(n_identities > 1) & (n_lit >= max(3, _RECURRENCE * len(predicted)))]
    for k, (stars, _, _) in predicted.items():
        covered[stars] += 1
        sound = ~np.isin(pixels[k], hot)
        on_sky[matching.star[k]] += sound
        stellar[matching.star[k]] += sound & ~surveys[k].sources.thin

    real = covered > 0
    if not trusted:
        needed = np.maximum(np.minimum(covered, 2), np.ceil(_RECURRENCE * covered))
        # Small dithers keep a hot pixel on one star, and only its thinness gives it away. However
        # thin it is, only a star follows the sky across pixels in most exposures.
        follows = (np.bincount(star, minlength=len(real)) >= 3) & (on_sky >= 0.75 * covered)
        real &= (on_sky >= needed) & ((5 * stellar >= on_sky) | follows)
    # A blend that is split in only some exposures leaves two entries on one star.
    width = np.median([survey.fwhm for survey in surveys])
    x, y, count = matching.x[real], matching.y[real], matching.n_detected[real].astype(float)
    real[real] = ~duplicates(x, y, count, max(1.2, 0.8 * width))
    return real


def _pixel_index(survey: Survey) -> Ints:
    return nearest_pixel(survey.sources.y) * survey.shape[1] + nearest_pixel(survey.sources.x)
