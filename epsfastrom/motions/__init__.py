"""Proper motions between epochs, and positions on the sky."""

from epsfastrom.motions.absolute import SkySolution, tie_to_reference
from epsfastrom.motions.plots import plot_displacement_phase, plot_vector_points
from epsfastrom.motions.relative import proper_motions

__all__ = [
    "SkySolution",
    "plot_displacement_phase",
    "plot_vector_points",
    "proper_motions",
    "tie_to_reference",
]
