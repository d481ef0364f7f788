"""Stage 3: identify stars between exposures, fit the transformations and average.

The reference frame is the pixel frame of the first usable exposure, less the distortion that is
known or solved. Inside this package points have shape (2, n), or are complex numbers x + iy where
rotations matter.
"""

from epsfastrom.frames.distortion import Distortion
from epsfastrom.frames.matching.exposures import Matching, match_exposures, same_star_radius
from epsfastrom.frames.matching.patterns import StarList
from epsfastrom.frames.solving.means import Means, Measurements, solve_frames
from epsfastrom.frames.solving.solution import FrameSolution
from epsfastrom.frames.transform import SAME_SCALE, FrameTransform, reference_wcs

__all__ = [
    "SAME_SCALE",
    "Distortion",
    "FrameSolution",
    "FrameTransform",
    "Matching",
    "Means",
    "Measurements",
    "StarList",
    "match_exposures",
    "reference_wcs",
    "same_star_radius",
    "solve_frames",
]
