"""The stars that the iterations measure, since the ePSF, the frames and the noise need no more."""

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene

# More star images than this, or more stars on each image, make no part of the model better.
_ENOUGH_IMAGES = 200_000
_ENOUGH_STARS = 4000

# A sample saves time if it leaves out most of the stars, since it is measured twice at the end.
_LARGEST_SHARE = 1 / 3

_GOLDEN_RATIO = (1 + np.sqrt(5)) / 2


def sampled_share(scene: Scene) -> float:
    """Give the share of the stars that is enough, or 1 if the field is too small for a sample."""
    stars = scene.stars[:: len(scene.stars) // 5000 + 1]
    seen = sum(len(each.frame.near(stars.x, stars.y)) for each in scene.exposures.values())
    enough = max(_ENOUGH_IMAGES, _ENOUGH_STARS * len(scene.exposures))
    share = enough * len(stars) / max(seen * len(scene.stars), 1)
    return share if share < _LARGEST_SHARE else 1.0


def calibrators(scene: Scene) -> Bools:
    """Choose the stars that change, and those that single exposures can place.

    Of a large field it takes the brightest, and then equally many from each factor in rank.
    """
    stars = scene.stars
    chosen = ~stars.has(StarFlag.FORCED)
    count = sampled_share(scene) * len(stars)
    if count < np.count_nonzero(chosen):
        order = np.flatnonzero(chosen)[np.argsort(-stars.brightness[chosen], kind="stable")]
        # The m brightest and a share m / rank of the n - m others are m (1 + log(n / m)) stars.
        brightest = -count / scipy.special.lambertw(-count / len(order) / np.e, -1).real
        # A star's id stands for a random number, so that the same stars are chosen each time.
        chosen[order] = stars.id[order] * _GOLDEN_RATIO % 1 * np.arange(len(order)) < brightest
    return chosen | stars.has(StarFlag.VARIABLE | StarFlag.MOVING)
