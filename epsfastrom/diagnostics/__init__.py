"""Plots and a report that show how far a build can be trusted."""

from epsfastrom.diagnostics.class_plots import plot_star_classes
from epsfastrom.diagnostics.completeness_plot import plot_completeness
from epsfastrom.diagnostics.dither_plot import plot_dithers
from epsfastrom.diagnostics.exposure_plots import plot_errors, plot_stability
from epsfastrom.diagnostics.frame_plots import plot_distortion
from epsfastrom.diagnostics.image_plots import plot_residuals
from epsfastrom.diagnostics.model_plots import plot_epsf, plot_samplings
from epsfastrom.diagnostics.phase_plots import plot_before_after, plot_pixel_phase, plot_progress
from epsfastrom.diagnostics.photometry_plots import plot_color_magnitude, plot_variability
from epsfastrom.diagnostics.report import write_report

__all__ = [
    "plot_before_after",
    "plot_color_magnitude",
    "plot_completeness",
    "plot_distortion",
    "plot_dithers",
    "plot_epsf",
    "plot_errors",
    "plot_pixel_phase",
    "plot_progress",
    "plot_residuals",
    "plot_samplings",
    "plot_stability",
    "plot_star_classes",
    "plot_variability",
    "write_report",
]
