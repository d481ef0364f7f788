"""Finding the hot pixels of a series, where they are so many that they hide the stars."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Ints
from epsfastrom.exposure import BAD, ChipImage
from epsfastrom.finding.detection import without_spikes
from epsfastrom.finding.sources import Detections
from epsfastrom.scene.stamps import nearest_pixel

# Fewer exposures cannot tell a hot pixel from a star that falls twice on the same pixel.
_FEWEST_EXPOSURES = 3

# Matching and vetting cope with hot pixels as long as the thin ones are under this share of all
# the sources. Most hot pixels of a dense dark have a neighbour, and so are not thin.
_HARMLESS_SHARE = 0.15


def are_rife(found: Sequence[Detections]) -> bool:
    """Tell whether many of a chip's sources are thin, and stay on their pixels."""
    if len(found) < _FEWEST_EXPOSURES or len({each.geometry.shape for each in found}) > 1:
        return False
    first, last = found[0].sources, found[-1].sources
    before, after = (nearest_pixel(s.x) + 1j * nearest_pixel(s.y) for s in (first, last))
    n_fixed = int(np.count_nonzero(first.thin & np.isin(before, after)))
    return n_fixed > _HARMLESS_SHARE * len(before)


def persistent_spikes(images: Sequence[Callable[[], ChipImage]]) -> Ints:
    """Give the flat indices of the pixels that stand out alone in most of a chip's images.

    Without dithers, the peaks of undersampled stars do so too.
    """
    spikes = []
    for read in images:
        image = read()
        spikes.append(np.flatnonzero((without_spikes(image).data < image.data) & (image.mask == 0)))
    pixels, counts = np.unique(np.concatenate(spikes), return_counts=True)
    return pixels[counts > 0.7 * len(images)]


def read_without(read: Callable[[], ChipImage], pixels: Ints) -> ChipImage:
    """Read an image, and mask the pixels with these flat indices."""
    image = read()
    mask = image.mask.copy()
    mask.reshape(-1)[pixels] |= BAD
    return replace(image, mask=mask)
