"""Recognising an exposure during which the telescope jumped, so that it shows each star twice."""

from collections.abc import Sequence

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom.finding.sources import Detections

# So many of the brightest sources are tested, and their twins are among five times as many.
_N_TESTED = 40

# Fewer sources could share an offset by chance.
_FEWEST_TWINS = 6


def doubled_exposures(found: Sequence[Detections]) -> dict[int, Floats]:
    """Give the offset (x, y) between the two images of the stars, for each doubled exposure.

    A pattern that repeats in most exposures is that of the field itself.
    """
    offsets = {k: _twin_offset(each) for k, each in enumerate(found)}
    doubled = {k: offset for k, offset in offsets.items() if offset is not None}
    return doubled if 2 * len(doubled) < len(found) else {}


def _twin_offset(found: Detections) -> Floats | None:
    """Find an offset at which most of the bright sources have a fainter one."""
    sources = found.sources.rows(~found.sources.thin)
    order = np.argsort(-sources.flux, kind="stable")[: 5 * _N_TESTED]
    places = np.column_stack([sources.x, sources.y])[order]
    n_tested = min(_N_TESTED, len(places) // 2)
    if n_tested < _FEWEST_TWINS:
        return None
    bright, faint = np.triu_indices(n_tested, 1, len(places))
    offsets = places[faint] - places[bright]
    # Of two equal images either may be the brighter, so the sign of an offset does not count.
    offsets = np.vstack([offsets, -offsets])
    offsets = offsets[np.hypot(*offsets.T) < 30 * found.fwhm]
    tree = scipy.spatial.KDTree(offsets)
    votes = tree.query_ball_point(offsets, 0.25 * found.fwhm, return_length=True)
    if votes.max(initial=0) < max(_FEWEST_TWINS, 0.4 * n_tested):
        return None
    return offsets[np.argmax(votes)]
