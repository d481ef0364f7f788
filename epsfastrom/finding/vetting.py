"""Telling stars from cosmic rays and hot pixels by how they recur.

A star recurs on the sky, a hot pixel on the chip, and a cosmic ray nowhere.
"""

from collections.abc import Sequence

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.building.detections import Detections
from epsfastrom.finding.detection import duplicates
from epsfastrom.frames import Matching, same_star_radius
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.observations import LOWEST_SNR
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stamps import nearest_pixel, on_image

# The fraction of the exposures in which a source must be detected; cosmic rays never reach it.
_RECURRENCE = 0.2


def real_stars(
    found: Sequence[Detections], matching: Matching, chips: Ints, *, trusted: bool
) -> Bools:
    """Which of the matched entries are stars. Of a ``trusted`` list, only repeats are dropped."""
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

    real = covered > 0
    if not trusted:
        needed = np.maximum(np.minimum(covered, 2), np.ceil(_RECURRENCE * covered))
        # Small dithers keep a hot pixel on one star, and only its thinness gives it away. However
        # thin it is, only a star follows the sky across pixels in most exposures.
        follows = (np.bincount(star, minlength=len(real)) >= 3) & (on_sky >= 0.75 * covered)
        real &= (on_sky >= needed) & ((5 * stellar >= on_sky) | follows)
    # A blend that is split in only some exposures leaves two entries on one star.
    width = np.median([each.fwhm for each in found])
    x, y, count = matching.x[real], matching.y[real], matching.n_detected[real].astype(float)
    real[real] = ~duplicates(x, y, count, same_star_radius(float(width)))
    return real


def _pixel_index(found: Detections, chip: int) -> Ints:
    """A number for each source's pixel of the camera."""
    x, y = np.add(found.geometry.corner, [found.sources.x, found.sources.y])
    return (chip * 2**24 + nearest_pixel(y)) * 2**24 + nearest_pixel(x)


def remove_spurious(scene: Scene) -> Scene:
    """Without the entries that repeat another, or are chance meetings of cosmic rays or hot pixels.

    The latter are dark half the time, and else misshapen.
    """
    rows = scene.observations
    visible = ~rows.has(StarFlag.SATURATED | StarFlag.TOO_FEW_PIXELS | StarFlag.NO_SKY)
    lit = visible & (rows.flux > 0.3 * scene.expected[2])
    transient = (scene.star_mean(lit, visible) <= 0.5) & (
        scene.star_mean(rows.has(StarFlag.POOR_FIT), lit) > 0.5
    )
    repeated = scene.star_mean(rows.has(StarFlag.DUPLICATE), np.ones(len(rows), bool)) > 0.5
    return scene.keeping(~(transient | repeated | _only_in_poor_fits(scene)))


def _only_in_poor_fits(scene: Scene) -> Bools:
    """The entries whose light the good fits of each filter deny, however few those are."""
    rows, (n, n_bands) = scene.observations, scene.catalog.flux.shape
    scale = scene.row_scales()
    source, fitted = rows.star * n_bands + scene.frames.bands[rows.image], rows.flux_err > 0
    # A forced fit to a trail may look good, but it disagrees with the others.
    poor = rows.has(StarFlag.POOR_FIT) | (rows.has(StarFlag.FORCED) & ~rows.used)

    def mean(chosen: Bools) -> tuple[Floats, Floats]:
        weight = (scale / rows.flux_err)[chosen] ** 2
        total = np.bincount(source[chosen], weight, n * n_bands) + 1e-300
        light = np.bincount(source[chosen], weight * (rows.flux / scale)[chosen], n * n_bands)
        return light / total, total**-0.5

    (good, error), (doubtful, _) = mean(fitted & ~poor), mean(fitted & poor)
    denied = doubtful - good > 2 * LOWEST_SNR * error
    empty = (good < (LOWEST_SNR - 1) * error) & (denied | (doubtful == 0))
    return empty.reshape(n, n_bands).all(axis=1) & denied.reshape(n, n_bands).any(axis=1)
