"""Effective PSFs and unbiased star positions from dithered, undersampled images."""

from epsfastrom import _interrupts  # noqa: F401

# isort: split
from importlib.metadata import PackageNotFoundError, version

from epsfastrom.building import (
    BuildResult,
    IterativeEPSFBuilder,
    measure_completeness,
    measure_exposures,
)
from epsfastrom.dither import plan_dithers, score_dithers
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.frames import Distortion
from epsfastrom.io import read_exposure
from epsfastrom.measuring import StarFitter, StarFlag
from epsfastrom.model import EPSFGrid
from epsfastrom.motions import proper_motions, tie_to_reference
from epsfastrom.photometry import magnitudes

try:
    __version__ = version(__name__)
except PackageNotFoundError:
    __version__ = "0+unknown"

__all__ = [
    "BuildResult",
    "Distortion",
    "EPSFGrid",
    "EPSFWarning",
    "InputError",
    "IterativeEPSFBuilder",
    "StarFitter",
    "StarFlag",
    "magnitudes",
    "measure_completeness",
    "measure_exposures",
    "plan_dithers",
    "proper_motions",
    "read_exposure",
    "score_dithers",
    "tie_to_reference",
]
