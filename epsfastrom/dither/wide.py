"""Spread a pattern over the chip, so that it shows the distortion as well."""

import numpy as np

from epsfastrom._utils.arrays import Floats

REACH = 0.375
"""The largest offset from the first pointing, as a fraction of the chip. Farther ones overlap too
little to tie the middle of the chip to its edges."""

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def widen(offsets: Floats, ratios: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """The offsets (n, 2) moved out along a spiral by whole pixels, and a turn for each in degrees.

    No two steps of the spiral are alike, so no wavelength of the distortion hides. The steps are
    nearly whole in every camera's pixels, which ``ratios`` give, and so keep the phases.
    """
    k = np.arange(len(offsets))
    spiral = np.sqrt(k / k[-1]) * np.exp(1j * _GOLDEN_ANGLE * k)
    aims = np.c_[spiral.real, spiral.imag] * reach - np.floor(offsets - offsets[0])
    room = int(reach.min() / 8)
    nudges = np.array(sorted(range(-room, room + 1), key=abs))
    trials = np.rint(aims)[..., None] + nudges
    misses = np.abs((trials[..., None] * ratios + 0.5) % 1 - 0.5).max(axis=-1)
    # A hundredth of a pixel in phase is worth nothing, so the smallest such nudge wins.
    best = np.round(misses, 2).argmin(axis=-1)
    # A right angle shows the skew best, and keeps the cameras' axes parallel to the offsets.
    return offsets + np.rint(aims) + nudges[best], 90.0 * (k % 2)
