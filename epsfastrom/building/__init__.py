"""Stage 1, with a module or package per method, and the loop that joins the three stages."""

from epsfastrom.building.artificial.completeness import Completeness
from epsfastrom.building.artificial.trials import measure_completeness
from epsfastrom.building.builder import IterativeEPSFBuilder, measure_exposures
from epsfastrom.results.result import BuildResult

__all__ = [
    "BuildResult",
    "Completeness",
    "IterativeEPSFBuilder",
    "measure_completeness",
    "measure_exposures",
]
