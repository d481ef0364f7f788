"""Stage 3: identify stars between exposures, fit the transformations and average.

The reference frame is the pixel frame of the first usable exposure, with its known distortion
removed. Inside this package points have shape (2, n), or are complex numbers x + iy where
rotations matter.
"""

from epsfastrom.frames.averaging import Averages, Measurements, average_frames
from epsfastrom.frames.fields import StarList
from epsfastrom.frames.matching import Matching, match_exposures
from epsfastrom.frames.transform import FrameTransform, reference_wcs

__all__ = [
    "Averages",
    "FrameTransform",
    "Matching",
    "Measurements",
    "StarList",
    "average_frames",
    "match_exposures",
    "reference_wcs",
]
